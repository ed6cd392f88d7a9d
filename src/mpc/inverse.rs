//! Computes 1/v for softmax and 1/√v for RMSNorm, over many octaves (powers of two) of v.
//!
//! - Input: shares of v, with 2^lowest ≤ v < 2^highest. Output: shares of gain·v^(−1/root). A v that
//!   is too small for that raises an alarm.
//! - Method: look v up in windows of 10 or 11 bits, five or six octaves apart, all at once. A power
//!   has the same shape in every window, so they share one table of linear pieces. No carry reaches
//!   the index, so a piece spans two cells. Its sign is shared under XOR, and joins the remainder's
//!   bits, written as ±1, in one round of bit products.
//!
//!   The right window is the first that did not see a small number. Those tests are shared under
//!   XOR too, so a window is right if the parties hold equal strings of bits. A piece is therefore
//!   evaluated once for every string, and each party puts in zeros for all but its own.
//! - Cost: two rounds; for w windows, w lookups and 22·(3·2^(w−1) − 2) OTs. w is usually 3 or 4.
//! - Precision: relative σ ≤ 2e-4 at a window's lower end and at the range's top, and 6e-5 on
//!   average.
//! - Source: our own composition of `lookup` and `product`.

use std::ops::Range;

use futures::try_join;

use super::gilboa::round_shift;
use super::lookup::{IndexSet, one_hot, one_hot_cost, signed_shares, subset_sums};
use super::overflow::expect_zero;
use super::product::{both_ways, both_ways_cost};
use super::shares::{shift_share, sum};
use super::{Cost, Format, Party, Shares};
use crate::Result;
use crate::device::Subsets;
use crate::net::Role;
use crate::net::pack::mask;

/// The bits of a window's index that the next window sees too.
const OVERLAP: u32 = 5;
/// Indices below this fit the next window, lost carry included.
const SMALL: i64 = (1 << OVERLAP) - 2;
/// The bits of a window below its index.
const LOW_BITS: u32 = 9;
/// Extra fractional bits of the intercepts. With these, a slope is the change over one cell.
const GUARD_BITS: u32 = LOW_BITS + 1;
/// A piece has a term for its intercept, and one for each bit of the peer's remainder.
const TERMS: usize = 1 + LOW_BITS as usize;
/// The bits of the result at the top of the range, which is headroom.
const SIGNIFICANT_BITS: u32 = 13;
/// Each window doubles the cost. These cover more than 50 octaves.
const MAX_WINDOWS: u32 = 9;

/// The public shape of an inversion.
#[derive(Clone, Copy)]
pub struct Inverse {
    root: u32,
    gain: f64,
    lowest: i32,
    /// A cell of the top window is 2^top_cell.
    top_cell: i32,
    windows: u32,
    output_whole: u32,
}

impl Inverse {
    /// `root` is 1 or 2, `octaves` the input's range, `output_whole` the result's least whole bits.
    pub fn new(root: u32, gain: f64, octaves: Range<i32>, output_whole: u32) -> Self {
        let top_cell = octaves.end - (step(root) + OVERLAP) as i32;
        let top_cell = top_cell + top_cell.rem_euclid(root as i32);
        let below_top = (top_cell + OVERLAP as i32 - octaves.start).max(1) as u32;
        Self {
            root,
            gain,
            lowest: octaves.start,
            top_cell,
            windows: below_top.div_ceil(step(root)) + 1,
            output_whole,
        }
    }

    /// The bits that the input's ring must have above the point.
    pub fn input_whole(self) -> i32 {
        self.top_cell + self.index_bits() as i32
    }

    pub fn output(self) -> Format {
        let frac = self.frac();
        Format {
            bits: self.narrowest_bits().max(self.output_whole + frac),
            frac,
        }
    }

    /// The narrowest ring in whose lower half every result lies, with its error.
    pub fn narrowest_bits(self) -> u32 {
        (self.log_result(self.lowest) + f64::from(self.frac()) + 0.1).ceil() as u32 + 1
    }

    /// Whether the protocol stays within 64-bit rings and a bearable cost.
    pub fn fits(self) -> bool {
        self.output().bits + GUARD_BITS <= 64 && self.windows <= MAX_WINDOWS
    }

