//! A model's layers as data, from which weights are read and formats derived.

/// The layers of a model. [`Ops`](super::ops::Ops) names each by its index here.
#[derive(Clone, Default)]
pub struct Graph {
    /// The width of the residual stream.
    pub width: usize,
    pub epsilon: f64,
    pub linears: Vec<LinearNode>,
    /// Each norm's name in the checkpoint.
    pub norms: Vec<String>,
    pub attention: Vec<AttentionNode>,
    /// Each activation's width.
    pub activations: Vec<usize>,
}

/// A weight matrix, and its place in the model.
#[derive(Clone)]
pub struct LinearNode {
    /// Its name in the checkpoint.
    pub name: String,
    pub inputs: usize,
    pub outputs: usize,
    pub from: Source,
    pub to: Sink,
}

#[derive(Clone, Copy)]
pub struct AttentionNode {
    pub heads: usize,
    pub head_width: usize,
    /// What turns q·k into a score.
    pub factor: f64,
}

/// What a matrix multiplies.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Tokens,
    Positions,
    Norm(usize),
    Attention(usize),
    Activation(usize),
}

/// Where a matrix's product goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sink {
    Residual,
    Attention(usize),
    Activation(usize),
    Logits,
}

impl LinearNode {
    /// Embeddings and the head have none.
    pub fn has_bias(&self) -> bool {
        !matches!(self.from, Source::Tokens | Source::Positions) && self.to != Sink::Logits
    }

    /// The weights' shape in the checkpoint: the head is stored as an embedding is.
    pub fn stored_shape(&self) -> [usize; 2] {
        if self.to == Sink::Logits {
            [self.outputs, self.inputs]
        } else {
            [self.inputs, self.outputs]
        }
    }
}
