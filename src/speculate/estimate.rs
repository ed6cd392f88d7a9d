//! What a whole request will cost, from dry runs of its passes. It reads public shapes only.

use std::collections::HashMap;
use std::mem::take;
use std::ops::Range;

use serde::Serialize;

use super::cost_model::{LinkModel, StepCost, work};
use super::{Disclosure, RequestShape, Verifier};
use crate::Result;
use crate::model::{Circuit, Pass, dry_run, uncertain_start};
use crate::mpc::has_overflowed_cost;
use crate::preprocessing::{AttentionDemand, AttentionSpan, AttentionSpec, Tiling};

/// The steps that get a dry run. Each stands for those around it, as cost grows evenly with slots.
const SAMPLED_STEPS: usize = 8;

/// What a request is expected to cost, if it runs to its `max_tokens`.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Estimate {
    /// The prompt's length before padding, with any public prefix.
    pub prompt_tokens: usize,
    /// The positions that go through the secure pass: the padded secret prompt, tokens and drafts.
    pub rows: usize,
    /// The traffic in both directions, preprocessing included. Without drafts it is counted. With
    /// them it assumes a typical acceptance ratio.
    pub bytes: u64,
    /// The time, from a model of the link and of this machine's cores. It is a rough figure.
    pub seconds: f64,
}

/// The cost of a request's passes so far.
pub struct RequestCost<'a> {
    pub rows: usize,
    pub bytes: f64,
    pub seconds: f64,
    circuit: &'a Circuit,
    link: LinkModel,
    verifier: Verifier,
    shape: RequestShape,
    public_slots: usize,
    /// The pass that gives the first token.
    last: Option<Pass>,
    layers: Vec<AttentionSpec>,
    tiling: Tiling,
    /// Most layers have the same tiles.
    tile_bytes: HashMap<(AttentionSpec, Range<usize>, AttentionSpan), [usize; 2]>,
}

impl<'a> RequestCost<'a> {
    /// Up to the first token, on a KV cache whose first `public_slots` are public.
    pub fn of_prefill(
        (circuit, level, context): (&'a Circuit, Disclosure, usize),
        shape: RequestShape,
        public_slots: usize,
        link: LinkModel,
    ) -> Result<Self> {
        let in_the_clear = (shape.public_slots * circuit.weights()) as f64;
        let mut cost = Self {
            rows: 0,
            bytes: (shape.public_slots * size_of::<u32>()) as f64,
            seconds: work::CLEAR_PRODUCT * in_the_clear * link.bulk_pace,
            verifier: Verifier::new(level, shape, circuit)?,
            last: None,
            layers: circuit.attention_specs(),
            tiling: Tiling::default(),
            tile_bytes: HashMap::new(),
            circuit,
            link,
            shape,
            public_slots,
        };
        for pass in shape.passes(context) {
            cost.add(pass, 0..1)?;
            if pass.predicting > 0 {
                cost.last = Some(pass);
                break;
            }
        }
        Ok(cost)
    }

    /// The same with this many more steps, and with what is precomputed for one that never comes.
    pub fn with_steps(mut self, steps: usize) -> Result<Self> {
        let Some(last) = self.last else {
            return Ok(self);
        };
        let step = |number: usize| Pass {
            first: last.end() + number * last.predicting,
            rows: last.predicting,
            ..last
        };
        let samples = steps.min(SAMPLED_STEPS);
        for sample in 0..samples {
            let (start, end) = (steps * sample / samples, steps * (sample + 1) / samples);
            let middle = (start + end) / 2;
            self.add(
                step(middle),
                start as isize - middle as isize..(end - middle) as isize,
            )?;
        }
        let unused = dry_run(self.circuit, step(steps))?.into_iter();
        for demand in uncertain_start(unused.map(|(_, cost)| cost.demand)) {
            self.bytes += demand.traffic(&self.layers, 0).others.iter().sum::<f64>();
        }
        Ok(self)
    }

    /// Adds `pass`, once for each of `places`, which count such passes from it.
    fn add(&mut self, pass: Pass, places: Range<isize>) -> Result<()> {
        let mut demands = Vec::new();
        let costs = dry_run(self.circuit, pass)?
            .into_iter()
            .map(|(_, mut cost)| {
                demands.extend(take(&mut cost.demand.attention_rows));
                cost
            });
        let verification = (pass.predicting > 0).then(|| {
            [
                self.verifier.costs(),
                vec![has_overflowed_cost(pass.all_rows())],
            ]
            .concat()
        });
        let costs = costs.chain(verification.into_iter().flatten());
        let mut cost = StepCost::of(costs, &self.layers, 0);
        if pass.predicting > 0 {
            cost.add_drafting(self.circuit, self.shape.draft_shape);
        }
        let count = places.len() as f64;
        for place in places {
            for demand in &demands {
                let bytes = self.order(&demand.moved(place * pass.rows as isize));
                cost.add_triples(bytes.map(|bytes| bytes as f64 / count));
            }
            self.rows += pass.all_rows();
        }
        self.bytes += count * (cost.bytes[0] + cost.bytes[1]);
        self.seconds += count * cost.seconds(&self.link);
        Ok(())
    }

    /// The bytes of the tiles that `demand` adds.
    fn order(&mut self, demand: &AttentionDemand) -> [usize; 2] {
        let (spec, mut sum) = (self.layers[demand.layer], [0; 2]);
        for tile in self.tiling.order(demand) {
            let known = self.tile_bytes.entry((spec, tile.rows.clone(), tile.span));
            let bytes = known.or_insert_with(|| tile.bytes(spec, self.public_slots));
            sum = [sum[0] + bytes[0], sum[1] + bytes[1]];
        }
        sum
    }
}