    pub async fn run(self, party: &Party, v: &Shares) -> Result<Shares> {
        assert!(v.format.bits as i32 - v.format.frac as i32 >= self.input_whole());
        let (role, format, count) = (party.role(), self.output(), self.windows as usize);
        let window = |share: u64, window: u32| {
            let shift = i64::from(v.format.frac) + i64::from(self.top_cell)
                - i64::from(step(self.root) * window + LOW_BITS);
            shift_share(share, role, shift)
        };
        let windows: Vec<u64> = (v.values.iter())
            .flat_map(|&share| (0..self.windows).map(move |at| window(share, at)))
            .collect();
        let indices = windows.iter().map(|window| window >> LOW_BITS);
        let encoded = one_hot(party, indices, self.index_bits()).await?;
        let small = encoded.among(&IndexSet::new(self.index_bits(), -1..SMALL));

        let too_small = encoded.among(&IndexSet::new(self.index_bits(), -1..self.least_index()));
        let (mut strings, mut alarms) = (Vec::new(), Vec::new());

        let pieces = encoded.look_up(party, &self.table())?;
        let mut pieces = pieces.as_chunks().0.iter().zip(&windows);
        let [mut bits, mut values] =
            [(); 2].map(|()| Vec::with_capacity(v.len() * self.products()));
        for (small, too_small) in small.chunks(count).zip(too_small.chunks(count)) {
            let pattern = small
                .iter()
                .rev()
                .fold(0, |pattern, bit| pattern << 1 | bit);
            for (window, (&piece, &share)) in (0..self.windows).zip(pieces.by_ref()) {
                let raised = step(self.root) * window / self.root;
                let terms = piece_terms(role, piece, share, raised);
                let total = sum(terms.iter().map(|(_, value)| value));
                // The shares differ in the tests of the windows above, and agree in this one's.
                let tests = self.tests(window);
                let own = (pattern ^ (mask(window) * role as u64)) & mask(tests);
                for string in 0..1 << tests {
                    let is_own = u64::from(string == own);
                    let keep = is_own.wrapping_neg();
                    // A value times the peer's sign is value − 2·bit·value.
                    bits.push(is_own);
                    values.push(total & keep);
                    bits.extend(terms.map(|(sign, _)| sign & is_own));
                    values.extend(terms.map(|(_, value)| (value << 1).wrapping_neg() & keep));
                    if window + 1 == self.windows {
                        strings.push(is_own);
                        alarms.push(too_small[count - 1] & is_own);
                    }
                }
            }
        }
        let (products, alarms) = try_join!(
            both_ways(party, bits, values, format.bits),
            both_ways(party, strings, alarms, 1)
        )?;
        expect_zero(party, &alarms, 1, None);
        Ok(Shares::new(
            products.chunks(self.products()).map(sum).collect(),
            format,
        ))
    }

    pub fn cost(self, count: usize) -> Cost {
        let products = both_ways_cost(count * self.products(), self.output().bits);
        one_hot_cost(count * self.windows as usize, self.index_bits())
            .then(products.beside(both_ways_cost(count << (self.windows - 1), 1)))
    }

    /// The least index of the last window whose result is precise, and fits the narrowest ring.
    fn least_index(self) -> i64 {
        let room = f64::from(self.narrowest_bits() - 1) - f64::from(self.frac());
        // In 32nds of the range's lower end. A lost carry takes one off.
        let part = if room - self.log_result(self.lowest) >= 0.5 {
            24
        } else {
            31
        };
        let cell = self.top_cell - (step(self.root) * (self.windows - 1)) as i32;
        part << (self.lowest - OVERLAP as i32 - cell)
    }

    fn index_bits(self) -> u32 {
        step(self.root) + OVERLAP
    }

    /// The tests that decide whether a window is right. The last window needs none of its own.
    fn tests(self, window: u32) -> u32 {
        (window + 1).min(self.windows - 1)
    }

    /// The bit products each way for one input.
    fn products(self) -> usize {
        (0..self.windows)
            .map(|window| (1 + TERMS) << self.tests(window))
            .sum()
    }

    /// log₂ of the result for 2^octave.
    fn log_result(self, octave: i32) -> f64 {
        self.gain.log2() - f64::from(octave) / f64::from(self.root)
    }

    fn frac(self) -> u32 {
        (f64::from(SIGNIFICANT_BITS) - self.log_result(self.input_whole()))
            .round()
            .max(0.0) as u32
    }

    /// The top window's intercepts and slopes. Both parties get the same bits, because IEEE 754
    /// defines division and square roots exactly.
    fn table(self) -> Vec<Subsets> {
        let scale = self.gain * f64::from(self.frac()).exp2();
        let cell = f64::from(self.top_cell).exp2();
        // Only inputs below the range get under one cell; keep their results finite.
        let value = |cells: f64| match cells.max(1.0) * cell {
            v if self.root == 1 => scale / v,
            v => scale / v.sqrt(),
        };
        // Two-point Gauss quadrature for the remainder's triangular distribution.
        let centre = 1.0 - 1.0 / f64::from(1 << LOW_BITS);
        let reach = (1.0f64 / 6.0).sqrt();
        subset_sums(self.index_bits(), |index| {
            // The last index is −1.
            let start = ((index + 1) & mask(self.index_bits())) as f64 - 1.0;
            let [below, above] = [-reach, reach].map(|side| value(start + centre + side));
            let intercept = (below + above) / 2.0 * f64::from(1 << GUARD_BITS);
            let slope = (below - above) / (2.0 * reach);
            [
                (intercept + 0.5) as u64,
                ((slope + 0.5) as u64).wrapping_neg(),
            ]
        })
    }
}

