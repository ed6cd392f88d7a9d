//! Which clients have a connection permit, which wait for one, and when they must leave.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Limits;
use super::clients::{AccessList, ClientIdentity};
use crate::Result;
use crate::net::{ConnectionHandle, Reason, Refusal};

/// However short the idle time, a download may take this long for its last pieces and to reach
/// the client's disk. Some limit is needed, or a client could keep its permit by stalling.
const STALL: Duration = Duration::from_secs(300);
/// A client that is still loading its drafter looks idle, so it has this many times the grace.
const STARTING_GRACES: u32 = 5;

/// The clients that passed the handshake. They get permits in order of arrival, except that one at
/// its own limit holds up nobody else.
pub struct Admission {
    limits: Limits,
    state: Mutex<State>,
    changed: Condvar,
}

/// A client's entry, until this is dropped.
pub struct ConnectionPermit<'a> {
    admission: &'a Admission,
    pub id: u64,
}

#[derive(Default)]
struct State {
    entries: Vec<Entry>,
    arrivals: u64,
    draining_since: Option<Instant>,
}

struct Entry {
    id: u64,
    handle: ConnectionHandle,
    client: Arc<ClientIdentity>,
    phase: ConnectionState,
    since: Instant,
    /// Whether it has begun a request, or precomputed for one.
    has_started: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ConnectionState {
    Queued,
    Idle,
    /// It fetches the hint, and has asked for a piece at the entry's time.
    Downloading,
    Generating,
}

impl Admission {
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            state: Mutex::default(),
            changed: Condvar::new(),
        }
    }

    /// Waits for a connection permit. Without one, the connection is closed.
    pub fn admit(
        &self,
        handle: &ConnectionHandle,
        client: &Arc<ClientIdentity>,
    ) -> Result<ConnectionPermit<'_>> {
        let mut state = self.state.lock();
        if state.draining_since.is_some() {
            return Err(handle.refuse(Reason::Draining.into()));
        }
        state.arrivals += 1;
        let id = state.arrivals;
        state.entries.push(Entry {
            id,
            handle: handle.clone(),
            client: client.clone(),
            phase: ConnectionState::Queued,
            since: Instant::now(),
            has_started: false,
        });
        let waiting = state.make_room(&self.limits);
        if let Some((own, before)) = waiting.split_last().filter(|(own, _)| own.id == id)
            // No more of a client's connections wait than it may have, or it could fill the queue.
            && (before.len() >= self.limits.queue || own.own_limit(before).is_some())
        {
            handle.refuse(state.busy(own, &self.limits));
        }
        self.grant(&mut state);
        self.changed.wait_while(&mut state, |state| {
            handle.is_open() && state.queued().any(|entry| entry.id == id)
        });
        drop(state);
        let permit = ConnectionPermit {
            admission: self,
            id,
        };
        permit.set(ConnectionState::Idle);
        handle.check_open().map(|()| permit)
    }

    /// Ends the connections whose time is up, whose access is gone or that must give way, and wakes
    /// the waiting clients that have left.
    pub fn sweep(&self, list: &Arc<AccessList>) {
        let (mut state, limits) = (self.state.lock(), &self.limits);
        let drained_for = state.draining_since.map(|since| since.elapsed());
        for entry in state.entries.iter().filter(|entry| entry.handle.is_open()) {
            let refusal = match (entry.phase, drained_for, entry.since.elapsed()) {
                (ConnectionState::Generating, Some(time), _) if time < limits.drain_time => None,
                (_, Some(_), _) => Some(Reason::Draining.into()),
                (ConnectionState::Queued, _, time) if time >= limits.queue_time => {
                    Some(state.busy(entry, limits))
                }
                (ConnectionState::Idle, _, time) if time >= limits.idle_time => {
                    Some(Reason::Idle.at(limits.idle_time.as_secs()))
                }
                (ConnectionState::Downloading, _, time) if time >= limits.idle_time.max(STALL) => {
                    Some(Reason::Idle.at(limits.idle_time.as_secs()))
                }
                _ => None,
            };
            if let Some(refusal) = entry.client.review(list).map(Refusal::from).or(refusal) {
                entry.handle.refuse(refusal);
            }
        }
        if state.queued().next().is_some() {
            state.make_room(limits);
            self.grant(&mut state);
        }
    }

    pub fn drain(&self) {
        self.state
            .lock()
            .draining_since
            .get_or_insert_with(Instant::now);
    }

    pub fn drained_for(&self) -> Option<Duration> {
        self.state
            .lock()
            .draining_since
            .map(|since| since.elapsed())
    }

    pub fn count(&self, phase: ConnectionState) -> usize {
        let state = self.state.lock();
        state
            .entries
            .iter()
            .filter(|entry| entry.phase == phase)
            .count()
    }

    /// Hands out the free permits, and wakes all who wait.
    fn grant(&self, state: &mut State) {
        loop {
            let holders = Vec::from_iter(state.holders());
            let is_next = |entry: &Entry| {
                entry.phase == ConnectionState::Queued
                    && entry.handle.is_open()
                    && entry.own_limit(&holders).is_none()
            };
            let has_room = holders.len() < self.limits.connections;
            let Some(next) = has_room
                .then(|| state.entries.iter().position(is_next))
                .flatten()
            else {
                break;
            };
            let next = &mut state.entries[next];
            (next.phase, next.since) = (ConnectionState::Idle, Instant::now());
        }
        self.changed.notify_all();
    }
}

