//! The requests that wait for the one connection, in order of arrival.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use hyper::StatusCode;
use parking_lot::{Condvar, Mutex};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::error::{ApiError, ApiResult};
use super::request::ParsedRequest;
use crate::speculate::Event;

pub struct Queue {
    /// One for the request that runs, and one for each that may wait.
    permits: Arc<Semaphore>,
    bound: usize,
    waiting: Mutex<VecDeque<QueueEntry>>,
    arrived: Condvar,
}

/// The right to join the queue. It is taken before the costly parsing, so it bounds that too.
pub struct QueuePermit {
    since: Instant,
    _permit: OwnedSemaphorePermit,
}

/// The worker's end of a request.
pub struct QueueEntry {
    pub parsed: ParsedRequest,
    pub since: Instant,
    /// It is unbounded, so a slow caller never holds up the worker.
    pub events: mpsc::UnboundedSender<Event>,
}

/// The caller's end. Dropping it, as a hang-up does, cancels the request and frees its permit.
pub struct RequestHandle {
    pub events: mpsc::UnboundedReceiver<Event>,
    cancelled: Arc<AtomicBool>,
    _permit: QueuePermit,
}

impl Queue {
    pub fn new(bound: usize) -> Self {
        Self {
            permits: Semaphore::new(bound + 1).into(),
            bound,
            waiting: Mutex::default(),
            arrived: Condvar::new(),
        }
    }

    pub fn reserve(&self) -> ApiResult<QueuePermit> {
        let permit = self.permits.clone().try_acquire_owned().map_err(|_| {
            let message = format!(
                "the gateway's queue is full (limits.queue is {}); try again later",
                self.bound
            );
            ApiError::new(
                StatusCode::TOO_MANY_REQUESTS,
                "rate_limit_exceeded",
                message,
            )
        })?;
        Ok(QueuePermit {
            since: Instant::now(),
            _permit: permit,
        })
    }

    pub fn join(&self, permit: QueuePermit, parsed: ParsedRequest) -> RequestHandle {
        let (sender, events) = mpsc::unbounded_channel();
        let cancelled = parsed.request.cancelled.clone();
        let mut waiting = self.waiting.lock();
        waiting.retain(QueueEntry::is_wanted);
        waiting.push_back(QueueEntry {
            parsed,
            since: permit.since,
            events: sender,
        });
        self.arrived.notify_one();
        RequestHandle {
            events,
            cancelled,
            _permit: permit,
        }
    }

    /// The next request that is still wanted, if one comes within `patience`.
    pub fn next(&self, patience: Duration) -> Option<QueueEntry> {
        let mut waiting = self.waiting.lock();
        (self.arrived).wait_while_for(&mut waiting, |waiting| waiting.is_empty(), patience);
        waiting.retain(QueueEntry::is_wanted);
        waiting.pop_front()
    }

    /// Removes all waiting requests, and returns those that are still wanted.
    pub fn take_all(&self) -> Vec<QueueEntry> {
        let mut waiting = self.waiting.lock();
        waiting.drain(..).filter(QueueEntry::is_wanted).collect()
    }

    /// The requests that run or wait.
    pub fn count(&self) -> usize {
        self.bound + 1 - self.permits.available_permits()
    }
}

impl QueueEntry {
    fn is_wanted(&self) -> bool {
        !self.parsed.request.cancelled.load(Relaxed)
    }
}

impl Drop for RequestHandle {
    fn drop(&mut self) {
        self.cancelled.store(true, Relaxed);
    }
}
