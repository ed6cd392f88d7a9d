//! The cost model: how long a step will take on a link, and which shape makes the most of it.
//!
//! It reads public facts only, so the shape that it picks tells the server nothing.

use super::draft_shape::FAN_OUT;
use super::{Disclosure, DraftShape, RequestShape, Verifier};
use crate::Result;
use crate::model::{Circuit, Pass, dry_run};
use crate::mpc::{Cost, has_overflowed_cost};
use crate::preprocessing::AttentionSpec;

/// The step whose KV cache the cost model assumes: the middle of a short text.
const TYPICAL_STEP: usize = 6;
/// The norm in which a step's limits add up, fitted to real runs.
const SHARPNESS: f64 = 2.0;

/// Core-seconds of both parties together, as profiled on a Zen 4.
pub(super) mod work {
    pub const ONLINE_OT: f64 = 20e-9;
    pub const ONLINE_BYTE: f64 = 6e-9;
    /// Reading a byte of weights or of the hint from memory.
    pub const MATRIX_BYTE: f64 = 0.05e-9;
    /// A multiply-add of the server's, with the client's work on the hint.
    pub const PRODUCT: f64 = 0.05e-9;
    pub const MADE_OT: f64 = 36e-9;
    pub const ATTENTION_BYTE: f64 = 7e-9;
    /// A multiply-add on a public prefix, in the clear.
    pub const CLEAR_PRODUCT: f64 = 0.03e-9;
    /// A round of drafting, for each weight of the private model.
    pub const DRAFT: f64 = 0.25e-9;
}

/// A connection, and the cores that compute at its ends.
#[derive(Clone, Copy, Debug)]
pub struct LinkModel {
    /// One way, in seconds.
    pub delay: f64,
    /// In each direction.
    pub bytes_a_second: f64,
    /// Seconds that a core-second of online work takes.
    pub online_pace: f64,
    /// Seconds that a core-second of any work takes when all cores are busy.
    pub bulk_pace: f64,
}

/// What some operations demand of a link and of the cores.
#[derive(Clone, Copy, Debug, Default)]
pub struct StepCost {
    pub flights: u64,
    pub online_bytes: f64,
    /// From the client and from the server, preprocessing included.
    pub bytes: [f64; 2],
    /// Core-seconds.
    pub online_work: f64,
    pub preprocessing_work: f64,
    /// The online bytes and work on the critical path: those of one microbatch.
    pub exposed_bytes: f64,
    pub exposed_work: f64,
}

impl LinkModel {
    /// For a link that nobody has measured: loopback, or else the POST paper's LAN.
    pub fn nominal(same_machine: bool) -> Self {
        let (delay, rate) = if same_machine {
            (1e-4, 250e6)
        } else {
            (10e-3, 125e6)
        };
        Self::new(delay, rate, rayon::current_num_threads(), same_machine)
    }

    /// For parties with `cores` each, or that many between them if they `share` a machine.
    pub fn new(delay: f64, bytes_a_second: f64, cores: usize, share: bool) -> Self {
        Self {
            delay,
            bytes_a_second,
            online_pace: 0.8,
            bulk_pace: if share { 1.05 } else { 0.7 } / cores as f64,
        }
    }
}

impl StepCost {
    /// The load of operations that run in turn, with attention over about `slots` slots.
    pub fn of(
        operations: impl IntoIterator<Item = Cost>,
        layers: &[AttentionSpec],
        slots: usize,
    ) -> Self {
        let (mut load, mut all) = (Self::default(), Cost::default());
        for cost in operations {
            load.add(&cost, layers, slots);
            all = all.then(cost);
        }
        load.flights = all.clock().flights();
        load
    }

    fn add(&mut self, cost: &Cost, layers: &[AttentionSpec], slots: usize) {
        let (sent, demand) = (cost.clock().bytes().map(|bytes| bytes as f64), &cost.demand);
        let (traffic, bytes) = (demand.traffic(layers, slots), sent[0] + sent[1]);
        let online = work::ONLINE_OT * demand.ots.iter().sum::<usize>() as f64
            + work::ONLINE_BYTE * bytes
            + work::MATRIX_BYTE * cost.matrix_bytes as f64
            + work::PRODUCT * cost.products as f64;
        self.online_bytes += bytes;
        self.online_work += online;
        self.exposed_bytes += bytes / cost.microbatches.max(1) as f64;
        self.exposed_work += online / cost.microbatches.max(1) as f64;
        for (sender, bytes) in self.bytes.iter_mut().enumerate() {
            *bytes += sent[sender] + traffic.others[sender] + traffic.attention[sender];
        }
        self.preprocessing_work += work::MADE_OT * demand.all_ots().iter().sum::<usize>() as f64
            + work::ATTENTION_BYTE * traffic.attention.iter().sum::<f64>();
    }

    /// Adds attention triples that take these bytes from the client and from the server.
    pub(super) fn add_triples(&mut self, bytes: [f64; 2]) {
        self.bytes = [0, 1].map(|sender| self.bytes[sender] + bytes[sender]);
        self.preprocessing_work += work::ATTENTION_BYTE * (bytes[0] + bytes[1]);
    }

    pub(super) fn add_drafting(&mut self, circuit: &Circuit, draft_shape: DraftShape) {
        let work = work::DRAFT * (circuit.weights() * draft_shape.depth) as f64;
        self.online_work += work;
        self.exposed_work += work;
    }

