//! Causal attention over a cache of masked keys and values.
//!
//! - Input: shares of each new row's query, key and value, scaled so that q·k is the score in
//!   base two; the client's choice of the slots that each row may see.
//! - Output: shares of each row's weighted mean of values. The rows' keys and values join the cache.
//! - Method: a key or value is opened once, under a mask that stays with its slot. Queries and
//!   weights are opened under fresh masks. The division comes after the product with the values.
//! - Cost: eleven rounds: openings, weights (six), 1/Σ (three) beside the product, scaling.
//! - Precision: σ ≈ 2e-4.

use std::cell::RefCell;
use std::ops::Range;

use futures::try_join;

use super::inverse::Inverse;
use super::open::{open_masked, open_masked_cost};
use super::shares::add_into;
use super::softmax::Softmax;
use super::{ACTIVATION_FRAC, Cost, Format, Party, Scale, Shares, extend, extend_cost};
use crate::Result;
use crate::crypto::Secret;
use crate::gpu::{Beaver, ShareOp};
use crate::supply::{AttentionRow, AttentionSpec, MAX_INDEX_BITS};

/// The most slots that a cache may have. Values are opened in a ring wide enough for it.
pub const MAX_SLOTS: usize = 4096;

const WEIGHT_FRAC: u32 = 14;
const VALUE_FRAC: u32 = 12;
/// Fractional bits of a weighted sum. Its divisor is at least 1, and typically 16.
const SUM_FRAC: u32 = 11;
/// Weights are under 256, but one over 16 needs a lost carry, so over 64 slots or more their
/// mean exceeds 2^6 with probability about 2^−60.
const MEAN_WEIGHT_BOUND: u32 = 6;
/// Low bits of the triples that may be noise: σ ≤ 2^−14 on either product.
const SLACK: u32 = 12;

/// One attention layer, for scores and values of a known range.
pub struct Attention {
    layer: usize,
    pub spec: AttentionSpec,
    softmax: Softmax,
    value_bound: u32,
}

/// One layer's keys and values. A pass's tracks add theirs in turn, and so in order.
#[derive(Default)]
pub struct Cache {
    keys: RefCell<Vec<Slot>>,
    values: RefCell<Vec<Slot>>,
}

/// A key or a value, as a public vector plus a shared mask.
struct Slot {
    opened: Vec<u64>,
    share: Secret<u64>,
}

/// The formats of a pass, which widen as the cache grows.
struct Division {
    weights: Format,
    sums: Format,
    inverse: Inverse,
    scale: Scale,
}

impl Attention {
    pub fn new(
        layer: usize,
        heads: usize,
        head_width: usize,
        scores: Range<i32>,
        value_bound: u32,
    ) -> Self {
        let softmax = Softmax::new(scores);
        let score_bits = softmax.score_whole() + 2 * ACTIVATION_FRAC;
        let term_bits =
            Format::bounded(MEAN_WEIGHT_BOUND + value_bound, WEIGHT_FRAC + VALUE_FRAC).bits;
        Self {
            layer,
            spec: AttentionSpec {
                heads,
                head_width,
                score_bits,
                term_bits,
                slack: SLACK,
            },
            softmax,
            value_bound,
        }
    }

    /// Rows arrive in the scores' ring, which saves extending them.
    pub fn input(&self) -> Format {
        Format {
            bits: self.spec.score_bits,
            frac: ACTIVATION_FRAC,
        }
    }

    pub fn output(&self) -> Format {
        Format::bounded(self.value_bound, ACTIVATION_FRAC)
    }

    /// Whether the protocol stays within 64-bit rings and the widest lookup.
    pub fn fits(&self) -> bool {
        self.division(MAX_SLOTS - 1).inverse.fits() && self.softmax.index_bits() <= MAX_INDEX_BITS
    }

