//! The memory that all connections share, and who waits for it.
//!
//! A running request grows whenever there is room, since only its end frees memory. A new request
//! goes only when nobody waits before it. The first in line has the idle connections closed that
//! stand in its way.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Limits;
use crate::Result;
use crate::net::{ConnectionHandle, Reason};

/// How often a request that waits looks whether its client has left, or another's grace is over.
const TICK: Duration = Duration::from_millis(20);

/// The bytes that connections may hold together.
pub struct MemoryBudget {
    pub bytes: usize,
    limits: Limits,
    state: Mutex<State>,
    changed: Condvar,
}

/// One connection's part of the budget, until this is dropped.
pub struct Reservation {
    budget: Arc<MemoryBudget>,
    handle: ConnectionHandle,
    id: u64,
}

#[derive(Default)]
struct State {
    /// In the order in which their requests began.
    entries: Vec<Entry>,
    arrivals: u64,
}

struct Entry {
    id: u64,
    handle: ConnectionHandle,
    held: usize,
    /// What it waits to hold.
    wanted: Option<usize>,
    phase: RequestPhase,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum RequestPhase {
    Idle(Instant),
    /// It has been given nothing yet.
    New,
    Running,
}

/// A budget for a server whose model takes `model` bytes.
pub fn default_bytes(model: usize) -> usize {
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    let container = system.cgroup_limits().map(|limits| limits.total_memory);
    let totals = container.into_iter().chain([system.total_memory()]);
    // A system that does not tell reports no memory at all.
    let Some(total) = totals.filter(|&total| total > 0).min() else {
        return isize::MAX as usize;
    };
    let total = total as usize;
    // A tenth is for what no reservation counts. Mapped weights can be paged out, so a model that
    // fills the memory still leaves room to run.
    (total - total / 10).saturating_sub(model).max(total / 4)
}

impl MemoryBudget {
    pub fn new(bytes: usize, limits: Limits) -> Arc<Self> {
        Arc::new(Self {
            bytes,
            limits,
            state: Mutex::default(),
            changed: Condvar::new(),
        })
    }

    /// An empty reservation for a new connection.
    pub fn enter(self: &Arc<Self>, handle: &ConnectionHandle) -> Reservation {
        let mut state = self.state.lock();
        state.arrivals += 1;
        let id = state.arrivals;
        state.entries.push(Entry {
            id,
            handle: handle.clone(),
            held: 0,
            wanted: None,
            phase: RequestPhase::Idle(Instant::now()),
        });
        Reservation {
            budget: self.clone(),
            handle: handle.clone(),
            id,
        }
    }

    pub fn reserved(&self) -> usize {
        self.state.lock().reserved()
    }

    pub fn count_waiting(&self) -> usize {
        self.state.lock().line().len()
    }
}

impl Reservation {
    pub fn held(&self) -> usize {
        let mut held = 0;
        (self.budget.state.lock()).update(self.id, |entry| held = entry.held);
        held
    }

    /// Puts a new request behind all others.
    pub fn begin_request(&self) {
        let entries = &mut self.budget.state.lock().entries;
        entries.sort_by_key(|entry| entry.id == self.id);
        if let Some(entry) = entries.last_mut() {
            entry.phase = RequestPhase::New;
        }
    }

    /// Waits until the connection may hold `bytes`, or closes it. A request keeps its peak to its
    /// end, so that it need not wait for the same memory twice.
    pub fn grow(&self, bytes: usize) -> Result<()> {
        self.check_fits(bytes)?;
        let budget = &*self.budget;
        let deadline = Instant::now() + budget.limits.queue_time;
        let mut state = budget.state.lock();
        state.update(self.id, |entry| entry.wanted = Some(bytes));
        let outcome = loop {
            let mut entries = state.entries.iter();
            if !self.handle.is_open() {
                break Err(self.handle.failure());
            } else if entries.any(|own| own.id == self.id && state.may_grow(own, budget.bytes)) {
                state.update(self.id, |entry| {
                    (entry.held, entry.phase) = (entry.held.max(bytes), RequestPhase::Running);
                });
                break Ok(());
            } else if Instant::now() >= deadline {
                break Err(self
                    .handle
                    .refuse(Reason::MemoryBusy.at(budget.bytes >> 20)));
            }
            state.make_room(budget);
            budget.changed.wait_for(&mut state, TICK);
        };
        state.update(self.id, |entry| entry.wanted = None);
        budget.changed.notify_all();
        outcome
    }

