//! Finds out whether a matrix's outputs have wrapped round their rings, however far.
//!
//! A value that wraps looks like any other. So the matrix has [`CHECKSUMS`] more outputs, each the
//! sum of the real ones under public random coefficients that are fractions. A wrap changes an
//! output by a multiple of its ring's size, which changes such a sum by a random part of that size.
//!
//! - Input: shares of rows x, each followed by its checksums. Each part of a row has a ring from
//!   which the protocols after it will extend it.
//! - Output: numbers in the rows' digests, which are zero if all those extensions give the true x.
//!   They always are within a part's bound, and never from three times that on. For the residual
//!   stream it also gives x and its checksums in the next sublayer's format.
//! - Method: extend x by 30 bits, sum it under the coefficients, and expect each checksum to be
//!   within a small bound of its sum.
//! - Cost: two rounds beside the protocol that reads x, and an OT of 30 bits for each element.
//! - Precision: if no output wraps over 2^27 times, which the server proves from the weights, each
//!   checksum misses a wrap with probability under 0.172, and all eight with under 2^−20.
//! - Source: checksums on a matrix product are from Huang and Abraham (1984). Their use against
//!   wrapping is our own.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use super::extend::bias;
use super::overflow::{expect_bounded, expect_bounded_cost};
use super::product::{bit_product, bit_product_cost};
use super::shares::subtract_from;
use super::{Cost, Format, Party, Shares, join_all};
use crate::Result;
use crate::crypto::Prg;
use crate::net::Role;
use crate::net::pack::sign_extend;
use crate::simd::dot;

/// The outputs that a matrix gains.
pub const CHECKSUMS: usize = 8;
/// The fractional bits of a coefficient.
pub const COEFFICIENT_FRAC: u32 = 30;
/// With more wraps than 2^this, the coefficients would be too coarse.
pub const MAX_WRAP_BITS: u32 = COEFFICIENT_FRAC - 3;
/// A value that passes may be this many octaves beyond its bound.
pub const UNCHECKED_BITS: u32 = 2;
/// A checksum may be off by 2^−this of what one wrap can move it.
const TOLERANCE_BITS: u32 = 6;
/// The bits that a sum must keep below that tolerance, to hold the rounding of its terms.
const SPARE_BITS: u32 = 5;

/// The public shape of the rows of one matrix, or of the residual stream at one norm.
pub struct Checksum {
    input: Format,
    /// The width of each part of a row, and the bits of its ring.
    parts: Vec<(usize, u32)>,
    /// The format in which the rows go on, if they are the residual stream before a sublayer.
    carried: Option<Format>,
    /// Embeddings bring no checksums, as their table's entries are known to fit.
    is_tested: bool,
    /// Whether the test leaves out a round. In a wide norm's second the client must be silent, or
    /// the norm would take two more flights.
    waits: bool,
}

/// For each checksum in turn, a signed coefficient for each of `width` outputs.
pub fn coefficients(width: usize) -> Arc<[u64]> {
    thread_local! {
        /// A model has a few widths, and every layer asks for them.
        static KNOWN: RefCell<HashMap<usize, Arc<[u64]>>> = RefCell::default();
    }
    let draw = || {
        let words = Prg::from_seed(width as u128)
            .words(CHECKSUMS * width)
            .into_iter();
        let bits = COEFFICIENT_FRAC - scale_bits(width);
        words.map(|word| sign_extend(word, bits) as u64).collect()
    };
    KNOWN.with_borrow_mut(|known| known.entry(width).or_insert_with(draw).clone())
}

/// Coefficients span 2^−this, so that a checksum's weights are about as large as the others.
fn scale_bits(width: usize) -> u32 {
    (width.ilog2() / 2).max(3) - 1
}

impl Checksum {
    /// For rows in the `input` format, whose `parts` each have a width and a ring that is no wider.
    pub fn new(input: Format, parts: Vec<(usize, u32)>) -> Self {
        Self {
            input,
            parts,
            carried: None,
            is_tested: true,
            waits: false,
        }
    }

