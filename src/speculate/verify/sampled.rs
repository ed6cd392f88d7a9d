//! The sampled test: a draft x is accepted if r·q(x) ≤ p(x).
//!
//! - Input: shares of d, each tempered logit less its row's draft's, in base two; the client's
//!   thresholds r·q(x). Output: V + 1 XOR-shared bits a row, of which none is set if the draft is
//!   accepted.
//! - Method: with y = d + log₂(r·q(x)), the draft is accepted if Σ 2^y ≤ 1. That needs no maximum
//!   and no division: a y far above 0 rejects it by itself, one far below counts as nothing, and
//!   the mantissas of those near 0 are summed cell by cell. One comparison a draft follows.
//! - Cost: two small one-hot vectors and 39 OTs a logit; five rounds, and the comparison's.
//! - Precision: relative σ ≤ 2e-4 on p(x); each term left out is under 2^−32. Thresholds are raised
//!   by about 5σ, so that the test errs towards rejection. The client then receives the row, and
//!   decides on it exactly.
//! - Source: the test without a division is from POST (Li et al., ICML 2025). Deciding it from
//!   logits, without a softmax, is our own.

use futures::try_join;

use crate::Result;
use crate::mpc::{
    CELL_BITS, Cost, Format, IndexSet, MANTISSA, Party, Shares, cells, extend, extend_cost,
    is_negative, is_negative_cost, join_all, mantissas, mantissas_cost, one_hot, one_hot_cost,
    select, select_cost,
};

/// Cells below 0 that count.
const DEPTH: u32 = 9;
/// A region is 2^4 cells. With lost carries, regions −2 and −1 hold the cells −32 to 14, which
/// are all that count and fit six bits.
const REGION_BITS: u32 = 4;
const NEAR_REGIONS: std::ops::Range<i64> = -2..0;
const NEAR_CELL_BITS: u32 = 6;
/// The sum's fractional bits.
const TOTAL_FRAC: u32 = 20;
/// The logits' ring has room for no lower log₂(r·q(x)). A lower one has a chance of about 2^−130.
const LEAST_OFFSET: f64 = -150.0;
/// What thresholds are multiplied by. A wrong acceptance could not be undone, and a wrong rejection
/// only ends its step early.
const MARGIN: f64 = 1.0 + 1.0 / 1024.0;

/// The server's `thresholds` are empty.
pub async fn rejection_bits(
    party: &Party,
    mut y: Shares,
    vocabulary: usize,
    thresholds: &[f64],
) -> Result<Vec<u64>> {
    for (row, threshold) in y.values.chunks_mut(vocabulary).zip(thresholds) {
        let offset = y
            .format
            .encode((MARGIN * threshold).log2().max(LEAST_OFFSET));
        row.iter_mut()
            .for_each(|value| *value = value.wrapping_add(offset));
    }
    let (cells, region_bits, rows) = (cells(&y), region_bits(y.format), y.len() / vocabulary);
    let regions = cells.iter().map(|cell| cell >> REGION_BITS);
    let (sum_bits, format) = (sum_format(vocabulary, 0).bits, total_format(vocabulary));
    let (regions, cells, mantissas) = try_join!(
        one_hot(party, regions, region_bits),
        one_hot(party, cells.iter().copied(), NEAR_CELL_BITS),
        async { extend(party, mantissas(party, &y).await?, sum_bits).await }
    )?;
    let is_near = regions.among(&IndexSet::new(region_bits, NEAR_REGIONS));
    let near = select(party, is_near, &mantissas).await?;

    let terms = (0..=DEPTH).map(async |depth| {
        let indices = if depth == 0 {
            0..1 << REGION_BITS
        } else {
            -i64::from(depth)..1 - i64::from(depth)
        };
        let in_cell = cells.among(&IndexSet::new(NEAR_CELL_BITS, indices));
        let chosen = select(party, in_cell, &near).await?;
        let mut sums = chosen.sums(std::iter::repeat_n(vocabulary, rows));
        sums.format = sum_format(vocabulary, depth);
        extend(party, sums.rescale(party.role(), TOTAL_FRAC), format.bits).await
    });
    let totals = join_all(terms)
        .await?
        .iter()
        .fold(Shares::new(vec![0; rows], format), Shares::plus);
    let one = format.encode(f64::from(party.is_client()));
    let margins = totals.map(|total| one.wrapping_sub(total));
    let too_large = is_negative(party, &margins, format.bits).await?;

    let far_above = regions.among(&IndexSet::new(region_bits, 0..(1 << (region_bits - 1)) - 1));
    Ok(far_above
        .chunks(vocabulary)
        .zip(too_large)
        .flat_map(|(row, last)| row.iter().copied().chain([last]))
        .collect())
}

pub fn cost(rows: usize, vocabulary: usize, format: Format) -> Cost {
    let count = rows * vocabulary;
    let bits = sum_format(vocabulary, 0).bits;
    let total = total_format(vocabulary);
    let term = |depth| {
        let sums = sum_format(vocabulary, depth).with_frac(TOTAL_FRAC);
        select_cost(count, bits).then(extend_cost(rows, sums.bits, total.bits))
    };
    one_hot_cost(count, region_bits(format))
        .beside(one_hot_cost(count, NEAR_CELL_BITS))
        .beside(mantissas_cost(count).then(extend_cost(count, MANTISSA.bits, bits)))
        .then(select_cost(count, bits))
        .then(Cost::joined((0..=DEPTH).map(term)))
        .then(is_negative_cost(rows, total.bits))
}

fn region_bits(format: Format) -> u32 {
    format.whole() - CELL_BITS - REGION_BITS
}

/// A row's sum of mantissas, read with the weight of the cell `depth` below 0. All cells from 0
/// up count as one of weight 2, which is enough to reject.
fn sum_format(vocabulary: usize, depth: u32) -> Format {
    // Never so narrow that the deepest cell's sum is shifted out of its ring.
    let bits = MANTISSA.bits + vocabulary.next_power_of_two().ilog2().max(12);
    Format {
        bits,
        frac: if depth == 0 {
            MANTISSA.frac - 1
        } else {
            MANTISSA.frac + (depth << CELL_BITS)
        },
    }
}

fn total_format(vocabulary: usize) -> Format {
    sum_format(vocabulary, 0).with_frac(TOTAL_FRAC)
}
