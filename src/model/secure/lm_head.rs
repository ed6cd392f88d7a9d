//! Runs the LM head on shares, with the client's secret temperature as a factor on its input.
//!
//! The final norm's gain and bias have a small matrix of their own, so the head's matrix is a bare
//! table of tokens, which a tied embedding can share. Scaling the hidden state by the temperature's
//! factor costs far less than scaling the logits.
//!
//! The logits' ring holds all that the weights can give. Where that is too wide for verification,
//! they are tested against a narrower bound, which takes a round.

use crate::Result;
use crate::model::graph::Graph;
use crate::mpc::{
    ACTIVATION_FRAC, Cost, Format, Linear, Party, Scale, Shares, Weights, expect_bounded,
    expect_bounded_cost, extend, extend_cost,
};

const FACTOR_BOUND: u32 = 5;
const FACTOR_FRAC: u32 = 22;

/// With a larger proven bound on their differences, the logits would be too noisy.
pub const MAX_PROVEN_LOGITS: u32 = 17;

/// The largest factor on the logits, with room left in their ring for an offset of ±150.
pub const MAX_LOGIT_FACTOR: f64 = 29.0;

/// The format of the hidden state after the gain, which the server scales to fill it.
pub const HIDDEN: Format = Format::bounded(11, ACTIVATION_FRAC);

/// The public plan of the LM head.
pub struct LmHead {
    gain: Linear,
    table: Linear,
    scale: Scale,
    /// The bound of the logits' differences, and whether it takes a test.
    bound: u32,
    is_tested: bool,
}

/// The weights that a table has for each token. For LayerNorm an embedding must have no mean, so
/// that is one more weight, which the head multiplies by the sum of the hidden state.
pub fn table_width(graph: &Graph) -> usize {
    graph.hidden_size + usize::from(graph.is_layer_norm)
}

/// The format of logits whose differences are under 2^bound.
pub fn logit_format(bound: u32) -> Format {
    Format {
        bits: bound.max(6) + FACTOR_BOUND + 1 + ACTIVATION_FRAC,
        frac: ACTIVATION_FRAC,
    }
}

impl LmHead {
    pub fn new(gain: Linear, table: Linear, [bound, proven]: [u32; 2]) -> Self {
        let scale = Scale {
            width: table.plan.inputs,
            product_frac: HIDDEN.frac + FACTOR_FRAC,
            output: HIDDEN.with_bits(HIDDEN.bits + FACTOR_BOUND),
        };
        Self {
            gain,
            table,
            scale,
            bound,
            is_tested: bound < proven,
        }
    }

    /// Logits that can be extended from this ring differ by under three quarters of what
    /// verification can take.
    fn tested_bits(&self, tempered: bool) -> u32 {
        match (self.is_tested, tempered) {
            (false, _) => self.table.output.bits,
            (true, false) => self.bound - 1 + ACTIVATION_FRAC,
            (true, true) => logit_format(self.bound).bits - 2,
        }
    }

    /// The size from which a logit may raise an alarm, if any can.
    pub fn limit(&self) -> Option<f64> {
        self.is_tested.then(|| f64::from(self.bound - 3).exp2())
    }

    /// `factor` is there if the pass is tempered: the client's secret, and 0 for the server.
    pub async fn run(
        &self,
        party: &Party,
        x: Shares,
        factor: Option<f64>,
        [gain, table]: [Weights<'_>; 2],
    ) -> Result<Shares> {
        let mut x = self.gain.run(party, x, gain).await?;
        if let Some(factor) = factor {
            let format = Format {
                bits: self.scale.ring_bits(),
                frac: FACTOR_FRAC,
            };
            let factors = Shares::new(
                vec![format.encode(factor); x.len() / self.scale.width],
                format,
            );
            x = extend(party, x, format.bits).await?;
            x = self.scale.run(party, &x, &factors).await?;
        }
        let logits = self.table.run(party, x, table).await?;
        expect_bounded(party, &logits, self.tested_bits(factor.is_some()), None).await?;
        Ok(logits.narrow(logit_format(self.bound).bits))
    }

    pub fn cost(&self, rows: usize, tempered: bool) -> Cost {
        let (mut cost, mut table) = (self.gain.cost(rows), self.table);
        if tempered {
            table.input = self.scale.output;
            let extension =
                extend_cost(rows * self.scale.width, HIDDEN.bits, self.scale.ring_bits());
            cost = cost.then(extension).then(self.scale.cost(rows));
        }
        let (count, narrow) = (rows * table.plan.outputs, self.tested_bits(tempered));
        (cost.then(table.cost(rows))).then(expect_bounded_cost(count, narrow, table.output.bits))
    }
}
