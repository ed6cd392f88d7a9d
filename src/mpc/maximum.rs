//! Finds how far small integers lie below the maximum of their run, in rounds that do not grow with
//! the run.
//!
//! - Input: shares mod 2^bits of integers. Only those in 0..levels can be the maximum, which is 0
//!   if the run has none. The client may mark some as dead, which moves them half way round the ring.
//!   An integer above the levels, or over half the ring below their end, raises an alarm.
//! - Output: XOR shares of each distance's lowest bit, and a round later of a two-bit code for the
//!   rest of it.
//! - Method: one lookup gives each integer as a one-hot vector. For each level, a test finds
//!   whether any integer of the run reaches it. The code's bits are then inner products of those
//!   tests with the one-hot vector, and the lowest bit is the XOR of two parities.
//! - Cost: four rounds. An integer takes a one-hot vector and 4 bits a level, and a run takes a
//!   small lookup and two OTs a level. Short runs count the integers at each level, for two OTs an
//!   integer and up to 10 bits a level. Long ones take an [`OrReduce`] for each level.
//! - In two stages: the cost of an integer grows with the levels. So a first stage may look at the
//!   integers' upper bits alone, and a second at the low bits of those near the maximum. That takes
//!   nine rounds, and sends far less for a wide range.
//! - Precision: exact, but for the misses of [`OrReduce`].
//! - Source: our own composition of `lookup`, `or_reduce`, `product` and `xor_product`.

use futures::try_join;

use super::lookup::{IndexSet, OneHotIndices, one_hot, one_hot_cost, signed_shares};
use super::overflow::{expect_bounded, expect_bounded_cost, expect_zero};
use super::product::{
    bit_product, bit_product_cost, count_set, count_set_cost, select, select_cost,
};
use super::shares::add_into;
use super::xor_product::XorProduct;
use super::{Cost, Format, OrReduce, Party, Shares, join_all};
use crate::Result;
use crate::crypto::Secret;
use crate::net::Role;
use crate::net::pack::mask;
use crate::simd::vectorised;

/// The distances that have a code of their own.
pub const DEPTH: u32 = 6;
/// The positions of a one-hot vector below level 0, which a distance may still reach.
const BELOW: usize = DEPTH as usize - 1;
/// Up to this length, counting is cheaper than hashing.
const SHORT_RUN: usize = 63;
/// The low bits that a first stage may leave to a second.
const SECOND_STAGE_BITS: [u32; 3] = [3, 4, 5];
/// With lost carries, what counts is at most this many of the first stage's levels below its maximum.
const NEAR: usize = 2;

/// The public shape of the integers.
#[derive(Clone, Copy)]
pub struct Maximum {
    pub bits: u32,
    pub levels: usize,
    /// The shares have this many more bits, by which an integer that is far out of range shows.
    pub guard_bits: u32,
}

/// The integers' distances from their maxima, as far as the levels that each run reaches.
pub struct Distances {
    /// XOR shares of each distance's lowest bit.
    pub parities: Vec<u64>,
    plan: Maximum,
    encoded: OneHotIndices,
    reached: Vec<u64>,
}

/// What is wanted of each integer's distance from its maximum.
#[derive(Clone, Copy)]
enum Answer {
    /// Its code.
    Code,
    /// Whether it is at most [`NEAR`].
    IsNear,
}