impl State {
    fn queued(&self) -> impl Iterator<Item = &Entry> {
        (self.entries.iter()).filter(|entry| entry.phase == ConnectionState::Queued)
    }

    fn holders(&self) -> impl Iterator<Item = &Entry> {
        (self.entries.iter()).filter(|entry| entry.phase != ConnectionState::Queued)
    }

    /// Closes an idle connection for each waiting client that needs one closed, from the longest
    /// idle. Returns the clients for which no permit is in sight.
    fn make_room(&self, limits: &Limits) -> Vec<&Entry> {
        let is_open = |entry: &&Entry| entry.handle.is_open();
        let (mut served, mut left) = (Vec::from_iter(self.holders().filter(is_open)), Vec::new());
        for waiting in self.queued().filter(is_open) {
            let is_at_own_limit = waiting.own_limit(&served).is_some();
            if is_at_own_limit || served.len() >= limits.connections {
                let helps = |&index: &usize| {
                    served[index].may_give_way(limits)
                        && (!is_at_own_limit || served[index].client.name == waiting.client.name)
                };
                let idle = (0..served.len()).filter(helps);
                let Some(index) = idle.min_by_key(|&index| served[index].since) else {
                    left.push(waiting);
                    continue;
                };
                (served.swap_remove(index).handle).refuse(Reason::Displaced.into());
            }
            served.push(waiting);
        }
        left
    }

    /// Names the limit that keeps `entry` waiting.
    fn busy(&self, entry: &Entry, limits: &Limits) -> Refusal {
        match entry.own_limit(&Vec::from_iter(self.holders())) {
            Some(limit) => Reason::ClientConnections.at(limit),
            None => Reason::Busy.at(limits.connections),
        }
    }
}

impl Entry {
    /// Its client's limit on connections, if those among `entries` have reached it.
    fn own_limit(&self, entries: &[&Entry]) -> Option<usize> {
        let limit = self.client.named()?.connections?;
        let own = (entries.iter()).filter(|entry| entry.client.name == self.client.name);
        (own.count() >= limit).then_some(limit)
    }

    fn may_give_way(&self, limits: &Limits) -> bool {
        let graces = if self.has_started { 1 } else { STARTING_GRACES };
        self.phase == ConnectionState::Idle && self.since.elapsed() >= limits.idle_grace * graces
    }
}

impl ConnectionPermit<'_> {
    /// A server that drains lets no new request begin.
    pub fn set(&self, phase: ConnectionState) {
        let mut state = self.admission.state.lock();
        let is_draining = state.draining_since.is_some();
        if let Some(entry) = state.entries.iter_mut().find(|entry| entry.id == self.id)
            // One that was refused while it waited has no permit to keep.
            && entry.phase != ConnectionState::Queued
        {
            (entry.phase, entry.since) = (phase, Instant::now());
            if is_draining {
                entry.handle.refuse(Reason::Draining.into());
            }
        }
    }

    /// Notes that the client has loaded all that it needs.
    pub fn mark_started(&self) {
        let mut state = self.admission.state.lock();
        if let Some(entry) = state.entries.iter_mut().find(|entry| entry.id == self.id) {
            entry.has_started = true;
        }
    }
}

impl Drop for ConnectionPermit<'_> {
    fn drop(&mut self) {
        let mut state = self.admission.state.lock();
        state.entries.retain(|entry| entry.id != self.id);
        self.admission.grant(&mut state);
    }
}
