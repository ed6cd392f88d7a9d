//! Computes the numerators of a softmax, in base two.
//!
//! - Input: shares of scores, in runs; the client's choice of dead ones. Each run's maximum is in a
//!   known range, and the other scores are under its end and at most its length below it.
//!   Any other score raises an alarm, if it is under a proven bound.
//! - Output: shares of 2^(score − m), where m is at most 8 below the run's maximum. Dead scores
//!   give exactly 0, and so do those more than about 24 below m.
//! - Method: the client moves dead scores half way round the ring, where the maximum ignores
//!   them. A cell's distance from the maximum picks the mantissa's shift, first by its lowest bit and
//!   then by its code: a party offers its share under every code that the peer may hold.
//! - Cost: five rounds; those of `maximum`, and 25 OTs a score.
//! - Precision: that of the mantissa; what is cut off is under 2^−16 of the largest weight.
//! - Source: our own composition of `exp`, `maximum` and `product`.

use std::ops::Range;

use futures::try_join;

use super::maximum::{DEPTH, Maximum};
use super::product::{both_ways_sum, both_ways_sum_cost, select, select_cost};
use super::product_sum::{Term, map_into};
use super::shares::{add_into, subtract_from};
use super::{
    CELL_BITS, Cost, Format, MANTISSA, Party, Shares, cells, extend, extend_cost, mantissas,
    mantissas_cost,
};
use crate::Result;
use crate::simd::vectorised;

/// The codes of a distance from the maximum.
const CODES: usize = 1 + DEPTH as usize / 2;
/// The most cells that lost carries can move a score by, in a maximum of two stages.
const LOST_CELLS: i64 = 96;
/// Octaves a cell.
const CELL: u32 = 1 << CELL_BITS;

/// The weights' public shape, for scores of a known range.
#[derive(Clone, Copy)]
pub struct Softmax {
    lowest_cell: i32,
    maximum: Maximum,
    has_two_stages: bool,
}

impl Softmax {
    /// No score, in range or not, may reach ±2^bound.
    pub fn new(scores: Range<i32>, bound: u32) -> Self {
        // A lost carry puts a score one cell lower.
        let lowest_cell = (scores.start >> CELL_BITS) - 1;
        let levels = ((scores.end >> CELL_BITS) + 1 - lowest_cell).max(2) as u32;
        // Dead scores must land above all levels, and more than `DEPTH` cells from every live one.
        // Long texts have far lower scores than short ones, and room below costs only this bit.
        let bits = (levels + levels.max(DEPTH)).next_power_of_two().ilog2() + 1;
        // No such score may be a whole ring away from one in range, or from a cell or so beyond it.
        let top = i64::from(lowest_cell) + i64::from(levels);
        let farthest = (1 << bound >> CELL_BITS) + top.max((1 << (bits - 1)) - top) + LOST_CELLS;
        Self {
            lowest_cell,
            has_two_stages: false,
            maximum: Maximum {
                bits,
                levels: levels as usize,
                guard_bits: (farthest as u64)
                    .next_power_of_two()
                    .ilog2()
                    .saturating_sub(bits),
            },
        }
    }

    /// The same, with five more rounds where those save traffic.
    pub fn in_two_stages(self, has_two_stages: bool) -> Self {
        Self {
            has_two_stages,
            ..self
        }
    }

    /// The least score that is sure to raise no alarm, dead or not.
    pub fn floor(self) -> i32 {
        (self.lowest_cell + 1 + self.maximum.floor()) << CELL_BITS
    }

    /// The bits of the lookups' index.
    pub fn index_bits(self) -> u32 {
        self.maximum.bits
    }

    /// The bits that the scores' ring must have above the point.
    pub fn score_whole(self) -> u32 {
        self.maximum.bits + self.maximum.guard_bits + CELL_BITS
    }

    /// The ring in which mantissas wait for their shift, for weights in `output`.
    pub fn mantissa_bits(output: Format) -> u32 {
        output.whole() + CELL * (DEPTH - 1) + MANTISSA.frac
    }

    /// The server's `dead` is empty.
    pub async fn run(
        self,
        party: &Party,
        scores: &Shares,
        runs: &[usize],
        dead: &[bool],
        output: Format,
    ) -> Result<Shares> {
        let mut cells = cells(scores);
        let lowest = (self.lowest_cell as u64).wrapping_mul(party.is_client().into());
        cells
            .iter_mut()
            .for_each(|cell| *cell = cell.wrapping_sub(lowest));
        let distances = (self.maximum).distances(party, &cells, (runs, dead), self.has_two_stages);
        let mantissas = async {
            let mantissas = mantissas(party, scores).await?;
            extend(party, mantissas, Self::mantissa_bits(output)).await
        };
        let (distances, mantissas) = try_join!(distances, mantissas)?;

        // Read with a cell more of fractional bits, a mantissa is shifted unless it is raised.
        let format = Format {
            frac: MANTISSA.frac + CELL,
            ..mantissas.format
        };
        let raised = Shares::new(mantissas.map(|share| share << CELL), format);
        let mut change = Shares::new(mantissas.values, format);
        subtract_from(&mut change.values, &raised.values);
        let (codes, change) = try_join!(
            distances.codes(party, runs),
            select(party, distances.parities.clone(), &change)
        )?;
        let mantissas = raised.plus(&change);
        drop(distances);

        let weights = (0..CODES as u32).map(|code| match code.checked_sub(1) {
            None => vec![0; scores.len()],
            Some(pairs) => {
                let mut shifted = mantissas.clone();
                shifted.format.frac += 2 * CELL * pairs;
                shifted
                    .rescale(party.role(), output.frac)
                    .narrow(output.bits)
                    .values
            }
        });
        let weights = pick(party, &codes, weights.collect(), output.bits).await?;
        Ok(Shares::new(weights, output))
    }

