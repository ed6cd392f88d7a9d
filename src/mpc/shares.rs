//! Additive shares of fixed-point numbers, and what a party can do to them alone.

use std::ops::Range;

use crate::net::Role;
use crate::net::pack::sign_extend;

/// Fractional bits of activations. At 12, rounding alone costs GPT-2 a KL divergence of 3e-6.
pub const ACTIVATION_FRAC: u32 = 14;

/// A ring Z/2^bits whose elements stand for multiples of 2^−frac.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    pub bits: u32,
    pub frac: u32,
}

/// This party's shares of a vector. Bits above the format's are arbitrary.
#[derive(Clone)]
pub struct Shares {
    pub values: Vec<u64>,
    pub format: Format,
}

impl Format {
    /// The narrowest ring that holds |x| < 2^bound and can still be extended.
    pub const fn bounded(bound: u32, frac: u32) -> Self {
        Self {
            bits: bound + 2 + frac,
            frac,
        }
    }

    /// Bits above the point, the sign included.
    pub const fn whole(self) -> u32 {
        self.bits - self.frac
    }

    pub const fn with_bits(self, bits: u32) -> Self {
        Self { bits, ..self }
    }

    /// The same range at another precision.
    pub const fn with_frac(self, frac: u32) -> Self {
        Self {
            bits: self.bits + frac - self.frac,
            frac,
        }
    }

    pub fn encode(self, value: f64) -> u64 {
        (value * f64::from(self.frac).exp2()).round() as i64 as u64
    }

    pub fn decode(self, value: u64) -> f64 {
        sign_extend(value, self.bits) as f64 / (1u64 << self.frac) as f64
    }
}

impl Shares {
    pub fn new(values: Vec<u64>, format: Format) -> Self {
        Self { values, format }
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// A local function of each share.
    pub fn map(&self, function: impl Fn(u64) -> u64) -> Vec<u64> {
        self.values.iter().map(|&share| function(share)).collect()
    }

    /// Some rows of a matrix that is `width` wide.
    pub fn rows(&self, rows: Range<usize>, width: usize) -> Self {
        let values = &self.values[rows.start * width..rows.end * width];
        Self::new(values.to_vec(), self.format)
    }

    /// Some columns of a matrix that is `width` wide.
    pub fn columns(&self, columns: Range<usize>, width: usize) -> Self {
        let rows = self.values.chunks(width);
        let values = rows.flat_map(|row| &row[columns.clone()]);
        Self::new(values.copied().collect(), self.format)
    }

    pub fn followed_by(mut self, rest: Self) -> Self {
        assert_eq!(self.format, rest.format);
        self.values.extend(rest.values);
        self
    }

    /// The same numbers with `frac` fractional bits.
    ///
    /// Dropping low bits needs no interaction because the ring shrinks with them. The client
    /// rounds down and the server up, so the error is unbiased and under one new unit.
    pub fn rescale(mut self, role: Role, frac: u32) -> Self {
        let shift = i64::from(self.format.frac) - i64::from(frac);
        self.values
            .iter_mut()
            .for_each(|value| *value = shift_share(*value, role, shift));
        self.format = self.format.with_frac(frac);
        self
    }

    /// The same, but no rounding changes a share's top bit. An extension then wraps exactly where
    /// one of the finer shares would, so a [`Checksum`](super::Checksum) on those speaks for both.
    pub fn rescale_keeping_signs(self, role: Role, frac: u32) -> Self {
        let mut rounded = self.clone().rescale(role, frac);
        if role == Role::Server && frac < self.format.frac {
            let (shift, top) = (self.format.frac - frac, rounded.format.bits - 1);
            for (rounded, share) in rounded.values.iter_mut().zip(self.values) {
                *rounded = rounded.wrapping_sub((*rounded ^ share >> shift) >> top & 1);
            }
        }
        rounded
    }

    /// The same numbers in a ring that is no wider.
    pub fn narrow(mut self, bits: u32) -> Self {
        assert!(
            bits <= self.format.bits,
            "shares can only be widened by `extend`"
        );
        self.format.bits = bits;
        self
    }

    /// The elementwise sum, in the narrower of the two rings.
    pub fn plus(mut self, other: &Shares) -> Self {
        assert_eq!(self.format.frac, other.format.frac);
        add_into(&mut self.values, &other.values);
        self.format.bits = self.format.bits.min(other.format.bits);
        self
    }

    /// Adds a number that this party knows to every element. A public one is added by one party.
    pub fn offset(&mut self, value: f64) {
        let value = self.format.encode(value);
        self.values
            .iter_mut()
            .for_each(|share| *share = share.wrapping_add(value));
    }

    /// The sum of each run of elements, for runs of the given lengths.
    pub fn sums(&self, lengths: impl IntoIterator<Item = usize>) -> Self {
        let mut rest = self.values.iter();
        let run = |length| sum(rest.by_ref().take(length));
        Self::new(lengths.into_iter().map(run).collect(), self.format)
    }
}

/// A share divided by 2^shift, rounded as in [`Shares::rescale`]. A negative shift multiplies.
#[inline]
pub fn shift_share(share: u64, role: Role, shift: i64) -> u64 {
    match role {
        _ if shift <= 0 => share << -shift,
        Role::Client => share >> shift,
        Role::Server => share.wrapping_add((1 << shift) - 1) >> shift,
    }
}

/// Adds `terms` to `sums` in Z/2^64.
pub fn add_into(sums: &mut [u64], terms: &[u64]) {
    sums.iter_mut()
        .zip(terms)
        .for_each(|(sum, term)| *sum = sum.wrapping_add(*term));
}

/// Subtracts `terms` from `sums` in Z/2^64.
pub fn subtract_from(sums: &mut [u64], terms: &[u64]) {
    sums.iter_mut()
        .zip(terms)
        .for_each(|(sum, term)| *sum = sum.wrapping_sub(*term));
}

/// The sum of `terms` in Z/2^64.
pub fn sum<'a>(terms: impl IntoIterator<Item = &'a u64>) -> u64 {
    (terms.into_iter()).fold(0, |sum, term| sum.wrapping_add(*term))
}

/// Combines two vectors element by element.
pub fn zip_with(left: &[u64], right: &[u64], combine: impl Fn(u64, u64) -> u64) -> Vec<u64> {
    let pairs = left.iter().zip(right);
    pairs.map(|(&left, &right)| combine(left, right)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_encoded_to_the_nearest_unit() {
        let format = Format { bits: 8, frac: 2 };
        let kept = [0.2, -0.2, 0.1, -0.1, 31.7, -32.0].map(|x| format.decode(format.encode(x)));
        assert_eq!(kept, [0.25, -0.25, 0.0, 0.0, 31.75, -32.0]);
    }
}
