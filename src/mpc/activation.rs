//! Computes an MLP's activation function, times a second input if the MLP is gated.
//!
//! - Input: shares of rows x, or of rows (x, u). Output: shares of f(x), or of f(x)·u. A `checksum` on
//!   [`Activation::parts`] leaves x and u under three times their bounds. The product's ring holds
//!   that much, so it cannot overflow.
//! - Method: GELU and SiLU are a [`SmoothActivation`]. ReLU selects x by the sign of its upper
//!   bits.
//! - Cost: three rounds for those; for ReLU two for every six bits, and one more. A gate adds two.
//! - Precision: that of the function and the gate. ReLU may mistake the sign of an x under 2^−9.
//!   Before a gate, GELU and SiLU are rounded, with σ ≈ 1e-4.
//! - Source: our own composition of `gelu_silu`, `compare` and `gate`.

use futures::try_join;
use serde::{Deserialize, Serialize};

use super::checksum::UNCHECKED_BITS;
use super::gate::Gate;
use super::gelu_silu::SmoothActivation;
use super::{
    ACTIVATION_FRAC, Cost, Format, Party, Shares, extend, extend_cost, is_negative,
    is_negative_cost, select, select_cost,
};
use crate::Result;
use crate::preprocessing::MAX_INDEX_BITS;

/// The fractional bits that ReLU's comparison looks at.
const SIGN_FRAC: u32 = 9;

/// The fractional bits that GELU and SiLU keep for a gate. Each costs it two OTs.
const GATE_FRAC: u32 = 12;

/// The function of an MLP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Function {
    /// The tanh form.
    Gelu,
    Silu,
    Relu,
}

/// An activation for values of a known range.
pub struct Activation {
    width: usize,
    /// ReLU has none.
    smooth: Option<SmoothActivation>,
    /// The format of x and of f(x).
    format: Format,
    /// With the format in which u arrives.
    gate: Option<(Gate, Format)>,
}

impl Activation {
    /// For |x| < 2^bound. If it is `gated`, that is the bound of u.
    pub fn new(function: Function, width: usize, bound: u32, gated: Option<u32>) -> Self {
        let bounded = |bound| Format::bounded(bound, ACTIVATION_FRAC);
        let smooth = match function {
            Function::Gelu => Some(SmoothActivation::gelu(bound)),
            Function::Silu => Some(SmoothActivation::silu(bound)),
            Function::Relu => None,
        };
        let smooth = match gated {
            Some(_) => smooth.map(SmoothActivation::before_gate),
            None => smooth,
        };
        let format = smooth
            .as_ref()
            .map_or(bounded(bound + UNCHECKED_BITS), |smooth| smooth.format);
        let gate = gated.map(|factor| {
            // GELU and SiLU are never under −0.3, so they need no bit for a sign.
            let (narrow, least) = match smooth {
                Some(_) => (format.with_bits(format.bits - 1).with_frac(GATE_FRAC), -1.0),
                None => (format, -f64::from(bound + UNCHECKED_BITS).exp2()),
            };
            let gate = Gate {
                narrow,
                least,
                factor_bound: factor + UNCHECKED_BITS,
                output: bounded(format.whole() - 2 + factor + UNCHECKED_BITS),
            };
            (gate, bounded(factor))
        });
        Self {
            width,
            smooth,
            format,
            gate,
        }
    }

    pub fn input(&self) -> Format {
        let factor_bits = self.gate.map_or(0, |(_, factors)| factors.bits);
        self.format.with_bits(self.format.bits.max(factor_bits))
    }

    pub fn output(&self) -> Format {
        self.gate.map_or(self.format, |(gate, _)| gate.output)
    }

    /// The width and the ring of x, and of u if there is one.
    pub fn parts(&self) -> Vec<(usize, u32)> {
        // GELU and SiLU test the rest of their range themselves.
        let own = self.format.bits - UNCHECKED_BITS * u32::from(self.smooth.is_none());
        let factors = self.gate.map(|(_, factors)| factors.bits);
        let rings = [own].into_iter().chain(factors);
        rings.map(|bits| (self.width, bits)).collect()
    }