    /// `x` holds each row's query, key and value in turn. `visible` has an entry for each row
    /// and each slot up to its own; the server's is empty. The rows fill the slots from `first` on.
    pub async fn run(
        &self,
        party: &Party,
        cache: &Cache,
        first: usize,
        x: &Shares,
        visible: &[Vec<bool>],
    ) -> Result<Shares> {
        let width = self.spec.width();
        let rows = party
            .stock()
            .attention_rows(self.layer, x.len() / (3 * width))?;
        let part = |part: usize| -> Vec<u64> {
            x.values
                .chunks(width)
                .skip(part)
                .step_by(3)
                .flatten()
                .copied()
                .collect()
        };
        let (runs, division) = (self.runs(first, rows.len()), self.division(first));

        let weights = async {
            let bits = self.spec.score_bits;
            let (queries, keys) = try_join!(
                open_rows(party, part(0), rows.iter().map(|row| &row.query_mask), bits),
                open_rows(party, part(1), rows.iter().map(|row| &row.key_mask), bits)
            )?;
            let masks = rows.iter().map(|row| &row.key_mask);
            Slot::fill(party, &mut cache.keys.borrow_mut(), first, keys, masks);
            let scores = self.scores(party, &queries, &rows, &cache.keys.borrow())?;
            let dead = visible
                .iter()
                .flat_map(|row| row.repeat(self.spec.heads))
                .map(|visible| !visible);
            self.softmax
                .run(
                    party,
                    &scores,
                    &runs,
                    &dead.collect::<Vec<_>>(),
                    division.weights,
                )
                .await
        };
        let values = async {
            let values = Shares {
                values: part(2),
                format: x.format,
            }
            .rescale(party.role(), VALUE_FRAC);
            let bits = self.spec.sum_bits(MAX_SLOTS);
            let values = extend(party, values, bits).await?.values;
            let values =
                open_rows(party, values, rows.iter().map(|row| &row.value_mask), bits).await?;
            let masks = rows.iter().map(|row| &row.value_mask);
            Slot::fill(party, &mut cache.values.borrow_mut(), first, values, masks);
            Ok(())
        };
        let (weights, ()) = try_join!(weights, values)?;

        let totals = weights.sums(runs.iter().copied());
        let sums = async {
            let bits = division.sums.bits;
            let weights = extend(party, weights, bits).await?.values;
            let weights = open_rows(
                party,
                weights,
                rows.iter().map(|row| &row.weight_masks),
                bits,
            )
            .await?;
            let seen = ..first + rows.len();
            let sums = Shares {
                values: self.weighted_sums(party, &weights, &rows, &cache.values.borrow()[seen])?,
                format: division.sums,
            };
            extend(
                party,
                sums.rescale(party.role(), SUM_FRAC),
                division.scale.ring_bits(),
            )
            .await
        };
        let (sums, inverses) = try_join!(sums, division.inverse.run(party, &totals))?;
        division.scale.run(party, &sums, &inverses).await
    }

    /// The cost of `rows` new rows on a cache of `first` slots.
    pub fn cost(&self, first: usize, rows: usize) -> Cost {
        let (runs, division) = (self.runs(first, rows), self.division(first));
        let (elements, scores) = (rows * self.spec.width(), runs.iter().sum());
        let opening = open_masked_cost(elements, self.spec.score_bits);
        let weights = opening
            .clone()
            .beside(opening)
            .then(self.softmax.cost(&runs, division.weights));
        let value_bits = self.spec.sum_bits(MAX_SLOTS);
        let values = extend_cost(
            elements,
            self.input().with_frac(VALUE_FRAC).bits,
            value_bits,
        )
        .then(open_masked_cost(elements, value_bits));
        let sums = extend_cost(scores, division.weights.bits, division.sums.bits)
            .then(open_masked_cost(scores, division.sums.bits))
            .then(extend_cost(
                elements,
                division.sums.with_frac(SUM_FRAC).bits,
                division.scale.ring_bits(),
            ));
        let mut cost = weights
            .beside(values)
            .then(sums.beside(division.inverse.cost(runs.len())))
            .then(division.scale.cost(runs.len()));
        cost.demand.attention_rows.push((self.layer, rows));
        cost
    }

    /// The slots that each head of each row attends to.
    fn runs(&self, first: usize, rows: usize) -> Vec<usize> {
        (first + 1..=first + rows)
            .flat_map(|slots| std::iter::repeat_n(slots, self.spec.heads))
            .collect()
    }

