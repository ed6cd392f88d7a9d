//! The client's ciphertexts on the wire.
//!
//! An upload is the seed of c1, then c0's coefficients in mixed radix, low + p₀·high: all the low
//! digits, then all the high ones. The lowest bits are dropped, which only adds noise.

use super::sample;
use crate::device::{Ciphertext, DEGREE, Factor, PRIME_BITS, PRIMES, Polynomial};
use crate::net::pack::{pack_into, packed_len, unpack, unpack_into};
use crate::simd::vectorised;
use crate::{Error, Result};

/// The width of q, which falls short of 2^100 by less than one part in 2^32.
pub const MODULUS_BITS: u32 = 2 * PRIME_BITS;

const MODULUS: u128 = PRIMES[0].value as u128 * PRIMES[1].value as u128;
const SEED_BYTES: usize = size_of::<u128>();

/// p₀ and its inverse, modulo p₁.
const RADIX: Factor = PRIMES[1].factor(PRIMES[0].value - PRIMES[1].value);
const INVERSE_RADIX: Factor = PRIMES[1].factor(PRIMES[1].invert(PRIMES[0].value));

/// The residues of round(q·message / 2^bits). Bits of `message` above those are ignored.
pub fn encode(message: u64, bits: u32) -> [u64; 2] {
    let fraction = (message << (64 - bits)) as u128;
    let lower = (fraction * (MODULUS as u64) as u128 + (1 << 63)) >> 64;
    let scaled = fraction * (MODULUS >> 64) + lower;
    PRIMES.map(|prime| prime.reduce_wide(scaled))
}

/// How many bits of each digit are dropped.
#[derive(Clone, Copy, Debug)]
pub struct UploadFormat {
    dropped: [u32; 2],
}

impl UploadFormat {
    pub const EXACT: Self = Self { dropped: [0, 0] };

    /// Drops `bits` bits, or all but one.
    pub fn dropping(bits: u32) -> Self {
        let low = bits.min(PRIME_BITS);
        Self {
            dropped: [low, (bits - low).min(PRIME_BITS - 1)],
        }
    }

    pub const fn bytes(self) -> usize {
        SEED_BYTES + packed_len(DEGREE, MODULUS_BITS - self.dropped[0] - self.dropped[1])
    }

    /// Appends an upload, using up the coefficients of `c0`.
    pub fn write(self, seed: u128, c0: &mut Polynomial, bytes: &mut Vec<u8>) {
        let [low, high] = c0;
        for (low, high) in low.iter_mut().zip(high) {
            *high = INVERSE_RADIX.times(*high + 2 * PRIMES[1].value - *low) >> self.dropped[1];
            *low >>= self.dropped[0];
        }
        bytes.extend(seed.to_le_bytes());
        for (digits, dropped) in c0.iter().zip(self.dropped) {
            pack_into(bytes, digits, PRIME_BITS - dropped);
        }
    }

    /// The bytes of an upload of which only `count` coefficients are sent.
    pub fn partial_bytes(self, count: usize) -> usize {
        let digits = self
            .dropped
            .map(|dropped| packed_len(count, PRIME_BITS - dropped));
        SEED_BYTES + digits[0] + digits[1]
    }

    /// Appends a whole upload with only the first `count` of every `stride`-th coefficient.
    pub fn shorten(self, upload: &[u8], [count, stride]: [usize; 2], bytes: &mut Vec<u8>) {
        self.rewrite(upload, DEGREE, bytes, |all| {
            all.into_iter().step_by(stride).take(count).collect()
        });
    }

    /// The reverse, with zeros for the other coefficients.
    pub fn lengthen(self, partial: &[u8], [count, stride]: [usize; 2], bytes: &mut Vec<u8>) {
        self.rewrite(partial, count, bytes, |some| {
            let mut all = vec![0; DEGREE];
            (all.iter_mut().step_by(stride).zip(some)).for_each(|(place, digit)| *place = digit);
            all
        });
    }

    fn rewrite(
        self,
        from: &[u8],
        count: usize,
        to: &mut Vec<u8>,
        change: impl Fn(Vec<u64>) -> Vec<u64>,
    ) {
        let (seed, mut rest) = from.split_at(SEED_BYTES);
        to.extend(seed);
        for bits in self.dropped.map(|dropped| PRIME_BITS - dropped) {
            pack_into(to, &change(unpack(rest, count, bits)), bits);
            rest = &rest[packed_len(count, bits)..];
        }
    }

    /// Reads the coefficients of c0 and the evaluations of c1 from exactly [`Self::bytes`] bytes.
    pub fn read(self, bytes: &[u8], [c0, c1]: &mut Ciphertext) -> Result<()> {
        let malformed = || Error::Protocol("a ciphertext has a coefficient out of range".into());
        let (seed, mut rest) = bytes.split_first_chunk().ok_or_else(malformed)?;
        for (index, digits) in c0.iter_mut().enumerate() {
            let (dropped, prime) = (self.dropped[index], PRIMES[index]);
            let (middle, parity) = self.middle(index);
            unpack_into(digits, rest, PRIME_BITS - dropped);
            rest = &rest[packed_len(DEGREE, PRIME_BITS - dropped)..];
            let mut room = 0;
            vectorised! {
                for digit in digits {
                    room |= (prime.value - 1).wrapping_sub(*digit << dropped);
                    *digit = (*digit << dropped) + middle - (*digit & parity);
                }
            };
            if room >> 63 != 0 {
                return Err(malformed());
            }
        }
        let [low, high] = c0;
        for (low, high) in low.iter_mut().zip(high) {
            *high = PRIMES[1].reduce_once(RADIX.times(*high) + PRIMES[1].reduce_once(*low));
            *low = PRIMES[0].reduce_once(*low);
        }
        sample::uniform(u128::from_le_bytes(*seed), c1);
        Ok(())
    }

    /// What stands in for a digit's dropped bits: the middle of their range, and a mask for the bit
    /// to take off it. In the low digit the middle falls between two integers and parity picks one,
    /// because a bias of a half would add up over a long inner product.
    fn middle(self, digit: usize) -> (u64, u64) {
        match (digit, self.dropped) {
            (0, [low, 0]) if low > 0 => (1 << (low - 1), 1),
            (1, [_, high]) if high > 0 => (1 << (high - 1), 0),
            _ => (0, 0),
        }
    }
}