/// The octaves from one window to the next. The result grows by a power of two with each.
fn step(root: u32) -> u32 {
    4 + root
}

/// A window's piece, times 2^raised, is the sum of each party's values times the other's signs.
/// Returns this party's signs and values.
fn piece_terms(
    role: Role,
    [intercept, slope, ones]: [u64; 3],
    window: u64,
    raised: u32,
) -> [(u64, u64); TERMS] {
    let (sign, [intercept, slope]) =
        signed_shares(role, [intercept << raised, slope << raised], ones);
    // The remainder is odd and centred, so each of its bits stands for ±1.
    let remainder = (2 * (window & mask(LOW_BITS)) + 1).wrapping_sub(1 << LOW_BITS);
    std::array::from_fn(|term| {
        let (flip, value) = match term.checked_sub(1) {
            None => (0, intercept.wrapping_add(slope.wrapping_mul(remainder))),
            Some(bit) => (!window >> bit & 1, slope << bit),
        };
        (sign ^ flip, round_shift(value, GUARD_BITS, role))
    })
}

#[cfg(test)]
mod tests {
    use super::super::testing::{
        Shared, assert_close, assert_received_uniform, run, run_with_alarms, uniform,
    };
    use super::*;

    #[test]
    fn both_powers_hold_over_their_whole_range() {
        for (root, gain, octaves) in [(1, 1.0, 0..15), (2, 27.7, 3..28), (2, 4.0, -9..-2)] {
            let plan = Inverse::new(root, gain, octaves.clone(), 14);
            let exponents = uniform(
                3000,
                f64::from(octaves.start)..f64::from(octaves.end) - 0.01,
            );
            let format = Format {
                bits: (plan.input_whole() + 28) as u32,
                frac: 28,
            };
            let inputs: Vec<f64> = exponents.iter().map(|exponent| exponent.exp2()).collect();
            let v = Shared::new(&inputs, format);
            let y = Shared(run(plan.cost(3000), async |party| {
                plan.run(party, &v.of(party)).await
            }))
            .open();
            let ratios: Vec<f64> = y
                .iter()
                .zip(&inputs)
                .map(|(y, v)| y * v.powf(1.0 / f64::from(root)) / gain)
                .collect();
            assert_close(&ratios, &[1.0; 3000], 1e-3);
            let variance = ratios
                .iter()
                .map(|ratio| (ratio - 1.0).powi(2))
                .sum::<f64>()
                / 3000.0;
            assert!(variance.sqrt() < 1e-4, "{}", variance.sqrt());
        }
    }

    #[test]
    fn the_largest_result_lies_in_the_lower_half_of_the_narrowest_ring() {
        for (root, gain, octaves) in [(1, 1.0, 0..13), (2, 32.0, 10..34), (2, 27.7, -3..45)] {
            let plan = Inverse::new(root, gain, octaves.clone(), 0);
            assert!(plan.fits());
            let format = Format {
                bits: (plan.input_whole() + 18) as u32,
                frac: 18,
            };
            let least = f64::from(octaves.start).exp2();
            let v = Shared::new(&[least; 40], format);
            let y = run(plan.cost(40), async |party| {
                Ok(plan
                    .run(party, &v.of(party))
                    .await?
                    .narrow(plan.narrowest_bits()))
            });
            let expected = gain * least.powf(-1.0 / f64::from(root));
            assert_close(&Shared(y).open(), &[expected; 40], 1e-3 * expected);
        }
    }

    #[test]
    fn an_input_below_the_range_is_right_or_raises_an_alarm() {
        for (root, gain, octaves) in [(1, 1.0, 0..13), (2, 32.0, 10..34), (2, 27.7, -3..20)] {
            let plan = Inverse::new(root, gain, octaves.clone(), 0);
            let format = Format {
                bits: (plan.input_whole() + 24) as u32,
                frac: 24,
            };
            let below = [uniform(300, -1.0..0.0), uniform(100, -20.0..-1.0)].concat();
            let inputs: Vec<f64> = below
                .iter()
                .map(|below| (f64::from(octaves.start) + below).exp2())
                .collect();
            let v = Shared::new(&inputs, format);
            let (y, alarms) = run_with_alarms(plan.cost(400), 400, async |party| {
                Ok(plan
                    .run(party, &v.of(party))
                    .await?
                    .narrow(plan.narrowest_bits()))
            });
            assert!(alarms[..300].contains(&false) && !alarms[300..].contains(&false));
            for ((y, v), alarm) in Shared(y).open().iter().zip(inputs).zip(alarms) {
                assert!(alarm || (y * v.powf(1.0 / f64::from(root)) / gain - 1.0).abs() < 2e-3);
            }
        }
    }

    #[test]
    fn messages_look_uniform_for_fixed_inputs() {
        let plan = Inverse::new(1, 1.0, 0..13, 0);
        let zeros = Shares::new(vec![0; 400], Format { bits: 27, frac: 14 });
        assert_received_uniform(plan.cost(400), async |party| plan.run(party, &zeros).await);
    }
}
