//! Public prefixes, reused prefixes and estimates, through the binary.

#![cfg(test)]

mod common;

use std::process::Output;

use common::process::{assert_fails, command, stdout};
use common::reference::Reference;
use common::tiny::{Saved, Tiny};
use common::variants::Variant;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

const DOCUMENT: &str = "abcdefghijklmnopqrstuvwabcdefghijklmnopq";

fn local(model: &Saved, flags: &str) -> Output {
    let mut command = command(&["--private-model", model.path(), "--draft-length", "0"]);
    command.args(flags.split(' ')).output().unwrap()
}

fn file(content: impl AsRef<[u8]>) -> (NamedTempFile, String) {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    let path = file.path().to_str().unwrap().into();
    (file, path)
}

fn prompts_file(prompts: &[String]) -> (NamedTempFile, String) {
    file(String::from_iter(
        prompts
            .iter()
            .map(|prompt| format!("{}\n", json!({"prompt": prompt}))),
    ))
}

fn json_lines(output: Output) -> Vec<Value> {
    stdout(output)
        .lines()
        .map(|line| line.parse().unwrap())
        .collect()
}

fn stderr(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into()
}

fn greedy(tiny: &Tiny, model: &Saved, prompt: &str) -> Value {
    json!(Reference::load(model.path()).greedy(&tiny.encode(prompt), 3))
}

fn bytes(line: &Value) -> f64 {
    let count = |pointer| line.pointer(pointer).and_then(Value::as_f64).unwrap_or(0.0);
    count("/bytes/sent") + count("/bytes/received")
}

#[test]
fn a_public_prefix_goes_before_each_prompt_and_is_counted() {
    let (tiny, questions) = (Tiny::default(), ["wvu", "kl"].map(String::from));
    let (model, (_prompts, prompts)) = (tiny.save(), prompts_file(&questions));
    let output = local(
        &model,
        &format!("--public-prefix {DOCUMENT} --prompts {prompts} --max-tokens 3 --json"),
    );
    let summaries = stderr(&output);
    assert!(
        summaries.contains("42 prompt tokens, of which 40 in the clear and 0 cached"),
        "{summaries}"
    );
    let lines = json_lines(output);
    assert_eq!(lines.len(), 2);
    for (line, question) in lines.iter().zip(questions) {
        assert_eq!(
            line["tokens"],
            greedy(&tiny, &model, &format!("{DOCUMENT}{question}"))
        );
        assert_eq!([&line["public_tokens"], &line["cached_tokens"]], [40, 0]);
    }
}

#[test]
fn a_prefix_file_keeps_its_newlines_in_any_encoding() {
    // The last letter stands for a newline.
    let tiny = Tiny {
        letters: "abcdefghijklmnopqrstuvwĊ".into(),
        ..Tiny::default()
    };
    let model = tiny.save();
    let wide = "\u{feff}\r\nab\r\ncd\r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes);
    for content in [
        b"\nab\ncd\n".to_vec(),
        "\u{feff}\r\nab\r\ncd\r\n".into(),
        wide.collect(),
    ] {
        let (_prefix, prefix) = file(content);
        let flags = format!("--public-prefix-file {prefix} --prompt ef --max-tokens 3 --json");
        let line = json_lines(local(&model, &flags)).remove(0);
        assert_eq!([&line["prompt_tokens"], &line["public_tokens"]], [9, 7]);
        assert_eq!(line["tokens"], greedy(&tiny, &model, "ĊabĊcdĊef"));
    }
}

#[test]
fn a_prefix_that_cannot_be_used_gets_a_clear_answer() {
    let (model, (_empty, empty), (_huge, huge)) = (
        Tiny::default().save(),
        file(""),
        file("a".repeat(12_000_000)),
    );
    for (flags, words) in [
        (
            format!("--prompt a --public-prefix {DOCUMENT}{DOCUMENT}"),
            "context of 64",
        ),
        (
            format!("--prompt a --public-prefix-file {huge}"),
            "context of 64",
        ),
        (
            format!("--prompt a --public-prefix-file {empty}"),
            "is empty",
        ),
        (
            format!("--prompt-file {empty} --public-prefix abc"),
            "empty",
        ),
        (
            format!("--prompt a --public-prefix a --public-prefix-file {empty}"),
            "leave one out",
        ),
        (
            "--prompt-file - --public-prefix-file -".into(),
            "standard input",
        ),
        (
            "--prompt a --public-system".into(),
            "--public-system needs chats",
        ),
        (
            "--prompt a --public-system --role local --cached-chats 2".into(),
            "--role gateway",
        ),
        (
            "--prompt a --reuse-cache often".into(),
            "true, false or prefix",
        ),
    ] {
        assert_fails(&local(&model, &flags), 2, &[words]);
    }
}

