//! Computes attention over a KV cache whose keys and values are masked.
//!
//! - Input: shares of each row's query, and of each new slot's key and value, scaled so that q·k is
//!   the score in base two; shares of a bias on the scores, if any; the client's choice of the
//!   slots that each row may see.
//! - Output: shares of each row's weighted mean of values. Scores out of range raise an alarm.
//! - Method: a key or value is opened once, under a mask that stays with its slot. Queries and
//!   weights are opened under fresh masks. The division comes after the product with the values.
//! - Cost: ten rounds: extension, openings, weights (five), 1/Σ (two) beside the product, and
//!   scaling into the caller's ring. Rows that need no extension leave a round to spare, so they
//!   are scaled in a narrow ring, which is cheaper, and the results are extended.
//!   Keys and values that are filled in beforehand take two rounds.
//! - Precision: σ ≈ 2e-4.
//! - Source: our own composition of `kv_cache`, `softmax`, `inverse` and `scale`.

use std::ops::Range;

use futures::try_join;

use super::inverse::Inverse;
use super::kv_cache::{OpenedRows, SlotVectors};
use super::open::open_masked_cost;
use super::scale::NarrowScale;
use super::softmax::Softmax;
use super::{ACTIVATION_FRAC, Cost, Format, KvCache, Party, Scale, Shares, extend, extend_cost};
use crate::Result;
use crate::preprocessing::{
    AttentionDemand, AttentionRow, AttentionSpan, AttentionSpec, KvPart, MAX_INDEX_BITS, SlotMasks,
};

/// The most slots that a KV cache may have. Values are opened in a ring wide enough for it.
pub const MAX_SLOTS: usize = 16384;

/// Fractional bits of a softmax's weight. Their sum is at least 1, and typically 16.
const WEIGHT_FRAC: u32 = 13;
/// Fractional bits of a value in the KV cache. A key has [`ACTIVATION_FRAC`].
pub const VALUE_FRAC: u32 = 12;
/// Fractional bits of a weighted sum. Its divisor is at least 1, and typically 16.
const SUM_FRAC: u32 = 11;
/// Weights are under 256, but one over 16 needs a lost carry, so over 64 slots or more their
/// mean exceeds 2^6 with probability at most about 2^−54.
const MEAN_WEIGHT_BOUND: u32 = 6;
/// Low bits of the triples that may be noise: σ ≤ 2^−13 on either product.
const SLACK: u32 = 12;

/// The widest ring in which the triples are made for weighted sums.
const MAX_SUM_BITS: u32 = 58;

/// One attention layer, for scores and values of a known range.
pub struct Attention {
    layer: usize,
    pub spec: AttentionSpec,
    softmax: Softmax,
    value_bound: u32,
    input: Format,
    /// The ring of the results.
    ring: u32,
}

/// How some rows go through a layer.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct AttentionMode {
    /// Whether their own keys and values are still to join the KV cache.
    pub fills: bool,
    /// Whether they have so many scores that traffic counts for more than five rounds do.
    pub is_bulk: bool,
}

/// What some rows attend to.
#[derive(Clone, Copy)]
pub struct AttentionMask<'a> {
    pub span: AttentionSpan,
    /// The number of the first row within its request.
    pub first: usize,
    pub mode: AttentionMode,
    /// For each row, whether it sees each slot within its span. The server's is empty.
    pub visible: &'a [Vec<bool>],
    /// By row, head and slot.
    pub bias: Option<&'a Shares>,
}

/// The formats of a pass, which widen as the KV cache grows.
struct Division {
    weights: Format,
    sums: Format,
    inverse: Inverse,
    scale: NarrowScale,
}

impl Attention {
    /// `input` is the format of the rows. If it is narrow, it must leave room for an extension.
    pub fn new(
        layer: usize,
        [heads, kv_heads, head_width]: [usize; 3],
        softmax: Softmax,
        value_bound: u32,
        input: Format,
    ) -> Self {
        let score_bits = softmax.score_whole() + 2 * ACTIVATION_FRAC;
        let term_bits =
            Format::bounded(MEAN_WEIGHT_BOUND + value_bound, WEIGHT_FRAC + VALUE_FRAC).bits;
        Self {
            layer,
            spec: AttentionSpec {
                heads,
                kv_heads,
                head_width,
                score_bits,
                term_bits,
                slack: SLACK,
            },
            softmax,
            value_bound,
            input,
            ring: Format::bounded(value_bound, ACTIVATION_FRAC).bits,
        }
    }

    /// The same, with results in a ring of at least `bits` bits.
    pub fn with_ring(mut self, bits: u32) -> Self {
        self.ring = bits.max(self.output().bits);
        self
    }

    /// The format in which queries and keys need no extension.
    pub fn score_input(softmax: Softmax) -> Format {
        Format {
            bits: softmax.score_whole() + 2 * ACTIVATION_FRAC,
            frac: ACTIVATION_FRAC,
        }
    }

