//! A plain pass over many texts at once, which can be differentiated.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use candle_core::{D, Device, Tensor};

use super::PlainModel;
use super::attention::Attention;
use super::fused::{Fused, Gelu, Repeat, with_values};
use crate::model::graph::{Sink, Source};
use crate::model::ops::Ops;
use crate::model::{Rows, Slots};
use crate::{Error, Result};

/// Tensors by their names in a checkpoint.
pub type Parameters = BTreeMap<String, Tensor>;

/// The keys and values of the slots that a batch has seen.
pub(super) struct BatchCache {
    pub slots: usize,
    /// The slots that there will be in the end.
    capacity: usize,
    /// For each layer and head.
    layers: HashMap<usize, Vec<Vec<f32>>>,
}

struct Batch<'a> {
    model: &'a PlainModel,
    cache: Option<&'a mut BatchCache>,
    rows: Rows,
    sees: Arc<Vec<Vec<usize>>>,
    predicting: Vec<u32>,
    /// What each matrix multiplied, if that is wanted.
    inputs: Option<Parameters>,
}

impl PlainModel {
    /// What the head multiplies at each of the slots `predicting`.
    pub fn features(&self, slots: &Slots, predicting: &[usize]) -> Result<Tensor> {
        self.run_batch(None, slots, predicting)
    }

    /// What each matrix between the embeddings and the head multiplies, by the matrix's name.
    pub fn matrix_inputs(&self, slots: &Slots) -> Result<Parameters> {
        let mut batch = Batch::new(self, None, slots, &[0]);
        batch.inputs = Some(Parameters::new());
        self.architecture.forward(&mut batch)?;
        Ok(batch.inputs.unwrap_or_default())
    }

    /// The matrix, tokens × width, that turns features into logits.
    pub fn head(&self) -> Result<&Tensor> {
        let mut linears = self.graph.linears.iter().zip(&self.linears);
        let head = linears.find(|(node, _)| node.to == Sink::Logits);
        head.map(|(_, (weights, _))| weights).ok_or_else(no_logits)
    }

    /// Every tensor, once. They share their storage with the model.
    pub fn parameters(&self) -> Parameters {
        let mut copy = self.clone();
        let named = copy.named_mut();
        named.map(|(name, tensor)| (name, tensor.clone())).collect()
    }

    /// The same model with some tensors replaced.
    pub fn with_parameters(&self, parameters: &Parameters) -> Self {
        let mut copy = self.clone();
        for (name, tensor) in copy.named_mut() {
            if let Some(replacement) = parameters.get(&name) {
                *tensor = replacement.clone();
            }
        }
        copy
    }

    /// Whether this parameter has a row for each token, as the embedding and the head do.
    pub fn is_token_table(&self, name: &str) -> bool {
        self.graph.linears.iter().any(|node| {
            (node.from == Source::Tokens || node.to == Sink::Logits)
                && name.strip_suffix(".weight") == Some(&node.name)
        })
    }

    /// Feeds the slots that `cache` has not seen. Those in `predicting` must be among them.
    pub(super) fn run_batch(
        &self,
        cache: Option<&mut BatchCache>,
        slots: &Slots,
        predicting: &[usize],
    ) -> Result<Tensor> {
        let mut batch = Batch::new(self, cache, slots, predicting);
        let features = self.architecture.forward(&mut batch)?;
        if let Some(cache) = batch.cache {
            cache.slots = slots.len();
        }
        features.ok_or_else(no_logits)
    }

    fn named_mut(&mut self) -> impl Iterator<Item = (String, &mut Tensor)> {
        let linears = self.graph.linears.iter().zip(&mut self.linears);
        let linears = linears.map(|(node, (weights, bias))| (&node.name, weights, bias.as_mut()));
        let norms = self.graph.norms.iter().zip(&mut self.norms);
        let norms = norms.map(|(name, [gain, bias])| (name, gain, Some(bias)));
        linears.chain(norms).flat_map(|(name, weights, bias)| {
            let bias = bias.map(|bias| (format!("{name}.bias"), bias));
            [(format!("{name}.weight"), weights)]
                .into_iter()
                .chain(bias)
        })
    }
}

