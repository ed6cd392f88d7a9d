//! Plans a secure pass in public: it picks a protocol for each layer, sized by the model's scales.

use super::lm_head::{self, LmHead, MAX_PROVEN_LOGITS, logit_format};
use crate::crypto::hint::MAX_TILE_WIDTH;
use crate::model::calibrate::scales::NormScale;
use crate::model::graph::{AttentionKind, Graph, LinearInput, LinearNode, LinearOutput};
use crate::model::{Architecture, Scales};
use crate::mpc::{
    ACTIVATION_FRAC, Activation, Attention, Bias, CHECKSUMS, Checksum, Format, Linear, Norm, Rope,
    Softmax, UNCHECKED_BITS,
};
use crate::preprocessing::{AttentionSpec, MAX_INDEX_BITS};

/// Fractional bits of a residual stream, relative to the least root mean square in its range.
const RESIDUAL_PRECISION: i32 = 13;
/// The hint may take half as many bytes as the weights, within these.
const HINT_ALLOWANCE: [usize; 2] = [500_000_000, 3_000_000_000];

/// Both parties derive the same circuit from the architecture and the scales.
pub struct Circuit {
    pub architecture: Architecture,
    /// The bound of the difference of two logits in a row, and the one that the weights prove.
    pub logit_bound: u32,
    proven_logit_bound: u32,
    pub(super) graph: Graph,
    /// One for each of the graph's, and last the one that applies the final norm's gain.
    pub(in crate::model) linears: Vec<Linear>,
    pub(super) norms: Vec<Norm>,
    /// For each norm, the test of the residual stream, which also takes it to its next format.
    pub(super) residuals: Vec<Checksum>,
    /// For each matrix that leads to an attention or an activation, the test of its outputs.
    pub(super) checksums: Vec<Option<Checksum>>,
    /// For each matrix that adds to the residual stream, the norm that comes next.
    next_norms: Vec<usize>,
    pub(super) attention: Vec<Attention>,
    pub(super) activations: Vec<Activation>,
    /// For each attention layer, or none at all.
    pub(super) ropes: Vec<Rope>,
    /// For each stack, or none at all.
    pub(super) biases: Vec<Bias>,
}

impl Circuit {
    /// Fails, naming the layer, if the scales do not fit 64-bit rings.
    pub fn new(architecture: Architecture, scales: &Scales) -> Result<Self, String> {
        let graph = architecture.graph();
        let proven = scales.proven.as_ref().filter(|proven| {
            scales.are_valid_for(&graph)
                && scales.logits <= MAX_INDEX_BITS
                && proven.logits <= MAX_PROVEN_LOGITS
        });
        let proven = proven.ok_or("its activations are too large or too small for any format")?;
        // Embeddings have no checksums, so the first norm's ring holds whatever they can give.
        let mut scales = scales.clone();
        for (stack, &bound) in graph.stacks.iter().zip(&proven.embeddings) {
            let first = &mut scales.norms[stack.first_norm()].input;
            *first = bound.max(*first);
        }
        let scales = &scales;
        let norms = scales.norms.iter().map(|scale| {
            let (input, octaves) = (residual(scale), scale.variance.clone());
            Norm::new(
                graph.hidden_size,
                graph.epsilon,
                input,
                scale.input,
                octaves,
                scale.finer,
            )
        });
        let activations = graph.activations.iter().zip(&scales.activations);
        let activations = activations.map(|(node, scale)| {
            Activation::new(
                node.function,
                node.width,
                scale.input,
                scale.gated.map(|[factor, _]| factor),
            )
        });
        let (mut attention, mut ropes) = (Vec::new(), Vec::new());
        for (layer, (node, scale)) in graph.attention.iter().zip(&scales.attention).enumerate() {
            let (shape, mut input) = (
                [node.heads, node.kv_heads, node.head_dim],
                attention_input(scales, layer),
            );
            let softmax = Softmax::new(scale.scores.clone(), proven.scores[layer]);
            if scale.rope.is_some() {
                let output = Attention::score_input(softmax);
                ropes.push(Rope {
                    rotated_heads: node.heads + node.kv_heads,
                    head_width: node.head_dim,
                    kept: node.kv_width(),
                    input: std::mem::replace(&mut input, output),
                    output,
                });
            }
            attention.push(Attention::new(
                layer,
                shape,
                softmax,
                scale.values + UNCHECKED_BITS,
                input,
            ));
        }
        let formats = attention.iter().map(Attention::bias_format);
        let widest = formats.max_by_key(|format| format.bits);
        let biases = graph.stacks.iter().filter_map(|stack| {
            let (node, format) = stack.bias.as_ref().zip(widest)?;
            Some(Bias {
                buckets: node.buckets.count,
                heads: node.heads,
                format,
            })
        });
        let mut circuit = Self {
            architecture,
            logit_bound: (proven.logits)
                .min((scales.logits + UNCHECKED_BITS).clamp(3, MAX_INDEX_BITS)),
            proven_logit_bound: proven.logits,
            linears: Vec::new(),
            norms: norms.collect(),
            residuals: Vec::new(),
            checksums: Vec::new(),
            next_norms: vec![0; graph.linears.len()],
            activations: activations.collect(),
            biases: biases.collect(),
            attention,
            ropes,
            graph,
        };
        circuit.add_residuals(scales);
        circuit.add_linears(scales)?;
        circuit.widen_inputs()?;
        circuit.widen_tiles();
        Ok(circuit)
    }

