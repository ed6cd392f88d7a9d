//! Runs one float32 forward pass over a batch. Without a KV cache it can be differentiated.

use std::collections::HashMap;
use std::hint::black_box;
use std::sync::Arc;

use candle_core::{D, Device, Tensor};

use super::attention::{DEAD, PlainAttention, SlotLists};
use super::fused::{ApplyRope, Fused, GELU, Repeat, SILU, with_values};
use super::{Parameters, Tensors};
use crate::Result;
use crate::model::PassInputs;
use crate::model::graph::ops::Ops;
use crate::model::graph::positions::cos_sin;
use crate::model::graph::{ActivationNode, AttentionKind, Graph, LinearInput, StackId};
use crate::model::slots::StackInputs;
use crate::mpc::Function;

/// The keys and values of the slots that a plain model has seen.
///
/// With the default one, every row looks at every slot, dead ones too, so that the time of a
/// drafter says nothing of which are alive.
#[derive(Clone, Default)]
pub struct PlainKvCache {
    slots: usize,
    /// The rows that the encoder has read.
    encoder_rows: usize,
    /// For each layer, a key and a value a slot.
    layers: HashMap<usize, Vec<f32>>,
    /// In a batch, the slots that there will be in the end.
    capacity: Option<usize>,
}

pub struct PlainPass<'a> {
    graph: &'a Graph,
    tensors: &'a dyn Tensors,
    cache: Option<&'a mut PlainKvCache>,
    inputs: PassInputs,
    stack: StackId,
    predicting: Vec<u32>,
    /// By the kind of attention, once a layer has needed them.
    slot_lists: [Option<Arc<SlotLists>>; 3],
    /// Without a KV cache, each cross-attention's keys and values.
    cross_kv: HashMap<usize, Tensor>,
    /// What each matrix multiplied, if that is wanted.
    pub(super) matrix_inputs: Option<Parameters>,
}

impl PlainKvCache {
    /// For many texts, with up to `capacity` slots. A row looks only at those that it sees.
    pub fn for_batches(capacity: usize) -> Self {
        Self {
            capacity: Some(capacity),
            ..Self::default()
        }
    }

    /// Drops all but the first slots of a model with no encoder.
    pub fn truncate(&mut self, slots: usize) {
        if slots < self.slots {
            let kept = |layer: &mut Vec<f32>| layer.truncate(layer.len() / self.slots * slots);
            self.layers.values_mut().for_each(kept);
            self.slots = slots;
        }
    }

    /// Begins a pass that ends with this many slots, and returns those that it had.
    pub(super) fn advance(&mut self, slots: usize) -> usize {
        std::mem::replace(&mut self.slots, slots)
    }

    fn append(&mut self, layer: usize, rows: &Tensor) -> Result<()> {
        let capacity = self.capacity.unwrap_or(0) * rows.dim(1)?;
        let new = || Vec::with_capacity(capacity);
        let layer = self.layers.entry(layer).or_insert_with(new);
        Ok(with_values(rows, |rows| layer.extend_from_slice(rows))?)
    }
}

impl<'a> PlainPass<'a> {
    /// `predicting` counts the decoder's rows of this pass.
    pub fn new(
        graph: &'a Graph,
        tensors: &'a dyn Tensors,
        mut cache: Option<&'a mut PlainKvCache>,
        inputs: PassInputs,
        predicting: &[usize],
    ) -> Self {
        if let Some(cache) = &mut cache {
            cache.encoder_rows += inputs.encoder.tokens.len();
        }
        Self {
            graph,
            tensors,
            cache,
            inputs,
            stack: StackId::Decoder,
            predicting: predicting.iter().map(|&row| row as u32).collect(),
            slot_lists: Default::default(),
            cross_kv: HashMap::new(),
            matrix_inputs: None,
        }
    }

    /// A norm's input (less its mean, in a LayerNorm), each row's variance plus ε, and the
    /// quotient.
    pub fn standardise(&self, x: &Tensor) -> Result<[Tensor; 3]> {
        let centred = match self.graph.is_layer_norm {
            true => x.broadcast_sub(&x.mean_keepdim(D::Minus1)?)?,
            false => x.clone(),
        };
        let variance = (centred.sqr()?.mean_keepdim(D::Minus1)? + self.graph.epsilon)?;
        let standard = centred.broadcast_mul(&variance.sqrt()?.recip()?)?;
        Ok([centred, variance, standard])
    }