impl BatchCache {
    pub fn with_capacity(capacity: usize) -> Self {
        Self {
            slots: 0,
            capacity,
            layers: HashMap::new(),
        }
    }
}

impl<'a> Batch<'a> {
    fn new(
        model: &'a PlainModel,
        cache: Option<&'a mut BatchCache>,
        slots: &Slots,
        predicting: &[usize],
    ) -> Self {
        let first = cache.as_ref().map_or(0, |cache| cache.slots);
        let rows = model.rows(slots, first..slots.len());
        let seen = |row: &Vec<bool>| (0..row.len()).filter(|&slot| row[slot]).collect();
        let predicting = predicting.iter().map(|slot| (slot - first) as u32);
        Self {
            model,
            cache,
            sees: Arc::new(rows.visible.iter().map(seen).collect()),
            rows,
            predicting: predicting.collect(),
            inputs: None,
        }
    }
}

impl Ops for Batch<'_> {
    type Value = Tensor;

    fn embed(&mut self, linear: usize) -> Result<Tensor> {
        self.model.embed(&self.rows, linear)
    }

    fn norm(&mut self, x: &Tensor, norm: usize) -> Result<Tensor> {
        let centred = x.broadcast_sub(&x.mean_keepdim(D::Minus1)?)?;
        let variance = (centred.sqr()?.mean_keepdim(D::Minus1)? + self.model.graph.epsilon)?;
        let standard = centred.broadcast_mul(&variance.sqrt()?.recip()?)?;
        let ([gain, bias], rows) = (&self.model.norms[norm], x.dim(0)?);
        Ok((standard * Repeat(rows).apply(gain)? + Repeat(rows).apply(bias)?)?)
    }

    fn linear(&mut self, x: Tensor, linear: usize) -> Result<Tensor> {
        let (weights, bias) = &self.model.linears[linear];
        if let Some(inputs) = &mut self.inputs {
            let name = &self.model.graph.linears[linear].name;
            inputs.insert(format!("{name}.weight"), x.clone());
        }
        let product = x.matmul(weights)?;
        Ok(match bias {
            Some(bias) => (product + Repeat(x.dim(0)?).apply(bias)?)?,
            None => product,
        })
    }

    fn attend(&mut self, x: Tensor, layer: usize) -> Result<Tensor> {
        let (node, sees) = (self.model.graph.attention[layer], self.sees.clone());
        let (heads, rows, width) = (node.heads, sees.len(), node.head_width);
        let x = x.reshape((rows, 3, heads, width))?.permute((2, 0, 1, 3))?;
        let attention = Attention { node, sees };
        let mixed = match &mut self.cache {
            Some(cache) => {
                let empty = |_| Vec::with_capacity(cache.capacity * 2 * width);
                let new = || (0..heads).map(empty).collect();
                let cached = cache.layers.entry(layer).or_insert_with(new);
                let mixed = with_values(&x, |x| attention.cached(x, cached))?;
                Tensor::from_vec(mixed, (heads, rows, width), &Device::Cpu)?
            }
            None => attention.apply(&x)?,
        };
        Ok(mixed.transpose(0, 1)?.flatten_from(1)?)
    }

    fn gelu(&mut self, x: Tensor, _: usize) -> Result<Tensor> {
        Ok(Gelu.apply(&x)?)
    }

    fn add(&mut self, x: Tensor, y: Tensor) -> Result<Tensor> {
        Ok(x.add(&y)?)
    }

    fn predicting_rows(&mut self, x: Tensor) -> Result<Option<Tensor>> {
        let rows = Tensor::new(self.predicting.as_slice(), &Device::Cpu)?;
        Ok(Some(x.index_select(&rows, 0)?))
    }

    /// The head is left to the caller: features are far smaller than logits, and give them exactly.
    fn logits(&mut self, x: Tensor, _: usize) -> Result<Tensor> {
        Ok(x)
    }
}

fn no_logits() -> Error {
    Error::System("a model gave no logits; please report this".into())
}
