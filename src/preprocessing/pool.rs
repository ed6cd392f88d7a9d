//! The preprocessing pool holds the correlations that are ready for the online phase.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Sender, bounded};

use super::random_ot::{CorrelationQueue, RandomOts};
use super::schedule::Schedule;
use super::{
    AttentionRow, Demand, OneHots, OtOrder, PublicKv, ReceiverPads, SenderPads, SlotMasks,
    TileShape, Tiling,
};
use crate::crypto::Prg;
use crate::crypto::ot::{ReceivedOts, SentOts};
use crate::{Error, Result};

/// Deliveries that may wait to enter the pool. The schedule bounds their bytes. There must be room
/// for all orders of two passes of the deepest model, or a generator would stall while its peer
/// waits for it.
const WAITING_DELIVERIES: usize = 4096;

/// Submits orders as the schedule says, and hands out each correlation once.
pub struct CorrelationPool {
    schedule: Schedule,
    submit: Box<dyn FnMut(Order) + Send>,
    why_stopped: Box<dyn Fn() -> Error + Send>,
    from_ot: Inbound<OtDelivery>,
    from_he: Inbound<HeDelivery>,
    ots: RandomOts,
    one_hots: HashMap<u32, CorrelationQueue<OneHots>>,
    /// Each layer's triples, with the number of their row.
    attention: HashMap<usize, VecDeque<(usize, AttentionRow)>>,
    /// Those of the KV cache in use, and for each layer the slots whose masks are used up.
    masks: Arc<SlotMasks>,
    masked: HashMap<usize, usize>,
    kept_slots: usize,
    /// Whether this request has had a tile, and with it an RLWE key.
    has_key: bool,
    prg: Prg,
}

/// Work for one of the two generators of correlations.
pub enum Order {
    Ot(OtOrder),
    He(HeOrder),
}

/// A tile of attention triples, made under RLWE.
pub struct HeOrder {
    pub tile: TileShape,
    pub masks: Arc<SlotMasks>,
    /// Each request has a key of its own, so that no output can tell of another request's masks.
    pub needs_key: bool,
}

/// The queues from the generators of correlations to a pool.
pub struct Deliveries {
    ot: Receiver<OtDelivery>,
    he: Receiver<HeDelivery>,
}

/// The answer to an [`OtOrder`].
pub struct OtDelivery {
    pub sent: Vec<SentOts>,
    pub received: Vec<ReceivedOts>,
    pub one_hots: Vec<OneHots>,
}

/// The answer to a [`HeOrder`].
pub struct HeDelivery {
    pub tile: TileShape,
    pub rows: Vec<AttentionRow>,
}

struct Inbound<T> {
    queue: Receiver<T>,
    outstanding: usize,
    stalls: u64,
    stalled: Duration,
}

/// What a pool has ordered ahead, and how often and how long it has had to wait.
pub struct PoolStats {
    pub bytes: usize,
    pub stalls: u64,
    pub stalled: Duration,
}

impl Deliveries {
    /// The queues, with the sending end for each generator.
    pub fn new() -> (Self, Sender<OtDelivery>, Sender<HeDelivery>) {
        let ((to_ot, ot), (to_he, he)) = (bounded(WAITING_DELIVERIES), bounded(WAITING_DELIVERIES));
        (Self { ot, he }, to_ot, to_he)
    }
}

impl CorrelationPool {
    /// `submit` passes an order to its generator. `why_stopped` explains a generator that has gone.
    pub fn new(
        deliveries: Deliveries,
        submit: impl FnMut(Order) + Send + 'static,
        why_stopped: impl Fn() -> Error + Send + 'static,
    ) -> Result<Self> {
        let mut prg = Prg::from_os()?;
        Ok(Self {
            schedule: Schedule::default(),
            submit: Box::new(submit),
            why_stopped: Box::new(why_stopped),
            from_ot: Inbound::new(deliveries.ot),
            from_he: Inbound::new(deliveries.he),
            ots: RandomOts::default(),
            one_hots: HashMap::new(),
            attention: HashMap::new(),
            masks: SlotMasks::new(0, None, &mut prg).into(),
            masked: HashMap::new(),
            kept_slots: 0,
            has_key: false,
            prg,
        })
    }

