//! The memory budget.

use std::thread;

use post_runtime::ErrorCode;

use crate::common::{generate, request};
use crate::relay::{Fault, Relay, UP};
use crate::service::{PROMPT, Service, ask, assert_error, mid_text};

/// A server whose budget holds one request and never two, and the bytes after which to stall one.
fn tight(flags: &str) -> (Service, u64) {
    let wide = Service::start("");
    wide.await_log("MiB of memory (limits.memory_mib)");
    let stall = mid_text(&wide);
    wide.await_metric("memory_reserved_bytes", 0);
    let relay = Relay::once(&wide.address, UP, Fault::Stall(stall));
    let held = thread::scope(|scope| {
        scope.spawn(|| ask(&relay.address, &wide.options, 24).1.unwrap());
        relay.await_stall();
        let held = wide.metric("memory_reserved_bytes") as usize;
        relay.release();
        held
    });
    let mib = (held + held / 10).div_ceil(1 << 20);
    (
        Service::start(&format!("--max-memory {mib} {flags}")),
        stall,
    )
}

#[test]
fn a_request_waits_for_memory_and_then_runs() {
    let (service, stall) = tight("");
    let relay = Relay::once(&service.address, UP, Fault::Stall(stall));
    thread::scope(|scope| {
        let first = scope.spawn(|| ask(&relay.address, &service.options, 24).1);
        relay.await_stall();
        let second = scope.spawn(|| ask(&service.address, &service.options, 24).1);
        service.await_metric("memory_waiting_requests", 1);
        relay.release();
        for thread in [first, second] {
            assert_eq!(
                thread.join().unwrap().unwrap().text,
                service.expected(PROMPT, 24)
            );
        }
    });
    service.await_metric("memory_reserved_bytes", 0);
    assert_eq!(service.metric("refusals_total"), 0.0);
}

#[test]
fn a_wait_for_memory_ends_as_busy_and_the_client_tries_again() {
    let (service, stall) = tight("--queue-timeout 1");
    let relay = Relay::once(&service.address, UP, Fault::Stall(stall));
    let mut patient = service.options.clone();
    patient.reconnects = 100;
    thread::scope(|scope| {
        scope.spawn(|| ask(&relay.address, &service.options, 24).1.unwrap());
        relay.await_stall();
        let refusal = ask(&service.address, &service.options, 3).1.map(drop);
        let retrying = scope.spawn(|| ask(&service.address, &patient, 3).1);
        crate::service::eventually(
            || service.metric("refusals_total{reason=\"memory_busy\"") >= 2.0,
            || service.log(),
        );
        relay.release();
        assert_eq!(refusal.unwrap_err().code(), ErrorCode::ServerBusy);
        assert_eq!(
            retrying.join().unwrap().unwrap().text,
            service.expected(PROMPT, 3)
        );
    });
}

#[test]
fn an_idle_connection_gives_its_memory_to_a_request() {
    let (mut service, _) = tight("--idle-grace 1");
    service.options.reconnects = 3;
    let mut idle = service.connect().unwrap();
    generate(&mut idle, &request(PROMPT, 3));
    service.assert_serves();
    service.await_refusals("displaced", 1);
    assert_eq!(
        generate(&mut idle, &request(PROMPT, 3)).text,
        service.expected(PROMPT, 3)
    );
}

#[test]
fn what_can_never_fit_is_refused_once() {
    let mut service = Service::start("--max-memory 1");
    service.options.reconnects = 3;
    let refusal = ask(&service.address, &service.options, 3).1.map(drop);
    assert_error(refusal.clone(), "limits.memory_mib is 1");
    assert_eq!(refusal.unwrap_err().code(), ErrorCode::MemoryLimit);
    assert_eq!(service.metric("admissions_total"), 1.0);
    assert_eq!(service.metric("rows_total"), 0.0);
}