    pub fn cost(self, runs: &[usize], output: Format) -> Cost {
        let (count, bits) = (runs.iter().sum(), Self::mantissa_bits(output));
        let mantissas = mantissas_cost(count).then(extend_cost(count, MANTISSA.bits, bits));
        let picks = both_ways_sum_cost(count, &pick_terms(output.bits));
        let [distances, codes] = self.maximum.costs(runs, self.has_two_stages);
        (distances.beside(mantissas))
            .then(codes.beside(select_cost(count, bits)))
            .then(picks)
    }
}

/// Each element from the one of `options` that its XOR-shared code names.
async fn pick(
    party: &Party,
    codes: &[u64],
    mut options: Vec<Vec<u64>>,
    bits: u32,
) -> Result<Vec<u64>> {
    // After these swaps by this party's share of the code, the peer's share is the index.
    for bit in 0..CODES.ilog2() {
        for options in options.chunks_mut(2 << bit) {
            let (lower, upper) = options.split_at_mut(1 << bit);
            for (lower, upper) in lower.iter_mut().zip(upper) {
                vectorised! {
                    for ((lower, upper), code) in lower.iter_mut().zip(upper.iter_mut()).zip(codes) {
                        let change = (*lower ^ *upper) & (code >> bit & 1).wrapping_neg();
                        *lower ^= change;
                        *upper ^= change;
                    }
                };
            }
        }
    }
    let chosen = |term: usize, elements: Range<usize>, tile: &mut [u64]| {
        map_into(tile, &codes[elements], |code| {
            u64::from(code == term as u64 + 1)
        });
    };
    let changes = |term: usize, elements: Range<usize>, tile: &mut [u64]| {
        tile.copy_from_slice(&options[term + 1][elements.clone()]);
        subtract_from(tile, &options[0][elements]);
    };
    let terms = pick_terms(bits);
    let mut picked = both_ways_sum(party, codes.len(), &terms, &chosen, &changes).await?;
    add_into(&mut picked, &options[0]);
    Ok(picked)
}

/// A term for each change from the first option.
fn pick_terms(width: u32) -> [Term; CODES - 1] {
    [Term { width, raised: 0 }; CODES - 1]
}

#[cfg(test)]
mod tests {
    use super::super::testing::{Shared, assert_close, run, uniform};
    use super::*;

    #[test]
    fn weights_match_floats_and_dead_scores_give_exactly_zero() {
        let (plan, output) = (Softmax::new(-116..107, 12), Format::bounded(14, 14));
        let ranges = [-116.0..107.0, -116.0..-115.0, 100.0..107.0, -3.0..3.0];
        let mut scores: Vec<f64> = ranges
            .into_iter()
            .flat_map(|range| uniform(90, range))
            .collect();
        let dead: Vec<bool> = (0..360).map(|at| at % 3 == 1).collect();
        // Dead scores at both ends of the range, beside live ones at the other.
        (scores[91], scores[181]) = (106.9, -116.0);
        // Live and dead ones at the floor, beside live ones at both ends.
        assert!(plan.floor() <= -116 - 200);
        for at in (93..120).chain(183..210) {
            scores[at] = f64::from(plan.floor()) + (at % 5) as f64 / 2.0;
        }
        let x = Shared::new(
            &scores,
            Format {
                bits: plan.score_whole() + 28,
                frac: 28,
            },
        );
        let weights = Shared(run(plan.cost(&[90; 4], output), async |party| {
            plan.run(
                party,
                &x.of(party),
                &[90; 4],
                if party.is_client() { &dead } else { &[] },
                output,
            )
            .await
        }))
        .open();
        assert!(
            weights
                .iter()
                .zip(&dead)
                .all(|(&weight, dead)| !dead || weight == 0.0)
        );
        let exact: Vec<f64> = scores
            .iter()
            .zip(&dead)
            .map(|(score, &dead)| if dead { 0.0 } else { score.exp2() })
            .collect();
        let normalised = |run: &[f64]| {
            run.iter()
                .map(|x| x / run.iter().sum::<f64>())
                .collect::<Vec<_>>()
        };
        for (weights, exact) in weights.chunks(90).zip(exact.chunks(90)) {
            assert_close(&normalised(weights), &normalised(exact), 2e-4);
        }
    }
}
