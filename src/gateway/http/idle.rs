//! Bounds the connections that have no request in the queue, and what they have sent so far.
//!
//! The oldest gives way, so that silent or slow connections cannot keep out a caller who sends
//! its request at once.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

const MAX_IDLE: usize = 256;
/// The bytes of all their bodies together.
const MAX_BODY_BYTES: usize = 32 << 20;
/// A burst of callers may all connect before any of them sends, so each has this long.
const GRACE: Duration = Duration::from_millis(250);
const POLL: Duration = Duration::from_millis(10);

/// The oldest comes first.
#[derive(Default)]
pub struct IdleConnections(Mutex<VecDeque<Entry>>);

struct Entry {
    close: Arc<Notify>,
    since: Instant,
    body_bytes: usize,
}

/// The right of one connection to stay open. The connection is idle unless it has a [`Busy`].
pub struct ConnectionPermit {
    idle: Arc<IdleConnections>,
    close: Arc<Notify>,
}

/// Keeps a connection from being closed to make room. The queue bounds how many there are.
pub struct Busy(Arc<ConnectionPermit>);

impl IdleConnections {
    /// Returns once there is room for a new connection.
    pub async fn admit(self: &Arc<Self>) -> Arc<ConnectionPermit> {
        while !self.make_room() {
            tokio::time::sleep(POLL).await;
        }
        let connection = ConnectionPermit {
            idle: self.clone(),
            close: Arc::default(),
        };
        connection.enter();
        connection.into()
    }

    fn make_room(&self) -> bool {
        let mut all = self.0.lock();
        while all.len() >= MAX_IDLE {
            let Some(oldest) = all.pop_front_if(|oldest| oldest.since.elapsed() >= GRACE) else {
                return false;
            };
            tracing::debug!("closed the oldest of {MAX_IDLE} idle connections, which is the limit");
            oldest.close.notify_one();
        }
        true
    }
}

impl ConnectionPermit {
    /// Returns when this connection has to give way.
    pub async fn displaced(&self) {
        self.close.notified().await;
    }

    /// Records how much of a body is held for this connection.
    pub fn hold(&self, body_bytes: usize) {
        let mut all = self.idle.0.lock();
        if let Some(own) = all.iter_mut().find(|entry| self.is(entry)) {
            own.body_bytes = body_bytes;
        }
        let mut total: usize = all.iter().map(|entry| entry.body_bytes).sum();
        all.retain(|entry| {
            let stays = total <= MAX_BODY_BYTES || entry.body_bytes == 0;
            if !stays {
                tracing::debug!("closed a connection, as unfinished bodies are over the limit of {MAX_BODY_BYTES} bytes");
                total -= entry.body_bytes;
                entry.close.notify_one();
            }
            stays
        });
    }

    pub fn busy(self: &Arc<Self>) -> Busy {
        self.leave();
        Busy(self.clone())
    }

    fn enter(&self) {
        self.idle.0.lock().push_back(Entry {
            close: self.close.clone(),
            since: Instant::now(),
            body_bytes: 0,
        });
    }

    fn leave(&self) {
        self.idle.0.lock().retain(|entry| !self.is(entry));
    }

    fn is(&self, entry: &Entry) -> bool {
        Arc::ptr_eq(&self.close, &entry.close)
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.leave();
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.enter();
    }
}