    /// The least score, if it is not the greatest that its row sees.
    pub fn score_floor(&self) -> i32 {
        self.softmax.floor()
    }

    /// The narrowest format of a bias.
    pub fn bias_format(&self) -> Format {
        self.input.with_bits(self.spec.score_bits - ACTIVATION_FRAC)
    }

    pub fn output(&self) -> Format {
        Format::bounded(self.value_bound, ACTIVATION_FRAC)
    }

    /// Whether the protocol stays within 64-bit rings and the widest lookup.
    pub fn fits(&self) -> bool {
        self.spec.sum_bits(MAX_SLOTS) <= MAX_SUM_BITS
            && self.spec.score_bits <= 64
            && self.softmax.index_bits() <= MAX_INDEX_BITS
    }

    /// Adds keys and values to the KV cache. Each row of `x` ends with a key and a value.
    pub async fn fill_kv(
        &self,
        party: &Party,
        cache: &KvCache,
        slots: Range<usize>,
        x: &Shares,
    ) -> Result<()> {
        let masks = party.pool().masks_to_fill(self.layer, slots.clone());
        let add = |part| self.add(party, self.vectors(cache, part), &masks, slots.clone(), x);
        try_join!(add(KvPart::Keys), add(KvPart::Values)).map(drop)
    }

    /// Each of the `count` rows of `x` starts with a query. If the mode `fills`, it ends with a key
    /// and a value, which join the KV cache.
    pub async fn run(
        &self,
        party: &Party,
        cache: &KvCache,
        x: &Shares,
        count: usize,
        mask: AttentionMask<'_>,
    ) -> Result<Shares> {
        let slots = mask.first..mask.first + count;
        let rows = party.pool().attention_rows(self.layer, slots.clone())?;
        let queries = x.columns(0..self.spec.width(), x.len() / count);
        let masks =
            (mask.mode.fills).then(|| party.pool().masks_to_fill(self.layer, slots.clone()));
        let add = async |part| match &masks {
            Some(masks) => {
                (self.add(party, self.vectors(cache, part), masks, slots.clone(), x)).await
            }
            None => Ok(()),
        };
        let (weights, ()) = try_join!(
            self.weights(party, cache, queries, &rows, mask, add(KvPart::Keys)),
            add(KvPart::Values)
        )?;
        self.weighted_mean(party, cache, weights, &rows, mask).await
    }

    /// The cost of adding `count` keys and values.
    pub fn fill_kv_cost(&self, count: usize) -> Cost {
        Cost::joined(self.slot_costs(count))
    }

    /// The cost of these rows of a request.
    pub fn cost(&self, span: AttentionSpan, rows: Range<usize>, mode: AttentionMode) -> Cost {
        let runs = self.runs(span, rows.clone());
        let division = self.division(span.slots(rows.start));
        let (elements, scores) = (rows.len() * self.spec.width(), runs.iter().sum());
        let [keys, values] = match mode.fills {
            true => self.slot_costs(rows.len()),
            false => Default::default(),
        };
        let weights = extend_cost(elements, self.input.bits, self.spec.score_bits)
            .then(open_masked_cost(elements, self.spec.score_bits))
            .beside(keys)
            .then(
                self.softmax
                    .in_two_stages(mode.is_bulk)
                    .cost(&runs, division.weights),
            );
        let sums = extend_cost(scores, division.weights.bits, division.sums.bits)
            .then(open_masked_cost(scores, division.sums.bits));
        let mut cost = weights
            .beside(values)
            .then(sums.beside(division.inverse.cost(runs.len())))
            .then(division.scale.cost(runs.len()))
            .then(extend_cost(
                elements,
                division.scale.scale.output.bits,
                self.ring,
            ));
        (cost.demand.attention_rows).push(AttentionDemand::new(self.layer, rows, span));
        cost
    }

    /// The costs of adding keys and of adding values.
    fn slot_costs(&self, count: usize) -> [Cost; 2] {
        let elements = count * self.spec.kv_width();
        [KvPart::Keys, KvPart::Values].map(|part| {
            let Format { bits, frac } = self.slot_format(part);
            extend_cost(elements, self.input.with_frac(frac).bits, bits)
                .then(open_masked_cost(elements, bits))
        })
    }

    fn slot_format(&self, part: KvPart) -> Format {
        let (bits, frac) = match part {
            KvPart::Keys => (self.spec.score_bits, self.input.frac),
            KvPart::Values => (self.spec.sum_bits(MAX_SLOTS), VALUE_FRAC),
        };
        Format { bits, frac }
    }

