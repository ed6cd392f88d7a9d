//! Cuts a KV cache's rows into tiles of attention triples.
//!
//! Traffic for a row falls with the square root of a tile's rows, so a prefill takes the largest
//! tiles that memory allows. Steps take small ones, as a request that ends wastes the rest of a tile.

use std::collections::HashMap;
use std::ops::Range;

use super::{AttentionSpan, TileShape};

/// The rows of a tile for steps, at first and once a text has proved long.
pub(super) const STEP_TILES: [usize; 2] = [32, 64];
/// The tiles after which it has.
const SHORT_TEXT_TILES: usize = 5;

/// The triples that some rows use up in one layer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AttentionDemand {
    pub layer: usize,
    pub rows: Range<usize>,
    pub span: AttentionSpan,
    /// The end of the rows that are sure to follow before the pass leaves this layer.
    pub until: usize,
    /// The most rows that memory allows in a tile.
    pub most_rows: usize,
    /// The most rows beyond `until` that a tile may hold for later steps.
    pub spare_rows: usize,
}

/// What is ordered for each layer of one KV cache.
#[derive(Default)]
pub struct Tiling(HashMap<usize, Ordered>);

#[derive(Default)]
struct Ordered {
    end: usize,
    /// This request's tiles that had rows for later steps.
    step_tiles: usize,
}

impl AttentionDemand {
    /// For rows that nothing follows.
    pub fn new(layer: usize, rows: Range<usize>, span: AttentionSpan) -> Self {
        Self {
            layer,
            span,
            until: rows.end,
            most_rows: rows.len(),
            spare_rows: 0,
            rows,
        }
    }

    /// The same for rows that come this many slots later.
    pub fn moved(&self, slots: isize) -> Self {
        let moved = |row: usize| row.saturating_add_signed(slots);
        Self {
            rows: moved(self.rows.start)..moved(self.rows.end),
            until: moved(self.until),
            ..*self
        }
    }
}

impl Tiling {
    /// The tiles that are missing for `demand`. Rows before it that never attended get none.
    pub fn order(&mut self, demand: &AttentionDemand) -> Vec<TileShape> {
        let (ordered, mut tiles) = (self.0.entry(demand.layer).or_default(), Vec::new());
        while ordered.end < demand.rows.end {
            let start = ordered.end.max(demand.rows.start);
            let needed = demand.until - start;
            ordered.end = start + needed.div_ceil(needed.div_ceil(demand.most_rows));
            if ordered.end == demand.until && demand.spare_rows > 0 {
                let [short, long] = STEP_TILES;
                let rows = match ordered.step_tiles < SHORT_TEXT_TILES {
                    true => needed.next_multiple_of(short / 2) + short / 2,
                    false => needed.max(long),
                };
                ordered.end += (rows - needed).min(demand.spare_rows);
                ordered.step_tiles += 1;
            }
            tiles.push(TileShape {
                layer: demand.layer,
                rows: start..ordered.end,
                span: demand.span,
            });
        }
        tiles
    }

    /// The next request may be short again.
    pub fn end_request(&mut self) {
        self.0.values_mut().for_each(|layer| layer.step_tiles = 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tiles(tiling: &mut Tiling, rows: Range<usize>, limits: [usize; 3]) -> Vec<[usize; 2]> {
        let [until, most_rows, spare_rows] = limits;
        let tiles = tiling.order(&AttentionDemand {
            until,
            most_rows,
            spare_rows,
            ..AttentionDemand::new(0, rows, AttentionSpan::Causal)
        });
        let ends = |tile: TileShape| [tile.rows.start, tile.rows.end];
        tiles.into_iter().map(ends).collect()
    }

    #[test]
    fn a_prefill_takes_even_tiles_within_the_limit_and_the_last_has_rows_for_steps() {
        let mut tiling = Tiling::default();
        assert_eq!(tiles(&mut tiling, 100..108, [700, 256, 64]), [[100, 300]]);
        assert!(tiles(&mut tiling, 108..300, [700, 256, 64]).is_empty());
        let rest = tiles(&mut tiling, 300..700, [700, 256, 64]);
        assert_eq!(rest, [[300, 500], [500, 724]]);
        assert_eq!(tiles(&mut tiling, 720..725, [725, 256, 9]), [[724, 734]]);
    }

    #[test]
    fn tiles_for_steps_grow_once_a_text_is_long() {
        let mut tiling = Tiling::default();
        let all = (0..290).flat_map(|row| tiles(&mut tiling, row..row + 1, [row + 1, 256, 64]));
        let sizes: Vec<_> = all.map(|[start, end]| end - start).collect();
        assert_eq!(sizes, [32, 32, 32, 32, 32, 64, 64, 64]);
    }
}
