//! Tells the client, and only the client, whether a value has left its range.
//!
//! Every protocol with a range derives numbers that are zero while its values are in it. Shares of
//! zero are opposite, so each party hashes its own into a *digest* for each row, with no message.
//! One test of equality then covers a whole step.
//!
//! - Input: each party's digests, and the client's choice of the rows that matter.
//! - Output: for the client, whether any of those rows has a number that is not zero.
//! - Method: a bit product drops the other rows. The client takes a pad by OT for each bit of its
//!   share of the sum, and the server sends the XOR of the pads for the bits of its own, negated. That
//!   is the client's XOR if the two are equal, and otherwise uniform.
//! - Cost: three rounds; an OT for each row, and 64 more.
//! - Precision: it misses a number of b bits with probability 2^(b − 65), and b is at most 40.
//! - Source: the equality test on random OTs is that of Pinkas, Schneider and Zohner (USENIX
//!   Security 2014). Hashing shares of zero into it is our own.

use std::future::poll_fn;
use std::iter::repeat_n;
use std::pin::pin;

use super::product::{bit_product, bit_product_cost};
use super::shares::sum;
use super::{Cost, Party, Shares, extend, extend_cost};
use crate::Result;
use crate::net::Role;
use crate::net::pack::mask;
use crate::simd::dot;

const DIGEST_BITS: usize = u64::BITS as usize;
/// The widest numbers that are hashed.
pub const MAX_GUARD_BITS: u32 = 40;

/// Runs a protocol on `rows` rows, and returns their digests too.
pub async fn with_digests<T>(
    party: &Party,
    rows: usize,
    protocol: impl Future<Output = Result<T>>,
) -> Result<(T, Vec<u64>)> {
    let (mut protocol, mut digests) = (pin!(protocol), vec![0; rows]);
    // Microbatches take turns on one party, so each puts its own digests there for its turn.
    let output = poll_fn(|context| {
        std::mem::swap(&mut *party.digests(), &mut digests);
        let state = protocol.as_mut().poll(context);
        std::mem::swap(&mut *party.digests(), &mut digests);
        state
    });
    Ok((output.await?, digests))
}

/// Adds shares mod 2^bits of numbers that must be zero to their rows' digests. With one bit, they
/// are XOR shares. Each row has the same number of them, or else the same number of `runs`.
pub(super) fn expect_zero(party: &Party, shares: &[u64], bits: u32, runs: Option<&[usize]>) {
    assert!(bits <= MAX_GUARD_BITS);
    // The server negates its numbers and their hash, so the digests are shares of zero too.
    let sign = if party.is_client() { 1 } else { u64::MAX };
    let own = |share: &u64| share.wrapping_mul(sign) & mask(bits);
    let numbers: Vec<u64> = shares.iter().map(own).collect();
    let (keys, mut digests) = (party.public_words(numbers.len()), party.digests());
    let rows = digests.len();
    let lengths: Vec<usize> = match runs {
        Some(runs) => (runs.chunks(runs.len() / rows).map(|runs| runs.iter().sum())).collect(),
        None => repeat_n(numbers.len() / rows, rows).collect(),
    };
    let mut at = 0;
    for (digest, length) in digests.iter_mut().zip(lengths) {
        let hash = dot(&numbers[at..][..length], &keys[at..][..length]);
        (*digest, at) = (digest.wrapping_add(hash.wrapping_mul(sign)), at + length);
    }
    assert_eq!(at, numbers.len(), "some numbers belong to no row");
}

/// Expects that `x` could be extended from its low `narrow` bits. That always holds within
/// ±2^(narrow − 2) units, and never from three times that on. It takes one round.
pub async fn expect_bounded(
    party: &Party,
    x: &Shares,
    narrow: u32,
    runs: Option<&[usize]>,
) -> Result<()> {
    let bits = x.format.bits;
    if bits > narrow {
        let extended = extend(party, x.clone().narrow(narrow), bits).await?;
        let pairs = extended.values.iter().zip(&x.values);
        let wraps: Vec<u64> = pairs
            .map(|(own, x)| own.wrapping_sub(*x) >> narrow)
            .collect();
        expect_zero(party, &wraps, bits - narrow, runs);
    }
    Ok(())
}

