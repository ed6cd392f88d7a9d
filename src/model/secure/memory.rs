//! Estimates the memory that a connection takes at either party, from public shapes.

use super::dry::{SPARE_SCORES, TILE_SCORES};
use super::{Circuit, Pass};
use crate::preprocessing::Demand;

/// The state of OT extension in both directions, the link's buffers and the threads.
const CONNECTION_BYTES: usize = 120 << 20;
/// What a score takes in a tile of triples that is being made, and in one that waits.
const TILE_SCORE_BYTES: usize = 80;
const SPARE_SCORE_BYTES: usize = 16;
/// The rows that a tile may hold for later steps, if memory allows.
const SPARE_ROWS: usize = 64;

impl Circuit {
    /// Between requests, with the KV cache that `pass` leaves and `other_slots` in others.
    pub fn idle_bytes(&self, pass: Pass, other_slots: usize, lookahead: usize) -> usize {
        let [slot, encoder_row] = self.slot_bytes();
        let spare = SPARE_SCORES.min(SPARE_ROWS * self.row_scores(pass));
        let caches = (pass.end() + other_slots) * slot + pass.encoder_rows * encoder_row;
        CONNECTION_BYTES + lookahead + caches + spare * SPARE_SCORE_BYTES
    }

    /// What a pass with these `demands` takes besides, at its peak.
    pub(super) fn working_bytes(&self, pass: Pass, demands: &[Demand]) -> usize {
        // An operation's OTs are all there before it starts, and their pads take as much again.
        let operation = 2 * demands.iter().map(Demand::pool_bytes).max().unwrap_or(0);
        let tiles = demands.iter().flat_map(|demand| &demand.attention_rows);
        let tiles = tiles.map(|tile| {
            let (spec, slots) = (
                self.attention[tile.layer].spec,
                tile.span.slots(tile.until - 1),
            );
            let scores = spec.heads * slots * (tile.until - tile.rows.start + SPARE_ROWS);
            // The slots' masks are written out for the tile, and for the online phase.
            TILE_SCORE_BYTES * scores.min(TILE_SCORES) + 2 * slots * spec.slot_bytes()
        });
        let residuals = 4 * size_of::<u64>() * self.graph.hidden_size * pass.all_rows();
        operation + tiles.max().unwrap_or(0) + residuals
    }
}
