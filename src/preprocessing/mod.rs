//! Makes the correlations that the online protocols use up. None depends on the prompt.
//!
//! An *order* asks a generator for some correlations, and a *delivery* brings them to the pool.
//! Both parties derive the same orders from public shapes, so no order crosses the wire. Every
//! correlation is handed out by value, is not `Clone`, and is wiped when dropped.

mod attention;
mod attention_spec;
mod demand;
mod he_generator;
#[cfg(test)]
pub mod ideal;
mod one_hot;
mod ot_generator;
mod pool;
mod precompute;
mod public_kv;
mod random_ot;
mod schedule;
mod slot_masks;
mod tiling;
mod traffic;

pub use attention::{AttentionRow, TileShape};
pub use attention_spec::{AttentionSpan, AttentionSpec};
pub use demand::{Demand, MAX_INDEX_BITS};
pub use he_generator::HeGenerator;
pub use one_hot::OneHots;
pub use ot_generator::OtGenerator;
pub use pool::{CorrelationPool, Deliveries, HeOrder, Order};
pub use public_kv::PublicKv;
pub use random_ot::{ReceiverPads, SenderPads};
pub use schedule::{LOOKAHEAD, LOOKAHEADS, OtOrder};
pub use slot_masks::{KvPart, SlotMasks};
pub use tiling::{AttentionDemand, Tiling};
pub use traffic::SET_UP_BYTES;

use crate::Result;

/// A generator of correlations, which works with its counterpart at the peer over a channel of its
/// own.
pub trait Generator: Send + Unpin + 'static {
    type Order: Send;

    /// Makes what is ordered and delivers it to the pool.
    fn make(&mut self, order: Self::Order) -> Result<()>;
}