pub fn expect_bounded_cost(count: usize, narrow: u32, bits: u32) -> Cost {
    extend_cost(count, narrow, bits)
}

/// Only the client has `matters`, for each digest. The server's result is always `false`.
pub async fn has_overflowed(party: &Party, digests: Vec<u64>, matters: &[bool]) -> Result<bool> {
    let chosen = matters.iter().map(|&matters| u64::from(matters));
    let own = chosen
        .clone()
        .zip(&digests)
        .map(|(bit, digest)| bit * digest);
    let own = own.fold(0, u64::wrapping_add);
    let inputs = if party.is_client() {
        chosen.collect()
    } else {
        digests
    };
    let share =
        sum(&bit_product(party, Role::Client, inputs, 1, u64::BITS).await?).wrapping_add(own);
    if party.is_client() {
        let ots = party.pool().receiver_pads(DIGEST_BITS, 1)?;
        let choices = (ots.choices.iter().rev()).fold(0, |bits, &bit| bits << 1 | u64::from(bit));
        party.send(&[choices ^ share], u64::BITS).await;
        let reply = party.receive(1, u64::BITS).await[0];
        return Ok(ots.pads.iter().fold(reply, |all, pad| all ^ pad) != 0);
    }
    let ots = party.pool().sender_pads(DIGEST_BITS, 1)?;
    let choices = party.receive(1, u64::BITS).await[0] ^ share.wrapping_neg();
    let pad = |bit: usize| {
        let is_one = (choices >> bit & 1).wrapping_neg();
        (ots.zero[bit] & !is_one) | (ots.one[bit] & is_one)
    };
    let reply = (0..DIGEST_BITS).fold(0, |all, bit| all ^ pad(bit));
    party.send(&[reply], u64::BITS).await;
    Ok(false)
}

pub fn has_overflowed_cost(rows: usize) -> Cost {
    bit_product_cost(Role::Client, rows, 1, u64::BITS)
        .then(Cost::one_way(Role::Client, size_of::<u64>()))
        .then(Cost::one_way(Role::Server, size_of::<u64>()))
        .with_ots(Role::Client, DIGEST_BITS)
}

#[cfg(test)]
mod tests {
    use super::super::Format;
    use super::super::testing::{Shared, overflowing_rows, run, uniform};
    use super::*;

    #[test]
    fn the_client_learns_of_the_rows_that_it_picks_and_the_server_of_none() {
        let digests = Shared::words(&[0, 1 << 63, 0, 1], Format { bits: 64, frac: 0 });
        for picks in 0..16 {
            let matters = [1, 2, 4, 8].map(|row| picks & row != 0);
            let found = run(has_overflowed_cost(4), async |party| {
                let matters = if party.is_client() { &matters[..] } else { &[] };
                has_overflowed(party, digests.of(party).values, matters).await
            });
            assert_eq!(found, [matters[1] || matters[3], false]);
        }
    }

    #[test]
    fn a_bound_always_passes_below_it_and_never_from_three_times_it() {
        let within = uniform(500, -16.0..16.0);
        let beyond = uniform(500, 0.0..20.0)
            .into_iter()
            .zip([48.0, -48.01].repeat(250));
        let beyond = beyond.map(|(octaves, least)| least * octaves.exp2());
        let values: Vec<f64> = within.into_iter().chain(beyond).collect();
        let x = Shared::new(&values, Format { bits: 42, frac: 14 });
        let found = overflowing_rows(expect_bounded_cost(1000, 20, 42), 1000, async |party| {
            expect_bounded(party, &x.of(party), 20, None).await
        });
        assert_eq!(found, [[false; 500], [true; 500]].concat());
    }
}
