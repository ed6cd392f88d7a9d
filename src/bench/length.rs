//! Measures how the time of a secure pass grows with its rows.

use std::sync::Arc;

use super::pair::Measurement;
use super::plot::{Line, Plot};
use super::report::Table;
use super::{NamedLink, Report, pair, progress};
use crate::model::{Circuit, Pass, PrivateModel, Slots, dry_run};
use crate::speculate::cost_model::{LinkModel, StepCost};
use crate::{Network, Observer, Result};

/// Rows, and how many passes of them to run. They add up to two whole batches of preprocessing.
const PASSES: [(usize, usize); 6] = [(32, 1), (16, 1), (8, 2), (4, 3), (2, 4), (1, 12)];
/// The size of the KV cache that costs are counted on.
const SLOTS: usize = 48;
/// The prompt that an encoder reads.
const ENCODER_ROWS: usize = 32;
/// The kinds of operation, as a dry run names them.
const OPERATIONS: [&str; 6] = [
    "embedding",
    "norm",
    "linear",
    "attention",
    "activation",
    "head",
];
const ALL: &str = "all";

/// Passes that were run over loopback.
pub struct PassTimings {
    pub circuit: Arc<Circuit>,
    /// The cost of a pass of each size, smallest first, and the median of its online seconds.
    sizes: Vec<(usize, StepCost, f64)>,
    /// Seconds for each unit of the cost model's work.
    online_pace: f64,
    preprocessing_pace: f64,
}

/// Runs passes of each size on one KV cache, with or without the LM `head`.
pub fn measure(model: &Arc<PrivateModel>, head: bool, observer: &Observer) -> Result<PassTimings> {
    let circuit = &model.circuit;
    let mut sizes = PASSES.map(|(rows, count)| vec![rows; count]).concat();
    // The first pass runs the encoder too, so it must be one that a median ignores.
    sizes.rotate_right(usize::from(circuit.architecture.has_encoder()));
    let (passes, taken) = run(model, None, &sizes, head, observer)?;

    let (mut online, mut preprocessing, mut online_work, mut preprocessing_work) =
        (0.0, 0.0, 0.0, 0.0);
    for (&pass, taken) in passes.iter().zip(&taken) {
        let cost = cost(circuit, pass, ALL)?;
        online += taken.online;
        preprocessing += taken.preprocessing;
        online_work += cost.online_work;
        preprocessing_work += cost.preprocessing_work;
    }
    let size = |&(rows, _): &(usize, usize)| {
        let alike = sizes.iter().zip(&taken).filter(|(size, _)| **size == rows);
        let mut online: Vec<f64> = alike.map(|(_, taken)| taken.online).collect();
        online.sort_by(f64::total_cmp);
        let cost = cost(circuit, pass(circuit, SLOTS, rows, head), ALL)?;
        Ok((rows, cost, online[(online.len() - 1) / 2]))
    };
    Ok(PassTimings {
        circuit: circuit.clone(),
        sizes: PASSES.iter().rev().map(size).collect::<Result<_>>()?,
        online_pace: online / online_work,
        preprocessing_pace: preprocessing / preprocessing_work,
    })
}

/// Runs passes of these `sizes` on one KV cache, and returns them with what they took the server.
pub fn run(
    model: &Arc<PrivateModel>,
    network: Option<Network>,
    sizes: &[usize],
    head: bool,
    observer: &Observer,
) -> Result<(Vec<Pass>, Vec<Measurement>)> {
    let (mut passes, mut total) = (Vec::new(), 0);
    for &rows in sizes {
        passes.push(pass(&model.circuit, total, rows, head));
        total += rows;
    }
    let mut slots = Slots::new(&model.circuit.architecture);
    let last = slots.push_prompt(&[1; ENCODER_ROWS]);
    slots.extend(&vec![0; total.saturating_sub(slots.len())], last);
    let report = |pass: Pass| progress(observer, "passes", pass.first + pass.rows, total);
    let [_, outcomes] = pair::run_both(network, Some(model), |own| {
        own.run_passes(model, &slots, &passes, report)
    })?;
    let taken = outcomes.into_iter().map(|(_, taken)| taken);
    Ok((passes, taken.collect()))
}

