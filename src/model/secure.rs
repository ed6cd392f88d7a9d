//! A pass on shares.

use std::ops::Range;
use std::sync::Arc;

use super::graph::Source;
use super::head::Head;
use super::ops::{Ops, Pass};
use super::{Circuit, PrivateModel, Rows};
use crate::Result;
use crate::mpc::{Cache, Party, Shares, Weights, tracks};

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

/// Layers that work row by row are only noted, and run on tracks once all rows are needed.
struct Secure<'a> {
    model: &'a SecureModel,
    party: &'a Party,
    pass: Pass,
    inputs: Option<&'a Inputs>,
    /// The rows that values have.
    rows: usize,
    /// Each value by its number, unless it is used up or still to be computed.
    values: Vec<Option<Shares>>,
    noted: Vec<Noted>,
}

/// A layer, with the numbers of its input and output.
#[derive(Clone, Copy)]
struct Noted {
    layer: Layer,
    input: usize,
    output: usize,
}

#[derive(Clone, Copy)]
enum Layer {
    Norm(usize),
    Linear(usize),
    Attention(usize),
    Gelu(usize),
    /// The number of the other term.
    Sum(usize),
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
        let mut ops = Secure {
            model: self,
            party,
            pass,
            inputs,
            rows: pass.rows,
            values: Vec::new(),
            noted: Vec::new(),
        };
        let logits = self.circuit.architecture.forward(&mut ops)?;
        Ok(logits.map(|logits| used_up(&mut ops.values, logits)))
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

    fn store(&mut self, value: Option<Shares>) -> usize {
        self.values.push(value);
        self.values.len() - 1
    }

    fn note(&mut self, layer: Layer, input: usize) -> Result<usize> {
        let output = self.store(None);
        self.noted.push(Noted {
            layer,
            input,
            output,
        });
        Ok(output)
    }

    /// Runs all that is noted, and hands out one value.
    fn compute(&mut self, value: usize) -> Result<Shares> {
        let tracks = tracks(0..self.rows).map(|rows| self.track(rows));
        let mut parts = self.party.run_tracks(tracks)?;
        self.noted.clear();
        for (at, value) in self.values.iter_mut().enumerate() {
            *value = parts
                .iter_mut()
                .filter_map(|part| part[at].take())
                .reduce(Shares::followed_by);
        }
        Ok(used_up(&mut self.values, value))
    }

    /// Takes some of the rows through the noted layers.
    async fn track(&self, rows: Range<usize>) -> Result<Vec<Option<Shares>>> {
        let (party, circuit) = (self.party, &self.model.circuit);
        let cut = |value: &Shares| value.rows(rows.clone(), value.len() / self.rows);
        let mut values: Vec<_> = self
            .values
            .iter()
            .map(|value| value.as_ref().map(cut))
            .collect();
        for &Noted {
            layer,
            input,
            output,
        } in &self.noted
        {
            // The dry run counts a layer's tracks as one operation.
            if rows.start == 0 && !matches!(layer, Layer::Sum(_)) {
                party.stock().advance();
            }
            let x = used_up(&mut values, input);
            values[output] = Some(match layer {
                Layer::Norm(norm) => {
                    circuit.norms[norm]
                        .run(party, values[input].insert(x))
                        .await?
                }
                Layer::Linear(linear) => {
                    circuit.linears[linear]
                        .run(party, x, self.weights(linear))
                        .await?
                }
                Layer::Attention(layer) => {
                    let visible = self
                        .inputs
                        .map_or(&[][..], |inputs| &inputs.rows.visible[rows.clone()]);
                    let (cache, first) = (&self.model.caches[layer], self.pass.first + rows.start);
                    circuit.attention[layer]
                        .run(party, cache, first, &x, visible)
                        .await?
                }
                Layer::Gelu(activation) => circuit.activations[activation].run(party, &x).await?,
                Layer::Sum(other) => x.plus(&used_up(&mut values, other)),
            });
        }
        Ok(values)
    }
}

impl Ops for Secure<'_> {
    /// Its number.
    type Value = usize;

    fn embed(&mut self, linear: usize) -> Result<usize> {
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
        // All rows go together, here and in the head, as these matrices are too large for a cache.
        let (layer, x) = (
            &self.model.circuit.linears[linear],
            Shares { values, format },
        );
        let y = self
            .party
            .run(layer.run(self.party, x, self.weights(linear)))?;
        Ok(self.store(Some(y)))
    }

    fn norm(&mut self, &x: &usize, norm: usize) -> Result<usize> {
        self.note(Layer::Norm(norm), x)
    }

    fn linear(&mut self, x: usize, linear: usize) -> Result<usize> {
        self.note(Layer::Linear(linear), x)
    }

    fn attend(&mut self, x: usize, layer: usize) -> Result<usize> {
        self.note(Layer::Attention(layer), x)
    }

    fn gelu(&mut self, x: usize, activation: usize) -> Result<usize> {
        self.note(Layer::Gelu(activation), x)
    }

    fn add(&mut self, x: usize, y: usize) -> Result<usize> {
        self.note(Layer::Sum(y), x)
    }

    fn predicting_rows(&mut self, x: usize) -> Result<Option<usize>> {
        let (
            x,
            Pass {
                rows, predicting, ..
            },
        ) = (self.compute(x)?, self.pass);
        self.values.fill(None);
        self.rows = predicting;
        let x = x.rows(rows - predicting..rows, self.model.circuit.graph.width);
        Ok((predicting > 0).then(|| self.store(Some(x))))
    }

    fn logits(&mut self, x: usize, linear: usize) -> Result<usize> {
        let (x, head) = (
            self.compute(x)?,
            Head::new(self.model.circuit.linears[linear]),
        );
        let factor = self.inputs.map_or(0.0, |inputs| inputs.factor);
        let factor = self.pass.tempered.then_some(factor);
        let logits = self
            .party
            .run(head.run(self.party, x, factor, self.weights(linear)))?;
        Ok(self.store(Some(logits)))
    }
}

fn used_up(values: &mut [Option<Shares>], value: usize) -> Shares {
    values[value]
        .take()
        .expect("`Ops` takes by value what it uses up")
}