    /// The shapes that preprocessing must know.
    pub fn attention_specs(&self) -> Vec<AttentionSpec> {
        self.attention.iter().map(|layer| layer.spec).collect()
    }

    /// The memory that one of the decoder's slots takes, and that one of the encoder's rows does.
    pub fn slot_bytes(&self) -> [usize; 2] {
        let mut bytes = [0; 2];
        for (node, layer) in self.graph.attention.iter().zip(&self.attention) {
            bytes[usize::from(node.kind != AttentionKind::Causal)] += layer.spec.slot_bytes();
        }
        bytes
    }

    /// The number of weights. A tied table counts once.
    pub fn weights(&self) -> usize {
        let own = (0..self.linears.len())
            .filter(|&index| self.table_owner(index).is_none_or(|owner| owner == index));
        own.map(|index| self.linears[index].plan)
            .map(|plan| plan.inputs * plan.outputs)
            .sum()
    }

    /// The size of the one-time download.
    pub fn hint_bytes(&self) -> usize {
        self.linears
            .iter()
            .map(|linear| linear.plan.hint_bytes())
            .sum()
    }

    /// The size of the secrets behind the hint.
    pub fn hint_secret_bytes(&self) -> usize {
        let plans = self.linears.iter().map(|linear| linear.plan);
        plans
            .map(|plan| plan.hint_bytes() / plan.coefficient_bytes)
            .sum()
    }

    /// If this matrix has a run of weights for each token, the first matrix that has the same ones.
    pub(super) fn table_owner(&self, index: usize) -> Option<usize> {
        let is_table =
            |node: &LinearNode| node.from == LinearInput::Tokens || node.to == LinearOutput::Logits;
        let (nodes, node) = (
            &self.graph.linears,
            self.graph
                .linears
                .get(index)
                .filter(|node| is_table(node))?,
        );
        nodes
            .iter()
            .position(|other| is_table(other) && other.name() == node.name())
    }

    /// Whether each pass begins with a key for its norms.
    pub(super) fn needs_key(&self) -> bool {
        self.norms.iter().any(Norm::needs_key)
    }

    pub(super) fn lm_head(&self, table: usize) -> LmHead {
        let gain = self.linears[self.graph.linears.len()];
        LmHead::new(
            gain,
            self.linears[table],
            [self.logit_bound, self.proven_logit_bound],
        )
    }

    /// What tests a matrix's checksums, if it has any.
    pub(super) fn checksum_of(&self, linear: usize) -> Option<&Checksum> {
        let node = &self.graph.linears[linear];
        match node.to {
            LinearOutput::Residual(_) if !node.is_embedding() => {
                Some(&self.residuals[self.next_norms[linear]])
            }
            _ => self.checksums[linear].as_ref(),
        }
    }