    fn vectors<'a>(&self, cache: &'a KvCache, part: KvPart) -> SlotVectors<'a> {
        let layer = (self.layer, self.spec);
        SlotVectors { cache, layer, part }
    }

    /// Opens the keys or the values of the rows of `x` into `slots`.
    async fn add(
        &self,
        party: &Party,
        vectors: SlotVectors<'_>,
        masks: &SlotMasks,
        slots: Range<usize>,
        x: &Shares,
    ) -> Result<()> {
        let (width, own) = (x.len() / slots.len(), self.spec.kv_width());
        let start = width - (2 - vectors.part as usize) * own;
        let Format { bits, frac } = self.slot_format(vectors.part);
        let shares = x.columns(start..start + own, width);
        let shares = extend(party, shares.rescale(party.role(), frac), bits).await?;
        vectors.fill(party, masks, slots, shares.values, bits).await
    }

    /// The softmax's numerators. `keys` adds the rows' own keys while their queries are opened.
    async fn weights(
        &self,
        party: &Party,
        cache: &KvCache,
        queries: Shares,
        rows: &[AttentionRow],
        mask: AttentionMask<'_>,
        keys: impl Future<Output = Result<()>>,
    ) -> Result<Shares> {
        let (span, first) = (mask.span, mask.first);
        let (own, bits) = (first..first + rows.len(), self.spec.score_bits);
        let queries = async {
            let triples = rows
                .iter()
                .map(|row| [&row.query_mask, &row.score_products]);
            let queries = extend(party, queries, bits).await?;
            OpenedRows::open(party, queries.values, triples, bits).await
        };
        let (queries, ()) = try_join!(queries, keys)?;
        let keys = self.vectors(cache, KvPart::Keys);
        let values = keys.combine(party, (span, own.clone()), queries)?;
        let frac = 2 * ACTIVATION_FRAC;
        let mut scores = Shares::new(values, Format { bits, frac });
        if let Some(bias) = mask.bias {
            scores = scores.plus(&bias.clone().rescale(party.role(), frac));
        }
        let visible = (mask.visible.iter()).flat_map(|row| row.repeat(self.spec.heads));
        let dead: Vec<bool> = visible.map(|visible| !visible).collect();
        let runs = self.runs(span, own);
        let format = self.division(span.slots(first)).weights;
        let softmax = self.softmax.in_two_stages(mask.mode.is_bulk);
        softmax.run(party, &scores, &runs, &dead, format).await
    }

    /// The mean of the values under `weights`.
    async fn weighted_mean(
        &self,
        party: &Party,
        cache: &KvCache,
        weights: Shares,
        rows: &[AttentionRow],
        AttentionMask { span, first, .. }: AttentionMask<'_>,
    ) -> Result<Shares> {
        let division = self.division(span.slots(first));
        let totals = weights.sums(self.runs(span, first..first + rows.len()));
        let sums = async {
            let triples = rows
                .iter()
                .map(|row| [&row.weight_masks, &row.value_products]);
            let (format, own) = (division.sums, first..first + rows.len());
            let weights = extend(party, weights, format.bits).await?.values;
            let weights = OpenedRows::open(party, weights, triples, format.bits).await?;
            let values =
                (self.vectors(cache, KvPart::Values)).combine(party, (span, own), weights)?;
            Ok(Shares::new(values, format).rescale(party.role(), SUM_FRAC))
        };
        let (sums, inverses) = try_join!(sums, division.inverse.run(party, &totals))?;
        let means = division.scale.run(party, &sums, &inverses).await?;
        extend(party, means, self.ring).await
    }

    /// The slots that each head of each row attends to.
    fn runs(&self, span: AttentionSpan, rows: Range<usize>) -> Vec<usize> {
        rows.flat_map(|row| std::iter::repeat_n(span.slots(row), self.spec.heads))
            .collect()
    }

    /// Sized by the `slots` of the first row, whose triples have the narrowest ring. A microbatch's last
    /// row sees at most an eighth more. One bit of the totals covers that, and so do values that
    /// stay under three quarters of their bound.
    fn division(&self, slots: usize) -> Division {
        let sums = Format {
            bits: self.spec.sum_bits(slots),
            frac: WEIGHT_FRAC + VALUE_FRAC,
        };
        let total_bound = MEAN_WEIGHT_BOUND + sums.bits - self.spec.term_bits + 1;
        let row_bits = sums.with_frac(SUM_FRAC).bits;
        let scaling_to = |output: Format| {
            // The inverses multiply the sums' wraps, so they need the bits that the sums lack.
            let whole = (output.whole() + SUM_FRAC).saturating_sub(row_bits);
            let inverse = Inverse::new(1, 1.0, 0..total_bound as i32, whole);
            let scale = Scale {
                width: self.spec.head_width,
                product_frac: SUM_FRAC + inverse.output().frac,
                output,
            };
            Division {
                weights: Format {
                    bits: total_bound + WEIGHT_FRAC,
                    frac: WEIGHT_FRAC,
                },
                sums,
                inverse,
                scale: NarrowScale {
                    scale,
                    row_bits,
                    factor_bits: inverse.narrowest_bits(),
                },
            }
        };
        let wide = scaling_to(self.output().with_bits(self.ring));
        if self.input.bits < self.spec.score_bits && wide.inverse.fits() && wide.scale.fits() {
            wide
        } else {
            scaling_to(self.output())
        }
    }
}

#[cfg(test)]
mod tests;
