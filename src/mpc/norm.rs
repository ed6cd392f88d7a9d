//! Computes RMSNorm and LayerNorm, by dividing each row by its root mean square. The gain, and
//! LayerNorm's centring and bias, are folded into the neighbouring weights.
//!
//! - Input: shares of rows x, whose extension a `checksum` has found right, so |x| < 3·2^bound.
//! - Output: shares of x / √(mean(x²) + ε). A mean square outside its range raises an alarm. The
//!   sum's ring holds that of any such row. If that takes over 64 bits, a second sum of the rows'
//!   top bits finds the rows whose first sum would wrap.
//! - Cost: four rounds: squares, 1/√ (two), scaling. The rows are extended meanwhile. The squares
//!   of wide rows take two rounds, but after a linear layer no more flights. Results come in a
//!   ring of the caller's choice, and only one of about 60 bits takes a round more.
//! - Precision: σ ≈ 1e-4, absolute and relative.
//! - Source: our own composition of `square`, `inverse` and `scale`.

use std::ops::Range;

use futures::try_join;

use super::inverse::Inverse;
use super::overflow::{MAX_GUARD_BITS, expect_bounded, expect_bounded_cost};
use super::scale::NarrowScale;
use super::square::SumOfSquares;
use super::{ACTIVATION_FRAC, Cost, Format, Party, Scale, Shares, extend, extend_cost};
use crate::Result;

/// Fractional bits of x relative to the least root mean square in range, which has headroom.
const ROW_PRECISION: i32 = 12;
/// The same for the squares, whose errors average out over a row of 2^[`WIDE`] elements.
const SQUARE_PRECISION: i32 = 6;
/// Narrower rows get a bit more for every two octaves.
const WIDE: u32 = 9;
/// The bits of the least sum of squares that are free of noise.
const SUM_PRECISION: i32 = 16;

/// An RMSNorm or LayerNorm for rows of a known range.
pub struct Norm {
    epsilon: f64,
    rows: Format,
    squared: Format,
    squares: SumOfSquares,
    coarse: Option<CoarseSquares>,
    inverse: Inverse,
    scale: NarrowScale,
    output: Format,
    ring: u32,
}

/// The sum of squares of a row's top bits.
struct CoarseSquares {
    /// The bits that a row in the format of the squares loses.
    dropped: u32,
    squares: SumOfSquares,
    /// The sum may reach a part of 2^this of its units.
    limit_bits: u32,
}

impl Norm {
    /// `input` is the format of the rows, and `octaves` the range of mean(x²) + ε. Rows whose
    /// length lies in a few elements need `finer` more fractional bits for the others.
    pub fn new(
        width: usize,
        epsilon: f64,
        input: Format,
        bound: u32,
        octaves: Range<i32>,
        finer: u32,
    ) -> Self {
        let format = |precision: i32| {
            let frac = (precision - octaves.start.div_euclid(2)).clamp(2, input.frac as i32) as u32;
            Format::bounded(bound.min(input.whole() - 2), frac)
        };
        let rows = format(ROW_PRECISION + finer as i32);
        let squared =
            format(SQUARE_PRECISION + WIDE.saturating_sub(width.ilog2()).div_ceil(2) as i32);
        // A normalised row has length √width, which bounds its elements.
        let output = Format::bounded(width.ilog2() / 2 + 1, ACTIVATION_FRAC + finer);
        let sum_octaves = octaves.start + width.ilog2() as i32
            ..octaves.end + width.next_power_of_two().ilog2() as i32;
        let slack = (sum_octaves.start + 2 * squared.frac as i32 - SUM_PRECISION).max(0) as u32;
        let inverse = Inverse::new(2, (width as f64).sqrt(), sum_octaves, 0);
        let limit_bits = (inverse.input_whole() + 2 * squared.frac as i32).max(3) as u32;
        // An element is under three quarters of its ring's size.
        let holding = |narrow: u32, limit_bits: u32| {
            (2 * narrow + (width * 5).div_ceil(8).next_power_of_two().ilog2()).max(limit_bits + 4)
        };
        let mut sum_bits = holding(squared.bits, limit_bits);
        let coarse = (sum_bits > 64).then(|| {
            // Rounding to half the greatest root mean square moves a row's length by half the limit.
            let dropped = (octaves.end.div_euclid(2) - 1 + squared.frac as i32)
                .clamp(0, squared.bits as i32 - 3) as u32;
            let (narrow, limit) = (
                squared.bits - dropped,
                (limit_bits + 2).saturating_sub(2 * dropped).max(3),
            );
            sum_bits = (limit_bits + 3).max(squared.bits + 1);
            CoarseSquares {
                dropped,
                squares: SumOfSquares::new(width, narrow, holding(narrow + 1, limit), 0),
                limit_bits: limit,
            }
        });
        let scale = NarrowScale {
            scale: Scale {
                width,
                product_frac: rows.frac + inverse.output().frac,
                output,
            },
            row_bits: rows.bits,
            factor_bits: inverse.narrowest_bits(),
        };
        Self {
            epsilon,
            rows,
            squared,
            squares: SumOfSquares::new(width, squared.bits, sum_bits, slack),
            coarse,
            inverse,
            scale,
            output,
            ring: output.bits,
        }
    }