    pub fn of_residual(
        input: Format,
        width: usize,
        carried: Option<Format>,
        is_tested: bool,
    ) -> Self {
        Self {
            carried,
            is_tested,
            waits: true,
            ..Self::new(input, vec![(width, input.bits)])
        }
    }

    /// The width of a row without its checksums.
    pub fn width(&self) -> usize {
        self.parts.iter().map(|(width, _)| width).sum()
    }

    /// The size of the narrowest ring is 2^this.
    pub fn whole(&self) -> u32 {
        self.narrowest() - self.input.frac
    }

    /// Whether the sums keep their precision within 64 bits.
    pub fn fits(&self) -> bool {
        let carried = self
            .carried
            .map_or(0, |carried| carried.whole() + self.input.frac);
        self.dropped() + SPARE_BITS + 2 <= self.tolerance_bits()
            && self.dropped() <= self.input.frac + COEFFICIENT_FRAC
            && self.wide() - self.narrowest() <= u64::BITS
            && carried <= u64::BITS
    }

    /// Returns the rows and their checksums in the format that they go on in, if they do.
    pub async fn run(&self, party: &Party, rows: &Shares) -> Result<Option<Shares>> {
        let (width, role) = (self.width(), party.role());
        let mut start = 0;
        let parts = self.parts.iter().map(|&(own, bits)| {
            start += own;
            self.extend(
                party,
                rows.columns(start - own..start, width + CHECKSUMS),
                bits,
            )
        });
        let parts = join_all(parts).await?;

        let (all, count) = (coefficients(width), rows.len() / (width + CHECKSUMS));
        let (mut sums, mut start) = (vec![0u64; count * CHECKSUMS], 0);
        for ([_, coarse], &(own, _)) in parts.iter().zip(&self.parts) {
            for (sums, row) in sums.chunks_mut(CHECKSUMS).zip(coarse.chunks(own)) {
                for (sum, coefficients) in sums.iter_mut().zip(all.chunks(width)) {
                    *sum = sum.wrapping_add(dot(row, &coefficients[start..][..own]));
                }
            }
            start += own;
        }
        let format = Format {
            bits: self.wide() - self.dropped(),
            frac: self.input.frac + COEFFICIENT_FRAC - self.dropped(),
        };
        let sums = Shares::new(sums, format);
        if self.is_tested {
            if self.waits {
                party.send(&[], 1).await;
            }
            let stated = rows.columns(width..width + CHECKSUMS, width + CHECKSUMS);
            let mut errors = stated.narrow(self.narrowest());
            subtract_from(
                &mut errors.values,
                &sums.clone().rescale(role, self.input.frac).values,
            );
            expect_bounded(party, &errors, self.tolerance_bits(), None).await?;
        }

        let (Some(format), Some([exact, _])) = (self.carried, parts.into_iter().next()) else {
            return Ok(None);
        };
        let exact = Shares::new(exact, self.input.with_bits(self.wide().min(u64::BITS)));
        let [exact, sums] = [exact, sums].map(|part| part.rescale(role, format.frac).values);
        let rows = exact.chunks(width).zip(sums.chunks(CHECKSUMS));
        let values = rows.flat_map(|(row, sums)| row.iter().chain(sums));
        Ok(Some(Shares::new(values.copied().collect(), format)))
    }

    pub fn cost(&self, rows: usize) -> Cost {
        let extension = |&(width, bits): &(usize, u32)| {
            bit_product_cost(Role::Client, rows * width, 1, self.wrap_bits(bits))
        };
        let test = expect_bounded_cost(rows * CHECKSUMS, self.tolerance_bits(), self.narrowest());
        let test = match self.waits {
            true => Cost::one_way(Role::Client, 0).then(test),
            false => test,
        };
        Cost::joined(self.parts.iter().map(extension)).then(if self.is_tested {
            test
        } else {
            Cost::default()
        })
    }

