use std::thread;

use super::*;
use crate::net::{Channels, Connection};

/// A connection's reservation, with both its ends.
struct Holder(
    Reservation,
    #[expect(dead_code)] [(Connection, Channels); 2],
);

fn budget(bytes: usize) -> Arc<MemoryBudget> {
    let limits = Limits {
        idle_grace: Duration::ZERO,
        ..Limits::default()
    };
    MemoryBudget::new(bytes, limits)
}

/// A connection whose request holds `bytes`, or with 0 has just begun.
fn request(budget: &Arc<MemoryBudget>, bytes: usize) -> Holder {
    let ends = Connection::loopback(None).unwrap();
    let reservation = budget.enter(&ends[1].0.handle());
    reservation.begin_request();
    if bytes > 0 {
        reservation.grow(bytes).unwrap();
    }
    Holder(reservation, ends)
}

fn idle(budget: &Arc<MemoryBudget>, bytes: usize) -> Holder {
    let holder = request(budget, bytes);
    holder.0.end_request(bytes);
    holder
}

fn reason(holder: &Holder) -> Option<Reason> {
    holder.0.handle.refusal().map(|refusal| refusal.reason)
}

fn wait_until(is_so: impl Fn() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < Duration::from_secs(300));
        thread::sleep(TICK);
    }
}

#[test]
fn a_small_request_waits_behind_a_large_one_and_a_running_one_passes_both() {
    let budget = budget(100);
    let [running, large, small] = [50, 0, 0].map(|bytes| request(&budget, bytes));
    thread::scope(|scope| {
        let first = scope.spawn(|| large.0.grow(95));
        wait_until(|| budget.count_waiting() == 1);
        let second = scope.spawn(|| small.0.grow(10));
        wait_until(|| budget.count_waiting() == 2);
        running.0.grow(70).unwrap();
        drop(running);
        first.join().unwrap().unwrap();
        assert_eq!((budget.reserved(), budget.count_waiting()), (95, 1));
        large.0.end_request(20);
        second.join().unwrap().unwrap();
    });
    assert_eq!(budget.reserved(), 30);
}

#[test]
fn of_two_requests_that_wait_for_each_other_the_later_gives_up() {
    let budget = budget(100);
    let [earlier, later] = [45, 45].map(|bytes| request(&budget, bytes));
    thread::scope(|scope| {
        scope.spawn(move || {
            later.0.grow(60).unwrap_err();
            assert_eq!(reason(&later), Some(Reason::MemoryBusy));
        });
        wait_until(|| budget.count_waiting() == 1);
        earlier.0.grow(60).unwrap();
    });
}

#[test]
fn only_as_many_idle_connections_give_way_as_are_needed() {
    let budget = budget(100);
    let [older, newer] = [40, 40].map(|bytes| idle(&budget, bytes));
    let waiting = request(&budget, 0);
    thread::scope(|scope| {
        scope.spawn(move || wait_until(|| reason(&older) == Some(Reason::Displaced)));
        waiting.0.grow(50).unwrap();
    });
    assert_eq!(reason(&newer), None);
}

#[test]
fn precomputing_displaces_nobody() {
    let budget = budget(100);
    let [first, second, third] = [60, 0, 0].map(|bytes| idle(&budget, bytes));
    second.0.grow_while_idle(40).unwrap();
    third.0.grow_while_idle(1).unwrap_err();
    let reasons = [&first, &second, &third].map(reason);
    assert_eq!(reasons, [None, None, Some(Reason::Displaced)]);
}
