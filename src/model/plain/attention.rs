//! Attention among the rows of many texts. Each row looks only at the slots of its own, so the
//! work does not grow with the number of texts, as it would under a mask.

use std::sync::Arc;

use candle_core::Shape;
use rayon::prelude::*;

use super::fused::Fused;
use super::vector::{add_scaled, dot, softmax_in_place};
use crate::model::graph::AttentionNode;

/// From heads × rows × (query, key, value) to heads × rows × head width.
pub struct Attention {
    pub node: AttentionNode,
    /// For each row, the slots that it sees.
    pub sees: Arc<Vec<Vec<usize>>>,
}

/// What one head has of each slot: `stride` values that end with a key and a value.
struct Memory<'a> {
    values: &'a [f32],
    stride: usize,
    width: usize,
}

impl Attention {
    /// Attends after adding the rows' keys and values to `cache`, which has a list for each head.
    pub fn cached(&self, x: &[f32], cache: &mut [Vec<f32>]) -> Vec<f32> {
        let width = self.node.head_width;
        let head = |(x, cache): (&[f32], &mut Vec<f32>)| {
            for row in x.chunks_exact(3 * width) {
                cache.extend_from_slice(&row[width..]);
            }
            self.attend(x, &self.memory(cache, 2))
        };
        let heads = self.heads(x).zip(cache).map(head);
        heads.collect::<Vec<_>>().concat()
    }

    fn attend(&self, x: &[f32], memory: &Memory) -> Vec<f32> {
        let width = self.node.head_width;
        let mut mixed = vec![0.0; x.len() / 3];
        let rows = x.chunks_exact(3 * width).zip(mixed.chunks_exact_mut(width));
        for ((row, mixed), slots) in rows.zip(&*self.sees) {
            for (weight, &slot) in self.weights(&row[..width], memory, slots).iter().zip(slots) {
                add_scaled(mixed, *weight, memory.value(slot));
            }
        }
        mixed
    }

    fn head_gradient(&self, x: &[f32], gradient: &[f32]) -> Vec<f32> {
        let (width, memory) = (self.node.head_width, self.memory(x, 3));
        let part = |row: usize, part: usize| (3 * row + part) * width..(3 * row + part + 1) * width;
        let mut at_x = vec![0.0; x.len()];
        for (row, (gradient, slots)) in gradient.chunks_exact(width).zip(&*self.sees).enumerate() {
            let query = &x[part(row, 0)];
            let weights = self.weights(query, &memory, slots);
            let at_weight = |&slot: &usize| dot(gradient, memory.value(slot));
            let at_weights: Vec<f32> = slots.iter().map(at_weight).collect();
            let mean = dot(&weights, &at_weights);
            for ((weight, at_weight), &slot) in weights.into_iter().zip(at_weights).zip(slots) {
                let at_score = self.node.factor as f32 * weight * (at_weight - mean);
                add_scaled(&mut at_x[part(row, 0)], at_score, memory.key(slot));
                add_scaled(&mut at_x[part(slot, 1)], at_score, query);
                add_scaled(&mut at_x[part(slot, 2)], weight, gradient);
            }
        }
        at_x
    }

    fn weights(&self, query: &[f32], memory: &Memory, slots: &[usize]) -> Vec<f32> {
        let score = |&slot: &usize| self.node.factor as f32 * dot(query, memory.key(slot));
        let mut weights: Vec<f32> = slots.iter().map(score).collect();
        softmax_in_place(&mut weights, 1.0);
        weights
    }

    fn heads<'a>(&self, x: &'a [f32]) -> rayon::slice::Chunks<'a, f32> {
        x.par_chunks(x.len() / self.node.heads)
    }

    fn memory<'a>(&self, values: &'a [f32], parts: usize) -> Memory<'a> {
        let width = self.node.head_width;
        Memory {
            values,
            stride: parts * width,
            width,
        }
    }
}

/// With no cache, the rows are all the slots.
impl Fused for Attention {
    fn forward(&self, x: &[f32], _: &Shape) -> (Vec<f32>, Shape) {
        let heads = self.heads(x).map(|x| self.attend(x, &self.memory(x, 3)));
        let shape = (self.node.heads, self.sees.len(), self.node.head_width);
        (heads.collect::<Vec<_>>().concat(), shape.into())
    }

    fn backward(&self, x: &[f32], _: &Shape, gradient: &[f32]) -> Vec<f32> {
        let heads = self.heads(x).zip(self.heads(gradient));
        let heads = heads.map(|(x, gradient)| self.head_gradient(x, gradient));
        heads.collect::<Vec<_>>().concat()
    }
}

impl Memory<'_> {
    fn key(&self, slot: usize) -> &[f32] {
        &self.values[(slot + 1) * self.stride - 2 * self.width..][..self.width]
    }

    fn value(&self, slot: usize) -> &[f32] {
        &self.values[(slot + 1) * self.stride - self.width..][..self.width]
    }
}
