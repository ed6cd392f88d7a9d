//! Starting, draining, leaving and coming back, and what the metrics and logs say of it.

use std::io::Read;
use std::ops::ControlFlow;
use std::process::Command;
use std::thread;

use post_runtime::{Client, DraftLength};
use rustix::process::Signal;
use serde_json::Value;

use crate::common::process::command;
use crate::common::tiny::Tiny;
use crate::common::{generate, quiet, request};
use crate::relay::{DOWN, Fault, Relay, UP};
use crate::service::{Files, PROMPT, Service, ask, assert_error, mid_text, signal};

#[test]
fn a_server_that_is_starting_is_alive_but_not_ready() {
    // Nobody reads this trace, so the start never gets past opening it.
    let (files, model) = (Files::new(), Tiny::default());
    assert!(
        Command::new("mkfifo")
            .arg(files.path("pipe"))
            .status()
            .unwrap()
            .success()
    );
    let mut service = Service::spawn(model, &format!("--trace {}", files.path("pipe")));
    for (path, status) in [("/healthz", 200), ("/readyz", 503), ("/", 404)] {
        assert!(
            service.get(path).starts_with(&format!("HTTP/1.1 {status}")),
            "{path}"
        );
    }
    assert_eq!(service.metric("ready"), 0.0);
    signal(&service.child, Signal::TERM);
    assert_eq!(service.child.wait().unwrap().code(), Some(0));
}

#[test]
fn sigterm_lets_a_running_request_finish() {
    let mut service = Service::start("");
    let relay = Relay::once(&service.address, UP, Fault::Stall(mid_text(&service)));
    let _idle = service.connect().unwrap();
    assert!(service.get("/readyz").starts_with("HTTP/1.1 200"));
    thread::scope(|scope| {
        let running = scope.spawn(|| ask(&relay.address, &service.options, 24).1);
        relay.await_stall();
        signal(&service.child, Signal::TERM);
        service.await_refusals("draining", 1);
        assert!(service.get("/readyz").starts_with("HTTP/1.1 503"));
        assert!(service.get("/healthz").starts_with("HTTP/1.1 200"));
        assert_error(service.connect(), "shutting down");
        relay.release();
        assert_eq!(
            running.join().unwrap().unwrap().text,
            service.expected(PROMPT, 24)
        );
    });
    assert_eq!(service.child.wait().unwrap().code(), Some(0));
}

#[test]
fn a_request_that_outlasts_the_drain_moves_to_another_server() {
    let (mut leaving, staying) = (Service::start("--drain-timeout 1"), Service::start(""));
    let relay = Relay::start(vec![
        (
            leaving.address.clone(),
            UP,
            Some(Fault::Stall(mid_text(&leaving))),
        ),
        (staying.address.clone(), UP, None),
    ]);
    let mut options = staying.options.clone();
    options.reconnects = 1;
    let (streamed, result) = thread::scope(|scope| {
        let running = scope.spawn(|| ask(&relay.address, &options, 24));
        relay.await_stall();
        signal(&leaving.child, Signal::TERM);
        assert_eq!(leaving.child.wait().unwrap().code(), Some(0));
        relay.release();
        running.join().unwrap()
    });
    let (completion, expected) = (result.unwrap(), staying.expected(PROMPT, 24));
    assert_eq!((&streamed, &completion.text), (&expected, &expected));
    assert_eq!(
        (
            completion.prompt_tokens,
            completion.tokens.len(),
            completion.steps
        ),
        (5, 24, 8)
    );
    // It went on from the text so far, whose length it hid.
    staying.await_log("prompt_rows=64");
    assert!(staying.metric("steps_total") < 8.0);
}

#[test]
fn a_sampled_text_with_a_held_back_stop_string_goes_on_unchanged() {
    let mut service = Service::start("--disclosure rows");
    service.options.reconnects = 1;
    // A fault within a step moves the later steps. That can change a chain's seeded text, but not a tree's.
    service.options.draft_length = "4/2".parse().unwrap();
    let mut request = request(PROMPT, 24);
    (request.temperature, request.seed, request.logprobs) = (1.0, Some(7), Some(2));
    // Every letter may begin one, so some text is always held back.
    request.stop = Tiny::default()
        .letters
        .chars()
        .map(|letter| format!("{letter}!"))
        .collect();
    let whole = generate(&mut service.connect().unwrap(), &request);
    let cuts = [
        (Fault::Cut(whole.bytes.received - 1), 1),
        (Fault::Flip(whole.bytes.received * 4 / 5), 2),
    ];
    for (fault, connections) in cuts {
        let relay = Relay::once(&service.address, DOWN, fault);
        let client = Client::connect(&relay.address, service.options.clone(), &quiet());
        let resumed = generate(&mut client.unwrap(), &request);
        assert_eq!(
            (&resumed.text, &resumed.tokens),
            (&whole.text, &whole.tokens)
        );
        assert_eq!(resumed.logprobs.unwrap().len(), 24);
        assert_eq!(relay.connections(), connections);
    }
}