    /// A copy of a layer's KV cache, whose slots are `width` wide.
    pub fn cross_kv(&self, layer: usize, width: usize) -> Result<Tensor> {
        let values = self
            .cache
            .as_ref()
            .map_or(&[][..], |cache| &cache.layers[&layer]);
        Ok(Tensor::from_slice(values, ((), width), &Device::Cpu)?)
    }

    /// The bias for each bucket and head. A layer that has none gets one bucket of zeros.
    pub fn bias_table(&self, kind: AttentionKind) -> Result<Vec<f32>> {
        let Some(node) = self.graph.bias(kind) else {
            return Ok(vec![0.0; self.graph.attention[0].heads]);
        };
        let table = self.weight(&node.name, &[node.buckets.count, node.heads])?;
        Ok(with_values(&table, <[f32]>::to_vec)?)
    }

    /// The slots that each row looks at in one kind of attention.
    pub fn slot_lists(&mut self, kind: AttentionKind) -> Arc<SlotLists> {
        let known = self.slot_lists[kind as usize].take();
        let slot_lists = known.unwrap_or_else(|| self.list_slots(kind).into());
        self.slot_lists[kind as usize].insert(slot_lists).clone()
    }

    fn rows(&self) -> &StackInputs {
        match self.stack {
            StackId::Encoder => &self.inputs.encoder,
            StackId::Decoder => &self.inputs.decoder,
        }
    }

    fn weight(&self, name: &str, shape: &[usize]) -> Result<Tensor> {
        self.tensors.tensor(&format!("{name}.weight"), shape)
    }

    fn plus_bias(&self, x: Tensor, name: &str) -> Result<Tensor> {
        let (rows, width) = x.dims2()?;
        let bias = self.tensors.tensor(&format!("{name}.bias"), &[width])?;
        Ok((x + Repeat(rows).apply(&bias)?)?)
    }

    fn list_slots(&self, kind: AttentionKind) -> SlotLists {
        let (rows, bias) = (self.rows(), self.graph.bias(kind));
        let dense = self.cache.as_ref().filter(|cache| cache.capacity.is_none());
        let slot_list = |(row, &position): (usize, &u32)| {
            let reach = match (kind, dense) {
                (AttentionKind::Causal, _) => 0..rows.visible[row].len(),
                (AttentionKind::Bidirectional, Some(_)) => 0..rows.tokens.len(),
                (AttentionKind::Cross, Some(cache)) => 0..cache.encoder_rows,
                (_, None) => rows.reads[row].clone(),
            };
            let entry = |slot: usize| {
                let is_seen = match kind {
                    AttentionKind::Causal => rows.visible[row][slot],
                    _ => rows.reads[row].contains(&slot),
                };
                let bucket =
                    || bias.map_or(0, |bias| bias.buckets.of(position, rows.positions[slot]));
                let bucket = black_box((is_seen || dense.is_some()).then(bucket)?) as u32;
                Some((slot as u32, if is_seen { bucket } else { DEAD }))
            };
            reach.filter_map(entry).collect()
        };
        rows.own_positions()
            .iter()
            .enumerate()
            .map(slot_list)
            .collect()
    }
}