impl Maximum {
    /// The server's `dead` is empty.
    pub async fn distances(
        self,
        party: &Party,
        integers: &[u64],
        (runs, dead): (&[usize], &[bool]),
        has_two_stages: bool,
    ) -> Result<Distances> {
        let Some(low_bits) = self.low_bits(has_two_stages) else {
            let encoded = self.encode_checked(party, integers, runs, dead).await?;
            return self.settle(party, encoded, integers, runs).await;
        };
        let [first, second] = self.stages(low_bits);
        let upper: Vec<u64> = integers.iter().map(|share| share >> low_bits).collect();
        let encoded = first.encode_checked(party, &upper, runs, dead).await?;
        let vectors: Vec<&[u64]> = encoded.vectors().collect();
        let reached = first.reached(party, &vectors, runs).await?;
        let (is_near, maxima) = try_join!(
            first.answers(party, (&vectors, &reached), runs, Answer::IsNear),
            count_set(
                party,
                reached.clone(),
                first.tests(),
                second.bits - low_bits
            )
        )?;
        drop(encoded);

        // All that are not near land half way round the second stage's ring.
        let half = u64::from(party.is_client()) << (second.bits - 1);
        let maxima = (maxima.iter().zip(runs))
            .flat_map(|(maximum, &run)| std::iter::repeat_n(maximum << low_bits, run));
        let rest = integers
            .iter()
            .zip(maxima)
            .map(|(share, maximum)| share.wrapping_sub(maximum) ^ half);
        let format = Format {
            bits: second.bits,
            frac: 0,
        };
        let rest = select(party, is_near, &Shares::new(rest.collect(), format)).await?;
        let rest = rest.map(|share| share ^ half);
        let encoded = second.encode(party, &rest, &[]).await?;
        second.settle(party, encoded, &rest, runs).await
    }

    /// The cost of the distances, and then that of their codes.
    pub fn costs(self, runs: &[usize], has_two_stages: bool) -> [Cost; 2] {
        self.costs_with(runs, self.low_bits(has_two_stages))
    }

    /// The least integer that is sure to raise no alarm.
    pub fn floor(self) -> i32 {
        let slack = self.low_bits(true).map_or(0, |bits| 2 << bits);
        self.levels as i32 - (1 << (self.bits - 1)) + slack
    }

    fn costs_with(self, runs: &[usize], low_bits: Option<u32>) -> [Cost; 2] {
        let count = runs.iter().sum();
        let checked = |plan: Self| {
            one_hot_cost(count, plan.bits)
                .beside(expect_bounded_cost(
                    count,
                    plan.bits,
                    plan.bits + plan.guard_bits,
                ))
                .then(plan.reached_cost(runs))
        };
        let Some(low_bits) = low_bits else {
            return [checked(self), self.answers_cost(runs, Answer::Code)];
        };
        let [first, second] = self.stages(low_bits);
        let maxima = count_set_cost(runs.len() * first.tests(), second.bits - low_bits);
        let [distances, codes] = second.costs_with(runs, None);
        let both = checked(first)
            .then(first.answers_cost(runs, Answer::IsNear).beside(maxima))
            .then(select_cost(count, second.bits))
            .then(distances);
        [both, codes]
    }

    /// The bits that a second stage should take, if it is allowed and saves traffic.
    fn low_bits(self, has_two_stages: bool) -> Option<u32> {
        // The first stage must leave room for dead integers, and for live ones below its levels.
        let has_room = |&bits: &u32| {
            self.levels + (6 << bits) <= 1 << (self.bits - 1) && self.levels > 1 << bits
        };
        let options = SECOND_STAGE_BITS
            .into_iter()
            .filter(|_| has_two_stages)
            .filter(has_room);
        // An integer's bits: for its one-hot vector, its answer, and the OTs that a stage takes.
        let traffic = |plan: Self, answer: usize| (2 << plan.bits) + 2 * answer * plan.levels + 100;
        let both = |low_bits: &Option<u32>| match low_bits.map(|bits| self.stages(bits)) {
            Some([first, second]) => traffic(first, 1) + traffic(second, 2),
            None => traffic(self, 2),
        };
        [None]
            .into_iter()
            .chain(options.map(Some))
            .min_by_key(both)?
    }

    /// An integer is its upper bits, and a rest of up to twice their unit.
    fn stages(self, low_bits: u32) -> [Self; 2] {
        let first = Self {
            bits: self.bits - low_bits,
            levels: self.levels.div_ceil(1 << low_bits),
            ..self
        };
        let second = Self {
            bits: low_bits + 2,
            levels: (2 << low_bits) - 1,
            guard_bits: 0,
        };
        [first, second]
    }

