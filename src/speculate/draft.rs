//! Drafting with the public model, in the clear, on the client.

mod along;
mod continued;

use std::hint::black_box;
use std::sync::Arc;

use super::draft_shape::FAN_OUT;
use super::sampling::{Purpose, Sampling, softmax};
use super::timing_pad::{time_padded, time_padded_on_slots};
use super::{Disclosure, DraftShape, prompt_lookup};
use crate::model::plain::likeliest;
use crate::model::{Architecture, Model, Padding, PlainKvCache, PlainModel, Slots};
use crate::text::Tokenizer;
use crate::{Error, Observer, Result};

/// The drafter's top token is the private model's far more often than its probability says. With
/// its logits times this, its probabilities are near the chances of being the top token.
const SHARPNESS: f32 = 2.5;

/// A drafted token. A step's row 0 is its first token, and draft i is row i + 1.
pub struct Draft {
    pub token: u32,
    /// The row that it follows.
    pub parent: usize,
    /// In a sampled chain, the very distribution that it was drawn from. Otherwise it is empty,
    /// and the draft is accepted if it is the token that the private model draws.
    pub q: Vec<f64>,
}

/// A public model that has the private one's tokens. The default has none, and only copies.
#[derive(Clone, Default)]
pub struct DraftModel {
    model: Option<Arc<PlainModel>>,
    /// Whether the model also drafts by copying from the context.
    copying: bool,
}

/// One request's drafts, and the record of every slot in its KV cache.
///
/// The drafter's cache has the same slots as the KV cache of the private model, dead ones included. So it is never
/// rolled back, and the work of a step does not depend on what the last one accepted.
#[derive(Clone)]
pub struct DraftState {
    drafter: DraftModel,
    /// The private model's, which may be padded differently.
    vocabulary: usize,
    cache: PlainKvCache,
    slots: Slots,
    /// The slot of the text's last token, and the text's length.
    root: usize,
    text_len: usize,
}

/// A token that may join a tree, with the chance that the text goes through it.
struct Candidate {
    chance: f64,
    parent: usize,
    token: u32,
}

impl DraftModel {
    /// Loads the drafter `name`, for a private model with this `architecture` and `tokenizer`.
    pub fn load(
        name: &str,
        architecture: &Architecture,
        tokenizer: &Tokenizer,
        observer: &Observer,
    ) -> Result<Self> {
        let model = Model::open_drafter(name, architecture, tokenizer, observer)?;
        Ok(Self {
            model: Some(PlainModel::load(&model, observer)?.into()),
            copying: true,
        })
    }

    pub fn with_copying(self, copying: bool) -> Self {
        Self { copying, ..self }
    }

    pub fn only_copies(&self) -> bool {
        self.model.is_none()
    }
}

impl DraftState {
    /// Starts with a `prompt` and the `answer` so far, for a private model of this `architecture`.
    pub fn new(
        drafter: DraftModel,
        architecture: &Architecture,
        [prompt, answer]: [&[u32]; 2],
        padding: Padding,
    ) -> Self {
        let mut slots = Slots::new(architecture);
        Self {
            drafter,
            vocabulary: architecture.vocabulary(),
            cache: PlainKvCache::default(),
            root: slots.push_text(prompt, answer, padding),
            slots,
            text_len: prompt.len() + answer.len(),
        }
    }

    pub fn slots(&self) -> &Slots {
        &self.slots
    }

    /// The slot of one of the current step's rows.
    pub fn slot_of(&self, row: usize) -> usize {
        self.root + row
    }

    /// Takes in the text as the last verification left it: some drafts, and one more token.
    pub fn follow(&mut self, text: &[u32]) -> Result<()> {
        let Some((&last, accepted)) = text[self.text_len..].split_last() else {
            return Ok(());
        };
        let parent = accepted
            .iter()
            .try_fold(self.root, |slot, &token| self.slots.child(slot, token))
            .ok_or_else(|| {
                Error::System(
                    "a token was accepted that was not drafted; please report this".into(),
                )
            })?;
        (self.root, self.text_len) = (self.slots.push(last, parent), text.len());
        Ok(())
    }

    /// Adds a step's drafts to the slots.
    pub fn draft(
        &mut self,
        shape: DraftShape,
        level: Disclosure,
        sampling: &Sampling,
    ) -> Result<Vec<Draft>> {
        if shape.is_tree() || sampling.is_greedy() || level == Disclosure::Token {
            self.likeliest(shape, sampling)
        } else {
            self.sampled_chain(shape.drafts, sampling)
        }
    }

