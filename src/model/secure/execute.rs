//! Runs a program's instructions on shares, for one microbatch.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use futures::try_join;

use super::program::{Instruction, Layer, Pass, Stage};
use super::{Circuit, ClientHint, PrivateModel};
use crate::Result;
use crate::device::Cpu;
use crate::model::PassInputs;
use crate::model::graph::positions::cos_sin;
use crate::model::graph::{AttentionKind, LinearInput, StackId};
use crate::model::slots::StackInputs;
use crate::mpc::{AttentionMask, AttentionMode, CHECKSUMS, KvCache, Party, Shares, Weights};
use crate::net::Role;
use crate::preprocessing::AttentionSpan;

/// What a party multiplies by.
pub enum ModelHalf {
    Client(Arc<ClientHint>),
    Server(Arc<PrivateModel>),
}

/// The client's secret inputs to a pass.
pub struct SecretInputs {
    pub rows: PassInputs,
    /// What multiplies the logits, if the pass is tempered.
    pub factor: f64,
}

impl PrivateModel {
    /// Either party's half, for benchmarks and tests that run both in one process.
    pub fn half(self: &Arc<Self>, role: Role) -> Result<ModelHalf> {
        let (seed, bytes) = (self.hint.seed, self.hint.public.bytes.clone());
        Ok(match role {
            Role::Client => {
                ModelHalf::Client(ClientHint::new(&self.circuit, seed, bytes, &Cpu::new())?.into())
            }
            Role::Server => ModelHalf::Server(self.clone()),
        })
    }
}

/// The values that outlive their stage, by their steps, each with the rows that it has.
pub(super) type LiveValues = BTreeMap<usize, (Range<usize>, Shares)>;

/// Some rows on their way through a stage.
pub(super) struct Microbatch<'a> {
    pub circuit: &'a Circuit,
    pub half: &'a ModelHalf,
    pub caches: &'a [KvCache],
    pub party: &'a Party,
    pub pass: Pass,
    pub inputs: Option<&'a SecretInputs>,
    pub stack: StackId,
    pub rows: Range<usize>,
}

