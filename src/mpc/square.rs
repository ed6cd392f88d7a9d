//! Sums the squares of each row for RMSNorm, without first extending it to a wider ring.
//!
//! - Input: shares mod 2^n of rows x, bounded as for `extend`. Output: shares of Σx² mod 2^bits,
//!   where bits > n.
//! - Method: as in `extend`, x = a + b + 2^n·sₐ·s_b for signed shares a and b with signs sₐ and
//!   s_b. The terms of its square that hold a sign are bit products. Σa·b comes from Gilboa's
//!   method, or from an encrypted inner product if that sends less, as it does for wide rows.
//! - Cost: one round and n + 1 OTs an element. Under encryption it takes two OTs an element, and
//!   the server's reply takes a round more. After a linear layer that adds no flight, because the
//!   client's message travels with the one before it.
//! - Precision: exact, or σ ≈ 2^slack units under encryption.
//! - Source: our own composition of `gilboa`, `inner_product` and the wrap of `extend`.

use futures::try_join;

use super::extend::bias;
use super::gilboa::Gilboa;
use super::inner_product::InnerProduct;
use super::product::{both_ways, both_ways_cost};
use super::shares::{add_into, sum};
use super::{Cost, Format, Party, Shares};
use crate::Result;
use crate::net::Role;
use crate::net::pack::{mask, sign_extend};

/// The public shape of the rows and their sums.
pub struct SumOfSquares {
    width: usize,
    narrow: u32,
    bits: u32,
    encrypted: Option<InnerProduct>,
}

impl SumOfSquares {
    /// The rows have `narrow` bits and the sums `bits`, of which the lowest `slack` may be noise.
    pub fn new(width: usize, narrow: u32, bits: u32, slack: u32) -> Self {
        let mut plan = Self {
            width,
            narrow,
            bits,
            encrypted: None,
        };
        if bits <= 64 {
            let encrypted = InnerProduct::new(width, bits, narrow, slack);
            let bytes = |cost: Cost| cost.clock().bytes().iter().sum::<usize>();
            let is_cheaper = bytes(encrypted.cost(1)) < bytes(plan.low_terms().cost(width));
            plan.encrypted = is_cheaper.then_some(encrypted);
        }
        plan
    }

    /// Whether the sums stay within 64 bits.
    pub fn fits(&self) -> bool {
        self.bits <= 64
    }

    pub fn is_encrypted(&self) -> bool {
        self.encrypted.is_some()
    }

    pub fn bits(&self) -> u32 {
        self.bits
    }

    pub async fn run(&self, party: &Party, x: &Shares) -> Result<Shares> {
        let (narrow, bits, bias) = (self.narrow, self.bits, bias(party, self.narrow));
        let biased = x.map(|share| sign_extend(share.wrapping_add(bias), narrow) as u64);
        let signs: Vec<u64> = biased.iter().map(|value| value >> 63).collect();
        let shares = || biased.iter().map(|value| value.wrapping_sub(bias));

        // The client's factor is its biased share without its top bit, which weighs −2^(n−1); the
        // server makes up for the bias. `wraps` are what the peer's sign multiplies, over 2^n.
        let wraps = shares()
            .zip(&signs)
            .map(|(share, sign)| match party.role() {
                Role::Client => sign * (share << 1),
                Role::Server => (sign * (share << 1).wrapping_add(1 << narrow)).wrapping_sub(share),
            });
        let wraps = wraps.collect();
        let (mut sums, mut terms) = try_join!(
            self.cross_terms(party, &biased),
            both_ways(party, signs, wraps, bits - narrow)
        )?;

        let twice_peer_bias = u64::from(!party.is_client()) << (narrow - 1);
        for (term, share) in terms.iter_mut().zip(shares()) {
            let own = share.wrapping_mul(share.wrapping_sub(twice_peer_bias));
            *term = (*term << narrow).wrapping_add(own);
        }
        add_into(&mut sums, &self.by_row(&terms));
        let frac = 2 * x.format.frac;
        Ok(Shares::new(sums, Format { bits, frac }))
    }

    pub fn cost(&self, rows: usize) -> Cost {
        let count = rows * self.width;
        let cross = match &self.encrypted {
            Some(encrypted) => encrypted.cost(rows),
            None => self.low_terms().cost(count),
        };
        cross.beside(both_ways_cost(count, self.bits - self.narrow))
    }

    /// Shares of each row's sum of twice the client's low bits times the server's share.
    async fn cross_terms(&self, party: &Party, biased: &[u64]) -> Result<Vec<u64>> {
        let mut inputs = biased.to_vec();
        if party.is_client() {
            (inputs.iter_mut()).for_each(|share| *share &= mask(self.narrow - 1));
        }
        // Each method doubles on the side where that costs no bit.
        if party.is_client() == self.encrypted.is_some() {
            inputs.iter_mut().for_each(|share| *share <<= 1);
        }
        match &self.encrypted {
            Some(encrypted) => encrypted.run(party, &inputs).await,
            None => Ok(self.by_row(&self.low_terms().run(party, &inputs).await?)),
        }
    }

    fn by_row(&self, terms: &[u64]) -> Vec<u64> {
        terms.chunks(self.width).map(sum).collect()
    }

    fn low_terms(&self) -> Gilboa {
        Gilboa {
            receiver: Role::Client,
            factor_bits: self.narrow - 1,
            span: 1,
            dropped: 0,
            bits: self.bits,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::{Shared, open_words, run};
    use super::*;

    #[test]
    fn squares_are_exact_up_to_the_limits() {
        for (narrow, bits) in [(5, 6), (12, 30), (24, 44), (33, 64)] {
            let limit = 1i64 << (narrow - 2);
            let values = [-limit, -3, -1, 0, 1, limit / 3, limit - 1].repeat(30);
            let x = Shared::words(
                &values.iter().map(|&x| x as u64).collect::<Vec<_>>(),
                Format {
                    bits: narrow,
                    frac: 0,
                },
            );
            let plan = SumOfSquares::new(1, narrow, bits, 0);
            let y = run(plan.cost(210), async |party| {
                Ok(plan.run(party, &x.of(party)).await?.values)
            });
            assert_eq!(
                open_words(y, bits),
                values
                    .iter()
                    .map(|x| (x * x) as u64 & mask(bits))
                    .collect::<Vec<_>>()
            );
        }
    }

    #[test]
    fn wide_rows_are_summed_under_encryption_up_to_the_limits() {
        let (plan, limit) = (SumOfSquares::new(2048, 25, 46, 3), 1i64 << 23);
        assert_eq!(plan.cost(1).demand.ots, [2048; 2]);
        let mut values: Vec<i64> = (0..3 * 2048).map(|at| at * 37 % 1001 - 500).collect();
        (values[0], values[2048]) = (-limit, limit - 1);
        let words: Vec<u64> = values.iter().map(|&x| x as u64).collect();
        let x = Shared::words(&words, Format { bits: 25, frac: 0 });
        let y = run(plan.cost(3), async |party| {
            Ok(plan.run(party, &x.of(party)).await?.values)
        });
        for (found, row) in open_words(y, 46).into_iter().zip(values.chunks(2048)) {
            let exact: i64 = row.iter().map(|x| x * x).sum();
            assert!(sign_extend(found.wrapping_sub(exact as u64), 46).abs() <= 80);
        }
    }
}