    fn sampled_chain(&mut self, count: usize, sampling: &Sampling) -> Result<Vec<Draft>> {
        let mut drafts = Vec::new();
        for row in 0..count {
            let logits = self.logits(1)?.concat();
            let draft = time_padded(1, self.vocabulary, || {
                let q = self.distribution(&logits, row, sampling);
                Draft {
                    token: sampling.draw(&q, self.text_len + row, Purpose::Draft),
                    parent: row,
                    q,
                }
            });
            self.slots.push(draft.token, self.root + row);
            drafts.push(draft);
        }
        Ok(drafts)
    }

    /// Best first: each round runs the model on the last round's drafts, then adds the likeliest
    /// tokens at any depth. So a confident path runs deep, and an uncertain one branches.
    fn likeliest(&mut self, shape: DraftShape, sampling: &Sampling) -> Result<Vec<Draft>> {
        let fan_out = if shape.is_tree() { FAN_OUT } else { 1 };
        let (mut drafts, mut row_chances, mut candidates, mut new_rows) =
            (Vec::new(), vec![1.0], Vec::new(), 1);
        for count in shape.rounds() {
            for (parent, logits) in (row_chances.len() - new_rows..).zip(self.logits(new_rows)?) {
                let (children, chances) = time_padded(1, self.vocabulary, || {
                    let chances = self.chances(&logits, parent, sampling);
                    (likeliest(&chances, fan_out), chances)
                });
                // A vocabulary smaller than the fan-out repeats a child, which is harmless.
                let children = children.into_iter().cycle().take(fan_out);
                candidates.extend(children.map(|token| Candidate {
                    chance: row_chances[parent] * chances[token],
                    parent,
                    token: token as u32,
                }));
            }
            candidates.sort_by(|a: &Candidate, b| b.chance.total_cmp(&a.chance));
            for Candidate {
                chance,
                parent,
                token,
            } in candidates.drain(..count)
            {
                self.slots.push(token, self.root + parent);
                drafts.push(Draft {
                    token,
                    parent,
                    q: Vec::new(),
                });
                row_chances.push(chance);
            }
            new_rows = count;
        }
        Ok(drafts)
    }

    /// Each token's chance of being the one that the private model draws after `row`. The drafter
    /// knows the noise of that draw.
    fn chances(&self, logits: &[f32], row: usize, sampling: &Sampling) -> Vec<f64> {
        let sharpened = |scores: &[f32]| softmax(scores, f64::from(SHARPNESS.recip()));
        let text = self.slots.text(self.root + row);
        // A greedy drafter works these out too, so as to take as long.
        let perturbed =
            black_box(sampling.perturbed(&self.distribution(logits, row, sampling), text.len()));
        if !sampling.is_greedy() {
            return sharpened(&perturbed);
        }
        let mut chances = sharpened(logits);
        if self.drafter.copying {
            prompt_lookup::blend(&mut chances, &text, true);
        }
        chances
    }

    /// The drafter's stand-in for the distribution after `row`.
    fn distribution(&self, logits: &[f32], row: usize, sampling: &Sampling) -> Vec<f64> {
        let mut q = sampling.distribution(logits);
        if self.drafter.copying {
            prompt_lookup::blend(&mut q, &self.slots.text(self.root + row), false);
        }
        q
    }

    /// The logits after the last `rows` slots, as wide as the private model's.
    fn logits(&mut self, rows: usize) -> Result<Vec<Vec<f32>>> {
        let Some(model) = &self.drafter.model else {
            let slots = self.slots.len() - rows..self.slots.len();
            let copied = |slot| {
                time_padded_on_slots(self.slots.len(), || {
                    prompt_lookup::logits(&self.slots.text(slot), self.vocabulary)
                })
            };
            return Ok(slots.map(copied).collect());
        };
        let mut rows = model.forward(&mut self.cache, &self.slots, rows)?;
        for logits in &mut rows {
            // Any drafts keep the output exact, so a drafter that overflows only drafts badly.
            logits
                .iter_mut()
                .filter(|logit| !logit.is_finite())
                .for_each(|logit| *logit = 0.0);
            logits.resize(self.vocabulary, f32::NEG_INFINITY);
        }
        Ok(rows)
    }
}
