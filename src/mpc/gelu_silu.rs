//! Computes GELU in its tanh form, and SiLU. Both tend to 0 on the left and to x on the right.
//!
//! - Input: shares of x with |x| < 2^bound − 4. Output: shares of the function at x, in a ring that
//!   is no wider. An x in the outer half of its ring raises an alarm.
//! - Method: the function is x or 0, by the sign of x, plus a small rest that a table of quadratic
//!   pieces gives in a narrow ring. One lookup in cells of 4 tells whether x is below, within or
//!   above the table. The coarse index is off by one exactly when a carry is lost, and both come
//!   from the same shares, so the table never wraps. Within the table the sign is that of the
//!   piece, and outside it the rest is 0.
//! - Cost: three rounds; two one-hot vectors an element, and 28 OTs for GELU or 34 for SiLU.
//! - Precision: σ ≤ 3e-4 near zero, and less elsewhere.
//! - Source: our own composition of `quadratic`, `lookup`, `product` and `extend`.

use futures::try_join;

use super::extend::{select_extended, select_extended_cost};
use super::lookup::{IndexSet, one_hot, one_hot_cost};
use super::overflow::expect_zero;
use super::product::{select, select_cost};
use super::quadratic::{INDEX_BITS, OUTPUT, PiecewiseQuadratic, WINDOW_FRAC};
use super::shares::zip_with;
use super::{ACTIVATION_FRAC, Cost, Format, Party, Shares};
use crate::Result;

/// The rest lies between −0.28 and 0.15. The table adds this, so that its values can be extended.
const CENTRING: f64 = 1.0 / 16.0;
const _: () = assert!(OUTPUT.frac == ACTIVATION_FRAC);
/// Coarse cells of 2^2.
const COARSE_BITS: u32 = 2;

/// GELU or SiLU for inputs of a known range.
pub struct SmoothActivation {
    pub format: Format,
    /// The table reaches from −2^this to 2^this.
    range_bits: u32,
    /// The coarse cells under 2^bound from which an input raises an alarm.
    spare_cells: i64,
    rest: PiecewiseQuadratic,
}

impl SmoothActivation {
    /// Past ±4, GELU is within 7e-5 of 0 or of x.
    pub fn gelu(bound: u32) -> Self {
        let slope = (2.0 / std::f64::consts::PI).sqrt();
        Self::new(bound, 3, |x| {
            0.5 * x * (1.0 + (slope * (x + 0.044715 * x.powi(3))).tanh())
        })
    }

    /// SiLU is as near past ±12.
    pub fn silu(bound: u32) -> Self {
        Self::new(bound, 4, |x| x / (1.0 + (-x).exp()))
    }

    fn new(bound: u32, range_bits: u32, function: impl Fn(f64) -> f64) -> Self {
        let format = Format::bounded(bound.max(range_bits + 1), ACTIVATION_FRAC);
        let rest = PiecewiseQuadratic::fit(INDEX_BITS - 1 - range_bits, |cell, x| {
            function(x) - if cell < 0 { 0.0 } else { x } + CENTRING
        });
        Self {
            format,
            range_bits,
            spare_cells: 1,
            rest,
        }
    }

    /// The same for a gate, which needs every result that raises no alarm to be under 2^bound − 1.
    pub fn before_gate(mut self) -> Self {
        self.spare_cells = 2;
        self
    }

    /// The function of `x` in a ring of `bits` bits.
    pub async fn run(&self, party: &Party, x: &Shares, bits: u32) -> Result<Shares> {
        let windows = x.clone().rescale(party.role(), WINDOW_FRAC).values;
        let coarse = windows
            .iter()
            .map(|window| window >> (WINDOW_FRAC + COARSE_BITS));
        let index_bits = self.coarse_index_bits();
        let (fine, coarse) = try_join!(
            self.rest.one_hot(party, &windows),
            one_hot(party, coarse, index_bits)
        )?;
        // A coarse index spans two cells, so the table's last cell starts none of its own.
        let cells = 1 << (self.range_bits - COARSE_BITS);
        let in_table = coarse.among(&IndexSet::new(index_bits, -cells..cells - 1));
        let bound = 1 << (index_bits - 2);
        let above = IndexSet::new(index_bits, cells - 1..bound - 1);
        let outside = coarse.among(&IndexSet::new(
            index_bits,
            bound - self.spare_cells..3 * bound,
        ));
        expect_zero(party, &outside, 1, None);
        let upper_half = fine.among(&IndexSet::new(INDEX_BITS, 0..1 << (INDEX_BITS - 1)));
        let upper_half = Shares::new(upper_half, Format { bits: 1, frac: 0 });
        let (rest, upper_half) = try_join!(
            self.rest.interpolate(party, &fine, &windows),
            select(party, in_table.clone(), &upper_half)
        )?;
        let positive = zip_with(&upper_half.values, &coarse.among(&above), |a, b| {
            (a ^ b) & 1
        });
        let x = x.clone().narrow(bits);
        let (rest, linear) = try_join!(
            select_extended(party, in_table, &rest, -CENTRING, bits),
            select(party, positive, &x)
        )?;
        Ok(rest.plus(&linear))
    }

