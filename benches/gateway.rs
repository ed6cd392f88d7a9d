//! Times the first token of GPT-2 for a cold client and for a warm gateway, against one server.
//!
//! Further arguments go to both, as in `cargo bench --bench gateway -- --network lan`.

#![allow(clippy::unwrap_used)]

#[path = "../tests/common/mod.rs"]
mod common;
#[path = "../tests/gateway/harness.rs"]
mod harness;

use std::time::Instant;

use common::process::{ServerProcess, stdout};
use harness::Gateway;
use serde_json::{Value, json};

const PROMPT: &str = "The doctor looked at the test results and said that";
const TOKENS: usize = 4;
const RUNS: usize = 3;

fn main() {
    let own: Vec<String> = std::env::args()
        .skip(1)
        .filter(|flag| flag != "--bench")
        .collect();
    let flags: Vec<&str> = own.iter().map(String::as_str).collect();
    let server = ServerProcess::start(&["--metrics-listen", "off"]);
    let gateway = Gateway::start(&[&["--connect", &server.address], &flags[..]].concat());
    let mut times = [Vec::new(), Vec::new()];
    // In turns, so that a change in the machine's speed touches both alike.
    for run in 1..=RUNS {
        let start = Instant::now();
        gateway.wait_until_stocked();
        let stocking = start.elapsed().as_secs_f64();
        let [(cold, cold_text), (warm, warm_text)] = [cold(&server, &flags), warm(&gateway)];
        assert_eq!(cold_text, warm_text);
        println!("run {run}: cold {cold:.2} s, warm {warm:.2} s after {stocking:.2} s of stocking");
        times[0].push(cold);
        times[1].push(warm);
    }
    let [cold, warm] = times.map(|mut times| {
        times.sort_by(f64::total_cmp);
        times[RUNS / 2]
    });
    println!(
        "medians: cold {cold:.2} s, warm {warm:.2} s, {:.2} times as soon",
        cold / warm
    );
}

/// By the client's own clock, which starts once it has connected and loaded its drafter.
fn cold(server: &ServerProcess, flags: &[&str]) -> (f64, String) {
    let mut client = server.client(&[
        "--json",
        "--prompt",
        PROMPT,
        "--max-tokens",
        &TOKENS.to_string(),
    ]);
    let result: Value =
        serde_json::from_str(&stdout(client.args(flags).output().unwrap())).unwrap();
    (
        result["seconds"]["first_token"].as_f64().unwrap(),
        result["text"].as_str().unwrap().into(),
    )
}

/// By the caller's clock.
fn warm(gateway: &Gateway) -> (f64, String) {
    let body = json!({"model": "gpt2", "prompt": PROMPT, "max_tokens": TOKENS, "temperature": 0, "stream": true});
    let (start, mut first_token, mut text) = (Instant::now(), None, String::new());
    for line in gateway.post("/v1/completions", "none", &body) {
        if let Some(Ok(chunk)) = line
            .strip_prefix("data: ")
            .map(serde_json::from_str::<Value>)
        {
            text += chunk["choices"][0]["text"].as_str().unwrap();
            first_token = first_token.or((!text.is_empty()).then(|| start.elapsed()));
        }
    }
    (first_token.unwrap().as_secs_f64(), text)
}
