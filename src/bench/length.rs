//! How the time of a secure pass grows with its rows.

use std::sync::Arc;

use super::plot::{Line, Plot};
use super::report::Table;
use super::{Link, Report, pair};
use crate::model::{Circuit, Inputs, Pass, PrivateModel, SecureModel, Slots, dry_run};
use crate::speculate::forecast::{Load, Setting};
use crate::{Network, Observer, Progress, Result};

/// Rows, and how many passes of them to run. They add up to two whole batches of preprocessing.
const PASSES: [(usize, usize); 6] = [(32, 1), (16, 1), (8, 2), (4, 3), (2, 4), (1, 12)];
/// The cache that costs are counted on.
const SLOTS: usize = 48;

/// Passes that were run over loopback.
pub struct Measured {
    /// The load of a pass of each size, smallest first, and the median of its online seconds.
    sizes: Vec<(usize, Load, f64)>,
    /// Seconds for each unit of the cost model's work.
    online_pace: f64,
    preprocessing_pace: f64,
}

/// Runs passes of each size on one cache, with or without the `head`.
pub fn measure(model: &Arc<PrivateModel>, head: bool, observer: &Observer) -> Result<Measured> {
    let (circuit, mut slots, mut passes) = (&model.circuit, Slots::default(), Vec::new());
    let shape = |first, rows| Pass {
        first,
        rows,
        predicting: if head { rows } else { 0 },
        tempered: false,
    };
    for rows in PASSES
        .into_iter()
        .flat_map(|(rows, count)| std::iter::repeat_n(rows, count))
    {
        passes.push(shape(slots.len(), rows));
        slots.push_text(&vec![1; rows]);
    }
    let [_, taken] = pair::play(None, Some(model), |player| {
        let is_client = player.party.is_client();
        let mut secure = SecureModel::new(circuit.clone(), (!is_client).then(|| model.clone()));
        let mut run = |&pass: &Pass| {
            let rows = slots.rows(
                pass.first..pass.first + pass.rows,
                circuit.architecture.vocabulary(),
                circuit.architecture.context(),
            );
            let (_, taken) = player.time(|party| {
                party.stock().expect(
                    dry_run(circuit, pass)?
                        .into_iter()
                        .map(|(_, cost)| cost.demand),
                );
                secure.forward(
                    party,
                    pass,
                    is_client.then_some(&Inputs { rows, factor: 1.0 }),
                )
            })?;
            if is_client {
                observer(Progress::Experiment {
                    name: "passes",
                    done: pass.first + pass.rows,
                    total: slots.len(),
                });
            }
            Ok(taken)
        };
        passes.iter().map(&mut run).collect::<Result<Vec<_>>>()
    })?;

    let loads = passes
        .iter()
        .map(|&pass| load(circuit, pass, |_| true))
        .collect::<Result<Vec<_>>>()?;
    let size = |&(rows, _): &(usize, usize)| {
        let mut online: Vec<f64> = passes
            .iter()
            .zip(&taken)
            .filter(|(pass, _)| pass.rows == rows)
            .map(|(_, taken)| taken.online)
            .collect();
        online.sort_by(f64::total_cmp);
        Ok((
            rows,
            load(circuit, shape(SLOTS, rows), |_| true)?,
            online[(online.len() - 1) / 2],
        ))
    };
    Ok(Measured {
        sizes: PASSES.iter().rev().map(size).collect::<Result<_>>()?,
        online_pace: taken.iter().map(|taken| taken.online).sum::<f64>()
            / loads.iter().map(|load| load.online_work).sum::<f64>(),
        preprocessing_pace: taken.iter().map(|taken| taken.preprocessing).sum::<f64>()
            / loads
                .iter()
                .map(|load| load.preprocessing_work)
                .sum::<f64>(),
    })
}

pub fn report(
    circuit: &Circuit,
    measured: &Measured,
    links: &[Link],
    report: &mut Report,
) -> Result<()> {
    let (table, lines) = measured.table("length", links);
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
    let mut table = Table::new(
        "operations",
        method,
        &["operation", "flights", "online MB", "all MB", "% of work"],
    );
    let pass = Pass {
        first: SLOTS,
        rows: 5,
        predicting: 5,
        tempered: false,
    };
    let work = |load: &Load| load.online_work + load.preprocessing_work;
    let all = load(circuit, pass, |_| true)?;
    for name in [
        "embedding",
        "norm",
        "linear",
        "attention",
        "activation",
        "head",
        "all",
    ] {
        let load = load(circuit, pass, |operation| {
            name == operation || name == "all"
        })?;
        table.push(
            &[&name],
            [
                load.flights as f64,
                load.online_bytes / 1e6,
                (load.bytes[0] + load.bytes[1]) / 1e6,
                100.0 * work(&load) / work(&all),
            ],
        );
    }
    report.tables.push(table);
    Ok(())
}

impl Measured {
    /// The cost model's setting for `network`, at the speed that was measured.
    pub fn setting(&self, network: Network) -> Setting {
        let (delay, bytes_a_second) = (network.delay().as_secs_f64(), network.bytes_a_second());
        Setting {
            delay,
            bytes_a_second,
            online_pace: self.online_pace,
            bulk_pace: self.preprocessing_pace,
        }
    }

    /// A row for each link and size, and a line of ratios for each link.
    pub fn table(&self, name: &'static str, links: &[Link]) -> (Table, Vec<Line>) {
        let method = "Seconds a pass, composed. Computing and preprocessing are measured over loopback, with both parties on \
            these cores; delay and transmission follow from exact counts. Rows overlap, so transmission and computing are one \
            track's. The total is a soft maximum of the critical path, all computing and all traffic.";
        let columns = &[
            "link",
            "rows",
            "delay",
            "transmission",
            "computing",
            "preprocessing",
            "total",
            "against 1 row",
            "all MB",
        ];
        let (mut table, mut lines) = (Table::new(name, method, columns), Vec::new());
        for (link, network) in links {
            let (mut one_row, mut line) = (None, Vec::new());
            for &(rows, load, online) in &self.sizes {
                let setting = Setting {
                    online_pace: online / load.online_work,
                    ..self.setting(*network)
                };
                let ([delay, transmission, computing], total) =
                    (load.critical_path(&setting), load.seconds(&setting));
                let (preprocessing, ratio) = (
                    load.preprocessing_work * setting.bulk_pace,
                    total / *one_row.get_or_insert(total),
                );
                table.push(
                    &[link, &rows],
                    [
                        delay,
                        transmission,
                        computing,
                        preprocessing,
                        total,
                        ratio,
                        (load.bytes[0] + load.bytes[1]) / 1e6,
                    ],
                );
                line.push((rows as f64, ratio));
            }
            lines.push((link.clone(), line));
        }
        (table, lines)
    }
}

/// The load of those operations of a pass that are `wanted` by name.
fn load(circuit: &Circuit, pass: Pass, wanted: impl Fn(&str) -> bool) -> Result<Load> {
    let costs = dry_run(circuit, pass)?
        .into_iter()
        .filter(|(name, _)| wanted(name));
    Ok(Load::of(
        costs.map(|(_, cost)| cost),
        &circuit.catalogue(),
        pass.first,
    ))
}
