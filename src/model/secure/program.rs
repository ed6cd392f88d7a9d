//! Compiles a secure pass to a list of instructions, which is counted first and then run.
//!
//! A step takes all its rows through the model together. A prefill has too many for that, so it
//! goes layer by layer, a chunk of rows at a time. Only one layer's triples are then in memory, so
//! they can come in large tiles. Rows that need no logits stop at the last layer's keys and values.

use std::ops::Range;

use crate::Result;
use crate::model::graph::ops::Ops;
use crate::model::graph::{AttentionKind, Graph, StackId, Sublayer, SublayerOp};
use crate::mpc::AttentionMode;
use crate::preprocessing::AttentionSpan;

/// The most rows in a chunk, and the rows of the largest step.
const CHUNK_ROWS: usize = 64;
const STEP_ROWS: usize = 33;
/// A chunk's OTs are all in memory at once. These many scores or activations take about 400 MB.
/// A prefill has no use for fewer flights, and takes half as many scores.
const CHUNK_SCORES: usize = 1 << 19;
const CHUNK_ACTIVATIONS: usize = 1 << 18;
/// From this many scores in a prefill's chunk, the traffic that more rounds save outweighs them.
const BULK_SCORES: usize = 1 << 15;

/// The public shape of a secure pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pass {
    /// The rows of the request's encoder, if the model has one. Its first pass runs them.
    pub encoder_rows: usize,
    /// Slots in the KV cache before the pass. Each row fills one more.
    pub first: usize,
    pub rows: usize,
    /// How many of the last rows get logits.
    pub predicting: usize,
    /// Whether the logits are multiplied by a secret factor of the client's.
    pub tempered: bool,
    /// Whether rows without logits run as a step's do, for a benchmark of blocks.
    pub is_headless_step: bool,
}

/// The instructions of a pass. Each makes one value, which goes by the instruction's number.
pub(super) struct Program {
    pub instructions: Vec<Instruction>,
    pub stages: Vec<Stage>,
}

pub(super) struct Instruction {
    pub layer: Layer,
    pub inputs: Vec<usize>,
    /// The last instruction that needs its value.
    pub last_use: usize,
    /// The matrix that made its first input, if that ends in checksums of the matrix's own, and
    /// whether this is the first instruction to read it, which tests them.
    pub checksums: Option<(usize, bool)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Layer {
    Embed(usize),
    Norm(usize),
    Linear(usize),
    Rope(usize),
    /// The decoder's bias on scores, which all its layers share.
    Bias,
    FillKv(usize),
    /// A second input is the bias.
    Attend(usize, AttentionMode),
    Activate(usize),
    Sum,
    Head(usize),
}

/// Instructions that some rows can take without waiting for the others to end them.
pub(super) struct Stage {
    pub stack: StackId,
    /// Numbered within the request.
    pub rows: Range<usize>,
    pub instructions: Range<usize>,
    /// Embeddings and the LM head take all rows at once, as their matrices exceed a CPU cache.
    pub is_microbatched: bool,
    /// The most rows that go through it at one time.
    chunk_rows: usize,
}

struct ProgramBuilder<'a> {
    graph: &'a Graph,
    pass: Pass,
    program: Program,
    stack: StackId,
    rows: Range<usize>,
    /// Whether the next instruction may join the last stage.
    is_open: bool,
    /// Whether each sublayer is a stage.
    is_layered: bool,
    bias: Option<usize>,
}

impl Pass {
    /// Its rows, with the encoder's if it runs them.
    pub fn all_rows(self) -> usize {
        self.rows + self.encoder_rows * usize::from(self.first == 0)
    }

    /// The slots in the KV cache after it.
    pub fn end(self) -> usize {
        self.first + self.rows
    }

    pub(super) fn span(self, kind: AttentionKind) -> AttentionSpan {
        match kind {
            AttentionKind::Causal => AttentionSpan::Causal,
            AttentionKind::Bidirectional | AttentionKind::Cross => {
                AttentionSpan::Encoder(self.encoder_rows)
            }
        }
    }
}

impl Program {
    /// If the pass has logits, they are the last instruction's value.
    pub fn new(graph: &Graph, pass: Pass) -> Result<Self> {
        let (instructions, stages) = Default::default();
        let mut builder = ProgramBuilder {
            graph,
            pass,
            program: Self {
                instructions,
                stages,
            },
            stack: StackId::Decoder,
            rows: 0..0,
            is_open: false,
            is_layered: false,
            bias: None,
        };
        if let Some(logits) = graph.forward(&mut builder)? {
            builder.program.instructions[logits].last_use = usize::MAX;
        }
        Ok(builder.program)
    }
}

impl Stage {
    /// The rows that go through it at one time.
    pub fn chunks(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let (start, rows) = (self.rows.start, self.rows.len());
        let count = rows.div_ceil(self.chunk_rows);
        let border = move |chunk: usize| start + rows * chunk / count;
        (0..count).map(move |chunk| border(chunk)..border(chunk + 1))
    }
}

