//! A model in float32, in the clear: for drafts, calibration and alignment, and as the tests'
//! reference.

mod answer;
mod attention;
mod batch;
mod fused;
mod query;
mod vector;

pub use answer::{Reply, likeliest};
pub use batch::Parameters;
pub use fused::with_values;
pub use query::{Answers, Position, Query, count_tokens};
pub use vector::{add_scaled, dot, softmax_in_place, sum};

use std::collections::HashMap;
use std::ops::Range;

use candle_core::{D, Device, Tensor};

use super::graph::{Graph, Source};
use super::ops::Ops;
use super::{Architecture, Model, Rows, Slots};
use crate::{Error, Observer, Progress, Result};

/// A model's weights in memory. Clones share them.
#[derive(Clone)]
pub struct PlainModel {
    pub(super) architecture: Architecture,
    pub(super) graph: Graph,
    /// Each matrix in its stored shape, and its bias.
    linears: Vec<(Tensor, Option<Tensor>)>,
    /// Each norm's gain and bias.
    norms: Vec<[Tensor; 2]>,
}

/// The keys and values of the slots that a plain model has seen.
#[derive(Default)]
pub struct PlainCache {
    slots: usize,
    /// For each layer, heads × slots × head width.
    layers: HashMap<usize, [Tensor; 2]>,
}

/// One pass of a plain model.
pub(super) struct Plain<'a> {
    model: &'a PlainModel,
    cache: &'a mut PlainCache,
    rows: Rows,
    predicting: usize,
    /// Rows × slots: 0 where a row sees a slot, and −∞ elsewhere.
    mask: Tensor,
}

impl PlainModel {
    pub fn load(model: &Model, observer: &Observer) -> Result<Self> {
        let graph = model.architecture.graph();
        let vector = |values: Vec<f32>| Tensor::new(values, &Device::Cpu);
        let mut linears: Vec<(Tensor, _)> = Vec::new();
        for node in &graph.linears {
            let weights = match graph.linears[..linears.len()]
                .iter()
                .position(|tied| tied.name == node.name)
            {
                Some(tied) => linears[tied].0.clone(),
                None => Tensor::from_vec(model.weights(node)?, &node.stored_shape(), &Device::Cpu)?,
            };
            linears.push((weights, model.bias(node)?.map(vector).transpose()?));
            observer(Progress::Load {
                model: model.name.clone(),
                done: linears.len(),
                total: graph.linears.len(),
            });
        }
        let norm = |name: &String| {
            let [gain, bias] = model.norm(name, graph.width)?;
            Ok([vector(gain)?, vector(bias)?])
        };
        let norms = graph.norms.iter().map(norm).collect::<Result<_>>()?;
        Ok(Self {
            architecture: model.architecture.clone(),
            graph,
            linears,
            norms,
        })
    }

    /// Feeds the slots that `cache` has not seen, and returns the logits of the last `predicting`.
    pub fn forward(
        &self,
        cache: &mut PlainCache,
        slots: &Slots,
        predicting: usize,
    ) -> Result<Vec<Vec<f32>>> {
        let mut ops = Plain::new(
            self,
            self.rows(slots, cache.slots..slots.len()),
            cache,
            predicting,
        )?;
        Ok(self
            .architecture
            .forward(&mut ops)?
            .map(|logits| logits.to_vec2())
            .transpose()?
            .unwrap_or_default())
    }

    fn embed(&self, rows: &Rows, linear: usize) -> Result<Tensor> {
        let is_tokens = self.graph.linears[linear].from == Source::Tokens;
        let ids = if is_tokens {
            &rows.tokens
        } else {
            &rows.positions
        };
        Ok(self.linears[linear]
            .0
            .index_select(&Tensor::new(ids.as_slice(), &Device::Cpu)?, 0)?)
    }

    pub(super) fn rows(&self, slots: &Slots, range: Range<usize>) -> Rows {
        slots.rows(
            range,
            self.architecture.vocabulary(),
            self.architecture.context(),
        )
    }
}