    /// Extends as `extend` does, but to a ring that may exceed 64 bits. It returns that ring's low
    /// 64 bits, and its top 64.
    async fn extend(&self, party: &Party, x: Shares, bits: u32) -> Result<[Vec<u64>; 2]> {
        let bias = bias(party, bits);
        let biased = x.map(|share| sign_extend(share.wrapping_add(bias), bits) as u64);
        let signs = biased.iter().map(|share| share >> 63).collect();
        let wraps = bit_product(party, Role::Client, signs, 1, self.wrap_bits(bits)).await?;
        Ok([0, self.dropped()].map(|dropped| {
            let share = |(biased, wrap): (&u64, &u64)| {
                let own = biased.wrapping_sub(bias) as i64 >> dropped;
                (own as u64).wrapping_add(wrap << (bits - dropped))
            };
            biased.iter().zip(&wraps).map(share).collect()
        }))
    }

    fn narrowest(&self) -> u32 {
        let rings = self.parts.iter().map(|&(_, bits)| bits);
        rings.min().unwrap_or(self.input.bits)
    }

    /// The ring in which sums under the coefficients are right, for this format and for the next.
    fn wide(&self) -> u32 {
        let whole = self.carried.map_or(0, Format::whole).max(self.whole());
        whole + self.input.frac + COEFFICIENT_FRAC
    }

    fn wrap_bits(&self, bits: u32) -> u32 {
        self.wide().saturating_sub(bits).max(1)
    }

    fn dropped(&self) -> u32 {
        self.wide().saturating_sub(u64::BITS)
    }

    /// The ring from which a checksum's error can be extended.
    fn tolerance_bits(&self) -> u32 {
        (self.narrowest() + 2).saturating_sub(scale_bits(self.width()) + TOLERANCE_BITS)
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::{
        Shared, assert_close, overflowing_rows, run, uniform, with_checksums,
    };
    use super::*;

    #[test]
    fn every_wrap_is_found_even_by_whole_rings_and_no_row_within_its_bounds_is() {
        let input = Format::bounded(11, 14);
        for width in [8, 1000] {
            let plan = Checksum::new(input, vec![(width, 25), (width, 21)]);
            let ordinary = [uniform(width, -511.9..511.9), uniform(width, -31.9..31.9)].concat();
            let mut rows = vec![with_checksums(&ordinary); 20];
            // A multiple of four times the bound leaves the shares exactly as they were.
            let factors = (2..=28)
                .map(|octave| f64::from(octave).exp2())
                .chain([4.5, -5.0, 12.0, 1e6]);
            for (factor, places) in factors.flat_map(|factor| [0, 1, 2].map(|at| (factor, at))) {
                let mut row = ordinary.clone();
                match places {
                    0 => row[3] += 32.0 * factor.max(64.0).copysign(factor),
                    1 => row[width + 5] += 32.0 * factor,
                    _ => (row[width], row[width + 1]) = (32.0 * factor, -32.0 * factor),
                }
                rows.push(with_checksums(&row));
            }
            let x = Shared::new(&rows.concat(), input);
            let found = overflowing_rows(plan.cost(rows.len()), rows.len(), async |party| {
                plan.run(party, &x.of(party)).await.map(drop)
            });
            assert!(
                plan.fits() && found[..20] == [false; 20] && !found[20..].contains(&false),
                "{found:?}"
            );
        }
    }

    #[test]
    fn the_residual_stream_goes_on_with_its_checksums_in_a_wider_or_narrower_format() {
        let input = Format::bounded(17, 16);
        let row = with_checksums(&uniform(300, -2000.0..2000.0));
        for carried in [Format::bounded(22, 13), Format::bounded(12, 18)] {
            let plan = Checksum::of_residual(input, 300, Some(carried), true);
            let x = Shared::new(&row, input);
            let y = run(plan.cost(1), async |party| {
                Ok(plan.run(party, &x.of(party)).await?.unwrap())
            });
            assert!(plan.fits() && plan.dropped() > 0);
            assert_close(&Shared(y).open(), &row, 3e-3);
        }
    }
}