    /// The size from which an x may raise an alarm.
    pub fn limit(&self) -> f64 {
        let whole = || f64::from(self.format.whole() - 2 - UNCHECKED_BITS).exp2();
        self.smooth
            .as_ref()
            .map_or_else(whole, SmoothActivation::limit)
    }

    /// Whether the protocol stays within 64-bit rings and the widest lookup.
    pub fn fits(&self) -> bool {
        (self.smooth.iter()).all(|smooth| smooth.coarse_index_bits() <= MAX_INDEX_BITS)
            && self.gate.iter().all(|(gate, _)| gate.ring_bits() <= 64)
    }

    pub async fn run(&self, party: &Party, rows: &Shares) -> Result<Shares> {
        let Some((gate, factors)) = self.gate else {
            return self.function(party, rows).await;
        };
        let [x, u] = [0, self.width].map(|at| rows.columns(at..at + self.width, 2 * self.width));
        let x = x.narrow(self.format.bits);
        let (a, u) = try_join!(
            self.function(party, &x),
            extend(party, u.narrow(factors.bits), gate.ring_bits())
        )?;
        let a = a.rescale(party.role(), gate.narrow.frac);
        gate.run(party, &a, &u).await
    }

    pub fn cost(&self, rows: usize) -> Cost {
        let count = rows * self.width;
        let function = match &self.smooth {
            Some(smooth) => smooth.cost(count, self.function_bits()),
            None => {
                is_negative_cost(count, self.sign_bits()).then(select_cost(count, self.format.bits))
            }
        };
        match self.gate {
            Some((gate, factors)) => function
                .beside(extend_cost(count, factors.bits, gate.ring_bits()))
                .then(gate.cost(count)),
            None => function,
        }
    }

    async fn function(&self, party: &Party, x: &Shares) -> Result<Shares> {
        if let Some(smooth) = &self.smooth {
            return smooth.run(party, x, self.function_bits()).await;
        }
        let upper = x.clone().rescale(party.role(), SIGN_FRAC).values;
        let mut kept = is_negative(party, &upper, self.sign_bits()).await?;
        (kept.iter_mut()).for_each(|bit| *bit ^= u64::from(party.is_client()));
        select(party, kept, x).await
    }

    /// The ring of f(x).
    fn function_bits(&self) -> u32 {
        let format = self.gate.map_or(self.format, |(gate, _)| gate.narrow);
        format.with_frac(ACTIVATION_FRAC).bits
    }

