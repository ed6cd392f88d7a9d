//! What protocols need from preprocessing.

use std::ops::AddAssign;

use super::AttentionDemand;

/// The widest index of a one-hot vector. A vector costs twice its length in traffic.
pub const MAX_INDEX_BITS: u32 = 12;

/// The correlations that one operation uses up.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Demand {
    /// Random OTs, by the receiver's role.
    pub ots: [usize; 2],
    /// One-hot vectors, by the bits of their index.
    pub one_hots: [usize; MAX_INDEX_BITS as usize + 1],
    pub attention_rows: Vec<AttentionDemand>,
}

impl Demand {
    /// The memory that its OTs and one-hot vectors take in the pool.
    pub fn pool_bytes(&self) -> usize {
        let one_hots = self.one_hots.iter().enumerate();
        let one_hots: usize = one_hots
            .map(|(bits, count)| count * ((1 << bits) / 8 + 12))
            .sum();
        one_hots + 16 * (self.ots[0] + self.ots[1])
    }
}

impl AddAssign<&Demand> for Demand {
    fn add_assign(&mut self, other: &Demand) {
        let own = self.ots.iter_mut().chain(&mut self.one_hots);
        own.zip(other.ots.iter().chain(&other.one_hots))
            .for_each(|(own, other)| *own += other);
        self.attention_rows.extend_from_slice(&other.attention_rows);
    }
}
