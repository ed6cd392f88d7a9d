//! The binary: its roles, its output, and its answers to bad input.

#![cfg(test)]

mod common;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Output;

use common::process::{ServerProcess, assert_fails, command, run, stdout};
use common::reference::Reference;
use common::tiny::{Saved, Tiny};
use serde_json::{Value, json};

fn local(model: &Saved, arguments: &[&str]) -> Output {
    command(&[
        "--private-model",
        model.path(),
        "--public-model",
        model.path(),
    ])
    .args(arguments)
    .output()
    .unwrap()
}

fn greedy_text(model: &Saved, prompt: &str, count: usize) -> String {
    Tiny::default()
        .decode(&Reference::load(model.path()).greedy(&Tiny::default().encode(prompt), count))
}

#[test]
fn the_local_role_streams_the_text_and_sums_up() {
    let model = Tiny::default().save();
    let output = local(
        &model,
        &[
            "--prompt",
            "abcde",
            "--max-tokens",
            "10",
            "--draft-length",
            "4",
            "--copying",
            "false",
            "--network",
            "500,0.5",
        ],
    );
    let summary = String::from_utf8(output.stderr.clone()).unwrap();
    assert_eq!(stdout(output), greedy_text(&model, "abcde", 10) + "\n");
    assert!(
        [
            "10 tokens in 2 steps",
            "α 1.00",
            "s a token",
            "MB",
            "flights"
        ]
        .iter()
        .all(|part| summary.contains(part)),
        "{summary}"
    );
}

#[test]
fn a_client_needs_none_of_the_private_models_files_and_prints_result_lines() {
    let (model, drafter, folder) = (
        Tiny::default().save(),
        Tiny::default().other().save(),
        tempfile::tempdir().unwrap(),
    );
    let texts = ["abcde", "k"].map(|prompt| greedy_text(&model, prompt, 3));
    let server = ServerProcess::start(&[
        "--private-model",
        model.path(),
        "--public-model",
        drafter.path(),
        "--disclosure",
        "rows",
    ]);
    drop(model);

    let [prompts, trace] = ["prompts.jsonl", "trace.jsonl"]
        .map(|name| folder.path().join(name).to_str().unwrap().to_owned());
    std::fs::write(
        &prompts,
        "{\"prompt\": \"abcde\"}\n{\"prompt\": \"k\", \"id\": 2}\n",
    )
    .unwrap();
    let arguments = [
        "--prompts",
        &prompts,
        "--max-tokens",
        "3",
        "--logprobs",
        "2",
        "--json",
        "--trace",
        &trace,
    ];
    let lines: Vec<Value> = stdout(server.client(&arguments).output().unwrap())
        .lines()
        .map(|line| line.parse().unwrap())
        .collect();
    assert_eq!(lines.len(), 2);
    for (line, text) in lines.iter().zip(texts) {
        assert_eq!(
            (&line["text"], &line["finish_reason"]),
            (&json!(text), &json!("length"))
        );
        assert_eq!(line["logprobs"][2][0][0], line["tokens"][2]);
        for count in [
            "/prompt_tokens",
            "/steps",
            "/drafted",
            "/seconds/total",
            "/seconds/first_token",
            "/bytes/sent",
            "/flights",
        ] {
            assert!(
                line.pointer(count).unwrap().as_f64().unwrap() > 0.0,
                "{count}"
            );
        }
    }
    let traced: Vec<Value> = std::fs::read_to_string(trace)
        .unwrap()
        .lines()
        .map(|line| line.parse().unwrap())
        .collect();
    let steps = traced
        .chunk_by(|a, b| a["step"] == b["step"])
        .map(|run| run[0]["step"].as_u64().unwrap());
    assert!(
        steps.eq(lines
            .iter()
            .flat_map(|line| 0..line["steps"].as_u64().unwrap()))
    );
}