    async fn encode(self, party: &Party, integers: &[u64], dead: &[bool]) -> Result<OneHotIndices> {
        let offset = (BELOW * party.role() as usize) as u64;
        let mut indices: Vec<u64> = integers
            .iter()
            .map(|share| share.wrapping_add(offset))
            .collect();
        for (index, &dead) in indices.iter_mut().zip(dead) {
            *index ^= u64::from(dead) << (self.bits - 1);
        }
        one_hot(party, indices.into_iter(), self.bits).await
    }

    /// The same, and it expects each integer in the half of the ring that ends with the levels.
    async fn encode_checked(
        self,
        party: &Party,
        integers: &[u64],
        runs: &[usize],
        dead: &[bool],
    ) -> Result<OneHotIndices> {
        let (end, half) = (self.levels as i64, 1i64 << (self.bits - 1));
        let middle = ((end - half / 2) * i64::from(party.is_client())) as u64;
        let format = Format {
            bits: self.bits + self.guard_bits,
            frac: 0,
        };
        let centred = integers.iter().map(|share| share.wrapping_sub(middle));
        let centred = Shares::new(centred.collect(), format);
        let (encoded, ()) = try_join!(
            self.encode(party, integers, dead),
            expect_bounded(party, &centred, self.bits, Some(runs))
        )?;
        let above = end + BELOW as i64;
        let mut outside = encoded.among(&IndexSet::new(self.bits, above..above + half));
        (outside.iter_mut().zip(dead)).for_each(|(outside, &dead)| *outside ^= u64::from(dead));
        expect_zero(party, &outside, 1, Some(runs));
        Ok(encoded)
    }

    async fn settle(
        self,
        party: &Party,
        encoded: OneHotIndices,
        integers: &[u64],
        runs: &[usize],
    ) -> Result<Distances> {
        let reached = self
            .reached(party, &encoded.vectors().collect::<Vec<_>>(), runs)
            .await?;
        let parities = reached
            .chunks(self.tests())
            .zip(runs)
            .flat_map(|(reached, &run)| {
                std::iter::repeat_n(reached.iter().fold(0, |parity, bit| parity ^ bit), run)
            });
        let parities = parities
            .zip(integers)
            .map(|(parity, integer)| (parity ^ integer) & 1);
        Ok(Distances {
            parities: parities.collect(),
            plan: self,
            encoded,
            reached,
        })
    }

    /// XOR shares of whether each run reaches each level above 0.
    async fn reached(self, party: &Party, vectors: &[&[u64]], runs: &[usize]) -> Result<Vec<u64>> {
        match longest(runs) {
            ..=SHORT_RUN => self.reached_by_counts(party, vectors, runs).await,
            _ => self.reached_by_hashes(party, vectors, runs).await,
        }
    }

    fn reached_cost(self, runs: &[usize]) -> Cost {
        let (count, tests) = (runs.iter().sum(), runs.len() * self.tests());
        match longest(runs) {
            ..=SHORT_RUN => {
                let bits = count_bits(runs);
                let signs = |receiver| bit_product_cost(receiver, count, self.tests(), bits - 1);
                Cost::joined(Role::BOTH.map(signs)).then(one_hot_cost(tests, bits))
            }
            length => OrReduce::new(length).cost(tests),
        }
    }

    /// XOR shares of the answer for each integer, given the levels that its run has `reached`.
    async fn answers(
        self,
        party: &Party,
        (mut vectors, mut reached): (&[&[u64]], &[u64]),
        runs: &[usize],
        answer: Answer,
    ) -> Result<Vec<u64>> {
        let groups = runs.chunk_by(usize::eq).map(|runs| {
            let (own_vectors, own_tests);
            (own_vectors, vectors) = vectors.split_at(runs.len() * runs[0]);
            (own_tests, reached) = reached.split_at(runs.len() * self.tests());
            self.answers_of_equal_runs(party, own_vectors, own_tests, runs[0], answer)
        });
        Ok(join_all(groups).await?.concat())
    }

