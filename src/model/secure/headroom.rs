//! Measures how near a model's activations come to overflowing their fixed-point ranges.

use std::f64::consts::LOG2_E;

use super::PrivateModel;
use crate::model::ActivationStats;
use crate::model::calibrate::observe::ValueRange;
use crate::model::graph::SublayerOp;
use crate::mpc::UNCHECKED_BITS;

/// For one sublayer, how many times larger its values could be. Under 1 they may overflow.
#[derive(Debug)]
pub struct Headroom {
    /// The name of its norm in the checkpoint.
    pub layer: String,
    pub residual: f64,
    /// Towards the nearer end of the norm's range, as a factor on the rows.
    pub variance: f64,
    /// Of an attention, measured from the middle of their range.
    pub scores: Option<f64>,
    /// The least for all else: queries, keys and values; an activation's; or the logits.
    pub inner: Option<f64>,
}

impl PrivateModel {
    /// A line for each norm and what follows it, for values that were `stats` in the clear.
    pub fn headroom(&self, stats: &ActivationStats) -> Vec<Headroom> {
        let (graph, mut lines) = (&self.circuit.graph, Vec::new());
        for (index, stack) in graph.stacks.iter().enumerate().rev() {
            for sublayer in &stack.sublayers {
                let (scores, inner) = match sublayer.op {
                    SublayerOp::Attention(layer) => self.attention_headroom(stats, layer),
                    SublayerOp::Activation(at) => (None, self.activation_headroom(stats, at)),
                };
                lines.push(self.line(stats, sublayer.norm, scores, Some(inner)));
            }
            // No logit is further from its row's mean than from the others.
            let limit = (index == 0).then(|| self.circuit.lm_head(stack.outputs[0]).limit());
            let logits = limit.flatten().map(|limit| limit / stats.logits.largest());
            lines.push(self.line(stats, stack.final_norm, None, logits));
        }
        lines
    }

    fn line(
        &self,
        stats: &ActivationStats,
        norm: usize,
        scores: Option<f64>,
        inner: Option<f64>,
    ) -> Headroom {
        let (scale, stats) = (&self.scales.norms[norm], &stats.norms[norm]);
        let least = f64::from(scale.variance.start).exp2();
        let most = self.circuit.norms[norm].variance_limit();
        Headroom {
            layer: self.circuit.graph.norms[norm].name.clone(),
            residual: headroom(scale.input, stats.input, 1.0),
            variance: (most / stats.variance.most)
                .min(stats.variance.least / least)
                .sqrt(),
            scores,
            inner,
        }
    }

    fn attention_headroom(&self, stats: &ActivationStats, layer: usize) -> (Option<f64>, f64) {
        let (scale, stats) = (&self.scales.attention[layer], &stats.attention[layer]);
        let [queries, keys, values] = self.gains.attention[layer];
        let floor = self.circuit.attention[layer].score_floor();
        let limits =
            [scale.scores.end, scale.scores.start, floor].map(|end| f64::from(end) / LOG2_E);
        let middle = (limits[0] + limits[1]) / 2.0;
        let nearest = [stats.scores.most, stats.peaks.least, stats.scores.least];
        let parts =
            (nearest.iter().zip(limits)).map(|(stats, limit)| (stats - middle) / (limit - middle));
        let scores = parts.fold(0.0, f64::max).recip();
        let mut least = headroom(scale.values, stats.values, values);
        let bound = self.scales.attention_inputs[layer] - UNCHECKED_BITS;
        least = least.min(headroom(bound, stats.queries, queries));
        least = least.min(headroom(bound, stats.keys, keys));
        (Some(scores), least)
    }

    fn activation_headroom(&self, stats: &ActivationStats, at: usize) -> f64 {
        let (stats, [input, factor]) = (&stats.activations[at], self.gains.activations[at]);
        let mut least = self.circuit.activations[at].limit() / (input * stats.input.largest());
        if let Some([own, _]) = self.scales.activations[at].gated {
            least = least.min(headroom(own, stats.factor, factor));
        }
        least
    }
}

impl Headroom {
    pub fn least(&self) -> f64 {
        let others = self.scores.into_iter().chain(self.inner);
        others.fold(self.residual.min(self.variance), f64::min)
    }
}

fn headroom(bound: u32, range: ValueRange, gain: f64) -> f64 {
    f64::from(bound).exp2() / (gain * range.largest())
}
