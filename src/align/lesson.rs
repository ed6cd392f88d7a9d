//! Answered queries, laid out for one pass of a drafter along the private model's texts.

use candle_core::Tensor;
use rayon::prelude::*;

use crate::Result;
use crate::model::plain::{Position, Query, Reply, softmax_in_place, with_values};
use crate::model::{Architecture, Slots};

/// Prompts with their answers. The answers to a prompt share its slots.
pub struct Lesson {
    pub slots: Slots,
    /// For each position, the slot that predicts it.
    pub predicting: Vec<usize>,
    pub positions: Vec<Position>,
    /// The private model's, for each query, if they are known.
    features: Vec<Tensor>,
}

/// What both models make of one position, over the tokens that both have.
pub struct Pair<'a> {
    pub position: &'a Position,
    /// The private model's distribution, if the whole of it is known.
    pub p: Option<Vec<f32>>,
    pub q: Vec<f32>,
}

/// What is known of the private model besides its answers.
#[derive(Clone)]
pub struct Reference {
    pub vocabulary: usize,
    pub head: Option<Tensor>,
}

impl Lesson {
    pub fn new(architecture: &Architecture) -> Self {
        Self {
            slots: Slots::new(architecture),
            predicting: Vec::new(),
            positions: Vec::new(),
            features: Vec::new(),
        }
    }

    pub fn push(&mut self, query: &Query, reply: &Reply) -> Result<()> {
        let prompt = self.slots.push_prompt(&query.prompt);
        for answer in &reply.answers {
            let mut slot = prompt;
            self.predicting.push(slot);
            for position in &answer[..answer.len() - 1] {
                slot = self.slots.push(position.token, slot);
                self.predicting.push(slot);
            }
            self.positions.extend_from_slice(answer);
        }
        self.features.extend(reply.feature_rows()?);
        Ok(())
    }

    /// Shows `look` each position, given the drafter's `logits`, with one of `outputs` to fill.
    pub fn compare<T: Send>(
        &self,
        logits: &Tensor,
        reference: &Reference,
        outputs: impl IndexedParallelIterator<Item = T>,
        look: impl Fn(Pair, T) + Sync,
    ) -> Result<()> {
        let (width, vocabulary) = (logits.dim(1)?, reference.vocabulary);
        // Either vocabulary may be padded.
        let shared = width.min(vocabulary);
        let softmax = |logits: &[f32]| {
            let mut probabilities = logits.to_vec();
            softmax_in_place(&mut probabilities, 1.0);
            probabilities.truncate(shared);
            probabilities
        };
        let visit = |private: Option<&[f32]>| {
            with_values(logits, |logits| {
                outputs.enumerate().for_each(|(row, output)| {
                    let pair = Pair {
                        position: &self.positions[row],
                        p: private.map(|all| softmax(&all[row * vocabulary..][..vocabulary])),
                        q: softmax(&logits[row * width..][..shared]),
                    };
                    look(pair, output);
                })
            })
        };
        match &reference.head {
            Some(head) => {
                let private = Tensor::cat(&self.features, 0)?.matmul(&head.t()?)?;
                with_values(&private, |private| visit(Some(private)))??
            }
            None => visit(None)?,
        }
        Ok(())
    }
}

impl Pair<'_> {
    /// The drafter's probability of a token, which it may lack.
    pub fn q_of(&self, token: u32) -> f32 {
        self.q.get(token as usize).copied().unwrap_or_default()
    }
}
