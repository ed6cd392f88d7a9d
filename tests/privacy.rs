//! What the server can see: sizes that depend on public shapes alone, and bytes that never repeat.

#![cfg(test)]

mod common;

use std::collections::HashSet;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread::{self, JoinHandle};

use common::tiny::{Saved, Tiny};
use common::variants::Variant;
use common::{LEVELS, connect, connect_with, generate, request, serve};
use post_runtime::{Completion, Disclosure, Request, Trace};

/// Runs one request on a server of its own, and returns that server's trace too.
fn traced(
    model: &Saved,
    level: Disclosure,
    drafter: &Saved,
    length: &str,
    request: &Request,
) -> (Completion, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let address = serve(
        model.path(),
        level,
        Some(Trace::create(file.path()).unwrap()),
    );
    let completion = generate(&mut connect_with(&address, drafter.path(), length), request);
    (completion, std::fs::read_to_string(file.path()).unwrap())
}

/// Relays one connection to `server`, and returns all its bytes, the client's first.
fn tap(server: String) -> (String, JoinHandle<[Vec<u8>; 2]>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let copy = |mut from: &TcpStream, mut to: &TcpStream| {
        let (mut seen, mut buffer) = (Vec::new(), vec![0; 1 << 16]);
        to.set_nodelay(true).unwrap();
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            seen.extend_from_slice(&buffer[..count]);
            if to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
        seen
    };
    let relay = thread::spawn(move || {
        let (client, server) = (
            listener.accept().unwrap().0,
            TcpStream::connect(server).unwrap(),
        );
        thread::scope(|scope| {
            let up = scope.spawn(|| copy(&client, &server));
            let down = copy(&server, &client);
            [up.join().unwrap(), down]
        })
    });
    (address, relay)
}

#[test]
fn requests_of_one_shape_give_the_server_one_trace() {
    // One text runs into the end of the context, so that its last drafts are dummies.
    let tiny = Tiny {
        context: 23,
        ..Tiny::default()
    };
    check_traces(&tiny.save(), &tiny.other().save());
}

#[test]
fn so_do_they_with_rotary_positions_and_a_window() {
    let model = Variant::named("mistral-window").with("max_position_embeddings", 23);
    check_traces(&model.save(), &Variant::named("llama-biases").save());
}

#[test]
fn so_do_they_with_an_encoder_and_a_bias_on_positions() {
    check_traces(
        &Variant::named("t5-gated").save(),
        &Variant::named("t5").save(),
    );
}

/// The prompts differ in length, and the model drafts for itself or a `poor` drafter does.
fn check_traces(model: &Saved, poor: &Saved) {
    for (level, length, temperatures) in [
        (LEVELS[0], "6/4", [0.0, 0.0]),
        (LEVELS[1], "6/4", [1.0, 0.0]),
        (LEVELS[0], "4", [0.0, 0.0]),
        (LEVELS[0], "4", [0.3, 1.7]),
        (LEVELS[1], "4", [0.0, 1.0]),
    ] {
        let [mut lucky, mut unlucky] = [request("abcdefghijklmnop", 7), request("xwvutsrqp", 1)];
        (lucky.temperature, unlucky.temperature) = temperatures.into();
        (lucky.seed, unlucky.seed) = (Some(1), Some(2));
        let (first, first_trace) = traced(model, level, model, length, &lucky);
        let (second, second_trace) = loop {
            let (completion, trace) = traced(model, level, poor, length, &unlucky);
            if completion.steps >= first.steps {
                break (completion, trace);
            }
            unlucky.max_tokens += 1;
        };
        assert!(first.steps == 2 && second.steps == 2 && first.accepted > second.accepted);
        assert!(first_trace.lines().count() > 100 && first_trace.contains(r#""step":1"#));
        assert!(first_trace == second_trace, "{level}");
        assert_eq!((first.bytes, first.flights), (second.bytes, second.flights));
    }
}

#[test]
fn one_request_with_one_seed_never_repeats_its_bytes_and_counts_them_all() {
    let (model, poor) = (Tiny::default().save(), Tiny::default().other().save());
    let server = serve(model.path(), Disclosure::Step, None);
    let mut request = request("abcde", 4);
    (request.temperature, request.seed) = (1.0, Some(5));
    let [(first_text, first), (second_text, second)] = [(); 2].map(|()| {
        let (address, relay) = tap(server.clone());
        let completion = generate(&mut connect(&address, poor.path(), 2), &request);
        let bytes = relay.join().unwrap();
        assert_eq!(
            [completion.bytes.sent, completion.bytes.received],
            bytes.each_ref().map(|bytes| bytes.len() as u64)
        );
        (completion.tokens, bytes)
    });
    assert_eq!(first_text, second_text);
    // All that may repeat is the preamble, the layout, and the server's hello with its tokenizer.
    for ((first, second), public_bytes) in first.iter().zip(&second).zip([200, 2000]) {
        assert!(first.len() == second.len() && first.len() > 1 << 20);
        let pieces: HashSet<&[u8]> = first.chunks_exact(16).collect();
        // The zeros in a preamble would match at many offsets.
        let repeated = second[64..]
            .windows(16)
            .filter(|window| pieces.contains(window))
            .count();
        assert!(repeated * 16 <= public_bytes, "{repeated} pieces repeat");
    }
}
