//! Named clients: their levels, quotas and usage, and revocation.

use std::ops::ControlFlow;
use std::thread;

use post_runtime::{Client, ClientOptions, ErrorCode};
use serde_json::{Value, json};

use crate::common::process::{assert_fails, run, stdout};
use crate::common::{generate, quiet, request};
use crate::relay::{Fault, Relay, UP};
use crate::service::{Files, PROMPT, Service, ask, assert_error, eventually, mid_text};

/// An entry whose access token is that of [`token`].
pub fn entry(name: &str, rest: &str) -> String {
    format!(
        "[[client]]\nname = '{name}'\ntoken = '{}'\n{rest}\n",
        token(name)
    )
}

pub fn options(service: &Service, name: &str) -> ClientOptions {
    let mut options = service.options.clone();
    options.access.token = token(name).parse().ok();
    options
}

pub fn connect(service: &Service, name: &str) -> post_runtime::Result<Client> {
    Client::connect(&service.address, options(service, name), &quiet())
}

pub fn usage(files: &Files, count: usize) -> Vec<Value> {
    let text = || std::fs::read_to_string(files.path("usage")).unwrap();
    eventually(|| text().matches('\n').count() == count, text);
    text()
        .lines()
        .filter_map(|line| line.parse().ok())
        .collect()
}

fn token(name: &str) -> String {
    format!("0123456789abcdef-{name}")
}

#[test]
fn each_client_has_its_level_and_a_hash_is_no_access_token() {
    let files = Files::new();
    let printed = stdout(run(&[
        "hash-token",
        &files.write("mine", token("hashed") + "\r\n"),
    ]));
    let hash = printed.trim_end();
    let hashed = format!("[[client]]\nname = 'hashed'\ntoken_hash = '{hash}'");
    let clients = files.write("clients", entry("rows", "disclosure = 'rows'") + &hashed);
    // A name goes before a plain access token.
    let tokens = files.write("tokens", token("plain") + "\n" + &token("rows"));
    let flags = format!("--clients {clients} --token-file {tokens} --disclosure token");
    let service = Service::start(&flags);

    let mut detailed = request(PROMPT, 2);
    detailed.logprobs = Some(1);
    let completion = generate(&mut connect(&service, "rows").unwrap(), &detailed);
    assert_eq!(completion.logprobs.unwrap().len(), 2);
    for name in ["hashed", "plain"] {
        let mut client = connect(&service, name).unwrap();
        let refusal = client.check(&detailed).unwrap_err();
        assert_eq!(refusal.code(), ErrorCode::DisclosureTooLow);
        assert_eq!(
            generate(&mut client, &request(PROMPT, 2)).text,
            completion.text
        );
    }
    for shown in [hash, &hash[6..], ""] {
        let mut options = service.options.clone();
        options.access.token = shown.parse().ok();
        assert_error(ask(&service.address, &options, 1).1, "missing or wrong");
    }
}

#[test]
fn a_quota_ends_a_text_outlasts_a_crash_and_can_be_raised() {
    let files = Files::new();
    let list = |rows: u64| entry("clinic", &format!("rows_per_day = {rows}")) + &entry("other", "");
    let flags = format!("--clients {}", files.write("clients", list(12)));
    let client = |service: &Service| {
        let flags = format!(
            "--role client --connect {} --token-file {} --link-timeout 900 --prompt {PROMPT} --draft-length 0 --max-tokens 9",
            service.address,
            files.write("mine", token("clinic"))
        );
        run(&flags.split(' ').collect::<Vec<_>>())
    };
    let service = Service::start(&flags);
    let output = client(&service);
    // The padded prompt has 8 rows and gives one token, and each later token takes a row.
    assert_eq!(
        output.stdout,
        (service.expected(PROMPT, 5) + "\n").as_bytes()
    );
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("quota (rows_per_day is 12)"));
    assert_eq!(service.metric("admissions_total"), 1.0);

    // This kills it.
    drop(service);
    let service = Service::start(&flags);
    let refusal = ask(&service.address, &options(&service, "clinic"), 1).1;
    assert_eq!(
        refusal.map(drop).unwrap_err().code(),
        ErrorCode::QuotaExceeded
    );
    assert_eq!(service.metric("rows_total"), 0.0);
    ask(&service.address, &options(&service, "other"), 9)
        .1
        .unwrap();

    let mut early = connect(&service, "clinic").unwrap();
    files.write("clients", list(22));
    service.await_log("reloaded the clients");
    assert_eq!(
        generate(&mut early, &request(PROMPT, 1)).text,
        service.expected(PROMPT, 1)
    );
    assert_eq!(client(&service).status.code(), Some(1));
}

#[test]
fn a_script_gets_the_text_that_a_quota_cut_short() {
    let files = Files::new();
    let clients = files.write("clients", entry("clinic", "rows_per_day = 10"));
    let service = Service::start(&format!("--clients {clients}"));
    let flags = format!(
        "--role client --connect {} --token-file {} --link-timeout 900 --prompt {PROMPT} --draft-length 0 --json",
        service.address,
        files.write("mine", token("clinic"))
    );
    let output = run(&flags.split(' ').collect::<Vec<_>>());
    assert_eq!(
        serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap(),
        serde_json::json!({"text": service.expected(PROMPT, 3), "error": "quota_exceeded"})
    );
}

