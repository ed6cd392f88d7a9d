//! Limits, and many clients.

use std::net::TcpStream;
use std::ops::ControlFlow;
use std::thread;

use post_runtime::{Client, DraftLength, FinishReason};

use crate::common::tiny::Tiny;
use crate::common::{generate, quiet, request};
use crate::relay::{DOWN, Fault, Relay};
use crate::service::{PROMPT, Service, ask, assert_error, eventually, exchange};

const QUEUED: &str = "connections{state=\"queued\"";

#[test]
fn eight_clients_at_once_get_the_texts_that_they_get_alone() {
    let service = Service::start("");
    let prompts = [
        "abcde",
        "k",
        "xwv",
        "hello",
        "aaaaaaaaa",
        "pq",
        "mnop",
        "dcba",
    ];
    let text = |client: &mut Client, prompt| generate(client, &request(prompt, 8)).text;
    let mut client = service.connect().unwrap();
    let alone = prompts.map(|prompt| text(&mut client, prompt));
    drop(client);
    let clients = prompts.map(|prompt| (service.connect().unwrap(), prompt));
    let together = thread::scope(|scope| {
        clients
            .map(|(mut client, prompt)| scope.spawn(move || text(&mut client, prompt)))
            .map(|thread| thread.join().unwrap())
    });
    assert_eq!(together, alone);
    assert_eq!(alone[0], service.expected(prompts[0], 8));
}

#[test]
fn memory_and_threads_are_flat_over_200_connections() {
    let service = Service::spawn(Tiny::default().other(), "").ready();
    let mut options = service.options.clone();
    options.draft_length = DraftLength::Chain(0);
    options.pad_to = 1;
    let after_one = |_| {
        ask(&service.address, &options, 1).1.unwrap();
        service.await_metric("connections{", 0);
        service.metric("resident_memory_bytes") as usize >> 20
    };
    let mib: Vec<_> = (0..200).map(after_one).collect();
    println!("MiB after each connection: {mib:?}");
    // The allocator hands memory back in its own time, so only the peaks are steady.
    let [early, late] = [&mib[..100], &mib[100..]].map(|half| *half.iter().max().unwrap());
    assert!(late <= early + early / 4, "{early} MiB grew to {late}");
    let resting = thread::available_parallelism().unwrap().get() * 2 + 8;
    eventually(
        || service.threads() <= resting,
        || format!("{} threads", service.threads()),
    );
}

#[test]
fn clients_wait_in_order_and_one_too_many_hears_busy() {
    let service = Service::start("--max-connections 1 --max-queue 2");
    let holder = service.connect().unwrap();
    thread::scope(|scope| {
        let [first, second] = [1, 2].map(|count| {
            let waiter = scope.spawn(|| service.connect().unwrap());
            service.await_metric(QUEUED, count);
            waiter
        });
        assert_error(service.connect(), "busy (limits.connections is 1");
        drop(holder);
        let first = first.join().unwrap();
        assert_eq!(service.metric(QUEUED), 1.0);
        drop(first);
        second.join().unwrap();
    });
    service.await_refusals("busy", 1);
    service.assert_serves();
}

#[test]
fn a_wait_in_the_queue_ends() {
    let service = Service::start("--max-connections 1 --queue-timeout 1");
    let _holder = service.connect().unwrap();
    assert_error(service.connect(), "busy");
    service.await_metric(QUEUED, 0);
}

#[test]
fn silent_sockets_take_no_place_and_cannot_keep_a_client_out() {
    let service = Service::start("--max-connections 1 --max-queue 0 --max-handshakes 4");
    let _silent = [(); 10].map(|()| TcpStream::connect(&service.address).unwrap());
    service.await_refusals("handshake", 6);
    service.await_metric("connections{state=\"handshaking\"", 4);
    service.assert_serves();
}

#[test]
fn a_handshake_that_is_not_finished_ends() {
    let service = Service::start("--handshake-timeout 1");
    for start in [&b""[..], b"POST\x04\0\0\0"] {
        exchange(&service.address, start);
    }
    service.await_refusals("handshake", 2);
    service.await_log("did not complete the handshake (within 1 s)");
}

#[test]
fn an_idle_client_is_told_so_or_comes_back() {
    let mut service = Service::start("--idle-timeout 3");
    let mut told = service.connect().unwrap();
    service.options.reconnects = 3;
    let mut returning = service.connect().unwrap();
    service.await_refusals("idle", 2);
    let request = request(PROMPT, 2);
    assert_error(
        told.generate(&request, |_| ControlFlow::Continue(())),
        "limits.idle_seconds is 3",
    );
    assert_eq!(
        generate(&mut returning, &request).text,
        service.expected(PROMPT, 2)
    );
}