impl Ops for PlainPass<'_> {
    type Value = Tensor;

    fn enter(&mut self, stack: StackId) -> bool {
        self.stack = stack;
        !self.rows().tokens.is_empty()
    }

    fn embed(&mut self, linear: usize) -> Result<Tensor> {
        let node = &self.graph.linears[linear];
        let ids = match node.from {
            LinearInput::Tokens => &self.rows().tokens,
            _ => self.rows().own_positions(),
        };
        let table = self.weight(node.name(), &[node.inputs, node.outputs])?;
        Ok(table.index_select(&Tensor::new(ids, &Device::Cpu)?, 0)?)
    }

    fn norm(&mut self, x: &Tensor, norm: usize) -> Result<Tensor> {
        let ([.., standard], name) = (self.standardise(x)?, &self.graph.norms[norm].name);
        let gain = self.weight(name, &[self.graph.hidden_size])?;
        let scaled = (standard * Repeat(x.dim(0)?).apply(&gain)?)?;
        match self.graph.is_layer_norm {
            true => self.plus_bias(scaled, name),
            false => Ok(scaled),
        }
    }

    fn linear(&mut self, x: &Tensor, linear: usize) -> Result<Tensor> {
        let (node, mut products) = (&self.graph.linears[linear], Vec::new());
        for (name, outputs) in &node.parts {
            if let Some(inputs) = &mut self.matrix_inputs {
                inputs.insert(format!("{name}.weight"), x.clone());
            }
            let weights = self.weight(name, &self.graph.stored_shape(node, *outputs))?;
            let product = match self.graph.is_transposed(node) {
                true => x.matmul(&weights.t()?)?,
                false => x.matmul(&weights)?,
            };
            products.push(match node.has_bias {
                true => self.plus_bias(product, name)?,
                false => product,
            });
        }
        Ok(Tensor::cat(&products, 1)?)
    }

    fn rope(&mut self, x: &Tensor, layer: usize) -> Result<Tensor> {
        rope(self.graph, layer, self.rows().own_positions(), x)
    }

    fn fill_kv(&mut self, x: &Tensor, layer: usize) -> Result<()> {
        match &mut self.cache {
            Some(cache) => cache.append(layer, x)?,
            None => drop(self.cross_kv.insert(layer, x.clone())),
        }
        Ok(())
    }

    fn attend(&mut self, x: &Tensor, layer: usize) -> Result<Tensor> {
        let node = self.graph.attention[layer];
        let attention = PlainAttention {
            node,
            slot_lists: self.slot_lists(node.kind),
            table: self.bias_table(node.kind)?,
        };
        let queries = x.narrow(1, 0, node.q_width())?;
        let own = || x.narrow(1, node.q_width(), 2 * node.kv_width());
        let cache = match (node.kind, &mut self.cache) {
            (AttentionKind::Cross, None) => {
                return Ok(attention.apply(&queries, &self.cross_kv[&layer])?);
            }
            (AttentionKind::Bidirectional, _) | (AttentionKind::Causal, None) => {
                return Ok(attention.apply(&queries, &own()?)?);
            }
            (_, Some(cache)) => cache,
        };
        if node.kind == AttentionKind::Causal {
            cache.append(layer, &own()?)?;
        }
        let mixed = with_values(&queries, |queries| {
            attention.mix(queries, &cache.layers[&layer])
        })?;
        Ok(Tensor::from_vec(mixed, queries.shape(), &Device::Cpu)?)
    }

    fn activate(&mut self, x: &Tensor, activation: usize) -> Result<Tensor> {
        activate(self.graph.activations[activation], x)
    }

    fn add(&mut self, x: &Tensor, y: &Tensor) -> Result<Tensor> {
        Ok(x.add(y)?)
    }

    fn predicting_rows(&mut self, x: Tensor) -> Result<Option<Tensor>> {
        let rows = Tensor::new(self.predicting.as_slice(), &Device::Cpu)?;
        Ok(Some(x.index_select(&rows, 0)?))
    }

    /// The LM head is left to the caller, since hidden states are far smaller than logits.
    fn logits(&mut self, x: &Tensor, _: usize) -> Result<Tensor> {
        let factor = self.graph.logit_factor;
        Ok(factor.map_or(Ok(x.clone()), |factor| x * factor)?)
    }
}

/// Applies RoPE to the queries and keys of rows at these positions.
pub fn rope(graph: &Graph, layer: usize, positions: &[u32], x: &Tensor) -> Result<Tensor> {
    let node = graph.attention[layer];
    let rope = ApplyRope {
        cos_sin: cos_sin(positions, &graph.rope_frequencies),
        head_dim: node.head_dim,
        qk_width: node.q_width() + node.kv_width(),
    };
    Ok(rope.apply(x)?)
}

pub fn activate(node: ActivationNode, x: &Tensor) -> Result<Tensor> {
    let input = x.narrow(1, 0, node.width)?;
    let output = match node.function {
        Function::Gelu => GELU.apply(&input)?,
        Function::Silu => SILU.apply(&input)?,
        Function::Relu => input.relu()?,
    };
    Ok(match node.gated {
        true => (output * x.narrow(1, node.width, node.width)?.contiguous()?)?,
        false => output,
    })
}