    /// A comparison does not need the bit that is spared for extending.
    fn sign_bits(&self) -> u32 {
        self.format.whole() - 1 + SIGN_FRAC
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::{
        Shared, assert_close, run, run_with_alarms, uniform, with_checksums,
    };
    use super::super::{CHECKSUMS, Checksum};
    use super::*;

    fn outputs(plan: &Activation, inputs: &[f64], rows: usize) -> Vec<f64> {
        let x = Shared::new(inputs, plan.input());
        let y = run(plan.cost(rows), async |party| {
            plan.run(party, &x.of(party)).await
        });
        Shared(y).open()
    }

    #[test]
    fn relu_keeps_what_is_positive() {
        let inputs = [uniform(900, -255.9..255.9), uniform(100, -0.01..0.01)].concat();
        let y = outputs(&Activation::new(Function::Relu, 500, 8, None), &inputs, 2);
        let expected: Vec<f64> = inputs.iter().map(|x| x.max(0.0)).collect();
        assert_close(&y[..900], &expected[..900], 1e-4);
        assert_close(&y[900..], &expected[900..], 1.0 / 512.0);
    }

    #[test]
    fn a_gate_pairs_the_two_halves_of_each_row() {
        let (x, u) = (uniform(600, -50.0..50.0), uniform(600, -3.0..3.0));
        let rows = x.chunks(200).zip(u.chunks(200));
        let inputs: Vec<f64> = rows.flat_map(|(x, u)| [x, u].concat()).collect();
        let plan = Activation::new(Function::Silu, 200, 6, Some(2));
        let exact = x.iter().zip(&u).map(|(x, u)| x / (1.0 + (-x).exp()) * u);
        assert_close(
            &outputs(&plan, &inputs, 3),
            &exact.collect::<Vec<_>>(),
            4e-3,
        );
    }

    #[test]
    fn an_input_or_a_factor_of_any_size_is_right_or_raises_an_alarm() {
        let silu: fn(f64) -> f64 = |x| x / (1.0 + (-x).exp());
        for (function, exact) in [(Function::Silu, silu), (Function::Relu, |x| x.max(0.0))] {
            let plan = Activation::new(function, 4, 5, Some(3));
            let checksum = Checksum::new(plan.input(), plan.parts());
            let sizes = [0.8, 1.1, 2.0, 2.9, 4.0, 10.0, 1e3, 1e6]
                .map(|size| [size, -size])
                .concat();
            let pairs = sizes
                .iter()
                .flat_map(|&x| sizes.iter().map(move |&u| [32.0 * x, 8.0 * u]));
            let pairs: Vec<_> = pairs.collect();
            let row = |&[x, u]: &[f64; 2]| with_checksums(&[x, 1.0, 1.0, 1.0, u, 1.0, 1.0, 1.0]);
            let rows = Shared::new(
                &pairs.iter().flat_map(row).collect::<Vec<_>>(),
                plan.input(),
            );
            let cost = plan.cost(256).beside(checksum.cost(256));
            let (y, alarms) = run_with_alarms(cost, 256, async |party| {
                let (rows, x) = (rows.of(party), rows.of(party).columns(0..8, 8 + CHECKSUMS));
                Ok(try_join!(plan.run(party, &x), checksum.run(party, &rows))?.0)
            });
            for ((y, [x, u]), alarm) in Shared(y).open().chunks(4).zip(pairs).zip(alarms) {
                assert!(!alarm || x.abs() > 24.0 || u.abs() > 8.0);
                assert!(alarm || (y[0] - exact(x) * u).abs() < 0.03, "{x} {u}");
            }
        }
    }

    /// A gate misreads an input within 1 of the bound only once in 500 runs, so this takes many.
    #[test]
    fn an_input_near_its_bound_is_right_or_raises_an_alarm() {
        let plan = Activation::new(Function::Silu, 1, 5, Some(3));
        let x = [uniform(4000, 20.0..40.0), uniform(8000, 31.2..31.8)].concat();
        let inputs: Vec<f64> = x.iter().flat_map(|&x| [x, 1.0]).collect();
        let rows = Shared::new(&inputs, plan.input());
        let (y, alarms) = run_with_alarms(plan.cost(x.len()), x.len(), async |party| {
            plan.run(party, &rows.of(party)).await
        });
        for ((y, x), alarm) in Shared(y).open().into_iter().zip(x).zip(alarms) {
            assert!(!alarm || x >= plan.limit(), "{x}");
            assert!(alarm || (y - x).abs() < 0.01, "{x}");
        }
    }

    #[test]
    fn every_gated_function_holds_up_to_its_bounds() {
        let silu: fn(f64) -> f64 = |x| x / (1.0 + (-x).exp());
        for (function, exact) in [(Function::Silu, silu), (Function::Relu, |x| x.max(0.0))] {
            for factor in [0, 7] {
                let plan = Activation::new(function, 3000, 5, Some(factor));
                let (reach, largest) = (plan.limit() - 0.01, f64::from(factor).exp2() - 1e-4);
                let x = [uniform(2000, -reach..reach), [reach, -1.28].repeat(500)].concat();
                let u = [largest, -largest, largest].repeat(1000);
                let exact: Vec<f64> = x.iter().zip(&u).map(|(&x, u)| exact(x) * u).collect();
                let y = outputs(&plan, &[x, u].concat(), 1);
                assert_close(&y, &exact, 2e-3 * largest);
            }
        }
    }
}