    /// Lets an idle connection hold `bytes`, or closes it. It neither waits nor displaces anybody,
    /// since no request needs the memory yet.
    pub fn grow_while_idle(&self, bytes: usize) -> Result<()> {
        self.check_fits(bytes)?;
        let mut state = self.budget.state.lock();
        let free = match state.line().is_empty() {
            true => self.budget.bytes.saturating_sub(state.reserved()),
            false => 0,
        };
        let mut outcome = Ok(());
        state.update(self.id, |entry| match bytes <= entry.held + free {
            true => entry.held = entry.held.max(bytes),
            false => outcome = Err(self.handle.refuse(Reason::Displaced.into())),
        });
        outcome
    }

    /// Gives back all but the `bytes` that stay until the next request.
    pub fn end_request(&self, bytes: usize) {
        self.budget.state.lock().update(self.id, |entry| {
            entry.held = entry.held.min(bytes);
            entry.phase = RequestPhase::Idle(Instant::now());
        });
        self.budget.changed.notify_all();
    }

    /// Closes the connection if `bytes` are more than the whole budget.
    pub fn check_fits(&self, bytes: usize) -> Result<()> {
        if bytes <= self.budget.bytes {
            return Ok(());
        }
        tracing::info!("a request needs at least {} MiB", bytes.div_ceil(1 << 20));
        Err((self.handle).refuse(Reason::Memory.at(self.budget.bytes >> 20)))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        (self.budget.state.lock().entries).retain(|entry| entry.id != self.id);
        self.budget.changed.notify_all();
    }
}

impl State {
    fn update(&mut self, id: u64, change: impl FnOnce(&mut Entry)) {
        if let Some(entry) = self.entries.iter_mut().find(|entry| entry.id == id) {
            change(entry);
        }
    }

    fn reserved(&self) -> usize {
        self.entries.iter().map(|entry| entry.held).sum()
    }

    fn open(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.handle.is_open())
    }

    /// Those that wait: the running requests first, and each kind from the oldest.
    fn line(&self) -> Vec<&Entry> {
        let mut line: Vec<_> = self.open().filter(|entry| entry.growth() > 0).collect();
        line.sort_by_key(|entry| entry.phase != RequestPhase::Running);
        line
    }

    fn may_grow(&self, entry: &Entry, budget: usize) -> bool {
        let is_first = || self.line().first().is_some_and(|one| one.id == entry.id);
        entry.growth() == 0
            || self.reserved() + entry.growth() <= budget
                && (entry.phase == RequestPhase::Running || is_first())
    }

    /// Closes connections for the first in line, if that is enough or nothing else can help it.
    fn make_room(&self, budget: &MemoryBudget) {
        let line = self.line();
        let Some((first, behind)) = line.split_first() else {
            return;
        };
        // Closed connections are about to give theirs back.
        let staying: usize = self.open().map(|entry| entry.held).sum();
        let mut missing = (staying + first.growth()).saturating_sub(budget.bytes);
        let (mut idle, mut is_stuck) = (Vec::new(), true);
        for entry in self.entries.iter().filter(|entry| entry.held > 0) {
            match entry.phase {
                _ if !entry.handle.is_open() => is_stuck = false,
                RequestPhase::Idle(since) => idle.push((since, entry)),
                _ => is_stuck &= !self.may_grow(entry, budget.bytes),
            }
        }
        let idle_bytes: usize = idle.iter().map(|(_, entry)| entry.held).sum();
        if missing == 0 || idle_bytes < missing && !is_stuck {
            return;
        }
        if idle.is_empty() {
            // All wait for one another, so the last must start again.
            if let Some(last) = behind.iter().rfind(|entry| entry.held > 0) {
                (last.handle).refuse(Reason::MemoryBusy.at(budget.bytes >> 20));
            }
        }
        idle.sort_by_key(|&(since, _)| since);
        for (since, entry) in idle {
            if missing > 0 && since.elapsed() >= budget.limits.idle_grace {
                entry.handle.refuse(Reason::Displaced.into());
                missing = missing.saturating_sub(entry.held);
            }
        }
    }
}

impl Entry {
    fn growth(&self) -> usize {
        self.wanted.unwrap_or(0).saturating_sub(self.held)
    }
}

#[cfg(test)]
mod tests;
