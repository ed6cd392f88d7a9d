//! The CSPRNG: AES-128 in counter mode.

use zeroize::Zeroizing;

use super::cipher::Cipher;
use super::secret::wipe;
use crate::{Error, Result};

/// The blocks that are drawn at a time, to stay in the first-level cache.
const BATCH: usize = 256;

/// A stream of pseudorandom bits. Every draw starts on a fresh block, so draw in bulk.
pub struct Prg {
    cipher: Cipher,
    counter: u64,
}

impl Prg {
    /// A stream keyed by the operating system's generator: the source of every secret.
    pub fn from_os() -> Result<Self> {
        let mut seed = Zeroizing::new([0; 16]);
        getrandom::fill(&mut *seed).map_err(|cause| {
            Error::System(format!(
                "the system's random generator failed ({cause}); no key can be made until it works"
            ))
        })?;
        Ok(Self::from_seed(u128::from_le_bytes(*seed)))
    }

    /// The stream that `seed` determines.
    pub fn from_seed(seed: u128) -> Self {
        Self {
            cipher: Cipher::new(seed),
            counter: 0,
        }
    }

    /// An independent stream, for another thread.
    pub fn fork(&mut self) -> Self {
        Self::from_seed(self.block())
    }

    pub fn block(&mut self) -> u128 {
        let mut block = [0];
        self.fill_blocks(&mut block);
        block[0]
    }

    pub fn fill_blocks(&mut self, blocks: &mut [u128]) {
        let first = self.counter;
        self.counter += blocks.len() as u64;
        for (block, counter) in blocks.iter_mut().zip(first..) {
            *block = counter.into();
        }
        self.cipher.encrypt(blocks);
    }

    /// Fills a slice of integers of any width.
    pub fn fill<T: bytemuck::Pod>(&mut self, values: &mut [T]) {
        let bytes = bytemuck::cast_slice_mut::<T, u8>(values);
        if let Ok(blocks) = bytemuck::try_cast_slice_mut(bytes) {
            return blocks
                .chunks_mut(BATCH)
                .for_each(|blocks| self.fill_blocks(blocks));
        }
        let mut buffer = [0u128; BATCH];
        for chunk in bytes.chunks_mut(16 * BATCH) {
            let blocks = &mut buffer[..chunk.len().div_ceil(16)];
            self.fill_blocks(blocks);
            chunk.copy_from_slice(&bytemuck::cast_slice(blocks)[..chunk.len()]);
        }
        wipe(&mut buffer);
    }

    pub fn words(&mut self, count: usize) -> Vec<u64> {
        let mut words = vec![0; count];
        self.fill(&mut words);
        words
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn the_stream_is_aes_of_a_counter_however_it_is_drawn() {
        let mut expected: Vec<u128> = (0..700).collect();
        Cipher::new(7).encrypt(&mut expected);
        let mut prg = Prg::from_seed(7);
        let mut drawn = vec![0; 700];
        drawn[0] = prg.block();
        prg.fill_blocks(&mut drawn[1..40]);
        prg.fill(&mut drawn[40..]);
        assert_eq!(drawn, expected);
    }

    #[test]
    fn a_partly_used_block_is_never_drawn_again() {
        let whole = Prg::from_seed(7).words(6);
        let mut prg = Prg::from_seed(7);
        assert_eq!(prg.words(3), whole[..3]);
        assert_eq!(prg.words(2), whole[4..]);
    }

    #[test]
    fn forks_and_system_streams_share_no_block() {
        let mut parent = Prg::from_seed(7);
        let system = || Prg::from_os().unwrap();
        let mut seen = HashSet::new();
        for mut prg in [parent.fork(), parent.fork(), parent, system(), system()] {
            assert!((0..100).all(|_| seen.insert(prg.block())));
        }
    }
}