    /// The residual stream has a format for each norm, as its size grows by orders of magnitude.
    fn add_residuals(&mut self, scales: &Scales) {
        let (graph, mut carried) = (&self.graph, vec![None; self.graph.norms.len()]);
        for stack in &graph.stacks {
            let mut next = stack.final_norm;
            for sublayer in stack.sublayers.iter().rev() {
                self.next_norms[sublayer.out_proj] = next;
                carried[sublayer.norm] = Some(residual(&scales.norms[next]));
                next = sublayer.norm;
            }
            (stack.embeddings.iter()).for_each(|&linear| self.next_norms[linear] = next);
        }
        let checksum = |(norm, (scale, carried)): (usize, (&NormScale, _))| {
            let is_tested = norm != graph.stack(graph.norms[norm].stack).first_norm();
            Checksum::of_residual(residual(scale), graph.hidden_size, carried, is_tested)
        };
        self.residuals = scales
            .norms
            .iter()
            .zip(carried)
            .enumerate()
            .map(checksum)
            .collect();
    }

    /// The width and the ring of each part of a matrix's outputs, unless those are no sublayer's input.
    fn parts(&self, scales: &Scales, node: &LinearNode) -> Option<Vec<(usize, u32)>> {
        match node.to {
            LinearOutput::Activation(at) => Some(self.activations[at].parts()),
            LinearOutput::Attention(layer) | LinearOutput::CrossKv(layer) => {
                // Queries and keys that pass then lie within their format. Values have less room.
                let ring = attention_input(scales, layer).bits - UNCHECKED_BITS;
                let shape = self.graph.attention[layer];
                if shape.kind == AttentionKind::Cross && node.to == LinearOutput::Attention(layer) {
                    return Some(vec![(node.outputs, ring)]);
                }
                let values = Format::bounded(scales.attention[layer].values, ACTIVATION_FRAC);
                let own = shape.kv_width();
                Some(vec![
                    (node.outputs - own, ring),
                    (own, values.bits.min(ring)),
                ])
            }
            LinearOutput::Residual(_) | LinearOutput::Logits => None,
        }
    }

    fn add_linears(&mut self, scales: &Scales) -> Result<(), String> {
        let graph = &self.graph;
        let table_width = lm_head::table_width(graph);
        for (index, node) in graph.linears.iter().enumerate() {
            let mut shape = [node.inputs, node.outputs];
            let mut input = match node.from {
                LinearInput::Tokens | LinearInput::Positions => Format { bits: 64, frac: 0 },
                LinearInput::Norm(at) => self.norms[at].output(),
                LinearInput::Attention(layer) => self.attention[layer].output(),
                LinearInput::Activation(at) => self.activations[at].output(),
            };
            if node.from == LinearInput::Tokens {
                shape = [node.inputs.next_multiple_of(MAX_TILE_WIDTH), table_width];
            }
            let output = match node.to {
                LinearOutput::Residual(_) => residual(&scales.norms[self.next_norms[index]]),
                LinearOutput::Attention(layer) | LinearOutput::CrossKv(layer) => {
                    attention_input(scales, layer)
                }
                LinearOutput::Activation(at) => self.activations[at].input(),
                LinearOutput::Logits => {
                    (shape[0], input) = (table_width, lm_head::HIDDEN);
                    logit_format(self.proven_logit_bound)
                }
            };
            let parts = self.parts(scales, node);
            self.checksums
                .push(parts.map(|parts| Checksum::new(output, parts)));
            if let Some(checksum) = self.checksum_of(index) {
                checksum
                    .fits()
                    .then_some(())
                    .ok_or_else(|| too_wide(node))?;
                shape[1] += CHECKSUMS;
            }
            self.linears.push(Linear::new(
                shape,
                input,
                scales.weight_fracs[index],
                output,
            ));
        }
        let (normed, frac) = (
            self.norms[graph.stacks[0].final_norm].output(),
            scales.weight_fracs[graph.linears.len()],
        );
        self.linears.push(Linear::new(
            [graph.hidden_size, table_width],
            normed,
            frac,
            lm_head::HIDDEN,
        ));
        match self.residuals.iter().all(Checksum::fits) {
            true => Ok(()),
            false => Err("its residual stream grows too fast from one layer to the next".into()),
        }
    }