#[test]
fn bad_requests_are_refused_before_any_model_is_looked_for() {
    for (arguments, words) in [
        (&["--prompt", ""][..], &["empty"][..]),
        (
            &["--prompt", "a", "--temperature", "-1"],
            &["temperature", "-1"],
        ),
        (
            &["--prompt", "a", "--temperature", "NaN"],
            &["temperature", "NaN"],
        ),
        (
            &["--prompt", "a", "--temperature", "0.001"],
            &["0.05", "--disclosure rows"],
        ),
        (
            &["--prompt", "a", "--draft-length", "100000"],
            &["100000", "32"],
        ),
        (
            &["--prompt", "a", "--top-k", "5"],
            &["--top-k", "--disclosure rows"],
        ),
        (&["--prompt", "a", "--network", "fast"], &["MBPS,MS"]),
    ] {
        assert_fails(
            &command(&["--private-model", "./no/such/model"])
                .args(arguments)
                .output()
                .unwrap(),
            2,
            words,
        );
    }
    let unknown = command(&["--prompt", "a"])
        .env("POST__GENERATION__TEMPRATURE", "1")
        .output()
        .unwrap();
    assert_fails(&unknown, 2, &["TEMPRATURE", "TEMPERATURE"]);
}

#[test]
fn requests_that_the_model_cannot_serve_are_refused() {
    let model = Tiny::default().save();
    assert_fails(
        &local(&model, &["--prompt", &"a".repeat(70)]),
        2,
        &["70 tokens", "64"],
    );
    assert_fails(
        &local(
            &model,
            &["--prompt", "a", "--disclosure", "rows", "--logprobs", "25"],
        ),
        2,
        &["25", "24 tokens"],
    );
    let reversed = Tiny {
        letters: Tiny::default().letters.chars().rev().collect(),
        ..Tiny::default()
    }
    .save();
    let mismatched = run(&[
        "--prompt",
        "a",
        "--private-model",
        model.path(),
        "--public-model",
        reversed.path(),
    ]);
    assert_fails(&mismatched, 2, &["other tokens"]);
}

#[test]
fn input_far_past_a_limit_gets_a_short_error_that_names_it() {
    let (model, file) = (
        Tiny::default().save(),
        tempfile::NamedTempFile::new().unwrap(),
    );
    let path = file.path().to_str().unwrap();
    let (a, list) = (|n| "a".repeat(n), |n| format!("[{}1]", "1,".repeat(n)));
    let line = |value: String| format!(r#"{{"prompt": {value}}}"#);
    let assert_refused = |output: Output, words| {
        assert!(output.stderr.len() < 400, "{words}");
        assert_fails(&output, 2, &[words]);
    };
    for (flags, text, words) in [
        ("--prompt-file", a(12_000_000), "context of 64"),
        ("--prompt-file", a(20_000_000), "16 MiB"),
        ("--prompts", line(list(10_000_000)), "line 1 is over 16 MiB"),
        ("--prompts", line(list(5_000_000)), "not a string"),
        ("--prompts", line("[".repeat(5_000_000)), "not a string"),
        (
            "--prompts",
            (line("\"a\"".into()) + "\n").repeat(1_000_001),
            "1000000 prompts",
        ),
        ("--prompts", "\n".repeat(70_000_000), "64 MiB"),
        ("--config", a(10_000_000) + " = 1", "1 MiB"),
        ("--config", a(500_000) + " = 1", "128 bytes"),
        ("--config", format!("[{}]\nb = 1", a(500_000)), "128 bytes"),
        ("--config", format!("role = '{}'", a(500_000)), "4096 bytes"),
        (
            "--config",
            format!("generation.stop = ['{}']", a(5000)),
            "4096 bytes",
        ),
        (
            "--config",
            format!("generation.stop = {}", list(2000)),
            "1024 entries",
        ),
        (
            "--config",
            format!("a = {}", "[".repeat(500_000)),
            "not valid TOML",
        ),
        ("--role gateway --api-key-file", a(10_000_000), "1 MiB"),
        ("--role gateway --chat-template", a(10_000_000), "1 MiB"),
    ] {
        std::fs::write(path, text).unwrap();
        let arguments = Vec::from_iter(flags.split(' ').chain([path]));
        assert_refused(local(&model, &arguments), words);
    }
    for (name, value, words) in [
        (format!("POST__{}", a(100_000)), a(1), "128 bytes"),
        ("POST__ROLE".into(), a(100_000), "4096 bytes"),
    ] {
        assert_refused(command(&[]).env(name, value).output().unwrap(), words);
    }
}

#[test]
fn bad_models_are_refused_by_cause() {
    let tiny = Tiny::default();
    let scaled = |name: &'static str, factor: f32| {
        tiny.save_edited(move |_, tensors| {
            tensors
                .get_mut(name)
                .unwrap()
                .1
                .iter_mut()
                .for_each(|weight| *weight *= factor)
        })
    };
    let cut = tiny.save();
    std::fs::File::options()
        .write(true)
        .open(format!("{}/model.safetensors", cut.path()))
        .unwrap()
        .set_len(9000)
        .unwrap();
    for (model, words) in [
        (cut, &["model.safetensors", "cut short"][..]),
        (
            tiny.save_edited(|config, _| config["model_type"] = json!("mamba")),
            &["not supported", "mamba"],
        ),
        (
            tiny.save_edited(|config, _| config["activation_function"] = json!("relu")),
            &["activation_function", "relu"],
        ),
        (
            tiny.save_edited(|config, _| config["n_head"] = json!(0)),
            &["n_head"],
        ),
        (
            tiny.save_edited(|_, tensors| drop(tensors.remove("h.1.ln_2.bias"))),
            &["h.1.ln_2.bias"],
        ),
        (
            tiny.save_edited(|_, tensors| tensors.get_mut("wpe.weight").unwrap().1[900] = 1e9),
            &["out of fixed-point range"],
        ),
        (
            scaled("h.0.attn.c_attn.weight", 30.0),
            &["out of fixed-point range"],
        ),
        (
            scaled("h.1.mlp.c_fc.weight", 1e30),
            &["out of fixed-point range"],
        ),
    ] {
        assert_fails(&local(&model, &["--prompt", "a"]), 2, words);
    }
    assert_fails(
        &run(&["--prompt", "a", "--private-model", "./no/such/model"]),
        2,
        &["./no/such/model"],
    );
}

