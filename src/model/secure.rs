//! A pass on shares.

use std::sync::Arc;

use super::graph::Source;
use super::head::Head;
use super::ops::{Ops, Pass};
use super::{Circuit, PrivateModel, Rows};
use crate::Result;
use crate::mpc::{Cache, Party, Shares, Weights};

/// One party's half of a model, and the secure cache.
pub struct SecureModel {
    pub circuit: Arc<Circuit>,
    /// Only the server has it.
    private: Option<Arc<PrivateModel>>,
    caches: Vec<Cache>,
    slots: usize,
}

/// The client's secret inputs to a pass.
pub struct Inputs {
    pub rows: Rows,
    /// What multiplies the logits, if the pass is tempered.
    pub factor: f64,
}

struct Secure<'a> {
    model: &'a mut SecureModel,
    party: &'a Party,
    pass: Pass,
    inputs: Option<&'a Inputs>,
}

impl SecureModel {
    pub fn new(circuit: Arc<Circuit>, private: Option<Arc<PrivateModel>>) -> Self {
        Self {
            caches: circuit.attention.iter().map(|_| Cache::default()).collect(),
            circuit,
            private,
            slots: 0,
        }
    }

    /// The rows in the cache, dead ones included.
    pub fn slots(&self) -> usize {
        self.slots
    }

    /// Shares of the predicting rows' logits, less each row's mean. Only the client has `inputs`.
    /// The stock must expect the operations of the pass's dry run.
    pub fn forward(
        &mut self,
        party: &Party,
        pass: Pass,
        inputs: Option<&Inputs>,
    ) -> Result<Option<Shares>> {
        self.slots = pass.first + pass.rows;
        self.circuit.clone().architecture.forward(&mut Secure {
            model: self,
            party,
            pass,
            inputs,
        })
    }

    pub fn wipe_cache(&mut self) {
        self.slots = 0;
        self.caches.fill_with(Cache::default);
    }
}

impl Secure<'_> {
    fn weights(&self, linear: usize) -> Option<Weights<'_>> {
        self.model
            .private
            .as_ref()
            .map(|private| private.weights(linear))
    }
}

impl Ops for Secure<'_> {
    type Value = Shares;

    fn embed(&mut self, linear: usize) -> Result<Shares> {
        let (node, format) = (
            &self.model.circuit.graph.linears[linear],
            self.model.circuit.linears[linear].input,
        );
        let mut values = vec![0; self.pass.rows * node.inputs];
        if let Some(Inputs { rows, .. }) = self.inputs {
            let ids = if node.from == Source::Tokens {
                &rows.tokens
            } else {
                &rows.positions
            };
            values
                .chunks_mut(node.inputs)
                .zip(ids)
                .for_each(|(row, &id)| row[id as usize] = format.encode(1.0));
        }
        self.linear(Shares { values, format }, linear)
    }

    fn norm(&mut self, x: &Shares, norm: usize) -> Result<Shares> {
        self.party
            .run(self.model.circuit.norms[norm].run(self.party, x))
    }

    fn linear(&mut self, x: Shares, linear: usize) -> Result<Shares> {
        self.party
            .run(self.model.circuit.linears[linear].run(self.party, x, self.weights(linear)))
    }

    fn attend(&mut self, x: Shares, layer: usize) -> Result<Shares> {
        let visible = self.inputs.map_or(&[][..], |inputs| &inputs.rows.visible);
        let SecureModel {
            circuit, caches, ..
        } = self.model;
        self.party
            .run(circuit.attention[layer].run(self.party, &mut caches[layer], &x, visible))
    }

    fn gelu(&mut self, x: Shares, activation: usize) -> Result<Shares> {
        self.party
            .run(self.model.circuit.activations[activation].run(self.party, &x))
    }

    fn add(&mut self, x: Shares, y: Shares) -> Result<Shares> {
        Ok(x.plus(&y))
    }

    fn predicting_rows(&mut self, mut x: Shares) -> Result<Option<Shares>> {
        x.values
            .drain(..(self.pass.rows - self.pass.predicting) * self.model.circuit.graph.width);
        Ok((self.pass.predicting > 0).then_some(x))
    }

    fn logits(&mut self, x: Shares, linear: usize) -> Result<Shares> {
        let factor = self
            .pass
            .tempered
            .then(|| self.inputs.map_or(0.0, |inputs| inputs.factor));
        self.party
            .run(Head::new(self.model.circuit.linears[linear]).run(
                self.party,
                x,
                factor,
                self.weights(linear),
            ))
    }
}
