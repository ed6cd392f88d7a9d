//! Counts what a secure pass will cost without running it, for preprocessing and the cost model.

use std::ops::Range;

use super::Circuit;
use super::program::{Instruction, Layer, Pass, Program, Stage};
use crate::Result;
use crate::model::graph::StackId;
use crate::mpc::{Checksum, Cost, share_key_cost};
use crate::preprocessing::AttentionDemand;

/// The most scores in a tile of triples. It takes about 80 bytes for each while it is made.
pub(super) const TILE_SCORES: usize = 1 << 22;
/// The most scores, in all layers, whose triples wait for later steps. Each takes 16 bytes.
pub(super) const SPARE_SCORES: usize = 1 << 25;

/// The name and the cost of each operation of a secure pass, in order.
pub fn dry_run(circuit: &Circuit, pass: Pass) -> Result<Vec<(&'static str, Cost)>> {
    let (
        Program {
            instructions,
            stages,
        },
        mut costs,
    ) = (Program::new(&circuit.graph, pass)?, Vec::new());
    costs.extend(circuit.needs_key().then(|| ("norm", share_key_cost())));
    let spare_rows = circuit.spare_rows(pass) * usize::from(pass.predicting > 0);
    for stage in stages {
        let own = instructions[stage.instructions.clone()].iter();
        let attending = own
            .clone()
            .filter(|one| matches!(one.layer, Layer::Attend(..)));
        let is_one_layer = attending.count() == 1;
        for rows in stage.chunks() {
            // A tile for the rest of a stage of several layers would wait while the others ran.
            let until = if is_one_layer {
                stage.rows.end
            } else {
                rows.end
            };
            for instruction in own.clone().filter(|one| one.layer != Layer::Sum) {
                let cost = |rows: Range<usize>| {
                    let test = circuit
                        .test_of(instruction)
                        .map(|test| test.cost(rows.len()));
                    cost(circuit, pass, instruction.layer, rows).beside(test.unwrap_or_default())
                };
                let mut cost = match stage.is_microbatched {
                    true => Cost::microbatched(rows.clone(), cost),
                    false => cost(rows.clone()),
                };
                for demand in &mut cost.demand.attention_rows {
                    set_tiling(demand, circuit, &stage, [until, spare_rows]);
                }
                costs.push((name(instruction.layer), cost));
            }
        }
    }
    Ok(costs)
}

fn set_tiling(
    demand: &mut AttentionDemand,
    circuit: &Circuit,
    stage: &Stage,
    [until, spare_rows]: [usize; 2],
) {
    let scores = circuit.attention[demand.layer].spec.heads * demand.span.slots(until - 1);
    (demand.until, demand.most_rows) = (until, (TILE_SCORES / scores).max(1));
    if stage.stack == StackId::Decoder && until == stage.rows.end {
        demand.spare_rows = spare_rows;
    }
}

impl Circuit {
    /// The test of an instruction's input, which runs beside the instruction.
    pub(super) fn test_of(&self, instruction: &Instruction) -> Option<&Checksum> {
        match (instruction.layer, instruction.checksums) {
            (Layer::Norm(at), _) => Some(&self.residuals[at]),
            (_, Some((linear, true))) => self.checksums[linear].as_ref(),
            _ => None,
        }
    }

    /// The most rows after `pass` whose triples may wait in the pool.
    pub fn spare_rows(&self, pass: Pass) -> usize {
        (SPARE_SCORES / self.row_scores(pass)).max(1)
    }

    /// The scores of the pass's last row, in all layers.
    pub(super) fn row_scores(&self, pass: Pass) -> usize {
        let own =
            (self.graph.attention.iter()).filter(|node| node.kind.stack() == StackId::Decoder);
        own.map(|node| node.heads * pass.span(node.kind).slots(pass.end() - 1))
            .sum()
    }
}

fn cost(circuit: &Circuit, pass: Pass, layer: Layer, rows: Range<usize>) -> Cost {
    let (count, span) = (rows.len(), |at: usize| {
        pass.span(circuit.graph.attention[at].kind)
    });
    match layer {
        Layer::Embed(at) | Layer::Linear(at) => circuit.linears[at].cost(count),
        Layer::Norm(at) => circuit.norms[at].cost(count),
        Layer::Rope(at) => circuit.ropes[at].cost(count),
        Layer::Bias => circuit.biases[0].cost(rows.map(|row| row + 1).sum()),
        Layer::FillKv(at) => circuit.attention[at].fill_kv_cost(count),
        Layer::Attend(at, mode) => circuit.attention[at].cost(span(at), rows, mode),
        Layer::Activate(at) => circuit.activations[at].cost(count),
        Layer::Sum => Cost::default(),
        Layer::Head(at) => circuit.lm_head(at).cost(count, pass.tempered),
    }
}

fn name(layer: Layer) -> &'static str {
    match layer {
        Layer::Embed(_) => "embedding",
        Layer::Norm(_) => "norm",
        Layer::Linear(_) | Layer::Sum => "linear",
        Layer::Rope(_) | Layer::Bias | Layer::FillKv(_) | Layer::Attend(..) => "attention",
        Layer::Activate(_) => "activation",
        Layer::Head(_) => "head",
    }
}