    /// A typical step of a request: drafting, the pass and its verification.
    pub fn of_step(circuit: &Circuit, level: Disclosure, shape: RequestShape) -> Result<Self> {
        let (rows, layers) = (shape.draft_shape.drafts + 1, circuit.attention_specs());
        let first = shape.prompt_rows + TYPICAL_STEP * rows;
        let pass = dry_run(
            circuit,
            Pass {
                encoder_rows: shape.encoder_rows,
                first,
                rows,
                predicting: rows,
                tempered: shape.sampled,
                is_headless_step: false,
            },
        )?;
        let costs = pass
            .into_iter()
            .map(|(_, cost)| cost)
            .chain(Verifier::new(level, shape, circuit)?.costs())
            .chain([has_overflowed_cost(rows)]);
        let mut load = Self::of(costs, &layers, first);
        load.add_drafting(circuit, shape.draft_shape);
        Ok(load)
    }

    /// The critical path's seconds of delay, of transmission and of computing.
    pub fn critical_path(&self, setting: &LinkModel) -> [f64; 3] {
        [
            self.flights as f64 * setting.delay,
            self.exposed_bytes / setting.bytes_a_second,
            self.exposed_work * setting.online_pace,
        ]
    }

    /// All else hides behind the critical path, unless the cores or the link run out first. Work
    /// comes in bursts, so limits that are near each other add up in part.
    pub fn seconds(&self, setting: &LinkModel) -> f64 {
        let path = self.critical_path(setting).iter().sum();
        let cores = (self.online_work + self.preprocessing_work) * setting.bulk_pace;
        let link = self.bytes[0].max(self.bytes[1]) / setting.bytes_a_second;
        let powers = [path, cores, link].map(|limit: f64| limit.powf(SHARPNESS));
        powers.iter().sum::<f64>().powf(SHARPNESS.recip())
    }
}

/// The shapes that `auto` picks from. They are few, so that noise in the link rarely changes it.
pub fn candidates(trees: bool) -> impl Iterator<Item = DraftShape> {
    let chains = [0, 1, 2, 3, 4, 6, 8, 12, 16].map(DraftShape::chain);
    let forks = [(8, 6), (12, 8), (16, 10), (24, 12), (32, 16)]
        .map(|(drafts, depth)| DraftShape { drafts, depth });
    chains
        .into_iter()
        .chain(forks.into_iter().filter(move |_| trees))
}

/// The shape with the fewest expected seconds a token, among those of at most `max_rows` rows.
/// Without a model, a client `only_copies`.
pub fn best_shape(
    circuit: &Circuit,
    level: Disclosure,
    prompt_rows: usize,
    [greedy, only_copies]: [bool; 2],
    setting: &LinkModel,
    max_rows: usize,
) -> Result<DraftShape> {
    // Only at `step` may the server learn whether decoding is greedy.
    let greedy = greedy || level != Disclosure::Step;
    let mut best = (f64::INFINITY, DraftShape::chain(0));
    for draft_shape in
        candidates(greedy && !only_copies).filter(|draft_shape| draft_shape.drafts < max_rows)
    {
        let load = StepCost::of_step(
            circuit,
            level,
            RequestShape::new(prompt_rows, draft_shape, level, greedy)
                .for_model(&circuit.architecture),
        )?;
        let seconds = load.seconds(setting) / expected_tokens(draft_shape, greedy, only_copies);
        if seconds < best.0 {
            best = (seconds, draft_shape);
        }
    }
    Ok(best.1)
}

/// Tokens a step, by a fixed prior: texts are a mix of hard and easy stretches.
pub fn expected_tokens(draft_shape: DraftShape, greedy: bool, only_copies: bool) -> f64 {
    let ratios = match (only_copies, greedy) {
        (false, true) => [0.75, 0.93],
        (false, false) => [0.62, 0.76],
        (true, true) => [0.1, 0.7],
        (true, false) => [0.05, 0.3],
    };
    ratios
        .map(|alpha| tokens_at(draft_shape, alpha))
        .iter()
        .sum::<f64>()
        / 2.0
}

/// Tokens a step if each first choice is accepted with probability `alpha`.
pub fn tokens_at(draft_shape: DraftShape, alpha: f64) -> f64 {
    // Of the misses, GPT-2's drafter has 45% as its second choice and 17% as its third.
    let ranks: [f64; FAN_OUT] = [alpha, 0.45 * (1.0 - alpha), 0.17 * (1.0 - alpha)];
    let ranks = &ranks[..if draft_shape.is_tree() { FAN_OUT } else { 1 }];
    let (mut tokens, mut newest, mut candidates) = (1.0, vec![1.0], Vec::new());
    for count in draft_shape.rounds() {
        candidates.extend(
            newest
                .iter()
                .flat_map(|chance| ranks.iter().map(move |rank| chance * rank)),
        );
        candidates.sort_by(|a: &f64, b| b.total_cmp(a));
        newest = candidates.drain(..count).collect();
        tokens += newest.iter().sum::<f64>();
    }
    tokens
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chain_yields_the_geometric_sum_and_a_tree_adds_its_second_choices() {
        assert!(
            (tokens_at(DraftShape::chain(4), 0.8) - (1.0 - 0.8f64.powi(5)) / 0.2).abs() < 1e-12
        );
        assert!(
            (tokens_at(
                DraftShape {
                    drafts: 2,
                    depth: 1
                },
                0.8
            ) - 1.89)
                .abs()
                < 1e-12
        );
        assert!(candidates(true).all(DraftShape::is_valid));
    }
}