    /// Sized by the first row, whose triples have the narrowest ring. A pass's last row sees at
    /// most half as many slots again, which the values' headroom and one bit of the totals cover.
    fn division(&self, first: usize) -> Division {
        let sums = Format {
            bits: self.spec.sum_bits(first + 1),
            frac: WEIGHT_FRAC + VALUE_FRAC,
        };
        let total_bound = MEAN_WEIGHT_BOUND + sums.bits - self.spec.term_bits + 1;
        let inverse = Inverse::new(
            1,
            1.0,
            0..total_bound as i32,
            self.output().whole() + SUM_FRAC,
        );
        let scale = Scale {
            width: self.spec.head_width,
            product_frac: SUM_FRAC + inverse.output().frac,
            output: self.output(),
        };
        Division {
            weights: Format {
                bits: total_bound + WEIGHT_FRAC,
                frac: WEIGHT_FRAC,
            },
            sums,
            inverse,
            scale,
        }
    }

    /// q·k = opened query · k + query mask · opened key + the product of the masks.
    fn scores(
        &self,
        party: &Party,
        queries: &[Vec<u64>],
        rows: &[AttentionRow],
        keys: &[Slot],
    ) -> Result<Shares> {
        let triples = rows
            .iter()
            .map(|row| [&row.query_mask, &row.score_products]);
        Ok(Shares {
            values: self.combine(queries, triples, keys, |beaver, sums| {
                party.device().apply(ShareOp::Scores(beaver), sums)
            })?,
            format: Format {
                bits: self.spec.score_bits,
                frac: 2 * ACTIVATION_FRAC,
            },
        })
    }

    fn weighted_sums(
        &self,
        party: &Party,
        weights: &[Vec<u64>],
        rows: &[AttentionRow],
        values: &[Slot],
    ) -> Result<Vec<u64>> {
        let triples = rows
            .iter()
            .map(|row| [&row.weight_masks, &row.value_products]);
        self.combine(weights, triples, values, |beaver, sums| {
            party.device().apply(ShareOp::WeightedSums(beaver), sums)
        })
    }

    /// Beaver's combination of opened rows with slots, given each row's mask and products of masks.
    fn combine<'a>(
        &self,
        opened: &[Vec<u64>],
        triples: impl Iterator<Item = [&'a Secret<u64>; 2]>,
        slots: &[Slot],
        apply: impl FnOnce(Beaver, &mut [u64]) -> Result<()>,
    ) -> Result<Vec<u64>> {
        let (mut rows, mut sums) = (Vec::new(), Vec::new());
        for (opened, [mask, products]) in opened.iter().zip(triples) {
            rows.push([&opened[..], mask]);
            sums.extend_from_slice(products);
        }
        let slots: Vec<_> = slots
            .iter()
            .map(|slot| [&slot.share[..], &slot.opened])
            .collect();
        let beaver = Beaver {
            heads: self.spec.heads,
            head_width: self.spec.head_width,
            rows: &rows,
            slots: &slots,
        };
        apply(beaver, &mut sums)?;
        Ok(sums)
    }
}

impl Slot {
    fn fill<'a>(
        party: &Party,
        slots: &mut Vec<Self>,
        first: usize,
        opened: Vec<Vec<u64>>,
        masks: impl Iterator<Item = &'a Secret<u64>>,
    ) {
        assert_eq!(slots.len(), first, "a track overtook another");
        for (opened, mask) in opened.into_iter().zip(masks) {
            let mut share = Secret::from(mask.to_vec());
            if party.is_client() {
                add_into(&mut share, &opened);
            }
            slots.push(Self { opened, share });
        }
    }
}

/// Opens rows, each less its mask.
async fn open_rows(
    party: &Party,
    mut shares: Vec<u64>,
    masks: impl Iterator<Item = &Secret<u64>> + Clone,
    bits: u32,
) -> Result<Vec<Vec<u64>>> {
    let mut at = 0;
    for mask in masks.clone() {
        party
            .device()
            .apply(ShareOp::Subtract(mask), &mut shares[at..][..mask.len()])?;
        at += mask.len();
    }
    let mut opened = open_masked(party, &shares, bits).await.into_iter();
    Ok(masks
        .map(|mask| opened.by_ref().take(mask.len()).collect())
        .collect())
}
