//! Describes a model's layers as data. The plain pass, the secure pass, the tensors to load and the
//! fixed-point formats all follow from this one description.

pub mod ops;
pub mod positions;

use crate::mpc::Function;
use positions::Buckets;

/// The layers of a model. [`Ops`](ops::Ops) names each by its index here.
#[derive(Clone, Default)]
pub struct Graph {
    /// The width of the residual stream.
    pub hidden_size: usize,
    pub epsilon: f64,
    /// Whether its norms are LayerNorm, which subtracts the mean and adds a bias, or RMSNorm.
    pub is_layer_norm: bool,
    /// Whether the matrices within blocks are stored with a row for each output.
    pub transposed: bool,
    /// RoPE's angle per position, for each pair of a head's dimensions. It is empty without RoPE.
    pub rope_frequencies: Vec<f32>,
    /// What multiplies the LM head's input, if anything.
    pub logit_factor: Option<f64>,
    pub linears: Vec<LinearNode>,
    pub norms: Vec<NormNode>,
    pub attention: Vec<AttentionNode>,
    pub activations: Vec<ActivationNode>,
    /// The decoder, then the encoder if there is one: [`StackId`] indexes them.
    pub stacks: Vec<Stack>,
}

/// Names the decoder or the encoder, each of which has its own residual stream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StackId {
    Decoder,
    Encoder,
}

/// The layers of the decoder or of the encoder, in order.
#[derive(Clone, Default)]
pub struct Stack {
    /// The embedding tables, whose rows add up to its input.
    pub embeddings: Vec<usize>,
    pub sublayers: Vec<Sublayer>,
    pub final_norm: usize,
    /// What multiplies that norm: the LM head, or the keys and values of each cross-attention.
    pub outputs: Vec<usize>,
    /// The relative position bias that all its self-attention shares.
    pub bias: Option<BiasNode>,
}

/// An attention or MLP sublayer, which computes `x + out_proj(op(in_proj(norm(x))))`.
#[derive(Clone, Copy)]
pub struct Sublayer {
    pub norm: usize,
    pub in_proj: usize,
    pub op: SublayerOp,
    pub out_proj: usize,
}

#[derive(Clone, Copy)]
pub enum SublayerOp {
    Attention(usize),
    Activation(usize),
}

/// Matrices that share an input, such as Q, K and V, with their names and output sizes.
#[derive(Clone)]
pub struct Projections {
    pub parts: Vec<(String, usize)>,
    pub has_bias: bool,
}

/// A linear layer, which fuses its parts into one matrix, and its place in the model.
#[derive(Clone)]
pub struct LinearNode {
    pub parts: Vec<(String, usize)>,
    pub has_bias: bool,
    pub inputs: usize,
    pub outputs: usize,
    pub from: LinearInput,
    pub to: LinearOutput,
}

#[derive(Clone)]
pub struct NormNode {
    pub name: String,
    pub stack: StackId,
}

#[derive(Clone, Copy)]
pub struct AttentionNode {
    pub kind: AttentionKind,
    pub heads: usize,
    /// With fewer than `heads` (grouped-query attention), neighbouring heads share a KV head.
    pub kv_heads: usize,
    pub head_dim: usize,
    /// What turns q·k into a score.
    pub factor: f64,
}

/// Which rows attend to which.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AttentionKind {
    /// The decoder's rows attend to their ancestors.
    Causal,
    /// The encoder's rows attend to their whole prompt.
    Bidirectional,
    /// The decoder's rows attend to the encoder's.
    Cross,
}

#[derive(Clone, Copy)]
pub struct ActivationNode {
    pub function: Function,
    pub width: usize,
    /// Whether its input has a second half, which multiplies the function of the first.
    pub gated: bool,
}

/// A relative position bias: a table with a row for each bucket and a column for each head.
#[derive(Clone)]
pub struct BiasNode {
    pub name: String,
    pub buckets: Buckets,
    pub heads: usize,
}