    fn answers_cost(self, runs: &[usize], answer: Answer) -> Cost {
        let group = |runs: &[usize]| answer.product(runs[0]).cost(runs.len() * self.tests());
        Cost::joined(runs.chunk_by(usize::eq).map(group))
    }

    /// Level 0 counts as reached, so it needs no test.
    fn tests(self) -> usize {
        self.levels - 1
    }

    async fn reached_by_counts(
        self,
        party: &Party,
        vectors: &[&[u64]],
        runs: &[usize],
    ) -> Result<Vec<u64>> {
        let (tests, bits) = (self.tests(), count_bits(runs));
        let (mut signs, mut entries) = (Vec::new(), Vec::with_capacity(vectors.len() * tests));
        let mut all = Secret::zeroed(self.positions());
        for vector in vectors {
            let ones = vector.iter().map(|word| u64::from(word.count_ones())).sum();
            let (sign, [unit]) = signed_shares(party.role(), [1], ones);
            signs.push(sign);
            all.fill(0);
            xor_under(&mut all, vector, unit);
            entries.extend_from_slice(&all[BELOW + 1..][..tests]);
        }
        let totals = |entries: &[u64]| {
            let (mut totals, mut entries) = (vec![0; runs.len() * tests], entries.chunks(tests));
            for (totals, &run) in totals.chunks_mut(tests).zip(runs) {
                (entries.by_ref().take(run)).for_each(|entries| add_into(totals, entries));
            }
            totals
        };
        // An entry times the peer's sign is entry − 2·bit·entry.
        let mut counts = totals(&entries);
        let mut inputs = [signs, entries];
        inputs.rotate_left(party.role() as usize);
        let products = (Role::BOTH.into_iter().zip(inputs))
            .map(|(receiver, inputs)| bit_product(party, receiver, inputs, tests, bits - 1));
        for products in join_all(products).await? {
            for (count, total) in counts.iter_mut().zip(totals(&products)) {
                *count = count.wrapping_sub(total << 1);
            }
        }
        for counts in counts.chunks_mut(tests) {
            from_above(counts, u64::wrapping_add);
        }
        let zero = one_hot(party, counts.into_iter(), bits).await?.equals(0);
        Ok(zero
            .into_iter()
            .map(|zero| zero ^ party.role() as u64)
            .collect())
    }

    /// The same, at a cost that does not grow with a run.
    async fn reached_by_hashes(
        self,
        party: &Party,
        vectors: &[&[u64]],
        runs: &[usize],
    ) -> Result<Vec<u64>> {
        let or_reduce = OrReduce::new(longest(runs));
        let (columns, mut vectors) = (or_reduce.columns(party), vectors.iter());
        let mut sketches = vec![0; runs.len() * self.tests()];
        let mut all = Secret::zeroed(self.positions());
        for (sketches, &run) in sketches.chunks_mut(self.tests()).zip(runs) {
            all.fill(0);
            for (vector, &column) in vectors.by_ref().take(run).zip(&columns) {
                xor_under(&mut all, vector, column);
            }
            sketches.copy_from_slice(&all[BELOW + 1..][..self.tests()]);
            from_above(sketches, |a, b| a ^ b);
        }
        or_reduce.run(party, &sketches).await
    }

