//! The keys and values of a public prefix.

use crate::crypto::Secret;

/// What the server has computed in the clear. The tokens are public, but these numbers tell of the
/// weights, so they stay hidden from the client.
pub struct PublicKv {
    pub slots: usize,
    /// For each attention layer, its keys and its values in fixed point, by KV head, slot and
    /// dimension.
    pub layers: Vec<[Secret<i32>; 2]>,
}

impl PublicKv {
    pub fn bytes(&self) -> usize {
        let numbers = self.layers.iter().flatten().map(|numbers| numbers.len());
        numbers.sum::<usize>() * size_of::<i32>()
    }
}
