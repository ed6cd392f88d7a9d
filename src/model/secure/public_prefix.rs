//! Computes the keys and values of a public prefix in the clear, from the server's encoded weights.
//!
//! Norms' gains and the calibration's are folded into those weights, so the numbers are the ones
//! that a secure pass would share. A chunk of rows goes through all layers at a time, and attends
//! to the result so far, so the result is all that grows with the prefix.

#[cfg(test)]
mod tests;

use std::f32::consts::LOG2_E;
use std::ops::Range;

use candle_core::{D, Device, Tensor};
use rayon::prelude::*;

use super::PrivateModel;
use crate::crypto::Secret;
use crate::model::graph::ops::Ops;
use crate::model::graph::{Graph, LinearInput, StackId};
use crate::model::plain::{activate, add_scaled, rope, softmax_in_place, with_values};
use crate::mpc::{ACTIVATION_FRAC, VALUE_FRAC};
use crate::preprocessing::PublicKv;
use crate::{Error, ErrorCode, Result};

/// Rows that share one conversion of the weights to float32.
const CHUNK_ROWS: usize = 512;
/// Rows whose scores, for one head, are held at a time.
const SCORE_ROWS: usize = 128;
/// Weights that are held in float32 at a time.
const BAND_WEIGHTS: usize = 1 << 21;
/// The fractional bits of a key and of a value.
const FRACS: [u32; 2] = [ACTIVATION_FRAC, VALUE_FRAC];

/// Some rows on their way through the model.
struct Chunk<'a> {
    model: &'a PrivateModel,
    graph: &'a Graph,
    tokens: &'a [u32],
    rows: Range<usize>,
    /// How many of the latest slots a row sees.
    window: usize,
    kv: &'a mut PublicKv,
    proceed: &'a (dyn Fn() -> Result<()> + Sync),
}

impl PrivateModel {
    /// The KV cache after `tokens`. It calls `proceed` often, and stops with its first error.
    pub fn public_kv(
        &self,
        tokens: &[u32],
        proceed: &(dyn Fn() -> Result<()> + Sync),
    ) -> Result<PublicKv> {
        self.check_prefix(tokens)?;
        let (graph, slots) = (&self.circuit.graph, tokens.len());
        let layers = (graph.attention.iter())
            .map(|node| FRACS.map(|_| Secret::zeroed(slots * node.kv_width())));
        let mut kv = PublicKv {
            slots,
            layers: layers.collect(),
        };
        let window = self.circuit.architecture.info().window;
        for first in (0..slots).step_by(CHUNK_ROWS) {
            graph.forward(&mut Chunk {
                model: self,
                graph,
                tokens,
                rows: first..slots.min(first + CHUNK_ROWS),
                window: window.unwrap_or(usize::MAX),
                kv: &mut kv,
                proceed,
            })?;
        }
        Ok(kv)
    }

    /// The size of what [`Self::public_kv`] returns for this many tokens.
    pub fn public_kv_bytes(&self, tokens: usize) -> usize {
        let layers = self.circuit.graph.attention.iter();
        let width: usize = layers.map(|node| node.kv_width()).sum();
        tokens.saturating_mul(FRACS.len() * width * size_of::<i32>())
    }

    fn check_prefix(&self, tokens: &[u32]) -> Result<()> {
        let architecture = &self.circuit.architecture;
        let is_known = |&token: &u32| (token as usize) < architecture.vocabulary();
        let flaw = if architecture.has_encoder() {
            "an encoder reads the whole prompt at once; keep the prefix secret"
        } else if tokens.len() > architecture.context() {
            "it is longer than the model's context; shorten it"
        } else if !tokens.iter().all(is_known) {
            "it has a token beyond the model's vocabulary; use the server's tokenizer"
        } else {
            return Ok(());
        };
        let error = Error::Input(format!("the public prefix cannot be used, since {flaw}"));
        Err(error.with_code(ErrorCode::UnusablePrefix))
    }
}