    async fn answers_of_equal_runs(
        self,
        party: &Party,
        vectors: &[&[u64]],
        reached: &[u64],
        run: usize,
        answer: Answer,
    ) -> Result<Vec<u64>> {
        let (product, tests, bits) = (answer.product(run), self.tests(), answer.bits());
        let (span, per_word) = (product.span, product.width as usize / bits);
        // The codes are those under a maximum of 0, changed by each level that is reached.
        let mut codes = vec![0; vectors.len() / run * span];
        let mut changes = vec![0; reached.len() * span];
        let mut all = Secret::zeroed(self.positions());
        let by_run = codes.chunks_mut(span).zip(changes.chunks_mut(tests * span));
        for (vectors, (codes, changes)) in vectors.chunks(run).zip(by_run) {
            for (word, vectors) in vectors.chunks(per_word).enumerate() {
                all.fill(0);
                for (index, vector) in vectors.iter().enumerate() {
                    xor_under(&mut all, vector, 1 << (bits * index));
                }
                let under = |level: usize| {
                    let at = |distance: usize| all[BELOW + level - distance];
                    let pair = |pair: usize| (at(2 * pair) ^ at(2 * pair + 1)) * (pair as u64 + 1);
                    match answer {
                        Answer::Code => pair(0) ^ pair(1) ^ pair(2),
                        Answer::IsNear => (0..=NEAR).fold(0, |any, distance| any ^ at(distance)),
                    }
                };
                codes[word] = under(0);
                for level in 0..tests {
                    changes[level * span + word] = under(level) ^ under(level + 1);
                }
            }
        }
        let changes = product.run(party, reached, &changes).await?;
        for (codes, changes) in codes.chunks_mut(span).zip(changes.chunks(tests * span)) {
            for changes in changes.chunks(span) {
                codes
                    .iter_mut()
                    .zip(changes)
                    .for_each(|(code, change)| *code ^= change);
            }
        }
        let mut pairs = Vec::with_capacity(vectors.len());
        for codes in codes.chunks(span) {
            let unpacked = codes.iter().flat_map(|word| {
                (0..per_word).map(move |at| word >> (bits * at) & mask(bits as u32))
            });
            pairs.extend(unpacked.take(run));
        }
        Ok(pairs)
    }

    /// The positions of a one-hot vector that matter, in whole words.
    fn positions(self) -> usize {
        (BELOW + self.levels).next_multiple_of(64)
    }
}

impl Distances {
    /// XOR shares of each distance's two-bit code: 0 from [`DEPTH`] on, and else 1 more than half
    /// the distance. It takes one more round.
    pub async fn codes(&self, party: &Party, runs: &[usize]) -> Result<Vec<u64>> {
        let vectors: Vec<&[u64]> = self.encoded.vectors().collect();
        (self.plan)
            .answers(party, (&vectors, &self.reached), runs, Answer::Code)
            .await
    }
}

impl Answer {
    fn bits(self) -> usize {
        match self {
            Self::Code => 2,
            Self::IsNear => 1,
        }
    }

    /// The product of a level's test with an answer for each integer of a run.
    fn product(self, run: usize) -> XorProduct {
        let span = (run * self.bits()).div_ceil(u64::BITS as usize);
        XorProduct {
            span,
            width: (self.bits() * run.div_ceil(span)) as u32,
        }
    }
}

fn longest(runs: &[usize]) -> usize {
    runs.iter().copied().max().unwrap_or(1)
}

/// The ring in which no count within a short run is a false zero.
fn count_bits(runs: &[usize]) -> u32 {
    (longest(runs).ilog2() + 1).max(2)
}

/// XORs `word` into the sums under the vector's set bits.
fn xor_under(sums: &mut [u64], vector: &[u64], word: u64) {
    vectorised! {
        for (sums, bits) in sums.as_chunks_mut::<64>().0.iter_mut().zip(vector) {
            for (bit, sum) in sums.iter_mut().enumerate() {
                *sum ^= word & (bits >> bit & 1).wrapping_neg();
            }
        }
    }
}

/// From "at this level" to "at this level or above".
fn from_above(levels: &mut [u64], add: impl Fn(u64, u64) -> u64) {
    for level in (1..levels.len()).rev() {
        levels[level - 1] = add(levels[level - 1], levels[level]);
    }
}

#[cfg(test)]
mod tests;
