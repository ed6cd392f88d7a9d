//! Secret blocks in memory.

use std::ops::{Deref, DerefMut};

use crate::crypto::secret::wipe;

/// A buffer of blocks that is zeroized when dropped.
pub struct Blocks {
    blocks: Vec<u128>,
    /// The blocks before this one were split off and wiped.
    start: usize,
}

impl Blocks {
    pub fn zeroed(count: usize) -> Self {
        Self {
            blocks: vec![0; count],
            start: 0,
        }
    }

    /// Moves the first `count` blocks out, and leaves the rest where they are.
    pub fn split_front(&mut self, count: usize) -> Self {
        let blocks = self[..count].to_vec();
        self.drop_front(count);
        Self { blocks, start: 0 }
    }

    pub fn drop_front(&mut self, count: usize) {
        wipe(&mut self[..count]);
        self.start += count;
    }
}

impl Deref for Blocks {
    type Target = [u128];

    fn deref(&self) -> &[u128] {
        &self.blocks[self.start..]
    }
}

impl DerefMut for Blocks {
    fn deref_mut(&mut self) -> &mut [u128] {
        &mut self.blocks[self.start..]
    }
}

impl Drop for Blocks {
    fn drop(&mut self) {
        wipe(&mut self[..]);
    }
}

/// The block if the lowest bit of `bit` is set, or else zero, without a branch.
pub fn times_bit(block: u128, bit: u128) -> u128 {
    block & (bit & 1).wrapping_neg()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn splitting_leaves_no_copy_behind() {
        let mut rest = Blocks::zeroed(5);
        rest.copy_from_slice(&[1, 2, 3, 4, 5]);
        assert_eq!(*rest.split_front(2), [1, 2]);
        assert_eq!(*rest.split_front(1), [3]);
        assert_eq!(*rest, [4, 5]);
        assert_eq!(rest.blocks, [0, 0, 0, 4, 5]);
    }
}