    /// Has each norm and attention layer end in the ring that the next matrix needs, which saves
    /// extending their outputs. Then checks that everything fits.
    fn widen_inputs(&mut self) -> Result<(), String> {
        let graph = &self.graph;
        // The final norm leads to the matrix of its gain, in place of the LM head.
        let consumers = graph
            .linears
            .iter()
            .enumerate()
            .map(|(index, node)| match node.to {
                LinearOutput::Logits => (graph.linears.len(), node),
                _ => (index, node),
            });
        let mut rings = vec![0; self.norms.len()];
        for (index, node) in consumers.clone() {
            if let LinearInput::Norm(at) = node.from {
                rings[at] = rings[at].max(self.linears[index].ring_bits());
            }
        }
        let norms = self.norms.drain(..).zip(&rings);
        self.norms = norms.map(|(norm, &bits)| norm.with_ring(bits)).collect();
        let projections = consumers
            .clone()
            .filter(|(_, node)| matches!(node.from, LinearInput::Attention(_)));
        let layers = self.attention.drain(..).zip(projections);
        self.attention = layers
            .map(|(layer, (index, _))| layer.with_ring(self.linears[index].ring_bits()))
            .collect();

        for (own, (index, node)) in consumers.enumerate() {
            let linear = &mut self.linears[index];
            let (ring, fits) = match node.from {
                LinearInput::Norm(at) => (rings[at], self.norms[at].fits()),
                LinearInput::Attention(at) => (linear.ring_bits(), self.attention[at].fits()),
                LinearInput::Activation(at) => (0, self.activations[at].fits()),
                LinearInput::Tokens | LinearInput::Positions => (0, true),
            };
            linear.input.bits = linear.input.bits.max(ring);
            if !(fits && self.linears[index].fits() && self.linears[own].fits()) {
                return Err(too_wide(node));
            }
        }
        Ok(())
    }

    /// Doubles the tiles that shrink the hint most for the work that they add, until it is small
    /// enough. Embeddings read their table across its runs, which allows no wider tiles.
    fn widen_tiles(&mut self) {
        let (allowance, mut bytes) = (
            self.weights().clamp(HINT_ALLOWANCE[0], HINT_ALLOWANCE[1]),
            self.hint_bytes(),
        );
        while bytes > allowance {
            let is_table = |index| {
                (self.graph.linears.get(index))
                    .is_some_and(|node: &LinearNode| node.from == LinearInput::Tokens)
            };
            let plans = self
                .linears
                .iter_mut()
                .enumerate()
                .filter(|(index, _)| !is_table(*index));
            let cheapest = (plans.map(|(_, linear)| &mut linear.plan))
                .filter(|plan| plan.tile_width < MAX_TILE_WIDTH)
                .min_by_key(|plan| {
                    60 * plan.tile_width.pow(2) * plan.inputs / plan.coefficient_bytes
                });
            let Some(plan) = cheapest else { return };
            bytes -= plan.hint_bytes();
            plan.tile_width *= 2;
            bytes += plan.hint_bytes();
        }
    }
}

pub(super) fn too_wide(node: &LinearNode) -> String {
    format!(
        "the activations around {} span too wide a range",
        node.name()
    )
}

/// A residual stream has the range of its largest rows and the precision that its smallest need.
pub(super) fn residual(scale: &NormScale) -> Format {
    let frac = RESIDUAL_PRECISION + scale.finer as i32 - scale.variance.start.div_euclid(2);
    Format::bounded(scale.input, frac.max(2) as u32)
}

fn attention_input(scales: &Scales, layer: usize) -> Format {
    Format::bounded(scales.attention_inputs[layer], ACTIVATION_FRAC)
}
