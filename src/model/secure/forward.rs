//! A pass on shares.

use std::sync::Arc;

use super::execute::{LiveValues, Microbatch};
use super::kv_caches::KvCaches;
use super::program::{Instruction, Layer, Pass, Program};
use super::{CacheStart, Circuit, ModelHalf, SecretInputs, dry_run};
use crate::Result;
use crate::model::graph::StackId;
use crate::mpc::{
    KvCache, Party, Shares, add_into, has_overflowed, microbatches, share_key, with_digests,
};
use crate::preprocessing::{Demand, PublicKv};

/// How much of the next step is precomputed before the client has asked for it, in bytes of the
/// pool. It covers the step's start, and is wasted if the request ends.
const UNCERTAIN_BYTES: usize = 32 << 20;

/// One party's half of a model, and its KV caches.
pub struct SecureModel {
    pub circuit: Arc<Circuit>,
    half: ModelHalf,
    caches: KvCaches,
    /// For each row since the last test for overflow, in the order of their passes. An encoder's come
    /// first.
    digests: Vec<u64>,
    /// What the last pass that was counted consumes. It is usually the next to run.
    counted: Option<(Pass, Vec<Demand>)>,
}

/// What follows a pass unless the request ends, so that preprocessing can start on it.
#[derive(Default)]
pub struct Lookahead {
    /// What is consumed after each pass that has logits.
    pub verification: Vec<Demand>,
    pub next: Option<Pass>,
}

impl SecureModel {
    pub fn new(circuit: Arc<Circuit>, half: ModelHalf) -> Self {
        Self {
            caches: KvCaches::new(circuit.attention.len()),
            circuit,
            half,
            digests: Vec::new(),
            counted: None,
        }
    }

    /// The rows in the KV cache in use, dead ones included.
    pub fn slots(&self) -> usize {
        self.caches.active.slots
    }

    /// The rows in the connection's other KV caches.
    pub fn other_slots(&self) -> usize {
        self.caches.kept_slots()
    }

    /// Readies a request's KV cache. Only the server has the keys and values of a `public` prefix.
    pub fn start_cache(
        &mut self,
        party: &Party,
        start: CacheStart,
        public: Option<Arc<PublicKv>>,
    ) -> Result<()> {
        self.caches.start(party, start, public)
    }

    /// The bytes that `pass` takes while it runs, besides those that stay.
    pub fn working_bytes(&mut self, pass: Pass) -> Result<usize> {
        let demands = self.demands(pass)?;
        Ok(self.circuit.working_bytes(pass, &demands))
    }

    /// Shares of the predicting rows' logits, less each row's mean. Only the client has `inputs`.
    /// `report` is called as each operation begins.
    pub fn forward(
        &mut self,
        party: &Party,
        pass: Pass,
        lookahead: &Lookahead,
        inputs: Option<&SecretInputs>,
        report: &dyn Fn(),
    ) -> Result<Option<Shares>> {
        if let ModelHalf::Server(model) = &self.half {
            model.spend_rows(pass.all_rows())?;
        }
        let mut demands = self.demands(pass)?;
        let next = lookahead
            .next
            .map(|next| self.demands(next))
            .transpose()?
            .into_iter()
            .flatten();
        if pass.predicting == 0 {
            demands.extend(next);
        } else {
            demands.extend(
                lookahead
                    .verification
                    .iter()
                    .cloned()
                    .chain(uncertain_start(next)),
            );
        }
        party.pool().expect(demands);
        if self.circuit.needs_key() {
            party.run(share_key(party))?;
        }
        self.caches.active.slots = pass.end();
        let Program {
            instructions,
            stages,
        } = Program::new(&self.circuit.graph, pass)?;
        let (mut live, mut digests) = (LiveValues::new(), vec![0; pass.all_rows()]);
        for stage in &stages {
            let mut made = LiveValues::new();
            for chunk in stage.chunks() {
                let parts = match stage.is_microbatched {
                    true => microbatches(chunk).collect(),
                    false => vec![chunk],
                };
                let microbatches = parts.iter().enumerate().map(|(number, rows)| {
                    let microbatch = Microbatch {
                        circuit: &self.circuit,
                        half: &self.half,
                        caches: &self.caches.active.layers,
                        party,
                        pass,
                        inputs,
                        stack: stage.stack,
                        rows: rows.clone(),
                    };
                    let report = (number == 0).then_some(report);
                    with_digests(
                        party,
                        rows.len(),
                        microbatch.run(stage, &instructions, &live, report),
                    )
                });
                let (values, own): (Vec<_>, Vec<_>) =
                    party.run_microbatches(microbatches)?.into_iter().unzip();
                let first = match stage.stack {
                    StackId::Encoder => parts[0].start,
                    StackId::Decoder => pass.all_rows() - (pass.end() - parts[0].start),
                };
                add_into(&mut digests[first..], &own.concat());
                for (at, part) in values.into_iter().flatten() {
                    let whole = match made.remove(&at) {
                        Some((_, earlier)) => earlier.followed_by(part),
                        None => part,
                    };
                    made.insert(at, (stage.rows.clone(), whole));
                }
            }
            live.retain(|&at, _| instructions[at].last_use >= stage.instructions.end);
            live.append(&mut made);
            if stage.stack == StackId::Encoder {
                self.free_encoder_caches(&instructions[stage.instructions.clone()]);
            }
        }
        self.digests.append(&mut digests);
        let logits = live.pop_last().filter(|_| pass.predicting > 0);
        Ok(logits.map(|(_, (_, logits))| logits))
    }

    /// Tells the client whether a value has left its range, in a row since the last such test that
    /// `matters` to it. The server has no such choices, and its result is always `false`.
    pub fn has_overflowed(&mut self, party: &Party, matters: &[bool]) -> Result<bool> {
        party.run(has_overflowed(
            party,
            std::mem::take(&mut self.digests),
            matters,
        ))
    }

    /// Orders the preprocessing of a pass that may never run. Whichever comes next uses it.
    pub fn precompute(&mut self, party: &Party, pass: Pass) -> Result<()> {
        party.pool().precompute(self.demands(pass)?);
        Ok(())
    }

    pub fn wipe_cache(&mut self, party: &Party) -> Result<()> {
        self.caches.wipe(party)
    }

    /// What each operation of a pass consumes.
    fn demands(&mut self, pass: Pass) -> Result<Vec<Demand>> {
        let demands = match self.counted.take() {
            Some((counted, demands)) if counted == pass => demands,
            _ => dry_run(&self.circuit, pass)?
                .into_iter()
                .map(|(_, cost)| cost.demand)
                .collect(),
        };
        self.counted = Some((pass, demands.clone()));
        Ok(demands)
    }

    /// No row comes back to an encoder's layer once all have attended in it.
    fn free_encoder_caches(&mut self, instructions: &[Instruction]) {
        for instruction in instructions {
            if let Layer::Attend(layer, _) = instruction.layer {
                self.caches.active.layers[layer] = KvCache::default();
            }
        }
    }
}

/// What is precomputed of a step that the client has yet to ask for. The request may end instead,
/// and attention triples would then be of no use to the next.
pub fn uncertain_start(step: impl Iterator<Item = Demand>) -> impl Iterator<Item = Demand> {
    let mut bytes = 0;
    step.map_while(move |mut demand| {
        demand.attention_rows.clear();
        let is_wanted = bytes < UNCERTAIN_BYTES;
        bytes += demand.pool_bytes();
        is_wanted.then_some(demand)
    })
}