    /// Orders no further ahead than this many bytes. Both parties must set the same.
    pub fn set_lookahead(&mut self, bytes: usize) {
        self.schedule.lookahead = Some(bytes);
    }

    /// The waits are those since the last report.
    pub fn take_stats(&mut self) -> PoolStats {
        use std::mem::take;
        PoolStats {
            bytes: self.schedule.covered_bytes(),
            stalls: take(&mut self.from_ot.stalls) + take(&mut self.from_he.stalls),
            stalled: take(&mut self.from_ot.stalled) + take(&mut self.from_he.stalled),
        }
    }

    /// Says which operations come next, as far as they are known.
    pub fn expect(&mut self, operations: impl IntoIterator<Item = Demand>) {
        self.schedule.expect(operations);
    }

    /// Begins the next expected operation, and orders for those behind it.
    pub fn advance(&mut self) {
        let (ots, tiles) = self.schedule.advance();
        self.from_ot.outstanding += ots.len();
        self.from_he.outstanding += tiles.len();
        for order in ots {
            (self.submit)(Order::Ot(order));
        }
        for tile in tiles {
            (self.submit)(Order::He(HeOrder {
                tile,
                masks: self.masks.clone(),
                needs_key: !std::mem::replace(&mut self.has_key, true),
            }));
        }
    }

    /// Moves to a new KV cache, which is empty but for a public prefix. Only the server has that.
    pub fn start_cache(
        &mut self,
        public_slots: usize,
        public: Option<Arc<PublicKv>>,
    ) -> Result<()> {
        let masks = SlotMasks::new(public_slots, public, &mut self.prg);
        self.replace_masks(masks, public_slots)
    }

    /// Moves to a KV cache that has the first `kept` slots of the one behind `masks`.
    pub fn cut_cache(&mut self, masks: &SlotMasks, kept: usize) -> Result<()> {
        let masks = masks.cut(kept, &mut self.prg);
        self.replace_masks(masks, kept)
    }

    /// Triples hold products with the old masks, so they go too.
    fn replace_masks(&mut self, masks: SlotMasks, kept_slots: usize) -> Result<()> {
        self.settle()?;
        (self.masks, self.kept_slots) = (masks.into(), kept_slots);
        self.schedule.tiling = Tiling::default();
        self.attention.clear();
        self.masked.clear();
        Ok(())
    }

    /// Ends a request. It waits for all that is ordered, so that traffic is exact.
    pub fn settle(&mut self) -> Result<()> {
        self.expect([]);
        self.schedule.tiling.end_request();
        self.has_key = false;
        while self.from_ot.outstanding > 0 {
            self.receive_ot()?;
        }
        while self.from_he.outstanding > 0 {
            self.receive_he()?;
        }
        Ok(())
    }

    /// Whether all that is ordered has arrived.
    pub fn is_delivered(&self) -> bool {
        self.from_ot.outstanding == self.from_ot.queue.len()
            && self.from_he.outstanding == self.from_he.queue.len()
    }

    /// `count` random OTs in which this party is the sender, with pads of `words` words.
    pub fn sender_pads(&mut self, count: usize, words: usize) -> Result<SenderPads> {
        while self.ots.sent.count() < count {
            self.receive_ot()?;
        }
        Ok(self.ots.sender_pads(count, words))
    }

    /// Sets aside `count` random OTs in which this party is the sender, to make their pads later.
    pub fn sent_ots(&mut self, count: usize) -> Result<RandomOts> {
        while self.ots.sent.count() < count {
            self.receive_ot()?;
        }
        let mut ots = RandomOts::default();
        ots.sent.extend(self.ots.sent.take(count));
        Ok(ots)
    }

