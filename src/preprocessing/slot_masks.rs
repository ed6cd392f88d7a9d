//! One party's masks for the keys and values of one KV cache. They are a key stream, so they take
//! no memory.
//!
//! A slot of a public prefix needs no opening: the server's mask is the key or value itself, the
//! client's is zero, and so is what remains.

use std::sync::Arc;

use super::{AttentionSpec, PublicKv};
use crate::crypto::{Cipher, Prg, Secret};

/// The two vectors of a slot.
#[derive(Clone, Copy)]
pub enum KvPart {
    Keys,
    Values,
}

/// It is not `Clone`: the one way to a second set is [`Self::cut`], which masks new slots anew.
pub struct SlotMasks {
    public_slots: usize,
    /// Only the server has them.
    public: Option<Arc<PublicKv>>,
    /// Each key, after the first slot that it masks. It serves up to the next one's.
    keys: Vec<(usize, Arc<Cipher>)>,
}

impl SlotMasks {
    /// For a KV cache that begins with `public_slots` of a public prefix.
    pub fn new(public_slots: usize, public: Option<Arc<PublicKv>>, prg: &mut Prg) -> Self {
        Self {
            public_slots,
            public,
            keys: vec![(public_slots, Cipher::new(prg.block()).into())],
        }
    }

    /// The same masks for the first `kept` slots, and fresh ones for all others. A slot that is
    /// filled again under its old mask would show the difference of two keys.
    pub fn cut(&self, kept: usize, prg: &mut Prg) -> Self {
        assert!(kept >= self.public_slots, "a cut within a public prefix");
        let old = self.keys.iter().filter(|&&(first, _)| first < kept);
        let new = (kept, Cipher::new(prg.block()).into());
        Self {
            public_slots: self.public_slots,
            public: self.public.clone(),
            keys: old.cloned().chain([new]).collect(),
        }
    }

    pub fn public_slots(&self) -> usize {
        self.public_slots
    }

    /// The masks of some slots in one layer, each [`AttentionSpec::kv_width`] long.
    pub fn read(
        &self,
        (layer, spec): (usize, AttentionSpec),
        part: KvPart,
        slots: std::ops::Range<usize>,
    ) -> MaskTable {
        let (width, blocks) = (spec.kv_width(), spec.kv_width().div_ceil(2));
        let mut table = Secret::<u128>::zeroed(slots.len() * blocks);
        let ends = self.keys.iter().skip(1).map(|&(first, _)| first);
        for ((first, key), end) in self.keys.iter().zip(ends.chain([usize::MAX])) {
            let own = slots.start.max(*first)..slots.end.min(end);
            if !own.is_empty() {
                let stream = ((2 * layer + part as usize) as u128) << 64;
                let table = &mut table[(own.start - slots.start) * blocks..][..own.len() * blocks];
                key.key_stream(stream + (own.start * blocks) as u128, table);
            }
        }
        if let Some(public) = &self.public {
            let (numbers, head_width) = (&public.layers[layer][part as usize], spec.head_width);
            let rows = bytemuck::cast_slice_mut::<_, u64>(&mut table).chunks_mut(2 * blocks);
            for (row, slot) in rows.zip(slots.start..public.slots) {
                for (head, masks) in row[..width].chunks_mut(head_width).enumerate() {
                    let numbers = &numbers[(head * public.slots + slot) * head_width..];
                    (masks.iter_mut().zip(numbers))
                        .for_each(|(mask, &number)| *mask = i64::from(number) as u64);
                }
            }
        }
        MaskTable { table, width }
    }
}

/// The masks of consecutive slots.
pub struct MaskTable {
    /// Each slot starts on a block.
    table: Secret<u128>,
    width: usize,
}

impl MaskTable {
    pub fn slots(&self) -> impl Iterator<Item = &[u64]> + Clone {
        let words: &[u64] = bytemuck::cast_slice(&self.table);
        (words.chunks(self.width.next_multiple_of(2))).map(|slot| &slot[..self.width])
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    const SPEC: AttentionSpec = AttentionSpec {
        heads: 2,
        kv_heads: 1,
        head_width: 3,
        score_bits: 36,
        term_bits: 40,
        slack: 12,
    };

    fn read(masks: &SlotMasks, layer: usize, part: KvPart, first: usize) -> Vec<Vec<u64>> {
        let table = masks.read((layer, SPEC), part, first..12);
        table.slots().map(<[u64]>::to_vec).collect()
    }

    #[test]
    fn a_cut_keeps_the_masks_before_it_and_repeats_no_other() {
        let mut prg = Prg::from_seed(1);
        let first = SlotMasks::new(0, None, &mut prg);
        let second = first.cut(5, &mut prg);
        let (third, twin) = (second.cut(8, &mut prg), second.cut(5, &mut prg));
        let (mut seen, mut count) = (HashSet::new(), 0);
        for (layer, part) in [(0, KvPart::Keys), (0, KvPart::Values), (1, KvPart::Keys)] {
            let whole = |masks| read(masks, layer, part, 0);
            assert_eq!(whole(&second)[..5], whole(&first)[..5]);
            assert_eq!(whole(&third)[..8], whole(&second)[..8]);
            for (masks, cut) in [(&first, 0), (&second, 5), (&third, 8), (&twin, 5)] {
                let fresh = read(masks, layer, part, cut);
                assert_eq!(fresh, whole(masks)[cut..]);
                count += 3 * fresh.len();
                seen.extend(fresh.concat());
            }
        }
        assert_eq!(seen.len(), count);
    }
}