impl<'a> Plain<'a> {
    pub fn new(
        model: &'a PlainModel,
        rows: Rows,
        cache: &'a mut PlainCache,
        predicting: usize,
    ) -> Result<Self> {
        cache.slots += rows.tokens.len();
        let slots = cache.slots;
        let entry = |row: &Vec<bool>, slot: usize| {
            if row.get(slot) == Some(&true) {
                0.0
            } else {
                f32::NEG_INFINITY
            }
        };
        let mask: Vec<f32> = rows
            .visible
            .iter()
            .flat_map(|row| (0..slots).map(move |slot| entry(row, slot)))
            .collect();
        let mask = Tensor::from_vec(mask, (rows.tokens.len(), slots), &Device::Cpu)?;
        Ok(Self {
            model,
            cache,
            rows,
            predicting,
            mask,
        })
    }

    /// The unmasked scores of the queries in `x` against the whole cache: heads × rows × slots.
    pub fn scores(&self, x: &Tensor, layer: usize) -> Result<Tensor> {
        let queries = (self.part(x, layer, 0)? * self.model.graph.attention[layer].factor)?;
        Ok(queries.matmul(&self.cache.layers[&layer][0].t()?)?)
    }

    /// The queries (0), keys (1) or values (2) in `x`: heads × rows × head width.
    pub fn part(&self, x: &Tensor, layer: usize, part: usize) -> Result<Tensor> {
        let node = self.model.graph.attention[layer];
        let parts = x.reshape(((), 3, node.heads, node.head_width))?;
        Ok(parts
            .narrow(1, part, 1)?
            .squeeze(1)?
            .transpose(0, 1)?
            .contiguous()?)
    }
}

impl Ops for Plain<'_> {
    type Value = Tensor;

    fn embed(&mut self, linear: usize) -> Result<Tensor> {
        self.model.embed(&self.rows, linear)
    }

    fn norm(&mut self, x: &Tensor, norm: usize) -> Result<Tensor> {
        let [gain, bias] = &self.model.norms[norm];
        Ok(candle_nn::ops::layer_norm_slow(
            x,
            gain,
            bias,
            self.model.graph.epsilon as f32,
        )?)
    }

    fn linear(&mut self, x: Tensor, linear: usize) -> Result<Tensor> {
        let (weights, bias) = &self.model.linears[linear];
        let product = x.matmul(weights)?;
        Ok(bias
            .as_ref()
            .map_or(Ok(product.clone()), |bias| product.broadcast_add(bias))?)
    }

    fn attend(&mut self, x: Tensor, layer: usize) -> Result<Tensor> {
        let mut cached = [self.part(&x, layer, 1)?, self.part(&x, layer, 2)?];
        if let Some(earlier) = self.cache.layers.get(&layer) {
            for (new, earlier) in cached.iter_mut().zip(earlier) {
                *new = Tensor::cat(&[earlier, &*new], 1)?;
            }
        }
        let values = cached[1].clone();
        self.cache.layers.insert(layer, cached);
        let weights = candle_nn::ops::softmax(
            &self.scores(&x, layer)?.broadcast_add(&self.mask)?,
            D::Minus1,
        )?;
        Ok(weights.matmul(&values)?.transpose(0, 1)?.flatten_from(1)?)
    }

    fn gelu(&mut self, x: Tensor, _: usize) -> Result<Tensor> {
        Ok(x.gelu()?)
    }

    fn add(&mut self, x: Tensor, y: Tensor) -> Result<Tensor> {
        Ok((x + y)?)
    }

    fn predicting_rows(&mut self, x: Tensor) -> Result<Option<Tensor>> {
        let start = self.rows.tokens.len() - self.predicting;
        Ok((self.predicting > 0)
            .then(|| x.narrow(0, start, self.predicting))
            .transpose()?)
    }

    fn logits(&mut self, x: Tensor, linear: usize) -> Result<Tensor> {
        Ok(x.matmul(&self.model.linears[linear].0.t()?)?)
    }
}

impl From<candle_core::Error> for Error {
    fn from(cause: candle_core::Error) -> Self {
        Error::System(format!(
            "the plain model failed ({cause}); please report this"
        ))
    }
}
