//! Reports how far a prefill has come, by its traffic against that of its dry run.

use std::time::{Duration, Instant};

use crossbeam::channel::Sender;
use parking_lot::Mutex;

use crate::Progress;
use crate::net::ConnectionHandle;
use crate::speculate::{Event, RequestCost};

const INTERVAL: Duration = Duration::from_millis(250);
/// The parts of [`Progress::Prompt`].
const PARTS: usize = 100;
/// The part of a prefill after which its own pace counts as much as the cost model.
const SETTLED: f64 = 0.02;

pub struct PrefillProgress {
    events: Sender<Event>,
    handle: ConnectionHandle,
    /// What the dry run expects.
    bytes: f64,
    seconds: f64,
    bytes_before: u64,
    /// The times of the first operation and of the last report.
    times: Mutex<Option<[Instant; 2]>>,
}

impl PrefillProgress {
    pub fn start(cost: &RequestCost, handle: ConnectionHandle, events: Sender<Event>) -> Self {
        let progress = Self {
            bytes: cost.bytes,
            seconds: cost.seconds,
            bytes_before: handle.total_bytes(),
            times: Mutex::default(),
            handle,
            events,
        };
        progress.send(0.0, progress.seconds);
        progress
    }

    /// Reports, unless it has just done so.
    pub fn update(&self) {
        let (now, mut times) = (Instant::now(), self.times.lock());
        let [start, last] = times.get_or_insert([now; 2]);
        if now - *last >= INTERVAL {
            *last = now;
            let done = (self.bytes_done() as f64 / self.bytes).min(0.99);
            let whole = ((now - *start).as_secs_f64() + SETTLED * self.seconds) / (done + SETTLED);
            self.send(done, whole * (1.0 - done));
        }
    }

    pub fn finish(&self) {
        self.send(1.0, 0.0);
    }

    fn bytes_done(&self) -> u64 {
        self.handle.total_bytes() - self.bytes_before
    }

    fn send(&self, done: f64, seconds_left: f64) {
        let parts = Progress::Prompt {
            done: (done * PARTS as f64) as usize,
            total: PARTS,
        };
        let left = Progress::Prefill {
            bytes_done: self.bytes_done(),
            bytes_left: ((1.0 - done) * self.bytes) as u64,
            seconds_left,
        };
        // A caller that has stopped listening is unwinding.
        for progress in [parts, left] {
            drop(self.events.send(Event::Progress(progress)));
        }
    }
}