#[test]
fn with_t5_the_prefix_stays_secret_and_the_user_is_told_once() {
    let variant = Variant::named("t5");
    let prompt = variant.prompt_text();
    let (prefix, rest) = prompt.split_at(prompt.len() / 2);
    let (_prompts, prompts) = prompts_file(&[rest.into(), rest.into()]);
    let flags = format!("--public-prefix {prefix} --prompts {prompts} --max-tokens 2 --json");
    let output = local(&variant.save(), &flags);
    assert_eq!(
        stderr(&output).matches("nothing goes in the clear").count(),
        1
    );
    for line in json_lines(output) {
        assert_eq!(
            (&line["public_tokens"], &line["tokens"]),
            (&json!(0), &json!(variant.tokens[..2]))
        );
    }
}

#[test]
fn each_kind_of_reuse_keeps_what_it_says_and_the_same_text() {
    let (tiny, first) = (Tiny::default(), format!("{DOCUMENT}wvu"));
    let model = tiny.save();
    let answer = tiny.decode(&Reference::load(model.path()).greedy(&tiny.encode(&first), 3));
    let texts = [
        first.clone(),
        format!("{first}{answer}ab"),
        format!("{DOCUMENT}kl"),
        "wv".into(),
    ];
    let (_prompts, prompts) = prompts_file(&texts);
    // An answer's last token is always read again.
    for (reuse, cached) in [
        ("false", [0; 4]),
        ("true", [0, 45, 0, 0]),
        ("prefix", [0, 45, 40, 0]),
    ] {
        let flags = format!("--reuse-cache {reuse} --prompts {prompts} --max-tokens 3 --json");
        let lines = json_lines(local(&model, &flags));
        assert_eq!(
            Vec::from_iter(lines.iter().map(|line| line["cached_tokens"].clone())),
            cached,
            "{reuse}"
        );
        for (line, text) in lines.iter().zip(&texts) {
            assert_eq!(line["tokens"], greedy(&tiny, &model, text), "{reuse}");
        }
    }
}

#[test]
fn an_estimate_runs_nothing_and_is_close_to_a_run() {
    let model = Tiny::default().save();
    let (_prompts, prompts) = prompts_file(&[DOCUMENT.into(), DOCUMENT.into()]);
    let (trace, path) = file("");
    let flags = format!("--prompts {prompts} --max-tokens 8");
    let estimates = json_lines(local(&model, &format!("{flags} --estimate --trace {path}")));
    assert_eq!(std::fs::read_to_string(trace).unwrap(), "");
    assert_eq!(estimates.len(), 2);
    let fields = estimates[0].as_object().unwrap().keys();
    assert!(fields.eq(["bytes", "prompt_tokens", "rows", "seconds"]));
    assert_eq!(
        [&estimates[0]["prompt_tokens"], &estimates[0]["rows"]],
        [40, 47]
    );
    let run = json_lines(local(&model, &format!("{flags} --json")));
    let ratio = estimates[0]["bytes"].as_f64().unwrap() / bytes(&run[0]);
    assert!((0.9..1.1).contains(&ratio), "{ratio}");

    let public = format!(
        "--public-prefix {} --prompt {} --max-tokens 8 --estimate",
        &DOCUMENT[..32],
        &DOCUMENT[32..]
    );
    let public = json_lines(local(&model, &public)).remove(0);
    assert_eq!([&public["prompt_tokens"], &public["rows"]], [40, 15]);
}

#[test]
fn a_prompt_that_costs_too_much_is_named() {
    let model = Tiny::default().save();
    let (_prompts, prompts) = prompts_file(&["ab".into(), "cd".into(), DOCUMENT.into()]);
    let flags = format!("--prompts {prompts} --max-tokens 1 --json");
    // The first result includes the set-up.
    let run = json_lines(local(&model, &flags));
    let between = (bytes(&run[1]) + bytes(&run[2])) / 2e9;
    // What a cache will hold is not known before a prompt's turn.
    for (reuse, results) in [("false", 0), ("prefix", 2)] {
        let output = local(
            &model,
            &format!("{flags} --max-request-gb {between} --reuse-cache {reuse}"),
        );
        let error = stderr(&output);
        assert_eq!(output.status.code(), Some(2), "{error}");
        assert!(
            error.contains(", line 3: ") && error.contains("--max-request-gb"),
            "{error}"
        );
        assert_eq!(
            String::from_utf8(output.stdout).unwrap().lines().count(),
            results
        );
    }
}

#[test]
fn a_slow_prefill_shows_what_is_left_in_plain_lines() {
    let flags = format!("--prompt {DOCUMENT} --max-tokens 1 --network 10,1");
    let log = stderr(&local(&Tiny::default().save(), &flags));
    let lines = Vec::from_iter(
        log.lines()
            .filter(|line| line.starts_with("reading the prompt: ")),
    );
    assert!((1..=11).contains(&lines.len()), "{log}");
    assert!(
        lines
            .iter()
            .all(|line| line.contains("B and ") && line.ends_with(" left")),
        "{log}"
    );
}
