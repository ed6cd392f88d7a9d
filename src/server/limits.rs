//! What a server allows.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::Result;
use crate::error::check_limit;
use crate::net::{MAX_PAYLOAD, PAYLOAD_LIMITS, TIMEOUTS};
use crate::preprocessing::{LOOKAHEAD, LOOKAHEADS};

/// Each connection has a dozen threads and each waiting one three, so more is a slip.
const MAX_CONNECTIONS: u64 = 4096;
/// Beyond any model's context.
const MAX_ROWS: u64 = 1 << 20;
/// Beyond any machine's memory. It catches a size that was given in bytes.
const MAX_MIB: u64 = 1 << 25;

/// A server's limits. Times count in whole seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Clients served at once. Memory grows with it.
    pub connections: usize,
    /// Clients that may wait for a connection permit.
    pub queue: usize,
    /// How long each of them may wait, and a request for memory or for its public prefix's turn.
    pub queue_time: Duration,
    /// Unfinished handshakes. One more displaces the oldest.
    pub handshakes: usize,
    /// How long a handshake may take.
    pub handshake_time: Duration,
    /// How long a client may keep its connection permit between requests.
    pub idle_time: Duration,
    /// How long it may keep its permit and its memory if another client waits for them.
    pub idle_grace: Duration,
    /// How long running requests have to finish once the server drains.
    pub drain_time: Duration,
    /// How long a client may send nothing, not even a keep-alive, before it counts as dead.
    pub timeout: Duration,
    /// The largest payload of a frame.
    pub frame_bytes: usize,
    /// Rows verified in a step: the drafts and one more.
    pub step_rows: usize,
    /// Positions in a text, if the model has that many.
    pub context: usize,
    /// How far a connection orders OT correlations ahead of need, in MiB.
    pub preprocessing_mib: usize,
    /// The memory of all connections together, in MiB. `None` takes what the model leaves of the
    /// container's or the machine's.
    pub memory_mib: Option<usize>,
    /// The KV caches that a connection keeps besides the one in use, in MiB.
    pub kept_caches_mib: usize,
    /// The tokens of a public prefix. `None` allows the whole context, and 0 no public prefix.
    pub public_tokens: Option<usize>,
    /// The keys and values of public prefixes that are kept for later requests, in MiB.
    pub public_cache_mib: usize,
}

impl Limits {
    /// Checks that each limit is in its range.
    pub fn validate(&self) -> Result<()> {
        let wide = |range: RangeInclusive<usize>, shift: u32| {
            *range.start() as u64 >> shift..=*range.end() as u64 >> shift
        };
        let or_none = 0..=*TIMEOUTS.end();
        [
            ("connections", self.connections as u64, 1..=MAX_CONNECTIONS),
            ("waiting clients", self.queue as u64, 0..=MAX_CONNECTIONS),
            ("seconds in the queue", self.queue_time.as_secs(), TIMEOUTS),
            ("handshakes", self.handshakes as u64, 1..=MAX_CONNECTIONS),
            (
                "seconds a handshake",
                self.handshake_time.as_secs(),
                TIMEOUTS,
            ),
            ("idle seconds", self.idle_time.as_secs(), TIMEOUTS),
            ("seconds of grace", self.idle_grace.as_secs(), TIMEOUTS),
            ("seconds to drain", self.drain_time.as_secs(), or_none),
            ("seconds of silence", self.timeout.as_secs(), TIMEOUTS),
            (
                "bytes a frame",
                self.frame_bytes as u64,
                wide(PAYLOAD_LIMITS, 0),
            ),
            ("rows a step", self.step_rows as u64, 1..=MAX_ROWS),
            ("positions", self.context as u64, 2..=MAX_ROWS),
            (
                "MiB of preprocessing",
                self.preprocessing_mib as u64,
                wide(LOOKAHEADS, 20),
            ),
            (
                "MiB of memory",
                self.memory_mib.unwrap_or(1) as u64,
                1..=MAX_MIB,
            ),
            (
                "MiB of kept KV caches",
                self.kept_caches_mib as u64,
                0..=MAX_MIB,
            ),
            (
                "public tokens",
                self.public_tokens.unwrap_or(0) as u64,
                0..=MAX_ROWS,
            ),
            (
                "MiB of public prefixes",
                self.public_cache_mib as u64,
                0..=MAX_MIB,
            ),
        ]
        .into_iter()
        .try_for_each(|(what, value, range)| check_limit(what, value, range))
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 8,
            queue: 16,
            queue_time: Duration::from_secs(30),
            handshakes: 128,
            handshake_time: Duration::from_secs(10),
            idle_time: Duration::from_secs(300),
            idle_grace: Duration::from_secs(2),
            drain_time: Duration::from_secs(120),
            timeout: Duration::from_secs(30),
            frame_bytes: MAX_PAYLOAD,
            step_rows: 64,
            context: 2048,
            preprocessing_mib: LOOKAHEAD >> 20,
            memory_mib: None,
            kept_caches_mib: 1024,
            public_tokens: None,
            public_cache_mib: 1024,
        }
    }
}
