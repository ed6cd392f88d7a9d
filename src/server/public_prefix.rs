//! The keys and values of public prefixes: computing them in turn, and keeping them for the client
//! that declared them.
//!
//! A client's work and waits never depend on the tokens of another's prefix. Equal prefixes of two
//! clients are computed and kept twice, and a hit waits for no computation.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Limits;
use crate::net::{ConnectionHandle, Reason};
use crate::preprocessing::PublicKv;
use crate::{Result, TokenHash};

/// How often a request that waits looks whether its client has left.
const TICK: Duration = Duration::from_millis(20);
/// Bounds the time of a lookup, however small the entries are.
const MAX_ENTRIES: usize = 4096;

/// Who may use an entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PrefixOwner {
    /// All connections with this access token.
    Token(TokenHash),
    /// One connection, by its number, at a server that checks no access tokens.
    Connection(u64),
}

/// A prefix as one client has declared it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PrefixKey {
    owner: PrefixOwner,
    tokens: blake3::Hash,
}

/// The cache, and the line of those who wait to compute.
pub struct PublicPrefixes {
    limits: Limits,
    /// From the least recently used.
    entries: Mutex<VecDeque<(PrefixKey, Arc<PublicKv>)>>,
    /// The first one computes.
    line: Mutex<VecDeque<u64>>,
    changed: Condvar,
}

/// A connection's entry in the line, until this is dropped.
pub struct Turn<'a> {
    prefixes: &'a PublicPrefixes,
    connection: u64,
}

impl PrefixKey {
    pub fn new(owner: PrefixOwner, tokens: &[u32]) -> Self {
        let tokens = blake3::hash(bytemuck::cast_slice(tokens));
        Self { owner, tokens }
    }
}

impl PublicPrefixes {
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            entries: Mutex::default(),
            line: Mutex::default(),
            changed: Condvar::new(),
        }
    }

    pub fn get(&self, key: PrefixKey) -> Option<Arc<PublicKv>> {
        let mut entries = self.entries.lock();
        let index = entries.iter().position(|entry| entry.0 == key)?;
        let (_, kv) = entries.remove(index)?;
        entries.push_back((key, kv.clone()));
        Some(kv)
    }

    /// Keeps a result, unless it is larger than the whole cache.
    pub fn insert(&self, key: PrefixKey, kv: &Arc<PublicKv>) {
        if kv.bytes() <= self.limits.public_cache_mib << 20 {
            self.entries.lock().push_back((key, kv.clone()));
            self.trim(usize::MAX);
        }
    }

    /// Drops the least recently used entries, until the rest fit the limit and `room`.
    pub fn trim(&self, room: usize) {
        let most = room.min(self.limits.public_cache_mib << 20);
        let mut entries = self.entries.lock();
        let mut total = 0;
        let kept = entries.iter().rev().take(MAX_ENTRIES).take_while(|entry| {
            total += entry.1.bytes();
            total <= most
        });
        let count = entries.len() - kept.count();
        let dropped: Vec<_> = entries.drain(..count).collect();
        // Wiping them takes a while, which no lookup should wait for.
        drop(entries);
        drop(dropped);
    }

    /// Drops the entries of a connection that has ended.
    pub fn forget(&self, connection: u64) {
        let mut entries = self.entries.lock();
        let (dropped, kept): (VecDeque<_>, _) = (entries.drain(..))
            .partition(|entry| entry.0.owner == PrefixOwner::Connection(connection));
        *entries = kept;
        drop(entries);
        drop(dropped);
    }

    pub fn bytes(&self) -> usize {
        self.entries.lock().iter().map(|(_, kv)| kv.bytes()).sum()
    }

    /// Waits until those who came earlier have computed theirs, or closes the connection.
    pub fn wait_for_turn(&self, connection: u64, handle: &ConnectionHandle) -> Result<Turn<'_>> {
        let deadline = Instant::now() + self.limits.queue_time;
        let turn = Turn {
            prefixes: self,
            connection,
        };
        let mut line = self.line.lock();
        line.push_back(connection);
        while line.front() != Some(&connection) && handle.is_open() {
            if Instant::now() >= deadline {
                handle.refuse(Reason::PrefixBusy.at(self.limits.queue_time.as_secs()));
            }
            self.changed.wait_for(&mut line, TICK);
        }
        drop(line);
        handle.check_open().map(|()| turn)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        (self.prefixes.line.lock()).retain(|&other| other != self.connection);
        self.prefixes.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ErrorCode;
    use crate::net::Connection;

    fn kv(kib: usize) -> Arc<PublicKv> {
        let half = || vec![0; kib * 128].into();
        let layers = vec![[half(), half()]];
        Arc::new(PublicKv { slots: 1, layers })
    }

    #[test]
    fn the_least_recently_used_entry_goes_first() {
        let prefixes = PublicPrefixes::new(Limits {
            public_cache_mib: 1,
            ..Limits::default()
        });
        let keys = [0, 1, 2, 3].map(|token| PrefixKey::new(PrefixOwner::Connection(1), &[token]));
        let kept = || keys.map(|key| prefixes.get(key).is_some());
        prefixes.insert(keys[0], &kv(400));
        prefixes.insert(keys[1], &kv(400));
        prefixes.get(keys[0]).unwrap();
        prefixes.insert(keys[2], &kv(400));
        prefixes.insert(keys[3], &kv(1025));
        assert_eq!(kept(), [true, false, true, false]);
        prefixes.trim(500 << 10);
        assert_eq!(kept(), [false, false, true, false]);
        assert_eq!(prefixes.bytes(), 400 << 10);
    }

    #[test]
    fn one_computes_at_a_time_and_a_wait_ends() {
        let prefixes = PublicPrefixes::new(Limits {
            queue_time: Duration::ZERO,
            ..Limits::default()
        });
        let ends = [(); 2].map(|()| Connection::loopback(None).unwrap());
        let [first, second] = ends.each_ref().map(|ends| ends[1].0.handle());
        let turn = prefixes.wait_for_turn(1, &first).unwrap();
        let refused = prefixes.wait_for_turn(2, &second).map(drop);
        assert_eq!(refused.unwrap_err().code(), ErrorCode::ServerBusy);
        drop(turn);
        assert!(prefixes.wait_for_turn(3, &first).is_ok());
    }
}
