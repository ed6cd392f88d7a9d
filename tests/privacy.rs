//! What the server can see: sizes that depend on public shapes alone, and bytes that never repeat.

#![cfg(test)]

mod common;

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread::{self, JoinHandle};

use common::process::{ServerProcess, command, stdout};
use common::tiny::{Saved, Tiny};
use common::variants::Variant;
use common::{LEVELS, client_options, connect, generate, quiet, request, serve};
use post_runtime::{Client, Completion, Disclosure, Request, Trace};
use serde_json::Value;

/// Runs one request on a server of its own, and returns that server's trace too.
fn traced(
    model: &Saved,
    level: Disclosure,
    drafter: &Saved,
    (length, pad_steps): (&str, usize),
    request: &Request,
) -> (Completion, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let address = serve(
        model.path(),
        level,
        Some(Trace::create(file.path()).unwrap()),
    );
    let mut options = client_options(drafter.path(), 0);
    (options.draft_length, options.pad_steps) = (length.parse().unwrap(), pad_steps);
    let completion = generate(
        &mut Client::connect(&address, options, &quiet()).unwrap(),
        request,
    );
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
        (LEVELS[2], "4", [0.0, 1.0]),
        (LEVELS[2], "6/4", [1.3, 0.0]),
    ] {
        let [mut lucky, mut unlucky] = [request("abcdefghijklmnop", 7), request("xwvutsrqp", 1)];
        (lucky.temperature, unlucky.temperature) = temperatures.into();
        (lucky.seed, unlucky.seed) = (Some(1), Some(2));
        let (first, first_trace) = traced(model, level, model, (length, 1), &lucky);
        let (second, second_trace) = loop {
            let (completion, trace) = traced(model, level, poor, (length, 1), &unlucky);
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
fn dummy_steps_leave_the_text_alone_and_look_like_real_ones() {
    // The dummy steps of the longer text run past the context.
    let tiny = Tiny {
        context: 23,
        ..Tiny::default()
    };
    let t5 = ["t5-gated", "t5"].map(|name| Variant::named(name).save());
    for [model, poor] in [[tiny.save(), tiny.other().save()], t5] {
        for level in LEVELS {
            let [short, long] = [request("xwvutsrqp", 1), request("abcdefghijklmnop", 7)];
            let (real, real_trace) = (8..)
                .map(|tokens| {
                    traced(
                        &model,
                        level,
                        &poor,
                        ("3", 1),
                        &request("abcdefghi", tokens),
                    )
                })
                .find(|(real, _)| real.steps >= 8)
                .unwrap();
            assert_eq!(real.steps, 8);
            for request in [short, long] {
                let (plain, _) = traced(&model, level, &model, ("3", 1), &request);
                let (padded, trace) = traced(&model, level, &model, ("3", 8), &request);
                assert!(plain.steps <= 2 && padded.steps == 8 && trace == real_trace);
                assert_eq!((padded.bytes, padded.flights), (real.bytes, real.flights));
                assert_eq!(
                    (padded.text, padded.tokens, padded.accepted),
                    (plain.text, plain.tokens, plain.accepted)
                );
            }
        }
    }
}

#[test]
fn dummy_steps_rebuild_a_full_cache_as_real_ones_do() {
    let model = Tiny {
        context: 23,
        ..Tiny::default()
    }
    .save();
    // A cache holds 23 × 4 slots and the prompt, which is six steps of 17 rows.
    let (padded, trace) = traced(
        &model,
        Disclosure::Step,
        &model,
        ("16", 15),
        &request("abc", 2),
    );
    assert_eq!((padded.steps, padded.tokens.len()), (15, 2));
    assert!(trace.contains(r#""step":5"#) && !trace.contains(r#""step":6"#));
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
        let mut bytes = relay.join().unwrap();
        assert_eq!(
            [completion.bytes.sent, completion.bytes.received],
            bytes.each_ref().map(|bytes| bytes.len() as u64)
        );
        // Both get the same hint, after the hello. As much of it stays as the hello had bytes.
        bytes[1].drain(..completion.download_bytes as usize);
        let fetches = [&b"fetchhint"[..], b"hintfetched"].map(|name| {
            let mut windows = bytes[0].windows(name.len());
            windows.position(|window| window == name).unwrap()
        });
        bytes[0].drain(fetches[0]..fetches[1]);
        (completion.tokens, bytes)
    });
    assert_eq!(first_text, second_text);
    // All that may repeat is the preamble, the layout, and the server's hello with its scales and tokenizer.
    for ((first, second), public_bytes) in first.iter().zip(&second).zip([200, 2400]) {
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

#[test]
fn the_most_verbose_logs_of_both_parties_hold_only_public_fields() {
    let (model, prompt) = (Tiny::default().save(), "abcdefghijkl");
    let verbose = |line: String| {
        let line = line + " --log-level trace --log-format json";
        command(&line.split(' ').collect::<Vec<_>>())
    };
    let model = model.path();
    let mut server = verbose(format!(
        "--role server --listen 127.0.0.1:0 --metrics-listen off --private-model {model}"
    ));
    let mut child = server.spawn().unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
    let mut read_until = |words: &str| {
        let mut read = vec![lines.next().unwrap().unwrap()];
        while !read[read.len() - 1].contains(words) {
            read.push(lines.next().unwrap().unwrap());
        }
        read.join("\n") + "\n"
    };
    let mut log = read_until("listening on ");
    let address = log.split_whitespace().last().unwrap().to_owned();
    let server = ServerProcess { address, child };
    let mut client = verbose(format!(
        "--role client --connect {} --public-model {model} --prompt {prompt} --temperature 0.731 --seed 987654321",
        server.address
    ));
    let output = client.output().unwrap();
    log += &String::from_utf8_lossy(&output.stderr);
    let text = stdout(output);
    log += &read_until("the client left");

    let public = "timestamp level message span delay_ms mbps kept source_rows prompt_rows drafts steps seconds public rows public_tokens bytes outcome";
    let events: Vec<Value> = log.lines().filter_map(|line| line.parse().ok()).collect();
    assert!(events.len() >= 3 && text.len() > 20, "{log}");
    for (field, value) in events.iter().flat_map(|event| event.as_object().unwrap()) {
        assert!(public.split(' ').any(|known| known == field), "{field}");
        let secrets = [prompt, &text[..12], "0.731", "987654321", "["];
        let is_clean = |words: &str| secrets.iter().all(|secret| !words.contains(secret));
        assert!(
            field == "timestamp" || value.as_str().is_none_or(is_clean),
            "{value}"
        );
    }
}
