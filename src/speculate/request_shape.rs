//! The public shape of a request: all that the server learns of it, but for its number of steps.

use serde::{Deserialize, Serialize};

use super::{Disclosure, DraftShape};
use crate::model::{Architecture, CacheStart, Circuit, MAX_CACHES, Padding, Pass};
use crate::mpc::MAX_SLOTS;

/// The largest multiple that a prompt may be padded to.
pub const MAX_PADDING: usize = 1024;
/// A longer prefill runs in several passes, to bound memory.
const PASS_ROWS: usize = 1024;
/// The rows that are precomputed for while no request runs.
const PRECOMPUTED_ROWS: usize = 32;
/// A KV cache may have this many slots whatever the context, and else two for each position.
const FEW_SLOTS: usize = 4096;
/// The KV cache may grow by this many slots for each position of the context before it is rebuilt.
const SLOTS_A_POSITION: usize = 4;

/// What the client announces when a request begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestShape {
    /// The slots that earlier requests left in a KV cache, as far as this one keeps them.
    #[serde(rename = "kept")]
    pub kept_slots: usize,
    /// The number of that cache.
    #[serde(default, skip_serializing_if = "is_zero", rename = "cache")]
    pub source_cache: usize,
    /// A bit for each cache that stays as it is for later requests. All others are dropped.
    #[serde(default, skip_serializing_if = "is_zero", rename = "others")]
    pub other_caches: u64,
    /// The tokens of a public prefix, which follow this message in the clear and fill the first
    /// slots. A request that keeps slots has none.
    #[serde(default, skip_serializing_if = "is_zero", rename = "public")]
    pub public_slots: usize,
    /// The prompt's length with its padding, if an encoder reads it, and otherwise 0.
    #[serde(rename = "source_rows")]
    pub encoder_rows: usize,
    /// The decoder's rows before the first drafts, with their padding: the prompt, less what the
    /// kept or public slots hold of it, or else the start token. A text that is resumed adds to them.
    pub prompt_rows: usize,
    /// The drafts in every step.
    #[serde(rename = "shape")]
    pub draft_shape: DraftShape,
    /// Whether acceptance is sampled securely, as opposed to greedy or left to the client.
    pub sampled: bool,
}

/// The positions that a text may have: the model's, as far as a padded prompt fits the KV cache.
pub fn usable_context(architecture: &Architecture) -> usize {
    architecture.context().min(MAX_SLOTS / 2)
}

/// The slots at which a KV cache is full, however few of them the steps have added.
fn most_slots(context: usize) -> usize {
    FEW_SLOTS.max(2 * context)
}

