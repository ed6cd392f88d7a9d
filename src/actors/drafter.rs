//! The actor that owns the public model and the client's record of the cache.

use std::ops::Range;

use actix::{Actor, Handler, Message, SyncContext};

use crate::model::Rows;
use crate::speculate::{Draft, DraftModel, Drafting, Layout, Sampling, quietly_on_slots};
use crate::{Error, Result};

/// Drafts tokens, and says what each row of a secure pass holds. It runs on the client only.
pub struct Drafter {
    /// There is none if γ is 0.
    model: Option<DraftModel>,
    /// The private model's tokens and positions.
    vocabulary: usize,
    context: usize,
    request: Option<Drafting>,
}

/// Asks for the drafts that follow `text`. A request's first `text` is its prompt.
#[derive(Message)]
#[rtype("Result<Vec<Draft>>")]
pub struct Propose {
    pub text: Vec<u32>,
    pub layout: Layout,
    pub sampling: Sampling,
}

/// Asks for the secret inputs of a pass over these slots.
#[derive(Message)]
#[rtype("Result<Rows>")]
pub struct Describe(pub Range<usize>);

/// Begins a request on the kept slots, which hold the first `shared` tokens of its prompt.
#[derive(Message)]
#[rtype("Result<()>")]
pub struct Continue {
    pub prompt: Vec<u32>,
    pub shared: usize,
    pub layout: Layout,
}

/// Drops the request's text.
#[derive(Message)]
#[rtype("()")]
pub struct Forget;

impl Drafter {
    pub fn new(model: Option<DraftModel>, vocabulary: usize, context: usize) -> Self {
        Self {
            model,
            vocabulary,
            context,
            request: None,
        }
    }
}

impl Actor for Drafter {
    type Context = SyncContext<Self>;
}

impl Handler<Propose> for Drafter {
    type Result = Result<Vec<Draft>>;

    fn handle(
        &mut self,
        Propose {
            text,
            layout,
            sampling,
        }: Propose,
        _: &mut Self::Context,
    ) -> Self::Result {
        let start = || {
            Drafting::new(
                self.model.clone(),
                self.vocabulary,
                &text,
                layout.prompt_rows,
            )
        };
        let request = self.request.get_or_insert_with(start);
        quietly_on_slots(|| request.follow(&text));
        request.draft(layout.shape, &sampling)
    }
}

impl Handler<Describe> for Drafter {
    type Result = Result<Rows>;

    fn handle(&mut self, Describe(slots): Describe, _: &mut Self::Context) -> Result<Rows> {
        let request = self.request.as_ref().ok_or_else(|| {
            Error::System("a pass began before its drafts; please report this".into())
        })?;
        Ok(quietly_on_slots(|| {
            request.slots().rows(slots, self.vocabulary, self.context)
        }))
    }
}

impl Handler<Continue> for Drafter {
    type Result = Result<()>;

    fn handle(&mut self, next: Continue, _: &mut Self::Context) -> Result<()> {
        let request = self.request.as_mut();
        let continued = quietly_on_slots(|| {
            let request = request.filter(|request| request.slots().len() == next.layout.kept)?;
            request.continue_with(&next.prompt, next.shared, next.layout.prompt_rows)
        });
        continued.ok_or_else(|| {
            Error::System(
                "the kept cache does not hold the prompt's start; please report this".into(),
            )
        })
    }
}

impl Handler<Forget> for Drafter {
    type Result = ();

    fn handle(&mut self, _: Forget, _: &mut Self::Context) {
        self.request = None;
    }
}