pub fn report(timings: &PassTimings, links: &[NamedLink], report: &mut Report) -> Result<()> {
    let (table, lines) = timings.table("length", links);
    report.tables.push(table);
    report.plots.push(Plot {
        name: "length",
        title: "A pass of several rows against a pass of one",
        axes: ["rows", "times as long"],
        lines,
    });

    let method = format!(
        "Counted, for a pass of 5 rows on {SLOTS} slots. Flights that operations share are in each."
    );
    let header = "operation | flights | online MB | all MB | % of work";
    let mut table = Table::new("operations", method, header);
    let circuit = &timings.circuit;
    let pass = pass(circuit, SLOTS, 5, true);
    let work = |cost: &StepCost| cost.online_work + cost.preprocessing_work;
    let all = cost(circuit, pass, ALL)?;
    for name in OPERATIONS.into_iter().chain([ALL]) {
        let cost = cost(circuit, pass, name)?;
        let ([flights, online_mb, mb], part) = (traffic(&cost), 100.0 * work(&cost) / work(&all));
        table.push(&[&name], [flights, online_mb, mb, part]);
    }
    report.tables.push(table);
    Ok(())
}

impl PassTimings {
    /// The cost model's view of `network`, at the speed that was measured.
    pub fn link_model(&self, network: Network) -> LinkModel {
        LinkModel {
            delay: network.delay().as_secs_f64(),
            bytes_a_second: network.bytes_a_second(),
            online_pace: self.online_pace,
            bulk_pace: self.preprocessing_pace,
        }
    }

    /// A row for each link and size, and a line of ratios for each link.
    pub fn table(&self, name: &'static str, links: &[NamedLink]) -> (Table, Vec<Line>) {
        let method = "Seconds a pass, composed. Computing and preprocessing are measured over loopback, with both parties on \
            these cores; delay and transmission follow from exact counts. Rows overlap, so transmission and computing are one \
            microbatch's. The total is a soft maximum of the critical path, all computing and all traffic.";
        let header = "link | rows | delay | transmission | computing | preprocessing | total | against 1 row | all MB";
        let (mut table, mut lines) = (Table::new(name, method, header), Vec::new());
        for (link, network) in links {
            let (mut one_row, mut line) = (None, Vec::new());
            for &(rows, cost, online) in &self.sizes {
                let link_model = LinkModel {
                    online_pace: online / cost.online_work,
                    ..self.link_model(*network)
                };
                let [delay, sending, computing] = cost.critical_path(&link_model);
                let preprocessing = cost.preprocessing_work * link_model.bulk_pace;
                let (total, [.., mb]) = (cost.seconds(&link_model), traffic(&cost));
                let ratio = total / *one_row.get_or_insert(total);
                let figures = [delay, sending, computing, preprocessing, total, ratio, mb];
                table.push(&[link, &rows], figures);
                line.push((rows as f64, ratio));
            }
            lines.push((link.clone(), line));
        }
        (table, lines)
    }
}

fn pass(circuit: &Circuit, first: usize, rows: usize, head: bool) -> Pass {
    Pass {
        encoder_rows: ENCODER_ROWS * usize::from(circuit.architecture.has_encoder()),
        first,
        rows,
        predicting: if head { rows } else { 0 },
        tempered: false,
        is_headless_step: !head,
    }
}

/// The cost of one kind of operation in a pass, or of [`ALL`].
fn cost(circuit: &Circuit, pass: Pass, kind: &str) -> Result<StepCost> {
    let operations = dry_run(circuit, pass)?.into_iter();
    let costs = operations.filter_map(|(name, cost)| [name, ALL].contains(&kind).then_some(cost));
    Ok(StepCost::of(costs, &circuit.attention_specs(), pass.first))
}

/// The figures for the columns `flights`, `online MB` and `all MB`.
pub fn traffic(cost: &StepCost) -> [f64; 3] {
    let all = cost.bytes[0] + cost.bytes[1];
    [cost.flights as f64, cost.online_bytes / 1e6, all / 1e6]
}