impl Chunk<'_> {
    /// Rounds the rows' keys and values, which follow the queries in `x`, into the result.
    fn store(&mut self, x: &[f32], layer: usize) -> Result<()> {
        let (node, scales) = (self.graph.attention[layer], &self.model.scales);
        let bounds = [
            scales.attention_inputs[layer],
            scales.attention[layer].values,
        ];
        let rows = x.chunks(node.q_width() + 2 * node.kv_width());
        for (slot, row) in self.rows.clone().zip(rows) {
            for (at, head) in row[node.q_width()..].chunks(node.head_dim).enumerate() {
                let (part, kv_head) = (at / node.kv_heads, at % node.kv_heads);
                let scale = (FRACS[part] as f32).exp2();
                let limit = ((bounds[part] + FRACS[part]).min(i32::BITS - 1) as f32).exp2();
                if !head.iter().all(|value| (value * scale).abs() < limit) {
                    return Err(overflow());
                }
                let start = (kv_head * self.kv.slots + slot) * node.head_dim;
                for (stored, value) in self.kv.layers[layer][part][start..].iter_mut().zip(head) {
                    *stored = (value * scale).round() as i32;
                }
            }
        }
        Ok(())
    }

    /// One KV head's keys and values, for the slots that any of these rows sees.
    fn load(&self, layer: usize, kv_head: usize) -> Result<[Tensor; 2]> {
        let (width, first) = (self.graph.attention[layer].head_dim, self.first_seen());
        let [start, end] = [first, self.rows.end].map(|at| (kv_head * self.kv.slots + at) * width);
        let [keys, values] = [0, 1].map(|part| {
            let unit = (-(FRACS[part] as f32)).exp2();
            let stored = self.kv.layers[layer][part][start..end].iter();
            let values = stored.map(|&value| value as f32 * unit).collect();
            Tensor::from_vec(values, (self.rows.end - first, width), &Device::Cpu)
        });
        Ok([keys?, values?])
    }

    /// One head's output for the rows from slot `first` on, which have these `queries`.
    fn mix(&self, queries: &Tensor, first: usize, kv: &[Tensor; 2]) -> Result<Tensor> {
        (self.proceed)()?;
        let (rows, start) = (queries.dim(0)?, self.seen_by(first).start);
        let slots = first + rows - start;
        let seen = |all: &Tensor| all.narrow(0, start - self.first_seen(), slots);
        let scores = queries.contiguous()?.matmul(&seen(&kv[0])?.t()?)?;
        let mut weights = with_values(&scores, <[f32]>::to_vec)?;
        (weights.par_chunks_mut(slots).enumerate()).for_each(|(row, weights)| {
            let seen = self.seen_by(first + row);
            weights[..seen.start - start].fill(0.0);
            weights[seen.end - start..].fill(0.0);
            // Scores are in base two.
            softmax_in_place(&mut weights[seen.start - start..seen.end - start], LOG2_E);
        });
        Ok(Tensor::from_vec(weights, (rows, slots), &Device::Cpu)?.matmul(&seen(&kv[1])?)?)
    }

    fn seen_by(&self, slot: usize) -> Range<usize> {
        (slot + 1).saturating_sub(self.window)..slot + 1
    }

    fn first_seen(&self) -> usize {
        self.seen_by(self.rows.start).start
    }

    /// Some of a matrix's weights, in the order in which they are stored.
    fn weights(&self, linear: usize, range: Range<usize>) -> Vec<f32> {
        let frac = self.model.scales.weight_fracs[linear];
        self.model.quantised(linear).dequantise(range, frac)
    }

    fn plus_bias(&self, mut rows: Vec<f32>, linear: usize) -> Result<Option<Tensor>> {
        let width = self.graph.linears[linear].outputs;
        (rows.chunks_mut(width)).for_each(|row| add_scaled(row, 1.0, self.model.bias(linear)));
        let shape = (self.rows.len(), width);
        Ok(Some(Tensor::from_vec(rows, shape, &Device::Cpu)?))
    }
}

