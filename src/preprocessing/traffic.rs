//! Estimates the bytes that preprocessing sends, once tiles have reached their usual size.

use super::one_hot::OneHotBuilder;
use super::tiling::STEP_TILES;
use super::{AttentionSpec, Demand, TileShape};
use crate::crypto::ot::{self, BYTES_PER_OT};

/// What a connection's first request adds, each way: the set-up of OTs, and on average half an
/// extension that it does not use up.
pub const SET_UP_BYTES: usize = ot::BASE_REQUEST_BYTES
    + ot::BASE_RESPONSE_BYTES
    + ot::BOOTSTRAP_BYTES
    + ot::EXTENSION_BYTES / 2;
/// The slots from which a typical text counts as long.
const LONG_TEXT: usize = 192;

/// Bytes from the client and from the server.
#[derive(Clone, Copy, Default)]
pub struct TrafficEstimate {
    pub attention: [f64; 2],
    pub others: [f64; 2],
}

impl Demand {
    /// OTs by the receiver's role, with those that go into one-hot vectors.
    pub fn all_ots(&self) -> [usize; 2] {
        let mut ots = self.ots;
        for (bits, count) in (0..).zip(self.one_hots).skip(1) {
            ots.iter_mut()
                .zip(OneHotBuilder::ots(bits))
                .for_each(|(ots, each)| *ots += each * count);
        }
        ots
    }

    /// Its share of the traffic, with causal attention over about `slots` slots.
    pub fn traffic(&self, layers: &[AttentionSpec], slots: usize) -> TrafficEstimate {
        let [client_receives, server_receives] = self.all_ots();
        let mut traffic = TrafficEstimate {
            others: [server_receives, client_receives].map(|ots| ots as f64 * BYTES_PER_OT),
            ..TrafficEstimate::default()
        };
        for (bits, count) in (0..).zip(self.one_hots) {
            for (bytes, each) in traffic.others.iter_mut().zip(OneHotBuilder::bytes(bits)) {
                *bytes += each * count as f64;
            }
        }
        for demand in &self.attention_rows {
            let rows = STEP_TILES[usize::from(slots >= LONG_TEXT)];
            let end = (slots + demand.rows.len()).next_multiple_of(rows);
            let tile = TileShape {
                layer: demand.layer,
                rows: end - rows..end,
                span: demand.span,
            };
            let whole = tile.bytes(layers[demand.layer], 0);
            for (bytes, whole) in traffic.attention.iter_mut().zip(whole) {
                *bytes += (whole * demand.rows.len()) as f64 / rows as f64;
            }
        }
        traffic
    }
}
