//! Messages that wait for the wire, and the rule that picks the next frame.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Refusal;
use super::frame::{CREDIT, FIRST_BULK_LANE, LANES, ONLINE_LANE, Outgoing, WINDOW};
use crate::{Error, Result};

/// Messages that a lane may queue. Both parties send before they read, so it must not be zero.
const QUEUED_MESSAGES: usize = 4;
/// The same for the online lane, where a party sends on each of its tracks before it reads on one.
pub const QUEUED_ONLINE: usize = 16;

/// The sending side's state, shared by the lanes and the writer thread.
pub struct Outbox {
    max_payload: usize,
    state: Mutex<State>,
    writable: Condvar,
    drained: Condvar,
}

#[derive(Default)]
struct State {
    lanes: [Queue; LANES],
    credits_owed: VecDeque<usize>,
    last_bulk_lane: usize,
    failure: Option<Error>,
    refusal: Option<Refusal>,
    has_said_farewell: bool,
}

#[derive(Default)]
struct Queue {
    messages: VecDeque<Vec<u8>>,
    /// Bytes of the first message that are already sent.
    offset: usize,
    /// Bytes sent that the peer has not yet given credit for.
    unread: usize,
}

impl Outbox {
    pub fn new(max_payload: usize) -> Self {
        Self {
            max_payload,
            state: Mutex::default(),
            writable: Condvar::new(),
            drained: Condvar::new(),
        }
    }

    /// Queues a message, waiting while the lane's queue is full.
    pub fn push(&self, lane: usize, message: Vec<u8>) -> Result<()> {
        let most = match lane {
            ONLINE_LANE => QUEUED_ONLINE,
            _ => QUEUED_MESSAGES,
        };
        let mut state = self.state.lock();
        while state.failure.is_none() && state.lanes[lane].messages.len() >= most {
            self.drained.wait(&mut state);
        }
        state.failure.clone().map_or(Ok(()), Err)?;
        state.lanes[lane].messages.push_back(message);
        self.writable.notify_one();
        Ok(())
    }

    /// Tells the peer that it may send [`CREDIT`] more bytes on `lane`.
    pub fn give_credit(&self, lane: usize) {
        self.state.lock().credits_owed.push_back(lane);
        self.writable.notify_one();
    }

    pub fn receive_credit(&self, lane: usize) {
        let unread = &mut self.state.lock().lanes[lane].unread;
        *unread = unread.saturating_sub(CREDIT);
        self.writable.notify_one();
    }

    /// Waits for the most urgent frame, or `beat` for a keep-alive. `None` once all is said.
    pub fn next_frame(&self, beat: Duration) -> Option<Outgoing> {
        let (mut state, due) = (self.state.lock(), Instant::now() + beat);
        while state.failure.is_none() {
            if let Some(frame) = state.pop_frame(self.max_payload) {
                self.drained.notify_all();
                return Some(frame);
            }
            if self.writable.wait_until(&mut state, due).timed_out() {
                return Some(Outgoing::keep_alive());
            }
        }
        let refusal = state.refusal.filter(|_| !state.has_said_farewell)?;
        // The word that ends a finished request may still be waiting.
        let control = state.lanes[0].pop_frame(0, self.max_payload);
        state.has_said_farewell = control.is_none();
        Some(control.unwrap_or_else(|| Outgoing::farewell(refusal)))
    }

    /// Ends the connection, and says whether it was open until now. The first cause given is the
    /// one that all users see, and its `refusal` goes to the peer.
    pub fn fail(&self, cause: Error, refusal: Option<Refusal>) -> bool {
        let mut state = self.state.lock();
        let was_open = state.failure.is_none();
        if was_open {
            (state.failure, state.refusal) = (Some(cause), refusal);
        }
        self.writable.notify_all();
        self.drained.notify_all();
        was_open
    }

    pub fn refusal(&self) -> Option<Refusal> {
        self.state.lock().refusal
    }

    pub fn failure(&self) -> Option<Error> {
        self.state.lock().failure.clone()
    }
}

impl State {
    fn pop_frame(&mut self, max_payload: usize) -> Option<Outgoing> {
        if let Some(lane) = self.credits_owed.pop_front() {
            return Some(Outgoing::credit(lane));
        }
        // Bulk lanes take turns, so that neither kind of preprocessing starves the other.
        let turn = self.last_bulk_lane.max(FIRST_BULK_LANE) + 1;
        let mut order = (0..FIRST_BULK_LANE)
            .chain(turn..LANES)
            .chain(FIRST_BULK_LANE..turn);
        let (lane, frame) =
            order.find_map(|lane| Some((lane, self.lanes[lane].pop_frame(lane, max_payload)?)))?;
        if lane >= FIRST_BULK_LANE {
            self.last_bulk_lane = lane;
        }
        Some(frame)
    }
}

impl Queue {
    fn pop_frame(&mut self, lane: usize, max_payload: usize) -> Option<Outgoing> {
        let rest = &self.messages.front()?[self.offset..];
        let length = rest.len().min(max_payload);
        // Frames are never cut to fit the window: their sizes must not depend on timing.
        if self.unread + length > WINDOW {
            return None;
        }
        let frame = Outgoing::data(lane, &rest[..length]);
        self.unread += length;
        self.offset += length;
        if length == rest.len() {
            self.messages.pop_front();
            self.offset = 0;
        }
        Some(frame)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::frame::MAX_PAYLOAD;

    #[test]
    fn online_frames_overtake_preprocessing_and_bulk_lanes_alternate() {
        let outbox = Outbox::new(MAX_PAYLOAD);
        let next = || {
            outbox
                .next_frame(Duration::ZERO)
                .unwrap()
                .counted()
                .unwrap()
                .0
        };
        outbox.push(2, vec![0; 2 * MAX_PAYLOAD]).unwrap();
        outbox.push(3, vec![0; 2 * MAX_PAYLOAD]).unwrap();
        let mut lanes = vec![next()];
        outbox.push(1, vec![0; 9]).unwrap();
        lanes.extend((0..4).map(|_| next()));
        assert_eq!(lanes, [3, 1, 2, 3, 2]);
    }
}