#[test]
fn a_taken_port_a_missing_server_and_another_version_are_named() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let client = || run(&["--role", "client", "--connect", &address, "--prompt", "a"]);
    assert_fails(
        &run(&["--role", "server", "--listen", &address]),
        1,
        &[&address, "--listen"],
    );

    let future_server = std::thread::spawn(move || {
        let mut stream = listener.accept().unwrap().0;
        stream.write_all(b"POST\x63\0\0\0").unwrap();
        let _ = stream.read_to_end(&mut Vec::new());
    });
    assert_fails(
        &client(),
        1,
        &["version 99", "client speaks version", "same release"],
    );
    future_server.join().unwrap();
    assert_fails(&client(), 1, &["cannot reach", &address]);
}

#[test]
fn a_peer_that_goes_away_loses_no_text_and_stops_no_server() {
    let model = Tiny {
        context: 1024,
        ..Tiny::default()
    }
    .save();
    let server = ServerProcess::start(&["--private-model", model.path()]);
    let expected = greedy_text(&model, "abcde", 3);
    let start_long_text = || {
        let arguments = [
            "--prompt",
            "abcde",
            "--draft-length",
            "0",
            "--max-tokens",
            "1000",
            "--network",
            "1000,1",
            "--reconnects",
            "0",
        ];
        let mut child = server.client(&arguments).spawn().unwrap();
        let mut start = [0; 3];
        child
            .stdout
            .as_mut()
            .unwrap()
            .read_exact(&mut start)
            .unwrap();
        assert_eq!(start, expected.as_bytes());
        child
    };

    let mut leaver = start_long_text();
    leaver.kill().unwrap();
    leaver.wait().unwrap();
    TcpStream::connect(&server.address)
        .unwrap()
        .write_all(b"POST\x63\0\0\0")
        .unwrap();

    let stayer = start_long_text();
    drop(server);
    let output = stayer.wait_with_output().unwrap();
    assert_fails(&output, 1, &["the server went away"]);
    assert!(output.stdout.ends_with(b"\n"));
}

