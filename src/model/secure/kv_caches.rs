//! One party's KV caches on a connection: the one in use, and those kept for later requests.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::mpc::{KvCache, Party};
use crate::preprocessing::{PublicKv, SlotMasks};
use crate::{Error, Result};

/// The most KV caches that a connection may have.
pub const MAX_CACHES: usize = u64::BITS as usize;

/// What a request's KV cache starts from. All of it is public.
#[derive(Clone, Copy, Default)]
pub struct CacheStart {
    /// The first slots of the cache numbered `source`.
    pub kept_slots: usize,
    pub source: usize,
    /// Or else those of a public prefix.
    pub public_slots: usize,
    /// A bit for each cache that stays as it is. All others are dropped.
    pub others: u64,
}

pub(super) struct KvCaches {
    pub active: SlotStore,
    number: usize,
    /// Each with its masks. The pool has those of the one in use.
    kept: BTreeMap<usize, (SlotStore, Arc<SlotMasks>)>,
}

/// One KV cache, in all layers.
pub(super) struct SlotStore {
    pub layers: Vec<KvCache>,
    /// Its rows, public and dead ones included.
    pub slots: usize,
}

impl CacheStart {
    /// The number of the request's own cache: the lowest that is free.
    pub fn number(self) -> usize {
        self.others.trailing_ones() as usize
    }

    pub fn keeps(self, cache: usize) -> bool {
        self.others.unbounded_shr(cache as u32) & 1 == 1
    }
}

impl KvCaches {
    pub fn new(layers: usize) -> Self {
        Self {
            active: SlotStore::empty(layers),
            number: 0,
            kept: BTreeMap::new(),
        }
    }

    /// The slots of the caches that are not in use.
    pub fn kept_slots(&self) -> usize {
        self.kept.values().map(|(cache, _)| cache.slots).sum()
    }

    /// Readies a request's cache. One that goes on as it is keeps the triples that wait for it.
    pub fn start(
        &mut self,
        party: &Party,
        start: CacheStart,
        public: Option<Arc<PublicKv>>,
    ) -> Result<()> {
        let missing = || Error::Protocol("a request on a KV cache that was not kept".into());
        let is_continued = start.source == self.number && !start.keeps(self.number);
        let is_same =
            start.kept_slots == self.active.slots && (is_continued || self.active.slots == 0);
        if !is_same || start.public_slots > 0 {
            let empty = SlotStore::empty(self.active.layers.len());
            let old = std::mem::replace(&mut self.active, empty);
            if old.slots > 0 {
                self.kept.insert(self.number, (old, party.pool().masks()));
            }
            if start.kept_slots == 0 {
                party.pool().start_cache(start.public_slots, public)?;
            } else {
                let (source, masks) = self.kept.get(&start.source).ok_or_else(missing)?;
                if !(masks.public_slots()..=source.slots).contains(&start.kept_slots) {
                    return Err(missing());
                }
                let secret = start.kept_slots - masks.public_slots();
                self.active.layers = source
                    .layers
                    .iter()
                    .map(|layer| layer.first(secret))
                    .collect();
                party.pool().cut_cache(masks, start.kept_slots)?;
            }
        }
        (self.number, self.active.slots) = (start.number(), start.kept_slots + start.public_slots);
        self.kept.retain(|&cache, _| start.keeps(cache));
        let is_whole = self.kept.len() == start.others.count_ones() as usize;
        is_whole.then_some(()).ok_or_else(missing)
    }

    /// Drops the cache in use. Its masks go with it, so none ever hides a second value.
    pub fn wipe(&mut self, party: &Party) -> Result<()> {
        self.active = SlotStore::empty(self.active.layers.len());
        party.pool().start_cache(0, None)
    }
}

impl SlotStore {
    fn empty(layers: usize) -> Self {
        Self {
            layers: (0..layers).map(|_| KvCache::default()).collect(),
            slots: 0,
        }
    }
}
