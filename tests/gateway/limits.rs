//! Input far past a limit, callers that send nothing, and a server that answers nothing.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::common::tiny::Tiny;
use crate::harness::Gateway;
use crate::{chat, start};

const COMPLETIONS: &str = "/v1/completions";
const SHORT: &str = r#"{"model": "any", "prompt": "abc", "max_tokens": 1}"#;

#[test]
fn a_body_far_past_a_limit_is_told_the_limit() {
    let model = chat::save(&Tiny::default());
    let gateway = start(&model, &model, &["--draft-length", "0"]);
    let with = |field: &str, value: String| format!(r#"{{"model": "any", "{field}": {value}}}"#);
    let (long, list) = (json!("a".repeat(1_000_000)), |n| {
        format!("[{}1]", "1,".repeat(n))
    });
    let messages = json!([{"role": "user", "content": long}]);
    for (path, body, status, words) in [
        (
            COMPLETIONS,
            with("prompt", long.to_string()),
            400,
            "context of 64",
        ),
        (
            "/v1/chat/completions",
            with("messages", messages.to_string()),
            400,
            "context of 64",
        ),
        (
            COMPLETIONS,
            with("prompt", list(10_000)),
            400,
            "context of 64",
        ),
        (
            COMPLETIONS,
            with("prompt", list(100_000)),
            413,
            "65536 JSON values",
        ),
        (
            COMPLETIONS,
            with("user", list(100_000)),
            413,
            "65536 JSON values",
        ),
        (
            COMPLETIONS,
            with("prompt", list(1_000_000)),
            413,
            "1048576 bytes",
        ),
        (
            COMPLETIONS,
            with("user", "[".repeat(500_000)),
            400,
            "32 deep",
        ),
    ] {
        let (given, reply) = gateway.ask(path, &body);
        assert!(
            given == status && reply.to_string().contains(words),
            "{given} {reply}"
        );
    }
    // Brackets and commas in a string are text, also after an escaped quote.
    let user = format!("\\\"{}", "[,".repeat(100_000));
    let body = json!({"model": "any", "prompt": "abc", "max_tokens": 1, "user": user});
    assert_eq!(gateway.ask(COMPLETIONS, &body.to_string()).0, 200);
}

/// Whether the gateway has closed a connection to which it owes no reply.
fn is_closed(mut socket: &TcpStream) -> bool {
    socket.set_nonblocking(true).unwrap();
    !matches!(socket.read(&mut [0]), Err(cause) if cause.kind() == std::io::ErrorKind::WouldBlock)
}

#[test]
fn the_oldest_connections_that_send_no_request_give_way() {
    let model = Tiny::default().save();
    let head =
        "POST /v1/completions HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1000000\r\n\r\n";
    for (sent, count) in [
        (String::new(), 400),
        (head[..20].into(), 400),
        (format!("{head}{{"), 400),
        (format!("{head}{}", " ".repeat(999_999)), 100),
    ] {
        let gateway = start(&model, &model, &["--draft-length", "0"]);
        let open = |_| {
            let mut socket = TcpStream::connect(&gateway.address).unwrap();
            // It fails if the connection has already given way.
            let _ = socket.write_all(sent.as_bytes());
            socket
        };
        let sockets: Vec<_> = (0..count).map(open).collect();
        assert_eq!(gateway.ask(COMPLETIONS, SHORT).0, 200);
        // Had the request waited for them to time out, the one would be open or the other closed.
        assert!(is_closed(&sockets[0]) && !is_closed(&sockets[count - 1]));
    }
}

#[test]
#[cfg(unix)]
fn the_callers_of_a_frozen_server_fail_together() {
    use rustix::process::{Pid, Signal, kill_process};

    use crate::common::process::ServerProcess;

    let model = Tiny::default().save();
    let server =
        ServerProcess::start(&["--private-model", model.path(), "--metrics-listen", "off"]);
    let flags = "--draft-length 0 --link-timeout 3 --reconnects 2 --connect";
    let gateway = Gateway::start(&Vec::from_iter(flags.split(' ').chain([&*server.address])));
    let signal = |signal| kill_process(Pid::from_child(&server.child), signal).unwrap();
    gateway.wait_until_stocked();
    signal(Signal::STOP);
    let (sender, replies) = std::sync::mpsc::channel();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| sender.send(gateway.ask(COMPLETIONS, SHORT)).unwrap());
        }
    });
    // Those who wait are answered at the first failed try, before the running request gives up.
    let replies: Vec<_> = replies.try_iter().collect();
    let outcomes = (replies.iter()).map(|(status, reply)| {
        let has_given_up = reply.to_string().contains("reconnects");
        (*status, has_given_up)
    });
    assert_eq!(
        Vec::from_iter(outcomes),
        [(503, false), (503, false), (503, false), (503, true)],
        "{replies:?}"
    );

    let failed = || gateway.metric("post_gateway_generations_total{outcome=\"failed\"}");
    let before = failed();
    assert_eq!(gateway.ask(COMPLETIONS, SHORT).0, 503);
    assert_eq!(failed(), before, "a later caller does not join the queue");
    signal(Signal::CONT);
    gateway.wait_for("post_ready", 1.0);
    assert_eq!(gateway.ask(COMPLETIONS, SHORT).0, 200);
}