    /// The same, with results in a ring of at least `bits` bits.
    pub fn with_ring(mut self, bits: u32) -> Self {
        self.ring = bits.max(self.output.bits);
        self.scale.scale.output.bits = self.ring;
        if !self.scale.fits() {
            self.scale.scale.output = self.output;
        }
        self
    }

    pub fn output(&self) -> Format {
        self.output
    }

    /// Whether the protocol stays within 64-bit rings.
    pub fn fits(&self) -> bool {
        let fits = |squares: &SumOfSquares, limit_bits: u32| {
            squares.fits() && squares.bits() <= limit_bits + MAX_GUARD_BITS
        };
        fits(&self.squares, self.limit_bits())
            && (self.coarse.iter()).all(|coarse| fits(&coarse.squares, coarse.limit_bits))
            && self.inverse.fits()
            && self.scale.fits()
    }

    /// Whether it needs the key of [`share_key`](super::share_key).
    pub fn needs_key(&self) -> bool {
        self.squares.is_encrypted()
            || self
                .coarse
                .iter()
                .any(|coarse| coarse.squares.is_encrypted())
    }

    /// The greatest mean square that is sure to raise no alarm.
    pub fn variance_limit(&self) -> f64 {
        0.99 * f64::from(self.inverse.input_whole() - 1).exp2() / self.scale.scale.width as f64
    }

    /// The inverse reads a sum mod 2^this of its units.
    fn limit_bits(&self) -> u32 {
        (self.inverse.input_whole() + 2 * self.squared.frac as i32).max(3) as u32
    }

    pub async fn run(&self, party: &Party, x: &Shares) -> Result<Shares> {
        let width = self.scale.scale.width;
        let convert = |format: Format| {
            x.clone()
                .rescale_keeping_signs(party.role(), format.frac)
                .narrow(format.bits)
        };
        let squared = convert(self.squared);
        let factors = async {
            let mut sums = self.squares.run(party, &squared).await?;
            if party.is_client() {
                sums.offset(self.epsilon * width as f64);
            }
            let limited = expect_below(party, sums.clone(), self.limit_bits());
            Ok(try_join!(self.inverse.run(party, &sums), limited)?.0)
        };
        let coarse = async {
            let Some(coarse) = &self.coarse else {
                return Ok(());
            };
            let whole = Format {
                frac: coarse.dropped,
                ..squared.format
            };
            let rows =
                Shares::new(squared.values.clone(), whole).rescale_keeping_signs(party.role(), 0);
            expect_below(
                party,
                coarse.squares.run(party, &rows).await?,
                coarse.limit_bits,
            )
            .await
        };
        let rows = convert(self.rows);
        let (factors, rows, ()) = try_join!(factors, self.scale.widen(party, &rows), coarse)?;
        let scaled = self.scale.run_wide(party, &rows, &factors).await?;
        extend(party, scaled, self.ring).await
    }

    pub fn cost(&self, rows: usize) -> Cost {
        let Scale { width, output, .. } = self.scale.scale;
        let limit = |squares: &SumOfSquares, bits| expect_bounded_cost(rows, bits, squares.bits());
        let coarse = self.coarse.iter().map(|coarse| {
            (coarse.squares.cost(rows)).then(limit(&coarse.squares, coarse.limit_bits))
        });
        (self.squares.cost(rows))
            .then((self.inverse.cost(rows)).beside(limit(&self.squares, self.limit_bits())))
            .beside(Cost::joined(coarse))
            .beside(self.scale.widen_cost(rows))
            .then(self.scale.wide_cost(rows))
            .then(extend_cost(rows * width, output.bits, self.ring))
    }
}

/// Expects sums of squares to be under 2^bits units, less a 256th. They pass up to nearly half that.
async fn expect_below(party: &Party, mut sums: Shares, bits: u32) -> Result<()> {
    let middle = ((1u64 << (bits - 2)) - (1u64 << (bits - 2) >> 6)) * u64::from(party.is_client());
    (sums.values.iter_mut()).for_each(|sum| *sum = sum.wrapping_sub(middle));
    expect_bounded(party, &sums, bits, None).await
}

#[cfg(test)]
mod tests {
    use super::super::testing::{Shared, assert_close, run, run_with_alarms, uniform};
    use super::*;
    use crate::mpc::Checksum;

