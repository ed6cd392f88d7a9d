//! A pass that only counts.

use std::ops::Range;

use super::Circuit;
use super::head::Head;
use super::ops::{Ops, Pass};
use crate::Result;
use crate::mpc::Cost;

/// The name and the cost of each operation of a secure pass, in order.
pub fn dry_run(circuit: &Circuit, pass: Pass) -> Result<Vec<(&'static str, Cost)>> {
    let mut ops = Dry {
        circuit,
        pass,
        costs: Vec::new(),
    };
    circuit.architecture.forward(&mut ops)?;
    Ok(ops.costs)
}

struct Dry<'a> {
    circuit: &'a Circuit,
    pass: Pass,
    costs: Vec<(&'static str, Cost)>,
}

impl Dry<'_> {
    fn count(&mut self, name: &'static str, rows: usize, cost: Cost) -> Result<usize> {
        self.costs.push((name, cost));
        Ok(rows)
    }

    /// Counts a layer that runs on tracks, given the cost of some of its rows.
    fn count_tracks(
        &mut self,
        name: &'static str,
        rows: usize,
        cost: impl Fn(Range<usize>) -> Cost,
    ) -> Result<usize> {
        self.count(name, rows, Cost::on_tracks(0..rows, cost))
    }
}

impl Ops for Dry<'_> {
    /// The number of rows.
    type Value = usize;

    fn embed(&mut self, linear: usize) -> Result<usize> {
        self.count(
            "embedding",
            self.pass.rows,
            self.circuit.linears[linear].cost(self.pass.rows),
        )
    }

    fn norm(&mut self, &rows: &usize, norm: usize) -> Result<usize> {
        let norm = &self.circuit.norms[norm];
        self.count_tracks("norm", rows, |rows| norm.cost(rows.len()))
    }

    fn linear(&mut self, rows: usize, linear: usize) -> Result<usize> {
        let linear = &self.circuit.linears[linear];
        self.count_tracks("linear", rows, |rows| linear.cost(rows.len()))
    }

    fn attend(&mut self, rows: usize, layer: usize) -> Result<usize> {
        let (layer, first) = (&self.circuit.attention[layer], self.pass.first);
        self.count_tracks("attention", rows, |rows| {
            layer.cost(first + rows.start, rows.len())
        })
    }

    fn gelu(&mut self, rows: usize, activation: usize) -> Result<usize> {
        let gelu = &self.circuit.activations[activation];
        let width = self.circuit.graph.activations[activation];
        self.count_tracks("activation", rows, |rows| gelu.cost(rows.len() * width))
    }

    fn add(&mut self, rows: usize, _: usize) -> Result<usize> {
        Ok(rows)
    }

    fn predicting_rows(&mut self, _: usize) -> Result<Option<usize>> {
        Ok(Some(self.pass.predicting).filter(|&rows| rows > 0))
    }

    fn logits(&mut self, rows: usize, linear: usize) -> Result<usize> {
        self.count(
            "head",
            rows,
            Head::new(self.circuit.linears[linear]).cost(rows, self.pass.tempered),
        )
    }
}