#[test]
fn tight_limits_are_named_and_change_no_text() {
    let service = Service::start(
        "--max-step-rows 3 --max-context 12 --max-frame 8192 --max-preprocessing 16",
    );
    let mut client = service.connect().unwrap();
    assert_error(
        client.check(&request(&"a".repeat(12), 1)),
        "limits.context is 12",
    );
    let completion = generate(&mut client, &request(PROMPT, 30));
    assert_eq!(completion.text, service.expected(PROMPT, 7));
    assert_eq!(completion.finish_reason, FinishReason::Length);
    let mut options = service.options.clone();
    options.draft_length = DraftLength::Chain(3);
    assert_error(
        ask(&service.address, &options, 1).1,
        "limits.step_rows is 3",
    );
    // Over this link it would draft more, if it could.
    (options.draft_length, options.network) = (DraftLength::Auto, "1000,3".parse().ok());
    assert_eq!(ask(&service.address, &options, 1).1.unwrap().drafted, 2);
}

#[test]
fn the_limit_on_preprocessing_bounds_the_stock() {
    let model = Tiny {
        width: 64,
        layers: 4,
        ..Tiny::default()
    };
    let [tight, wide] = [16, 160].map(|limit| {
        let service =
            Service::spawn(model.clone(), &format!("--max-preprocessing {limit}")).ready();
        let mut options = service.options.clone();
        options.draft_length = DraftLength::Chain(30);
        let mut client = Client::connect(&service.address, options, &quiet()).unwrap();
        generate(&mut client, &request(PROMPT, 1)).bytes.sent
    });
    // What was ordered for a next step that never came is traffic too.
    assert!(tight < wide, "{tight} and {wide}");
}

#[test]
fn the_server_holds_a_client_to_limits_that_it_ignores() {
    fn replace(bytes: &mut [u8], old: &[u8], new: &[u8]) {
        if let Some(at) = bytes.windows(old.len()).position(|part| part == old) {
            bytes[at..][..new.len()].copy_from_slice(new);
        }
    }
    let model = Tiny {
        context: 2048,
        ..Tiny::default()
    };
    let flags = "--max-step-rows 3 --max-context 1000 --max-frame 8192";
    let service = Service::spawn(model, flags).ready();
    let cases: [(Fault, usize, usize, &str); 3] = [
        (
            Fault::Rewrite(|_, bytes| replace(bytes, b"rows\":3", b"rows\":9")),
            4,
            5,
            "limits.step_rows is 3",
        ),
        (
            Fault::Rewrite(|_, bytes| replace(bytes, b"context\":1", b"context\":2")),
            2,
            1100,
            "limits.context is 1000",
        ),
        (
            Fault::Rewrite(|lane, bytes| {
                if lane.is_none() {
                    replace(bytes, &8192u32.to_le_bytes(), &65536u32.to_le_bytes());
                }
            }),
            2,
            5,
            "limits.frame_bytes is 8192",
        ),
    ];
    for (fault, drafts, length, words) in cases {
        let (relay, mut options) = (
            Relay::once(&service.address, DOWN, fault),
            service.options.clone(),
        );
        (options.draft_length, options.pad_to) = (DraftLength::Chain(drafts), 1024);
        let mut client = Client::connect(&relay.address, options, &quiet()).unwrap();
        let request = request(&"a".repeat(length), 1);
        assert_error(
            client.generate(&request, |_| ControlFlow::Continue(())),
            words,
        );
    }
    for reason in ["rows", "context", "frame_size"] {
        service.await_refusals(reason, 1);
    }
    assert_eq!(service.metric("rows_total"), 0.0);
    service.assert_serves();
}

#[test]
fn a_download_that_outlasts_the_idle_time_is_not_cut() {
    let patient = Service::start("");
    let (_, first) = ask(&patient.address, &patient.options, 1);
    // At this rate the hint takes twice the idle time.
    let mbps = 8e-6 * first.unwrap().download_bytes as f64 / 6.0;
    let mut service = Service::start("--idle-timeout 3");
    service.options.network = Some(format!("{mbps},0").parse().unwrap());
    let _client = service.connect().unwrap();
    // Once it has the hint, it is idle.
    service.await_refusals("idle", 1);
}