impl Microbatch<'_> {
    /// Returns its rows of the values that later stages need. Only the first has a `report`.
    pub async fn run(
        self,
        stage: &Stage,
        instructions: &[Instruction],
        live: &LiveValues,
        report: Option<&dyn Fn()>,
    ) -> Result<BTreeMap<usize, Shares>> {
        let mut values = BTreeMap::new();
        for at in stage.instructions.clone() {
            let instruction = &instructions[at];
            // The dry run counts a layer's microbatches as one operation.
            if let Some(report) = report.filter(|_| instruction.layer != Layer::Sum) {
                report();
                self.party.pool().advance();
            }
            let input = |input: &usize| match (values.get(input), live.get(input)) {
                (None, Some((rows, all))) => {
                    all.rows(self.among(rows.start), all.len() / rows.len())
                }
                _ => Shares::clone(&values[input]),
            };
            let mut inputs: Vec<_> = instruction.inputs.iter().map(input).collect();
            let has_checksums =
                matches!(instruction.layer, Layer::Norm(_)) || instruction.checksums.is_some();
            let whole = has_checksums.then(|| self.take_checksums(&mut inputs[0]));
            // A norm's test also moves the residual stream to the format of the sublayer's output.
            let test = async {
                match self.circuit.test_of(instruction).zip(whole) {
                    Some((test, whole)) => test.run(self.party, &whole).await,
                    None => Ok(None),
                }
            };
            let (output, residual) = try_join!(self.execute(instruction.layer, &inputs), test)?;
            values.extend(output.map(|output| (at, output)));
            values.extend(residual.map(|residual| (instruction.inputs[0], residual)));
            values.retain(|&made, _| instructions[made].last_use > at);
        }
        Ok(values)
    }

    /// Takes the checksums off `x`, and returns it as it was.
    fn take_checksums(&self, x: &mut Shares) -> Shares {
        let width = x.len() / self.rows.len();
        let rest = x.columns(0..width - CHECKSUMS, width);
        std::mem::replace(x, rest)
    }

    async fn execute(&self, layer: Layer, inputs: &[Shares]) -> Result<Option<Shares>> {
        let (party, circuit) = (self.party, self.circuit);
        Ok(Some(match layer {
            Layer::Embed(at) => {
                let linear = &circuit.linears[at];
                let rows = linear
                    .run(party, self.one_hots(at), self.weights(at))
                    .await?;
                // The residual stream has room for checksums, which the first norm fills.
                let own =
                    |row: &[u64]| [&row[..circuit.graph.hidden_size], &[0; CHECKSUMS]].concat();
                let values = rows.values.chunks(linear.plan.outputs).flat_map(own);
                Shares::new(values.collect(), rows.format)
            }
            Layer::Norm(at) => circuit.norms[at].run(party, &inputs[0]).await?,
            Layer::Linear(at) => {
                (circuit.linears[at].run(party, inputs[0].clone(), self.weights(at))).await?
            }
            Layer::Rope(at) => {
                let cos_sin = cos_sin(
                    self.own(StackInputs::own_positions),
                    &circuit.graph.rope_frequencies,
                );
                circuit.ropes[at].run(party, &inputs[0], &cos_sin).await?
            }
            Layer::Bias => self.decoder_bias().await?,
            Layer::FillKv(at) => {
                let (cache, rows) = (&self.caches[at], self.rows.clone());
                (circuit.attention[at].fill_kv(party, cache, rows, &inputs[0])).await?;
                return Ok(None);
            }
            Layer::Attend(at, mode) => self.attend(at, mode, &inputs[0], inputs.get(1)).await?,
            Layer::Activate(at) => circuit.activations[at].run(party, &inputs[0]).await?,
            Layer::Sum => inputs[0].clone().plus(&inputs[1]),
            Layer::Head(at) => {
                let factor = self.inputs.map_or(0.0, |inputs| inputs.factor);
                let (factor, matrices) = (
                    self.pass.tempered.then_some(factor),
                    [circuit.graph.linears.len(), at],
                );
                let head = circuit.lm_head(at);
                head.run(
                    party,
                    inputs[0].clone(),
                    factor,
                    matrices.map(|at| self.weights(at)),
                )
                .await?
            }
        }))
    }

    fn one_hots(&self, linear: usize) -> Shares {
        let circuit = self.circuit;
        let (node, format) = (
            &circuit.graph.linears[linear],
            circuit.linears[linear].input,
        );
        let ids = match node.from {
            LinearInput::Tokens => self.own(|rows| &rows.tokens),
            _ => self.own(StackInputs::own_positions),
        };
        let width = circuit.linears[linear].plan.inputs;
        let mut values = vec![0; self.rows.len() * width];
        for (row, &id) in values.chunks_mut(width).zip(ids) {
            row[id as usize] = format.encode(1.0);
        }
        Shares { values, format }
    }

    async fn attend(
        &self,
        layer: usize,
        mode: AttentionMode,
        x: &Shares,
        bias: Option<&Shares>,
    ) -> Result<Shares> {
        let kind = self.circuit.graph.attention[layer].kind;
        let span = self.pass.span(kind);
        let visible = match span {
            AttentionSpan::Causal => self.own(|rows| &rows.visible).to_vec(),
            AttentionSpan::Encoder(slots) => (self.own(|rows| &rows.reads).iter())
                .map(|read| (0..slots).map(|slot| read.contains(&slot)).collect())
                .collect(),
        };
        let encoder_bias = (kind == AttentionKind::Bidirectional)
            .then(|| self.encoder_bias())
            .flatten();
        let mask = AttentionMask {
            span,
            first: self.rows.start,
            mode,
            visible: &visible,
            bias: bias.or(encoder_bias.as_ref()),
        };
        let (cache, layer) = (&self.caches[layer], &self.circuit.attention[layer]);
        layer.run(self.party, cache, x, self.rows.len(), mask).await
    }

    /// A slot's position says how many drafts before it were accepted, so the buckets are secret.
    async fn decoder_bias(&self) -> Result<Shares> {
        let (circuit, mut buckets) = (self.circuit, Vec::new());
        if let Some((inputs, node)) = self.inputs.zip(circuit.graph.bias(AttentionKind::Causal)) {
            let positions = &inputs.rows.decoder.positions;
            for row in self.rows.clone() {
                let bucket = |&slot| node.buckets.of(positions[row], slot);
                buckets.extend(positions[..=row].iter().map(bucket));
            }
        }
        let seen: Vec<usize> = self.rows.clone().map(|row| row + 1).collect();
        let plan = circuit.biases[StackId::Decoder as usize];
        plan.run(self.party, &seen, &buckets, self.table()).await
    }

    /// The encoder's positions are its rows' public places.
    fn encoder_bias(&self) -> Option<Shares> {
        let (circuit, slots) = (self.circuit, self.pass.encoder_rows);
        let buckets = circuit.graph.bias(AttentionKind::Bidirectional)?.buckets;
        let row = |row: usize| (0..slots).map(move |slot| buckets.of(row as u32, slot as u32));
        let buckets: Vec<usize> = self.rows.clone().flat_map(row).collect();
        let plan = circuit.biases[StackId::Encoder as usize];
        Some(plan.at_public(&vec![slots; self.rows.len()], &buckets, self.table()))
    }

    /// This microbatch's part of one of the client's inputs. The server's is empty.
    fn own<T>(&self, input: impl Fn(&StackInputs) -> &[T]) -> &[T] {
        match (self.inputs, self.stack) {
            (Some(inputs), StackId::Encoder) => &input(&inputs.rows.encoder)[self.among(0)],
            (Some(inputs), StackId::Decoder) => {
                &input(&inputs.rows.decoder)[self.among(self.pass.first)]
            }
            (None, _) => &[],
        }
    }

    /// Its rows, counted from `first`.
    fn among(&self, first: usize) -> Range<usize> {
        self.rows.start - first..self.rows.end - first
    }

    fn weights(&self, linear: usize) -> Weights<'_> {
        match self.half {
            ModelHalf::Client(hint) => hint.weights(linear),
            ModelHalf::Server(model) => model.weights(linear),
        }
    }

    /// The server's table of this stack's bias. The client's is empty.
    fn table(&self) -> &[f32] {
        match self.half {
            ModelHalf::Client(_) => &[],
            ModelHalf::Server(model) => &model.tables[self.stack as usize],
        }
    }
}