impl Ops for Chunk<'_> {
    /// Nothing is computed after the last layer's keys and values.
    type Value = Option<Tensor>;

    fn enter(&mut self, stack: StackId) -> bool {
        stack == StackId::Decoder
    }

    fn embed(&mut self, linear: usize) -> Result<Self::Value> {
        let (plan, width) = (
            self.model.circuit.linears[linear].plan,
            self.graph.hidden_size,
        );
        let run = |start: usize, length: usize| self.weights(linear, start..start + length);
        let rows = if self.graph.linears[linear].from == LinearInput::Tokens {
            let tokens = self.tokens[self.rows.clone()].iter();
            (tokens.flat_map(|&token| run(token as usize * plan.outputs, width))).collect()
        } else {
            // A table of positions has a run for each output.
            let column = |output| run(output * plan.inputs + self.rows.start, self.rows.len());
            let columns: Vec<_> = (0..width).map(column).collect();
            let row = |row: usize| columns.iter().map(move |column| column[row]);
            (0..self.rows.len()).flat_map(row).collect()
        };
        self.plus_bias(rows, linear)
    }

    /// The matrices before a LayerNorm have taken the mean off, and the next has its gain.
    fn norm(&mut self, x: &Self::Value, _: usize) -> Result<Self::Value> {
        let Some(x) = x else { return Ok(None) };
        let variance = (x.sqr()?.mean_keepdim(D::Minus1)? + self.graph.epsilon)?;
        // An infinite variance would turn its row into zeros, which look sound.
        if !with_values(&variance, |rows| rows.iter().all(|row| row.is_finite()))? {
            return Err(overflow());
        }
        Ok(Some(x.broadcast_mul(&variance.sqrt()?.recip()?)?))
    }

    fn linear(&mut self, x: &Self::Value, linear: usize) -> Result<Self::Value> {
        let Some(x) = x else { return Ok(None) };
        let node = &self.graph.linears[linear];
        let band = BAND_WEIGHTS.div_ceil(node.inputs);
        let mut rows = vec![0.0; self.rows.len() * node.outputs];
        for first in (0..node.outputs).step_by(band) {
            (self.proceed)()?;
            let count = band.min(node.outputs - first);
            let weights = self.weights(linear, first * node.inputs..(first + count) * node.inputs);
            let weights = Tensor::from_vec(weights, (count, node.inputs), &Device::Cpu)?;
            with_values(&x.matmul(&weights.t()?)?, |products| {
                for (row, products) in rows.chunks_mut(node.outputs).zip(products.chunks(count)) {
                    row[first..first + count].copy_from_slice(products);
                }
            })?;
        }
        self.plus_bias(rows, linear)
    }

    fn rope(&mut self, x: &Self::Value, layer: usize) -> Result<Self::Value> {
        let positions: Vec<u32> = self.rows.clone().map(|row| row as u32).collect();
        let rotated = x.as_ref().map(|x| rope(self.graph, layer, &positions, x));
        rotated.transpose()
    }

    fn fill_kv(&mut self, x: &Self::Value, layer: usize) -> Result<()> {
        (x.iter()).try_for_each(|x| with_values(x, |x| self.store(x, layer))?)
    }

    fn attend(&mut self, x: &Self::Value, layer: usize) -> Result<Self::Value> {
        self.fill_kv(x, layer)?;
        let is_needed = layer + 1 < self.graph.attention.len();
        let Some(x) = x.as_ref().filter(|_| is_needed) else {
            return Ok(None);
        };
        let (node, mut heads) = (self.graph.attention[layer], Vec::new());
        for kv_head in 0..node.kv_heads {
            let kv = self.load(layer, kv_head)?;
            for _ in 0..node.heads / node.kv_heads {
                let queries = x.narrow(1, heads.len() * node.head_dim, node.head_dim)?;
                let parts = (0..self.rows.len()).step_by(SCORE_ROWS).map(|row| {
                    let queries = queries.narrow(0, row, SCORE_ROWS.min(self.rows.len() - row))?;
                    self.mix(&queries, self.rows.start + row, &kv)
                });
                heads.push(Tensor::cat(&parts.collect::<Result<Vec<_>>>()?, 0)?);
            }
        }
        Ok(Some(Tensor::cat(&heads, 1)?))
    }

    fn activate(&mut self, x: &Self::Value, activation: usize) -> Result<Self::Value> {
        let node = self.graph.activations[activation];
        x.as_ref().map(|x| activate(node, x)).transpose()
    }

    fn add(&mut self, x: &Self::Value, y: &Self::Value) -> Result<Self::Value> {
        let sum = x.as_ref().zip(y.as_ref()).map(|(x, y)| x + y);
        Ok(sum.transpose()?)
    }

    fn predicting_rows(&mut self, _: Self::Value) -> Result<Option<Self::Value>> {
        Ok(None)
    }

    fn logits(&mut self, _: &Self::Value, _: usize) -> Result<Self::Value> {
        Ok(None)
    }
}

/// The client reads this, so it names no layer and no size.
fn overflow() -> Error {
    let text = "the public prefix causes an overflow of the model's fixed-point ranges; \
                change it, or ask the model's owner for wider ranges";
    Error::Input(text.into()).with_code(ErrorCode::Overflow)
}