impl ProgramBuilder<'_> {
    fn has_prompt_rows(&self) -> bool {
        self.rows.len() > self.pass.predicting && !self.pass.is_headless_step
    }

    /// The most rows that memory lets through a layer at one time.
    fn chunk_rows(&self, layer: Layer) -> usize {
        let rows = match layer {
            Layer::Attend(at, _) => {
                let node = self.graph.attention[at];
                let scores = CHUNK_SCORES >> u32::from(self.pass.all_rows() > STEP_ROWS);
                scores / (node.heads * self.pass.span(node.kind).slots(self.rows.end - 1))
            }
            Layer::Activate(at) => {
                STEP_ROWS.max(CHUNK_ACTIVATIONS / self.graph.activations[at].width)
            }
            _ => CHUNK_ROWS,
        };
        rows.clamp(1, CHUNK_ROWS)
    }

    fn push(&mut self, layer: Layer, inputs: &[usize]) -> Result<usize> {
        if self.rows.is_empty() {
            // Nothing reads this value, as no row is left.
            return Ok(0);
        }
        let chunk_rows = self.chunk_rows(layer);
        let Program {
            instructions,
            stages,
        } = &mut self.program;
        let at = instructions.len();
        let checksums = inputs
            .first()
            .and_then(|&input| match instructions[input].layer {
                Layer::Linear(linear) => Some((linear, instructions[input].last_use == input)),
                _ => None,
            });
        inputs
            .iter()
            .for_each(|&input| instructions[input].last_use = at);
        instructions.push(Instruction {
            layer,
            inputs: inputs.into(),
            last_use: at,
            checksums,
        });
        let is_microbatched = !matches!(layer, Layer::Embed(_) | Layer::Head(_));
        match stages.last_mut() {
            Some(stage) if self.is_open && stage.is_microbatched == is_microbatched => {
                stage.instructions.end += 1;
                stage.chunk_rows = stage.chunk_rows.min(chunk_rows);
            }
            _ => stages.push(Stage {
                stack: self.stack,
                rows: self.rows.clone(),
                instructions: at..at + 1,
                is_microbatched,
                chunk_rows,
            }),
        }
        self.is_open = true;
        Ok(at)
    }
}

impl Ops for ProgramBuilder<'_> {
    /// The number of the instruction that makes it.
    type Value = usize;

    fn enter(&mut self, stack: StackId) -> bool {
        let Pass { first, rows, .. } = self.pass;
        self.rows = match stack {
            StackId::Encoder if first == 0 => 0..self.pass.encoder_rows,
            StackId::Encoder => 0..0,
            StackId::Decoder => first..first + rows,
        };
        (self.stack, self.is_open) = (stack, false);
        if self.rows.is_empty() {
            return false;
        }
        let is_chunked = |sublayer: &Sublayer| {
            let layer = match sublayer.op {
                SublayerOp::Attention(at) => Layer::Attend(at, AttentionMode::default()),
                SublayerOp::Activation(at) => Layer::Activate(at),
            };
            self.rows.len() > self.chunk_rows(layer)
        };
        // A bias on scores has a value for each pair of rows, so it is not kept between stages.
        let own = self.graph.stack(stack);
        self.is_layered = own.bias.is_none() && own.sublayers.iter().any(is_chunked);
        true
    }

    fn embed(&mut self, linear: usize) -> Result<usize> {
        self.push(Layer::Embed(linear), &[])
    }

    fn norm(&mut self, &x: &usize, norm: usize) -> Result<usize> {
        self.is_open &= !self.is_layered;
        self.push(Layer::Norm(norm), &[x])
    }

    fn linear(&mut self, &x: &usize, linear: usize) -> Result<usize> {
        self.push(Layer::Linear(linear), &[x])
    }

    fn rope(&mut self, &x: &usize, layer: usize) -> Result<usize> {
        self.push(Layer::Rope(layer), &[x])
    }

    fn fill_kv(&mut self, &x: &usize, layer: usize) -> Result<()> {
        self.push(Layer::FillKv(layer), &[x]).map(drop)
    }

    fn attend(&mut self, &x: &usize, layer: usize) -> Result<usize> {
        let (kind, mut inputs) = (self.graph.attention[layer].kind, vec![x]);
        let mut fills = kind == AttentionKind::Causal;
        if kind == AttentionKind::Bidirectional {
            // Every row needs every other's key and value.
            self.fill_kv(&x, layer)?;
            self.is_open = false;
        } else if self.graph.bias(kind).is_some() {
            let bias = self.bias.map_or_else(|| self.push(Layer::Bias, &[]), Ok)?;
            inputs.push(*self.bias.insert(bias));
        } else if fills && layer + 1 == self.graph.attention.len() && self.has_prompt_rows() {
            self.fill_kv(&x, layer)?;
            self.predicting_rows(x)?;
            fills = false;
        }
        let mut mode = AttentionMode {
            fills,
            is_bulk: false,
        };
        if self.has_prompt_rows() || self.stack == StackId::Encoder {
            let rows = self
                .rows
                .len()
                .min(self.chunk_rows(Layer::Attend(layer, mode)));
            let slots = self
                .pass
                .span(kind)
                .slots((self.rows.start + self.rows.end) / 2);
            mode.is_bulk = rows * slots * self.graph.attention[layer].heads >= BULK_SCORES;
        }
        self.push(Layer::Attend(layer, mode), &inputs)
    }

    fn activate(&mut self, &x: &usize, activation: usize) -> Result<usize> {
        self.push(Layer::Activate(activation), &[x])
    }

    fn add(&mut self, &x: &usize, &y: &usize) -> Result<usize> {
        self.push(Layer::Sum, &[x, y])
    }

    fn predicting_rows(&mut self, x: usize) -> Result<Option<usize>> {
        (self.rows.start, self.is_open) = (self.rows.end - self.pass.predicting, false);
        Ok((self.pass.predicting > 0).then_some(x))
    }

    fn logits(&mut self, &x: &usize, linear: usize) -> Result<usize> {
        self.push(Layer::Head(linear), &[x])
    }
}
