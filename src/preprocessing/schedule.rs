//! Decides which correlations to make, and when. It sees public shapes only, so both parties arrive
//! at the same orders.

use std::collections::VecDeque;
use std::mem::take;
use std::ops::RangeInclusive;

use super::{Demand, TileShape, Tiling};

/// How far ahead of the online phase to order, in bytes of OTs and one-hot vectors.
pub const LOOKAHEAD: usize = 160 << 20;
/// What a server may lower it to.
pub const LOOKAHEADS: RangeInclusive<usize> = ORDER_SIZE..=LOOKAHEAD;
/// The least that one order covers.
const ORDER_SIZE: usize = 16 << 20;
/// Attention triples come in tiles, which take long. So they are ordered this many lookaheads
/// ahead.
const PRODUCT_LOOKAHEADS: usize = 4;

/// Random OTs and one-hot vectors, counted as in [`Demand`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OtOrder {
    pub ots: [usize; 2],
    pub one_hots: [usize; super::MAX_INDEX_BITS as usize + 1],
}

/// The operations ahead, and counts of what is ordered for them.
#[derive(Default)]
pub struct Schedule {
    /// In place of [`LOOKAHEAD`].
    pub lookahead: Option<usize>,
    ahead: VecDeque<Demand>,
    /// How many of those operations have their OTs ordered, and how many their RLWE products.
    covered: usize,
    reserved: usize,
    /// Ordered, and set aside for no operation.
    spare: OtOrder,
    /// For the KV cache in use.
    pub tiling: Tiling,
}

impl Schedule {
    /// Replaces the operations ahead. What was ordered for the old ones serves the new.
    pub fn expect(&mut self, operations: impl IntoIterator<Item = Demand>) {
        for demand in self.ahead.range(..take(&mut self.covered)) {
            (self.spare.counts().zip(demand.counts())).for_each(|(spare, count)| *spare += count);
        }
        (self.ahead, self.reserved) = (operations.into_iter().collect(), 0);
    }

    /// Moves on to the next operation. Returns the orders that are now due.
    pub fn advance(&mut self) -> (Vec<OtOrder>, Vec<TileShape>) {
        let (mut ots, mut tiles) = (Vec::new(), Vec::new());
        let lookahead = self.lookahead.unwrap_or(LOOKAHEAD);
        while self.covered < self.window_end(0, lookahead) {
            ots.extend(self.cover(lookahead));
        }
        for _ in self.reserved..self.window_end(0, PRODUCT_LOOKAHEADS * lookahead) {
            let demands = self.ahead[self.reserved].attention_rows.iter();
            tiles.extend(demands.flat_map(|demand| self.tiling.order(demand)));
            self.reserved += 1;
        }
        if self.ahead.pop_front().is_some() {
            (self.covered, self.reserved) = (self.covered - 1, self.reserved - 1);
        }
        (ots, tiles)
    }

    /// The bytes that are ordered for the operations ahead.
    pub fn covered_bytes(&self) -> usize {
        self.ahead
            .range(..self.covered)
            .map(Demand::pool_bytes)
            .sum()
    }

    /// Where the operations from `start` on end once they need `bytes` of pooled correlations.
    fn window_end(&self, start: usize, bytes: usize) -> usize {
        let mut sum = 0;
        let is_enough = |demand: &Demand| {
            sum += demand.pool_bytes();
            sum >= bytes
        };
        let last = self.ahead.range(start..).position(is_enough);
        last.map_or(self.ahead.len(), |last| start + last + 1)
    }

    /// What the next operations need together, as far as `bytes` of pooled correlations reach.
    fn next(&self, bytes: usize) -> Demand {
        let mut sum = Demand::default();
        (self
            .ahead
            .range(self.covered..self.window_end(self.covered, bytes)))
        .for_each(|demand| sum += demand);
        sum
    }

    /// Sets OTs and one-hot vectors aside for some more operations, and orders those that are
    /// missing.
    fn cover(&mut self, lookahead: usize) -> Option<OtOrder> {
        let needed = self.next(ORDER_SIZE);
        let mut wanted = needed.clone();
        // One-hot vectors take a flight a bit however many they are, so they are ordered seldom.
        if (needed.one_hots.iter().zip(&self.spare.one_hots)).any(|(needed, spare)| needed > spare)
        {
            wanted.one_hots = self.next(ORDER_SIZE.max(lookahead / 2)).one_hots;
        }
        self.covered = self.window_end(self.covered, ORDER_SIZE);
        let mut missing = OtOrder::default();
        let counts = wanted.counts().zip(needed.counts());
        for ((spare, missing), (wanted, needed)) in
            self.spare.counts().zip(missing.counts()).zip(counts)
        {
            *missing = wanted.saturating_sub(*spare);
            *spare = *spare + *missing - needed;
        }
        (missing != OtOrder::default()).then_some(missing)
    }
}

impl OtOrder {
    fn counts(&mut self) -> impl Iterator<Item = &mut usize> {
        self.ots.iter_mut().chain(&mut self.one_hots)
    }
}

impl Demand {
    fn counts(&self) -> impl Iterator<Item = usize> {
        self.ots.into_iter().chain(self.one_hots)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn operation() -> Demand {
        Demand {
            ots: [1 << 16, 0],
            ..Demand::default()
        }
    }

    #[test]
    fn orders_run_ahead_of_need_but_within_the_lookahead() {
        let mut schedule = Schedule::default();
        schedule.expect(vec![operation(); 1000]);
        let mut ordered = 0;
        for done in 0..1000 {
            ordered += (schedule.advance().0.iter())
                .map(|order| order.ots[0])
                .sum::<usize>();
            let ahead = 16 * (ordered - (done << 16));
            assert!(ahead < LOOKAHEAD + ORDER_SIZE);
            assert!(ahead >= LOOKAHEAD || ordered == 1000 << 16);
        }
        assert_eq!(ordered, 1000 << 16);
    }

    #[test]
    fn one_hot_vectors_come_in_few_orders_that_leave_none_over() {
        let mut operation = operation();
        operation.one_hots[8] = 1000;
        let (mut schedule, mut orders) = (Schedule::default(), Vec::new());
        schedule.expect(vec![operation; 1000]);
        for done in 1..=1000 {
            let counts = schedule
                .advance()
                .0
                .into_iter()
                .map(|order| order.one_hots[8]);
            orders.extend(counts.filter(|&count| count > 0));
            assert!(orders.iter().sum::<usize>() >= 1000 * done);
        }
        assert_eq!(orders.iter().sum::<usize>(), 1000 * 1000);
        assert!(orders.len() < 20, "{orders:?}");
    }

    #[test]
    fn what_was_ordered_for_old_operations_serves_new_ones() {
        let mut schedule = Schedule::default();
        schedule.expect(vec![operation(); 3]);
        schedule.advance();
        schedule.expect(vec![operation(); 2]);
        assert!(schedule.advance().0.is_empty());
    }
}