#[test]
fn dummy_steps_go_on_over_a_new_connection_and_cannot_lose_the_text() {
    let mut service = Service::start("");
    (service.options.reconnects, service.options.pad_steps) = (1, 12);
    let whole = ask(&service.address, &service.options, 2).1.unwrap();
    let cut = (
        service.address.clone(),
        DOWN,
        Some(Fault::Cut(whole.bytes.received - 20_000)),
    );
    let relay = Relay::start(vec![cut.clone(), (service.address.clone(), UP, None)]);
    let resumed = ask(&relay.address, &service.options, 2).1.unwrap();
    assert_eq!(
        (&resumed.text, resumed.steps, relay.connections()),
        (&whole.text, 12, 2)
    );
    service.await_log("prompt_rows=64");

    let relay = Relay::start(vec![
        cut,
        (service.address.clone(), UP, Some(Fault::Cut(0))),
    ]);
    let stranded = ask(&relay.address, &service.options, 2).1.unwrap();
    assert!(stranded.text == whole.text && (2..12).contains(&stranded.steps));
}

#[test]
fn a_cancelled_request_is_padded_through_a_full_cache() {
    let mut service = Service::start("");
    service.options.draft_length = DraftLength::Chain(16);
    service.options.pad_steps = 20;
    let mut client = service.connect().unwrap();
    let completion = client.generate(&request(PROMPT, 50), |_| ControlFlow::Break(()));
    assert_eq!(completion.unwrap().steps, 20);
    service.await_metric("steps_total", 20);
    service.await_metric("requests_total{outcome=\"completed\"", 2);
}

#[test]
fn reconnection_is_bounded_and_only_to_the_same_model() {
    let mut service = Service::start("");
    service.options.reconnects = 2;
    let failing = (service.address.clone(), UP, Some(Fault::Cut(100_000)));
    let relay = Relay::start(vec![failing.clone()]);
    assert_error(
        ask(&relay.address, &service.options, 3).1,
        "client.reconnects is 2",
    );
    assert_eq!(relay.connections(), 3);

    for (model, flags) in [
        (Tiny::default().other(), ""),
        (Tiny::default(), "--label tuned"),
    ] {
        let other = Service::spawn(model, flags).ready();
        let relay = Relay::start(vec![failing.clone(), (other.address.clone(), UP, None)]);
        assert_error(ask(&relay.address, &service.options, 3).1, "another model");
    }
}

#[test]
fn ctrl_c_frees_a_clients_place_and_stock() {
    let model = Tiny {
        context: 1024,
        ..Tiny::default()
    };
    let service = Service::spawn(model, "--max-connections 1 --max-queue 0").ready();
    let flags = format!(
        "--role client --connect {} --link-timeout 900 --prompt {PROMPT} --draft-length 0 --max-tokens 1000 --network 1000,1",
        service.address
    );
    let mut client = command(&flags.split(' ').collect::<Vec<_>>())
        .spawn()
        .unwrap();
    client
        .stdout
        .as_mut()
        .unwrap()
        .read_exact(&mut [0; 2])
        .unwrap();
    assert!(service.metric("preprocessing_stock_bytes") > 0.0);
    // It ends a client just as SIGINT does, which a job in a script's background ignores.
    signal(&client, Signal::TERM);
    client.wait().unwrap();
    service.await_metric("requests_total{outcome=\"interrupted\"", 1);
    service.await_metric("connections{", 0);
    service.await_metric("preprocessing_stock_bytes", 0);
    service.assert_serves();
}

#[test]
fn metrics_agree_with_the_client_and_logs_hold_only_shapes() {
    let service = Service::start("--log-format json --log-level trace");
    let completion = ask(&service.address, &service.options, 9).1.unwrap();
    for (series, value) in [
        ("requests_total{outcome=\"completed\"", 1),
        ("steps_total", completion.steps),
        ("rows_total", 8 + 3 * completion.steps - 1),
        ("flights_total", completion.flights as usize),
        (
            "network_bytes_total{direction=\"received\"",
            completion.bytes.sent as usize,
        ),
        (
            "network_bytes_total{direction=\"sent\"",
            completion.bytes.received as usize,
        ),
        (
            "phase_duration_seconds_count{phase=\"verify\"",
            completion.steps,
        ),
        ("refusals_total", 0),
        ("ready", 1),
    ] {
        service.await_metric(series, value);
    }
    assert!(service.metric("preprocessing_stalls_total") > 0.0);

    service.await_log("served a request");
    let log = service.log();
    let line = log.lines().find(|line| line.contains("served a request"));
    let event: Value = line.unwrap().parse().unwrap();
    assert_eq!(event["span"]["name"], "connection");
    let fields: Vec<_> = event.as_object().unwrap().keys().collect();
    let known = "timestamp level message span kept public source_rows prompt_rows drafts steps \
        rows public_tokens bytes outcome seconds";
    assert!(
        fields.iter().all(|field| known.contains(*field)),
        "{fields:?}"
    );
    let shown = log + &service.get("/metrics");
    assert!(!shown.contains(PROMPT) && !shown.contains(&completion.text));
}