    pub fn cost(&self, count: usize, bits: u32) -> Cost {
        let coarse = one_hot_cost(count, self.coarse_index_bits());
        let rest = select_extended_cost(count, OUTPUT.bits, bits);
        (self.rest.one_hot_cost(count).beside(coarse))
            .then(
                self.rest
                    .interpolate_cost(count)
                    .beside(select_cost(count, 1)),
            )
            .then(rest.beside(select_cost(count, bits)))
    }

    /// The input's whole bits, less those within a coarse cell.
    pub fn coarse_index_bits(&self) -> u32 {
        self.format.whole() - COARSE_BITS
    }

    /// The size from which inputs may raise an alarm.
    pub fn limit(&self) -> f64 {
        f64::from(self.format.whole() - 2).exp2() - (self.spare_cells << COARSE_BITS) as f64
    }
}

#[cfg(test)]
mod tests {
    use candle_core::Tensor;

    use super::super::testing::{Shared, assert_close, overflowing_rows, run, uniform};
    use super::*;

    #[test]
    fn both_match_candle_everywhere_and_at_the_edges_of_their_tables() {
        let edges = (-4..=4).map(|cell| f64::from(4 * cell));
        let inputs: Vec<f64> = edges
            .flat_map(|edge| uniform(300, edge - 0.07..edge + 0.07))
            .chain(uniform(3000, -17.0..17.0))
            .chain(uniform(1000, -124.0..124.0))
            .collect();
        let exact: [fn(&Tensor) -> _; 2] = [Tensor::gelu, Tensor::silu];
        for (plan, exact) in [SmoothActivation::gelu(7), SmoothActivation::silu(7)]
            .iter()
            .zip(exact)
        {
            assert_eq!(plan.limit(), 124.0);
            let x = Shared::new(&inputs, plan.format);
            let y = Shared(run(
                plan.cost(inputs.len(), plan.format.bits),
                async |party| plan.run(party, &x.of(party), plan.format.bits).await,
            ))
            .open();
            let expected = Tensor::new(x.open(), &candle_core::Device::Cpu).unwrap();
            let expected: Vec<f64> = exact(&expected).unwrap().to_vec1().unwrap();
            assert_close(&y, &expected, 1.8e-3);
            let bias = y.iter().zip(&expected).map(|(a, b)| a - b).sum::<f64>() / y.len() as f64;
            assert!(bias.abs() < 3e-5, "{bias}");
        }
    }

    #[test]
    fn every_input_in_the_outer_half_of_the_ring_raises_an_alarm() {
        let plan = SmoothActivation::silu(6);
        let x = Shared::new(
            &[uniform(500, 64.0..192.0), vec![64.0, -64.001]].concat(),
            plan.format,
        );
        let alarms = overflowing_rows(plan.cost(502, plan.format.bits), 502, async |party| {
            plan.run(party, &x.of(party), plan.format.bits)
                .await
                .map(drop)
        });
        assert_eq!(alarms, [true; 502]);
    }

    #[test]
    fn the_error_is_as_documented() {
        let exact: [fn(&Tensor) -> _; 2] = [Tensor::gelu, Tensor::silu];
        let plans = [SmoothActivation::gelu(5), SmoothActivation::silu(5)];
        for (plan, exact) in plans.iter().zip(exact) {
            for (reach, sigma) in [(0.25, 3e-4), (2.0, 1.8e-4), (8.0, 1.3e-4)] {
                let x = Shared::new(&uniform(4000, -reach..reach), plan.format);
                let y = Shared(run(plan.cost(4000, plan.format.bits), async |party| {
                    plan.run(party, &x.of(party), plan.format.bits).await
                }));
                let expected = Tensor::new(x.open(), &candle_core::Device::Cpu).unwrap();
                let expected: Vec<f64> = exact(&expected).unwrap().to_vec1().unwrap();
                let squares = y
                    .open()
                    .into_iter()
                    .zip(expected)
                    .map(|(a, b)| (a - b).powi(2));
                let error = (squares.sum::<f64>() / 4000.0).sqrt();
                assert!(error < sigma, "{error} within {reach}");
            }
        }
    }
}