/// What a matrix multiplies.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LinearInput {
    Tokens,
    Positions,
    Norm(usize),
    Attention(usize),
    Activation(usize),
}

/// Where a matrix's product goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LinearOutput {
    Residual(StackId),
    /// The queries, and in self-attention the keys and values after them.
    Attention(usize),
    /// The keys and values of a cross-attention.
    CrossKv(usize),
    Activation(usize),
    Logits,
}

impl Graph {
    /// Adds a table with a row for each of `rows` tokens or positions.
    pub fn embed(&mut self, stack: StackId, name: &str, from: LinearInput, rows: usize) {
        let parts = Projections::new([(name.into(), self.hidden_size)], false);
        let linear = self.linear(parts, rows, from, LinearOutput::Residual(stack));
        self.stack_mut(stack).embeddings.push(linear);
    }

    /// Adds an attention sublayer, and returns the layer's number.
    pub fn attend(
        &mut self,
        norm: String,
        in_proj: Projections,
        node: AttentionNode,
        out_proj: String,
    ) -> usize {
        let layer = self.attention.len();
        self.attention.push(node);
        let op = (SublayerOp::Attention(layer), node.q_width());
        self.sublayer(node.kind.stack(), norm, in_proj, op, out_proj);
        layer
    }

    /// Adds an MLP sublayer. With two parts in `in_proj`, it is gated.
    pub fn mlp(
        &mut self,
        stack: StackId,
        norm: String,
        in_proj: Projections,
        function: Function,
        out_proj: String,
    ) {
        let (at, width) = (self.activations.len(), in_proj.parts[0].1);
        self.activations.push(ActivationNode {
            function,
            width,
            gated: in_proj.parts.len() > 1,
        });
        let op = (SublayerOp::Activation(at), width);
        self.sublayer(stack, norm, in_proj, op, out_proj);
    }

    /// Ends a stack with a norm.
    pub fn final_norm(&mut self, stack: StackId, name: &str) {
        self.stack_mut(stack).final_norm = self.norm(stack, name.into());
    }

    /// Adds a matrix after a stack's final norm.
    pub fn output(&mut self, stack: StackId, parts: Projections, to: LinearOutput) {
        let from = LinearInput::Norm(self.stack(stack).final_norm);
        let linear = self.linear(parts, self.hidden_size, from, to);
        self.stack_mut(stack).outputs.push(linear);
    }

    /// Ends the model. A `tied` LM head shares the matrix of the decoder's first embedding.
    pub fn add_lm_head(&mut self, tied: bool) {
        let tokens = &self.linears[self.stack(StackId::Decoder).embeddings[0]];
        let name = if tied { tokens.name() } else { "lm_head" };
        let head = Projections::new([(name.into(), tokens.inputs)], false);
        self.output(StackId::Decoder, head, LinearOutput::Logits);
    }

    pub fn stack(&self, stack: StackId) -> &Stack {
        &self.stacks[stack as usize]
    }

    pub fn stack_mut(&mut self, stack: StackId) -> &mut Stack {
        let count = self.stacks.len().max(stack as usize + 1);
        self.stacks.resize_with(count, Stack::default);
        &mut self.stacks[stack as usize]
    }

    pub fn lm_head(&self) -> &LinearNode {
        &self.linears[self.stack(StackId::Decoder).outputs[0]]
    }

    /// The bias on a layer's scores.
    pub fn bias(&self, kind: AttentionKind) -> Option<&BiasNode> {
        let bias = self.stack(kind.stack()).bias.as_ref();
        bias.filter(|_| kind != AttentionKind::Cross)
    }

    /// Whether a matrix is stored with a row for each output. The LM head always is.
    pub fn is_transposed(&self, node: &LinearNode) -> bool {
        node.to == LinearOutput::Logits || (self.transposed && !node.is_embedding())
    }

    /// The shape in the checkpoint of a part that has this many `outputs`.
    pub fn stored_shape(&self, node: &LinearNode, outputs: usize) -> [usize; 2] {
        match self.is_transposed(node) {
            true => [outputs, node.inputs],
            false => [node.inputs, outputs],
        }
    }