#[test]
fn a_server_does_not_start_if_it_cannot_count_or_record() {
    let files = Files::new();
    let clients = files.write("clients", entry("clinic", "rows_per_day = 1"));
    for (flag, path, words) in [
        (
            "--quota-file",
            files.write("cut", "{\"version\":1,\"d"),
            "it is damaged",
        ),
        (
            "--quota-file",
            files.write("newer", "{\"version\":2}"),
            "it has version 2",
        ),
        (
            "--quota-file",
            files.path("none/quota"),
            "cannot count quotas",
        ),
        (
            "--usage-file",
            files.path("none/usage"),
            "cannot record usage",
        ),
    ] {
        let flags = format!(
            "--role server --listen 127.0.0.1:0 --metrics-listen off --private-model ./none --clients {clients} {flag} {path}"
        );
        assert_fails(
            &run(&flags.split(' ').collect::<Vec<_>>()),
            1,
            &[words, flag],
        );
    }
}

#[test]
fn usage_agrees_with_the_client_and_a_name_stays_text() {
    let (files, name) = (Files::new(), "Dr.\"A\\B\"},x=");
    let clients = files.write(
        "clients",
        entry(name, "") + &entry("spent", "rows_per_day = 0"),
    );
    let tokens = files.write("tokens", token("plain"));
    let path = files.write("usage", "{\"version\":1,\"cli");
    let service = Service::start(&format!(
        "--clients {clients} --token-file {tokens} --usage-file {path} --log-format json"
    ));
    let completion = ask(&service.address, &options(&service, name), 9)
        .1
        .unwrap();
    usage(&files, 2);
    assert_error(
        ask(&service.address, &options(&service, "spent"), 1).1,
        "quota",
    );
    usage(&files, 3);
    ask(&service.address, &options(&service, "plain"), 1)
        .1
        .unwrap();

    let lines = usage(&files, 4);
    let (rows, steps) = (8 + 3 * completion.steps - 1, completion.steps);
    let (time, bytes) = (&lines[0]["time"], &lines[0]["bytes"]);
    let expected = json!({
        "version": 1, "client": name, "time": time, "rows": rows, "steps": steps,
        "public_tokens": 0, "bytes": bytes, "outcome": "completed",
    });
    assert_eq!(lines[0], expected);
    time.as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    // The last few bytes may still be on their way when the line is written.
    let seen = completion.bytes.sent + completion.bytes.received;
    assert!(
        bytes.as_u64().unwrap().abs_diff(seen) < seen / 20,
        "{bytes} and {seen}"
    );
    let summary = |line: &Value| json!([line["client"], line["rows"], line["outcome"]]);
    assert_eq!(summary(&lines[1]), json!(["spent", 0, "refused"]));
    assert_eq!(summary(&lines[2]), json!([null, 10, "completed"]));

    service.await_metric(r#"client_rows_total{client="Dr.\"A\\B\"},x="}"#, rows);
    service.await_metric("client_steps_total", steps);
    service.await_metric(
        r#"client_requests_total{client="spent",outcome="refused"}"#,
        1,
    );
    service.await_log("served a request");
    let log = service.log();
    let event = log.lines().find(|line| line.contains("served a request"));
    let event: Value = event.unwrap().parse().unwrap();
    assert_eq!(
        (&event["span"]["client"], &event["rows"]),
        (&json!(name), &json!(rows))
    );
    assert!(!log.contains("0123456789abcdef"));
}

#[test]
fn revocation_closes_that_clients_connections_and_no_others() {
    let files = Files::new();
    let rest = |level: &str| entry("kept", "") + &entry("changed", level);
    let clients = files.write("clients", entry("gone", "") + &rest(""));
    let mut service = Service::start(&format!("--clients {clients}"));
    service.options = options(&service, "gone");
    let relay = Relay::once(&service.address, UP, Fault::Stall(mid_text(&service)));
    let [mut idle, mut kept, mut changed] =
        ["gone", "kept", "changed"].map(|name| connect(&service, name).unwrap());

    files.write("clients", "[[client]\n");
    service.await_log("keeping the clients in use");
    thread::scope(|scope| {
        let running = scope.spawn(|| ask(&relay.address, &service.options, 24).1);
        relay.await_stall();
        files.write("clients", rest("disclosure = 'token'"));
        service.await_metric("requests_total{outcome=\"refused\"", 1);
        relay.release();
        assert!(running.join().unwrap().is_err());
    });
    service.await_refusals("revoked", 2);
    let request = request(PROMPT, 2);
    let go_on = |_: &str| ControlFlow::Continue(());
    assert_error(idle.generate(&request, go_on), "revoked");
    assert_error(changed.generate(&request, go_on), "disclosure level");
    assert_error(connect(&service, "gone"), "missing or wrong");
    assert_eq!(
        generate(&mut kept, &request).text,
        service.expected(PROMPT, 2)
    );
}

#[test]
fn a_client_at_its_limit_holds_up_nobody_else() {
    let files = Files::new();
    let clients = files.write(
        "clients",
        entry("one", "connections = 1") + &entry("other", ""),
    );
    let service = Service::start(&format!("--clients {clients}"));
    let holder = connect(&service, "one").unwrap();
    thread::scope(|scope| {
        let waiter = scope.spawn(|| connect(&service, "one").unwrap());
        service.await_metric("connections{state=\"queued\"", 1);
        assert_error(connect(&service, "one"), "its limit on connections is 1");
        connect(&service, "other").unwrap();
        assert!(!waiter.is_finished());
        drop(holder);
    });
}
