//! The actor that drafts tokens with the public model. It runs on the client only.

use std::collections::BTreeMap;
use std::ops::Range;

use actix::{Actor, Handler, Message, SyncContext};

use crate::model::{Architecture, PassInputs};
use crate::speculate::{
    Disclosure, Draft, DraftModel, DraftShape, DraftState, RequestShape, Sampling,
    time_padded_on_slots,
};
use crate::{Error, Result};

/// Owns the public model, and the client's secret record of what each slot of the KV cache holds.
pub struct Drafter {
    model: DraftModel,
    /// The private model's.
    architecture: Architecture,
    level: Disclosure,
    /// For each of the connection's KV caches, and the number of the one in use.
    states: BTreeMap<usize, DraftState>,
    active: usize,
}

/// Gives slots to the text of a prefill. The kept slots hold its first `cached_tokens` already.
#[derive(Message)]
#[rtype("Result<()>")]
pub struct AddPrompt {
    pub text: Vec<u32>,
    pub prompt_len: usize,
    pub cached_tokens: usize,
    pub shape: RequestShape,
}

/// Asks for the drafts that follow a text.
#[derive(Message)]
#[rtype("Result<Vec<Draft>>")]
pub struct Propose(pub Vec<u32>, pub DraftShape, pub Sampling);

/// Asks for the secret inputs of a pass over these slots.
#[derive(Message)]
#[rtype("Result<PassInputs>")]
pub struct BuildInputs(pub Range<usize>);

/// Asks which rows a step's tokens depend on: an encoder's, and the slots from `first_slot` on.
#[derive(Message)]
#[rtype("Result<Vec<bool>>")]
pub struct RowsThatMatter {
    pub first_slot: usize,
    /// The step's row that its last token was drawn from.
    pub last_row: usize,
}

/// Drops the text.
#[derive(Message)]
#[rtype("()")]
pub struct Forget;

impl Drafter {
    pub fn new(model: DraftModel, architecture: Architecture, level: Disclosure) -> Self {
        Self {
            model,
            architecture,
            level,
            states: BTreeMap::new(),
            active: 0,
        }
    }

    fn state(&mut self) -> Result<&mut DraftState> {
        self.states.get_mut(&self.active).ok_or_else(lost_prompt)
    }
}

impl Actor for Drafter {
    type Context = SyncContext<Self>;
}

impl Handler<AddPrompt> for Drafter {
    type Result = Result<()>;

    fn handle(&mut self, prompt: AddPrompt, _: &mut Self::Context) -> Result<()> {
        let (text, shape, start) = (&prompt.text, prompt.shape, prompt.shape.cache_start());
        let source = match (start.kept_slots, start.keeps(start.source)) {
            (0, _) => None,
            (_, true) => self.states.get(&start.source).cloned(),
            (_, false) => self.states.remove(&start.source),
        };
        self.states.retain(|&cache, _| start.keeps(cache));
        let visits = 4 * (shape.first_slot() + shape.prompt_rows);
        let state = time_padded_on_slots(visits, || {
            if shape.kept_slots == 0 {
                let (model, parts) = (self.model.clone(), text.split_at(prompt.prompt_len).into());
                return Some(DraftState::new(
                    model,
                    &self.architecture,
                    parts,
                    shape.padding(),
                ));
            }
            let mut state = source?;
            state.continue_with(
                text,
                [prompt.cached_tokens, shape.kept_slots, shape.prompt_rows],
            )?;
            Some(state)
        });
        self.active = start.number();
        self.states
            .insert(self.active, state.ok_or_else(lost_prompt)?);
        Ok(())
    }
}

impl Handler<Propose> for Drafter {
    type Result = Result<Vec<Draft>>;

    fn handle(
        &mut self,
        Propose(text, draft_shape, sampling): Propose,
        _: &mut Self::Context,
    ) -> Self::Result {
        let (level, state) = (self.level, self.state()?);
        let visits = draft_shape.depth * state.slots().len();
        time_padded_on_slots(visits, || state.follow(&text))?;
        state.draft(draft_shape, level, &sampling)
    }
}

impl Handler<BuildInputs> for Drafter {
    type Result = Result<PassInputs>;

    fn handle(&mut self, BuildInputs(rows): BuildInputs, _: &mut Self::Context) -> Self::Result {
        let slots = self
            .states
            .get(&self.active)
            .ok_or_else(lost_prompt)?
            .slots();
        Ok(time_padded_on_slots(rows.len() * rows.end, || {
            slots.pass_inputs(rows, &self.architecture)
        }))
    }
}

impl Handler<RowsThatMatter> for Drafter {
    type Result = Result<Vec<bool>>;

    fn handle(&mut self, rows: RowsThatMatter, _: &mut Self::Context) -> Self::Result {
        let state = self.state()?;
        let (slots, last) = (state.slots(), state.slot_of(rows.last_row));
        Ok(time_padded_on_slots(slots.len(), || {
            slots.rows_behind(last, rows.first_slot)
        }))
    }
}

impl Handler<Forget> for Drafter {
    type Result = ();

    fn handle(&mut self, _: Forget, _: &mut Self::Context) {
        self.states.remove(&self.active);
    }
}

fn lost_prompt() -> Error {
    Error::System("the drafter does not hold the prompt; please report this".into())
}
