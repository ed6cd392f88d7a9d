//! The KV cache. Each key and value is opened once under a mask, and serves every later row.
//!
//! Source: the products are Beaver's, on the triples of `preprocessing::attention`.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use super::Party;
use super::open::open_masked;
use crate::Result;
use crate::crypto::Secret;
use crate::device::{Beaver, ShareOp};
use crate::preprocessing::{AttentionSpan, AttentionSpec, KvPart, SlotMasks};

/// One layer's keys and values as they were opened, for the slots after any public prefix. A pass's
/// microbatches add theirs in turn, and so in order.
#[derive(Default)]
pub struct KvCache([RefCell<Vec<Arc<[u64]>>>; 2]);

/// A layer's keys or its values.
#[derive(Clone, Copy)]
pub(super) struct SlotVectors<'a> {
    pub cache: &'a KvCache,
    pub layer: (usize, AttentionSpec),
    pub part: KvPart,
}

/// Rows that were opened under masks, with the products of those masks and the slots'.
pub(super) struct OpenedRows<'a> {
    pub opened: Vec<u64>,
    pub shares: Secret<u64>,
    /// One for each row, and as long as its result.
    pub products: Vec<&'a [u64]>,
}

impl KvCache {
    /// Its first `count` slots. The two share their memory.
    pub fn first(&self, count: usize) -> Self {
        Self((self.0.each_ref()).map(|slots| {
            slots
                .borrow()
                .iter()
                .take(count)
                .cloned()
                .collect::<Vec<_>>()
                .into()
        }))
    }
}

impl SlotVectors<'_> {
    /// Opens vectors mod 2^bits, each less its mask, into `slots`.
    pub async fn fill(
        self,
        party: &Party,
        masks: &SlotMasks,
        slots: Range<usize>,
        shares: Vec<u64>,
        bits: u32,
    ) -> Result<()> {
        let table = masks.read(self.layer, self.part, slots.clone());
        let opened = open_rows(party, shares, table.slots(), bits).await?;
        let mut filled = self.cache.0[self.part as usize].borrow_mut();
        let first = masks.public_slots() + filled.len();
        assert_eq!(first, slots.start, "a microbatch overtook another");
        filled.extend(opened.chunks(self.layer.1.kv_width()).map(Arc::from));
        Ok(())
    }

    /// Beaver's combination of `rows` with the slots that they see:
    /// row · slot = row · opened slot + opened row · slot's mask + the product of the masks.
    pub fn combine(
        self,
        party: &Party,
        (span, rows): (AttentionSpan, Range<usize>),
        factors: OpenedRows,
    ) -> Result<Vec<u64>> {
        let (spec, masks) = (self.layer.1, party.pool().masks());
        let table = masks.read(self.layer, self.part, 0..span.slots(rows.end - 1));
        let (zeros, filled) = (
            vec![0; spec.kv_width()],
            self.cache.0[self.part as usize].borrow(),
        );
        let opened = std::iter::repeat_n(&zeros[..], masks.public_slots());
        let opened = opened.chain(filled.iter().map(|slot| &slot[..]));
        let slots: Vec<[&[u64]; 2]> = table.slots().zip(opened).map(Into::into).collect();

        let length = |row| match self.part {
            KvPart::Keys => spec.width(),
            KvPart::Values => spec.heads * span.slots(row),
        };
        let operands =
            [&factors.opened[..], &factors.shares].map(|all| split(all, rows.clone().map(length)));
        // A device takes rows that each see one slot more than the last.
        let together = match span {
            AttentionSpan::Causal => rows.len(),
            AttentionSpan::Encoder(_) => 1,
        };
        let mut results = Vec::new();
        for first in (0..rows.len()).step_by(together) {
            let own = || first..first + together;
            // Each pass over the slots takes one head of every group.
            let member = |member: usize| {
                let pick = |row: &&[u64]| Secret::from(of_member(row, spec, member));
                let [opened, shares] = (operands.each_ref())
                    .map(|rows| rows[own()].iter().map(pick).collect::<Vec<_>>());
                let pairs = opened.iter().zip(&shares);
                let rows: Vec<_> = pairs
                    .map(|(opened, shares)| [&opened[..], shares])
                    .collect();
                let beaver = Beaver {
                    heads: spec.kv_heads,
                    head_width: spec.head_width,
                    rows: &rows,
                    slots: &slots,
                };
                let op = match self.part {
                    KvPart::Keys => ShareOp::Scores(beaver),
                    KvPart::Values => ShareOp::WeightedSums(beaver),
                };
                let mut sums = Vec::new();
                (factors.products[own()].iter()).for_each(|row| sums.extend_from_slice(&pick(row)));
                party.apply(op, &mut sums).map(|()| sums)
            };
            let members = (0..spec.group()).map(member).collect::<Result<Vec<_>>>()?;
            let mut at = 0;
            for products in &factors.products[own()] {
                let length = products.len() / spec.heads;
                for _ in 0..spec.kv_heads {
                    (members.iter()).for_each(|sums| results.extend(&sums[at..][..length]));
                    at += length;
                }
            }
        }
        Ok(results)
    }
}

impl<'a> OpenedRows<'a> {
    /// Opens rows mod 2^bits. Each of `triples` has a row's mask and its products.
    pub async fn open(
        party: &Party,
        shares: Vec<u64>,
        triples: impl Iterator<Item = [&'a Secret<u64>; 2]> + Clone,
        bits: u32,
    ) -> Result<Self> {
        let masks = triples.clone().map(|[mask, _]| &mask[..]);
        Ok(Self {
            opened: open_rows(party, shares.clone(), masks, bits).await?,
            shares: shares.into(),
            products: triples.map(|[_, products]| &products[..]).collect(),
        })
    }
}

/// Opens rows, each less its mask.
async fn open_rows(
    party: &Party,
    mut shares: Vec<u64>,
    masks: impl Iterator<Item = &[u64]>,
    bits: u32,
) -> Result<Vec<u64>> {
    let mut at = 0;
    for mask in masks {
        party.apply(ShareOp::Subtract(mask), &mut shares[at..][..mask.len()])?;
        at += mask.len();
    }
    Ok(open_masked(party, &shares, bits).await)
}

fn split(mut all: &[u64], lengths: impl Iterator<Item = usize>) -> Vec<&[u64]> {
    lengths
        .filter_map(|length| all.split_off(..length))
        .collect()
}

/// Of a row that runs head by head, the heads that have this place in their group.
fn of_member(row: &[u64], spec: AttentionSpec, member: usize) -> Vec<u64> {
    let heads = row.chunks(row.len() / spec.heads).skip(member);
    heads.step_by(spec.group()).collect::<Vec<_>>().concat()
}