    /// The name and the shape of every tensor. A tied one comes twice.
    pub fn tensors(&self) -> Vec<(String, Vec<usize>)> {
        let mut tensors = Vec::new();
        let mut add = |name: &str, shape: &[usize], bias: Option<usize>| {
            tensors.push((format!("{name}.weight"), shape.to_vec()));
            tensors.extend(bias.map(|width| (format!("{name}.bias"), vec![width])));
        };
        for node in &self.linears {
            for (name, outputs) in &node.parts {
                let bias = node.has_bias.then_some(*outputs);
                add(name, &self.stored_shape(node, *outputs), bias);
            }
        }
        let norm_bias = self.is_layer_norm.then_some(self.hidden_size);
        for norm in &self.norms {
            add(&norm.name, &[self.hidden_size], norm_bias);
        }
        for bias in self.stacks.iter().flat_map(|stack| &stack.bias) {
            add(&bias.name, &[bias.buckets.count, bias.heads], None);
        }
        tensors
    }

    /// `out_proj` has a bias if `in_proj` has one.
    fn sublayer(
        &mut self,
        stack: StackId,
        norm: String,
        in_proj: Projections,
        (op, inner): (SublayerOp, usize),
        out_proj: String,
    ) {
        let (to, from) = match op {
            SublayerOp::Attention(at) => (LinearOutput::Attention(at), LinearInput::Attention(at)),
            SublayerOp::Activation(at) => {
                (LinearOutput::Activation(at), LinearInput::Activation(at))
            }
        };
        let out_proj = Projections::new([(out_proj, self.hidden_size)], in_proj.has_bias);
        let norm = self.norm(stack, norm);
        let sublayer = Sublayer {
            norm,
            in_proj: self.linear(in_proj, self.hidden_size, LinearInput::Norm(norm), to),
            op,
            out_proj: self.linear(out_proj, inner, from, LinearOutput::Residual(stack)),
        };
        self.stack_mut(stack).sublayers.push(sublayer);
    }

    fn norm(&mut self, stack: StackId, name: String) -> usize {
        self.norms.push(NormNode { name, stack });
        self.norms.len() - 1
    }

    fn linear(
        &mut self,
        parts: Projections,
        inputs: usize,
        from: LinearInput,
        to: LinearOutput,
    ) -> usize {
        let Projections { parts, has_bias } = parts;
        self.linears.push(LinearNode {
            outputs: parts.iter().map(|(_, outputs)| outputs).sum(),
            parts,
            has_bias,
            inputs,
            from,
            to,
        });
        self.linears.len() - 1
    }
}

impl Stack {
    /// The norm that its embeddings go to.
    pub fn first_norm(&self) -> usize {
        self.sublayers
            .first()
            .map_or(self.final_norm, |first| first.norm)
    }
}

impl Projections {
    pub fn new(parts: impl IntoIterator<Item = (String, usize)>, has_bias: bool) -> Self {
        let parts = parts.into_iter().collect();
        Self { parts, has_bias }
    }
}

impl LinearNode {
    /// The name of its first part, which stands for all.
    pub fn name(&self) -> &str {
        &self.parts[0].0
    }

    pub fn is_embedding(&self) -> bool {
        matches!(self.from, LinearInput::Tokens | LinearInput::Positions)
    }
}

impl AttentionNode {
    /// The width of a row's queries, and of its output.
    pub fn q_width(self) -> usize {
        self.heads * self.head_dim
    }

    /// The width of a slot's keys, and of its values.
    pub fn kv_width(self) -> usize {
        self.kv_heads * self.head_dim
    }
}

impl AttentionKind {
    /// The stack whose rows attend.
    pub fn stack(self) -> StackId {
        match self {
            Self::Bidirectional => StackId::Encoder,
            Self::Causal | Self::Cross => StackId::Decoder,
        }
    }
}