    #[test]
    fn small_large_and_spiked_rows_are_normalised() {
        let input = Format::bounded(14, 16);
        let plan = Norm::new(768, 1e-5, input, 14, -8..18, 0);
        let mut rows: Vec<f64> = [0.25, 1.0, 30.0, 800.0, 2.0]
            .iter()
            .flat_map(|&size| uniform(768, -size..size))
            .collect();
        rows[4 * 768] = -12_000.0;
        let x = Shared::new(&rows, input);
        let y = Shared(run(plan.cost(5), async |party| {
            plan.run(party, &x.of(party)).await
        }))
        .open();
        for (y, row) in y.chunks(768).zip(rows.chunks(768)) {
            let size = (row.iter().map(|x| x * x).sum::<f64>() / 768.0 + 1e-5).sqrt();
            let expected: Vec<f64> = row.iter().map(|x| x / size).collect();
            assert_close(&y[1..], &expected[1..], 1e-3);
            assert_close(&y[..1], &expected[..1], 1e-2);
        }
    }

    #[test]
    fn a_variance_outside_its_range_is_right_or_raises_an_alarm() {
        for (width, bound, octaves) in [(48, 14, -4..8), (2048, 14, -4..8), (2048, 16, -12..14)] {
            let input = Format::bounded(bound, (13 - octaves.start / 2) as u32);
            let plan = Norm::new(width, 0.0, input, bound, octaves.clone(), 0);
            assert!(plan.fits() && plan.coarse.is_some() == (bound == 16));
            // A row of one power of two has a sum that wraps to exactly zero, or to that of its rest.
            let sizes =
                (-60..=4 * bound as i32 - 1).map(|quarter| (f64::from(quarter) / 4.0).exp2());
            let row = |size: f64| {
                (0..width).map(move |at| if at % 3 == 2 { size.min(1.0) } else { size })
            };
            let x = Shared::new(&sizes.flat_map(row).collect::<Vec<_>>(), input);
            let rows = x.0[0].len() / width;
            let (y, alarms) = run_with_alarms(plan.cost(rows), rows, async |party| {
                plan.run(party, &x.of(party)).await
            });
            let (x, y) = (x.open(), Shared(y).open());
            for ((x, y), alarm) in x.chunks(width).zip(y.chunks(width)).zip(alarms) {
                let variance = x.iter().map(|x| x * x).sum::<f64>() / width as f64;
                let least = 1.02 * f64::from(octaves.start).exp2();
                assert!(
                    !alarm || !(least..plan.variance_limit()).contains(&variance),
                    "{variance}"
                );
                assert!(
                    alarm || (y[0] - x[0] / variance.sqrt()).abs() < 5e-3,
                    "{variance}"
                );
            }
        }
    }

    #[test]
    fn results_come_in_a_wide_ring_within_four_rounds() {
        // The squares of wider rows are encrypted, and the next test counts their flights.
        let input = Format::bounded(17, 14);
        let rows = [uniform(64, -2.0..2.0), uniform(64, -4000.0..4000.0)].concat();
        let x = Shared::new(&rows, input);
        let normalised = |row: &[f64]| {
            let size = (row.iter().map(|x| x * x).sum::<f64>() / 64.0).sqrt();
            row.iter().map(|x| x / size).collect::<Vec<_>>()
        };
        let expected: Vec<f64> = rows.chunks(64).flat_map(normalised).collect();
        for (ring, flights) in [(0, 4), (38, 4), (52, 4), (64, 5)] {
            let plan = Norm::new(64, 0.0, input, 17, -2..25, 0).with_ring(ring);
            assert!(plan.fits());
            assert_eq!(plan.cost(2).clock().flights(), flights);
            let y = run(plan.cost(2), async |party| {
                plan.run(party, &x.of(party)).await
            });
            assert_eq!(y[0].format, plan.output().with_bits(ring.max(20)));
            assert_close(&Shared(y).open(), &expected, 1e-3);
        }
    }

    #[test]
    fn a_norm_between_linear_layers_takes_four_flights_at_any_width() {
        let linear = || Cost::one_way(crate::net::Role::Client, 1);
        for width in [64, 768, 2048, 4096] {
            let plan = Norm::new(width, 0.0, Format::bounded(17, 13), 17, 0..23, 0).with_ring(46);
            let checksum = Checksum::of_residual(Format::bounded(17, 13), width, None, true);
            let both = linear()
                .then(plan.cost(3).beside(checksum.cost(3)))
                .then(linear());
            assert_eq!(both.clock().flights(), 1 + 4);
        }
    }

    #[test]
    fn narrow_rows_get_their_length_as_precisely_as_wide_ones() {
        for width in [16, 64, 768, 2048] {
            let input = Format::bounded(4, 16);
            let plan = Norm::new(width, 0.0, input, 4, -4..4, 0);
            let x = Shared::new(&uniform(100 * width, -2.0..2.0), input);
            let y = Shared(run(plan.cost(100), async |party| {
                plan.run(party, &x.of(party)).await
            }))
            .open();
            let miss =
                |row: &[f64]| (row.iter().map(|y| y * y).sum::<f64>() / width as f64).sqrt() - 1.0;
            let spread = (y.chunks(width).map(|row| miss(row).powi(2)).sum::<f64>() / 100.0).sqrt();
            assert!(spread < 1.5e-4, "{width}: {spread}");
        }
    }
}
