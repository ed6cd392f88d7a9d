//! Proves bounds from the weights, for the values that no checksum covers.
//!
//! A normalised row has length √width. So a matrix that follows a norm gives at most that length
//! times its own gain, whatever the text is.

use candle_core::{Device, Tensor};

use super::fold::Folded;
use crate::Result;
use crate::model::calibrate::scales::ProvenBounds;
use crate::model::graph::{AttentionNode, Graph, LinearInput, LinearNode, LinearOutput};
use crate::model::plain::dot;

/// What rounding can add to a length, in the weights and in a norm.
const MARGIN: f64 = 1.02;
/// The largest eigenvalue is bounded through the 2^this-th power, which overshoots a little.
const SQUARINGS: i32 = 5;

/// What the matrices so far allow.
pub struct Reach<'a> {
    graph: &'a Graph,
    /// The sum of the greatest entries in each stack's embeddings.
    embeddings: Vec<f64>,
    /// For each attention layer, the greatest length of each head's query, and of each key.
    lengths: Vec<[Vec<f64>; 2]>,
    logits: f64,
}

impl<'a> Reach<'a> {
    pub fn new(graph: &'a Graph) -> Self {
        Self {
            graph,
            embeddings: vec![0.0; graph.stacks.len()],
            lengths: vec![Default::default(); graph.attention.len()],
            logits: 0.0,
        }
    }

    pub fn add(&mut self, node: &LinearNode, matrix: &Folded) -> Result<()> {
        match node.to {
            LinearOutput::Residual(stack) if node.is_embedding() => {
                self.embeddings[stack as usize] += MARGIN * largest(&matrix.weights);
            }
            LinearOutput::Attention(layer) | LinearOutput::CrossKv(layer) => {
                let shape = self.graph.attention[layer];
                let heads = matrix.weights.chunks(shape.head_dim * node.inputs);
                let mut heads = heads.zip(matrix.bias.chunks(shape.head_dim));
                let parts = self.lengths[layer]
                    .iter_mut()
                    .zip([shape.heads, shape.kv_heads]);
                for (lengths, count) in
                    parts.skip(usize::from(node.to == LinearOutput::CrossKv(layer)))
                {
                    for (weights, bias) in heads.by_ref().take(count) {
                        let gain = spectral_bound(weights, node.inputs)?;
                        lengths.push(MARGIN * gain * (node.inputs as f64).sqrt() + length(bias));
                    }
                }
            }
            LinearOutput::Logits => self.logits = greatest_output(node, matrix, 0),
            _ => {}
        }
        Ok(())
    }

    /// `tables` has each stack's bias on scores. A query's or key's elements that pass their
    /// checksum are under their bound in `attention_inputs`, which may be the tighter limit.
    pub fn bounds(&self, tables: &[Vec<f32>], attention_inputs: &[u32]) -> ProvenBounds {
        let bias = tables
            .iter()
            .map(|table| largest(table))
            .fold(0.0, f64::max);
        let scores =
            |(([queries, keys], node), &bound): ((&[Vec<f64>; 2], &AttentionNode), &u32)| {
                let checked = f64::from(bound).exp2() * (node.head_dim as f64).sqrt();
                let keys = keys
                    .iter()
                    .flat_map(|key| std::iter::repeat_n(key, node.heads / node.kv_heads));
                let products = queries
                    .iter()
                    .zip(keys)
                    .map(|(query, key)| query.min(checked) * key.min(checked));
                octaves(products.fold(0.0, f64::max) + bias + 1.0)
            };
        let layers = self
            .lengths
            .iter()
            .zip(&self.graph.attention)
            .zip(attention_inputs);
        ProvenBounds {
            embeddings: self.embeddings.iter().copied().map(octaves).collect(),
            scores: layers.map(scores).collect(),
            logits: octaves(2.0 * self.logits),
        }
    }
}

/// The greatest output of a matrix whose inputs are a normalised row, or else under 2^`input_bound`.
pub fn greatest_output(node: &LinearNode, matrix: &Folded, input_bound: u32) -> f64 {
    let reach = |(run, bias): (&[f32], &f32)| {
        let product = match node.from {
            LinearInput::Norm(_) => length(run) * (node.inputs as f64).sqrt(),
            _ => {
                f64::from(run.iter().map(|weight| weight.abs()).sum::<f32>())
                    * f64::from(input_bound).exp2()
            }
        };
        MARGIN * product + f64::from(bias.abs())
    };
    let runs = matrix.weights.chunks(node.inputs).zip(&matrix.bias);
    runs.map(reach).fold(0.0, f64::max)
}

/// At least the factor by which these runs can lengthen a row: the largest singular value.
fn spectral_bound(weights: &[f32], inputs: usize) -> Result<f64> {
    let matrix = Tensor::from_slice(weights, ((), inputs), &Device::Cpu)?;
    let mut power = matrix.matmul(&matrix.t()?)?;
    // The largest eigenvalue is at most the root of the sum of squares, for each power too.
    let mut eigenvalue = 1.0;
    for squarings in 0..=SQUARINGS {
        let size = length(&power.flatten_all()?.to_vec1()?);
        if !size.is_normal() {
            return Ok(if size == 0.0 { 0.0 } else { f64::INFINITY });
        }
        eigenvalue *= size.powf(f64::from(-squarings).exp2());
        let unit = (power / size)?;
        power = unit.matmul(&unit)?;
    }
    Ok(eigenvalue.sqrt())
}

fn length(values: &[f32]) -> f64 {
    let quick = dot(values, values);
    let squares = || {
        values
            .iter()
            .map(|&value| f64::from(value).powi(2))
            .sum::<f64>()
    };
    f64::sqrt(if quick.is_normal() {
        quick.into()
    } else {
        squares()
    })
}

fn largest(values: &[f32]) -> f64 {
    values
        .iter()
        .fold(0.0f32, |most, value| most.max(value.abs()))
        .into()
}

/// The least b for which `size` < 2^b.
fn octaves(size: f64) -> u32 {
    (size.log2().floor() + 1.0) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_spectral_bound_is_never_below_the_largest_singular_value_and_near_it() {
        // Orthogonal runs of lengths 5, 5 and 2, and three equal ones of length 5.
        let apart = [3.0, 4.0, 0.0, 0.0, -4.0, 3.0, 0.0, 0.0, 0.0, 0.0, 0.0, 2.0];
        let equal = [3.0, 0.0, -4.0, 0.0].repeat(3);
        for (weights, exact) in [(&apart[..], 5.0), (&equal, 75f64.sqrt()), (&[0.0; 12], 0.0)] {
            let bound = spectral_bound(weights, 4).unwrap();
            assert!((exact * 0.9999..=exact * 1.01).contains(&bound), "{bound}");
        }
    }
}