#[test]
fn library_errors_are_printed_with_flags() {
    let model = Tiny::default().save();
    for (line, words) in [
        (
            "--temperature 1 --draft-length 6/3",
            "in --draft-length, or have the server run with --disclosure rows",
        ),
        ("--disclosure token --logprobs 1", "--logprobs needs more"),
        ("--max-tokens 0", "--max-tokens is 0"),
    ] {
        let arguments: Vec<_> = line.split(' ').chain(["--prompt", "a"]).collect();
        assert_fails(&local(&model, &arguments), 2, &[words]);
    }
    let unreachable = run(&[
        "--role",
        "client",
        "--connect",
        "127.0.0.1:1",
        "--prompt",
        "a",
    ]);
    let way_out = "start one with --role server, or check --connect";
    assert_fails(&unreachable, 1, &[way_out]);
}

#[test]
fn library_errors_are_logged_with_flags() {
    let model = Tiny::default().save();
    for format in ["text", "json"] {
        // No machine has this device, so the fallback logs why it cannot be used.
        let line = "--prompt a --max-tokens 1 --gpu 999 --gpu-fallback --log-format";
        let arguments: Vec<_> = line.split(' ').chain([format]).collect();
        let log = String::from_utf8(local(&model, &arguments).stderr).unwrap();
        assert!(
            log.contains(" --gpu") && !log.contains("`gpu.device`"),
            "{log}"
        );
    }
}

#[test]
fn short_help_fits_one_screen() {
    for subcommand in ["", "align", "bench", "check", "completions"] {
        let arguments: Vec<_> = subcommand.split_whitespace().chain(["-h"]).collect();
        let help = stdout(run(&arguments));
        let widest = help.lines().map(|line| line.chars().count()).max().unwrap();
        assert!(
            help.lines().count() <= 40 && widest <= 100,
            "{widest} columns:\n{help}"
        );
    }
}

#[test]
fn long_help_has_the_other_flags_their_defaults_and_the_disclosure_levels() {
    let [short, long] = ["-h", "--help"].map(|flag| stdout(run(&[flag])));
    assert!(short.contains("--disclosure") && short.contains("--help"));
    let queue = post_runtime::Limits::default().queue;
    for words in [
        "\nLimits:\n",
        "--max-queue",
        &format!("[setting: limits.queue] [default: {queue}]"),
        "[setting: gateway.listen] [default: 127.0.0.1:8000]",
        "rows   the logits",
        "step   the logits",
        "token  only that token",
    ] {
        assert!(long.contains(words) && !short.contains(words), "{words}");
    }
    assert!(
        long.lines().all(|line| line.chars().count() <= 100),
        "{long}"
    );
}

#[test]
fn every_shell_gets_completions_whatever_the_settings() {
    for shell in ["bash", "zsh", "fish", "elvish", "powershell"] {
        let mut completions = command(&["completions", shell]);
        let script = stdout(completions.env("POST__NO__KEY", "1").output().unwrap());
        for word in ["post-runtime", "align", "max-queue", "learning-rate"] {
            assert!(script.contains(word), "{shell} lacks {word}");
        }
    }
    assert_eq!(run(&["completions", "tcsh"]).status.code(), Some(2));
}

#[test]
#[cfg(target_os = "linux")]
fn bash_completes_the_flags_of_a_subcommand_and_their_values() {
    let script = stdout(run(&["completions", "bash"]))
        + "COMP_WORDS=(post-runtime align --lea) COMP_CWORD=2
           $(complete -p post-runtime | grep -o '_post[^ ]*') post-runtime --lea align
           echo $COMPREPLY
           COMP_WORDS=(post-runtime --role ga) COMP_CWORD=2
           $(complete -p post-runtime | grep -o '_post[^ ]*') post-runtime ga --role
           echo $COMPREPLY";
    let mut bash = std::process::Command::new("bash");
    let completed = stdout(bash.args(["-c", &script]).output().unwrap());
    assert_eq!(completed, "--learning-rate\ngateway\n");
}