pub(super) fn is_zero<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl RequestShape {
    pub fn new(
        prompt_rows: usize,
        draft_shape: DraftShape,
        level: Disclosure,
        greedy: bool,
    ) -> Self {
        Self {
            kept_slots: 0,
            source_cache: 0,
            other_caches: 0,
            public_slots: 0,
            encoder_rows: 0,
            prompt_rows,
            draft_shape,
            sampled: level == Disclosure::Step && draft_shape.drafts > 0 && !greedy,
        }
    }

    /// The same request, with its prompt's rows given to the encoder if the model has one.
    pub fn for_model(self, architecture: &Architecture) -> Self {
        match architecture.has_encoder() {
            true => Self {
                encoder_rows: self.prompt_rows,
                prompt_rows: 1,
                ..self
            },
            false => self,
        }
    }

    pub fn padding(self) -> Padding {
        Padding {
            encoder: self.encoder_rows,
            decoder: self.public_slots + self.prompt_rows,
        }
    }

    pub fn cache_start(self) -> CacheStart {
        CacheStart {
            kept_slots: self.kept_slots,
            source: self.source_cache,
            public_slots: self.public_slots,
            others: self.other_caches,
        }
    }

    /// The slots that are filled before its first row.
    pub fn first_slot(self) -> usize {
        self.kept_slots + self.public_slots
    }

    /// Whether a prompt may be added to a KV cache. A quarter is left for the answer.
    pub fn may_continue(kept_slots: usize, prompt_rows: usize, context: usize) -> bool {
        kept_slots.saturating_add(prompt_rows)
            <= most_slots(context).min(SLOTS_A_POSITION * context) * 3 / 4
    }

    /// Whether an honest client of a model with this context could have sent it.
    pub fn is_valid(self, context: usize, level: Disclosure) -> bool {
        self.public_slots < context
            && (1..context - self.public_slots + MAX_PADDING).contains(&self.prompt_rows)
            && (self.public_slots == 0 || self.kept_slots == 0 && self.encoder_rows == 0)
            && self.source_cache.max(self.cache_start().number()) < MAX_CACHES
            && self.draft_shape.is_valid()
            && !(self.sampled && self.draft_shape.is_tree())
            && self.sampled == Self::new(1, self.draft_shape, level, !self.sampled).sampled
            && self.encoder_rows < context + MAX_PADDING
            && (self.kept_slots == 0 || self.encoder_rows == 0)
            && (self.kept_slots == 0
                || Self::may_continue(self.kept_slots, self.prompt_rows, context))
    }

    /// Every pass that the request can have before its KV cache is full. The prefill's last pass
    /// also carries the first drafts, and each later one a final token and its drafts.
    pub fn passes(self, context: usize) -> impl Iterator<Item = Pass> + Clone {
        let (step, rows) = (
            self.draft_shape.drafts + 1,
            self.prompt_rows + self.draft_shape.drafts,
        );
        let prompt = self.first_slot() + rows;
        let last_chunk = self.first_slot() + rows.saturating_sub(PASS_ROWS.max(step));
        // Kept slots count against the allowance, so a chat holds no more than one request may.
        let slots = most_slots(context).min(self.public_slots + rows + SLOTS_A_POSITION * context);
        let pass = move |first, rows, predicting| Pass {
            encoder_rows: self.encoder_rows,
            first,
            rows,
            predicting,
            tempered: self.sampled,
            is_headless_step: false,
        };
        let chunks = (self.first_slot()..last_chunk)
            .step_by(PASS_ROWS)
            .map(move |first| pass(first, PASS_ROWS.min(last_chunk - first), 0));
        let steps = (prompt..(slots + 1).saturating_sub(step))
            .step_by(step)
            .map(move |first| pass(first, step, step));
        chunks
            .chain([pass(last_chunk, prompt - last_chunk, step)])
            .chain(steps)
    }

    /// The pass to precompute for while no request runs, on a KV cache of `kept_slots` slots.
    pub fn precomputed_pass(kept_slots: usize, circuit: &Circuit) -> Pass {
        let pass = |rows| Pass {
            encoder_rows: PRECOMPUTED_ROWS * usize::from(circuit.architecture.has_encoder()),
            first: kept_slots,
            rows,
            predicting: rows,
            tempered: false,
            is_headless_step: false,
        };
        pass(PRECOMPUTED_ROWS.min(circuit.spare_rows(pass(PRECOMPUTED_ROWS))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passes_fill_the_cache_without_gaps_and_within_its_bounds() {
        for (kept_slots, prompt_rows, drafts) in [
            (0, 1, 0),
            (0, 8, 4),
            (0, 28, 4),
            (0, 29, 4),
            (0, 504, 4),
            (0, 1, 32),
            (0, 3071, 32),
            (17, 80, 4),
            (3071, 1, 32),
        ] {
            let shape = RequestShape {
                kept_slots,
                ..RequestShape::new(
                    prompt_rows,
                    DraftShape::chain(drafts),
                    Disclosure::Step,
                    true,
                )
            };
            assert!(shape.is_valid(2048, Disclosure::Step));
            let mut slots = kept_slots;
            for pass in shape.passes(2048) {
                assert_eq!(pass.first, slots);
                assert!(pass.rows <= PASS_ROWS && pass.predicting <= pass.rows);
                slots += pass.rows;
                assert_eq!(
                    pass.predicting,
                    if slots < kept_slots + prompt_rows + drafts {
                        0
                    } else {
                        drafts + 1
                    }
                );
            }
            assert!((FEW_SLOTS - drafts..=FEW_SLOTS).contains(&slots));
        }
    }

    #[test]
    fn a_kept_cache_grows_no_larger_than_a_fresh_one_may() {
        let fresh = RequestShape::new(8, DraftShape::chain(4), Disclosure::Step, true);
        let end = |shape: RequestShape| shape.passes(64).map(|pass| pass.first + pass.rows).max();
        let after = |kept_slots| RequestShape {
            kept_slots,
            ..fresh
        };
        assert!(after(184).is_valid(64, Disclosure::Step));
        assert!(end(after(184)) <= Some(8 + 4 + 4 * 64));
        for kept_slots in [185, usize::MAX] {
            assert!(!after(kept_slots).is_valid(64, Disclosure::Step));
        }
    }
}