    /// `count` random OTs in which this party is the receiver, with pads of `words` words.
    pub fn receiver_pads(&mut self, count: usize, words: usize) -> Result<ReceiverPads> {
        while self.ots.received.count() < count {
            self.receive_ot()?;
        }
        Ok(self.ots.receiver_pads(count, words))
    }

    pub fn one_hots(&mut self, index_bits: u32, count: usize) -> Result<OneHots> {
        loop {
            let queue = self.one_hots.entry(index_bits).or_default();
            if queue.count() >= count {
                return Ok(OneHots::concat(index_bits, queue.take(count)));
            }
            self.receive_ot()?;
        }
    }

    /// The triples of these rows. Those of earlier rows, which never attended, are dropped.
    pub fn attention_rows(
        &mut self,
        layer: usize,
        rows: Range<usize>,
    ) -> Result<Vec<AttentionRow>> {
        loop {
            let queue = self.attention.entry(layer).or_default();
            queue.drain(..queue.partition_point(|&(row, _)| row < rows.start));
            if queue.len() >= rows.len() {
                assert_eq!(
                    queue[0].0, rows.start,
                    "a row's triples were asked for twice"
                );
                return Ok(queue.drain(..rows.len()).map(|(_, row)| row).collect());
            }
            self.receive_he()?;
        }
    }

    /// The masks of the KV cache in use, to compute with.
    pub fn masks(&self) -> Arc<SlotMasks> {
        self.masks.clone()
    }

    /// The same, to open new keys and values under. Each slot's are handed out once.
    pub fn masks_to_fill(&mut self, layer: usize, slots: Range<usize>) -> Arc<SlotMasks> {
        let masked = self.masked.entry(layer).or_insert(self.kept_slots);
        assert_eq!(*masked, slots.start, "a slot's masks were asked for twice");
        *masked = slots.end;
        self.masks()
    }

    fn receive_ot(&mut self) -> Result<()> {
        let delivery = self.from_ot.next(&self.why_stopped)?;
        self.ots.sent.extend(delivery.sent);
        self.ots.received.extend(delivery.received);
        for run in delivery.one_hots {
            self.one_hots
                .entry(run.index_bits())
                .or_default()
                .extend([run]);
        }
        Ok(())
    }

    fn receive_he(&mut self) -> Result<()> {
        let HeDelivery { tile, rows } = self.from_he.next(&self.why_stopped)?;
        let queue = self.attention.entry(tile.layer).or_default();
        queue.extend(tile.rows.zip(rows));
        Ok(())
    }

    /// Whether every OT and one-hot vector that was ordered has been used.
    #[cfg(test)]
    pub fn is_used_up(&self) -> bool {
        let one_hots: usize = self.one_hots.values().map(CorrelationQueue::count).sum();
        self.from_ot.outstanding + self.ots.sent.count() + self.ots.received.count() + one_hots == 0
    }
}

impl<T> Inbound<T> {
    fn new(queue: Receiver<T>) -> Self {
        Self {
            queue,
            outstanding: 0,
            stalls: 0,
            stalled: Duration::ZERO,
        }
    }

    fn next(&mut self, why_stopped: impl Fn() -> Error) -> Result<T> {
        // Waiting for what nobody ordered would never end.
        self.outstanding = self.outstanding.checked_sub(1).ok_or_else(|| {
            Error::System(
                "a protocol needed more preprocessing than its dry run counted; please report this"
                    .into(),
            )
        })?;
        self.queue.try_recv().or_else(|_| {
            let start = Instant::now();
            let delivery = self.queue.recv();
            self.stalls += 1;
            self.stalled += start.elapsed();
            delivery.map_err(|_| why_stopped())
        })
    }
}

/// Passes work on, unless its receiver has gone.
pub(super) fn deliver<T>(queue: &Sender<T>, item: T) -> Result<()> {
    queue
        .send(item)
        .map_err(|_| Error::Connection("the connection is closed; connect again".into()))
}
