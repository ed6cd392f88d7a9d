//! Holds the public ranges of a model's activations, from which all fixed-point formats follow.
//! Their JSON is sent to clients, and [`Scales::as_released`] is hashed into the names of stored
//! answers, so that part must stay.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::model::graph::Graph;

/// No format with a larger range than 2^this fits a 64-bit ring.
pub(in crate::model) const MAX_BOUND: u32 = 30;
/// Nor does a lookup cover scores beyond this.
const MAX_SCORE: i32 = 1 << 12;
/// The most extra fractional bits of a norm.
pub(in crate::model) const MAX_FINER: u32 = 4;

/// Ranges with headroom, rounded to whole octaves. A bound b means |x| < 2^b.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Scales {
    pub(in crate::model) norms: Vec<NormScale>,
    pub(in crate::model) attention: Vec<AttentionScale>,
    pub(in crate::model) activations: Vec<ActivationScale>,
    /// The bound of the difference of two logits in a row.
    pub(in crate::model) logits: u32,
    /// The fractional bits that version 1 of the answers' names gives each matrix.
    #[serde(rename = "weights")]
    pub(in crate::model) named_fracs: Vec<u32>,
    /// The fractional bits of each matrix, and last of the final norm's gain.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(in crate::model) weight_fracs: Vec<u32>,
    /// The bound of each attention layer's queries, keys and values.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(in crate::model) attention_inputs: Vec<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(in crate::model) proven: Option<ProvenBounds>,
}

/// Bounds that follow from the weights, and so hold for every text.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(in crate::model) struct ProvenBounds {
    /// Of the sum of each stack's embeddings.
    pub embeddings: Vec<u32>,
    /// Of each attention layer's scores.
    pub scores: Vec<u32>,
    /// Of the difference of two logits in a row.
    pub logits: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::model) struct NormScale {
    /// The bound of the input, less its mean in a LayerNorm.
    pub input: u32,
    /// The variance plus ε lies between these powers of two.
    pub variance: Range<i32>,
    /// Extra fractional bits, for an output whose elements are mostly small.
    pub finer: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::model) struct AttentionScale {
    /// The range of the attention scores, in base two and with their bias.
    pub scores: Range<i32>,
    pub values: u32,
    /// The bound of queries and keys, if RoPE is applied to them.
    #[serde(rename = "turned")]
    pub rope: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::model) struct ActivationScale {
    pub input: u32,
    /// If it is gated, the bounds of the second factor and of the product. The latter only names
    /// stored answers.
    pub gated: Option<[u32; 2]>,
}

impl Scales {
    /// The part that names a server's stored answers.
    pub fn as_released(&self) -> Self {
        Self {
            weight_fracs: Vec::new(),
            attention_inputs: Vec::new(),
            proven: None,
            ..self.clone()
        }
    }

    /// Whether these belong to `graph`, and are sane enough to derive formats from.
    pub(in crate::model) fn are_valid_for(&self, graph: &Graph) -> bool {
        let within = |range: &Range<i32>, limit: i32| {
            -limit <= range.start && range.start < range.end && range.end <= limit
        };
        let norm = |norm: &NormScale| {
            norm.input <= MAX_BOUND
                && norm.finer <= MAX_FINER
                && within(&norm.variance, 2 * MAX_BOUND as i32)
        };
        let attention = |layer: &AttentionScale| {
            layer.values.max(layer.rope.unwrap_or(0)) <= MAX_BOUND
                && layer.rope.is_some() != graph.rope_frequencies.is_empty()
                && within(&layer.scores, MAX_SCORE)
        };
        let mut activations = self.activations.iter().zip(&graph.activations);
        let Some(proven) = &self.proven else {
            return false;
        };
        self.norms.len() == graph.norms.len()
            && proven.embeddings.len() == graph.stacks.len()
            && proven.scores.len() == graph.attention.len()
            && self.attention.len() == graph.attention.len()
            && self.activations.len() == graph.activations.len()
            && self.attention_inputs.len() == graph.attention.len()
            && self.weight_fracs.len() == graph.linears.len() + 1
            && self.norms.iter().all(norm)
            && self.attention.iter().all(attention)
            && activations.all(|(scale, node)| {
                let mut bounds = scale.gated.iter().flatten().chain([&scale.input]);
                scale.gated.is_some() == node.gated && bounds.all(|&bound| bound <= MAX_BOUND)
            })
            && (self
                .weight_fracs
                .iter()
                .chain(&self.attention_inputs)
                .chain(&proven.embeddings)
                .chain(&proven.scores)
                .chain([&self.logits, &proven.logits]))
            .all(|&bits| bits <= MAX_BOUND)
    }
}
