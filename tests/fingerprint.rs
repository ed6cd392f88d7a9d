//! One fingerprint names a model in every place that shows it, and a client can pin it.

#![cfg(test)]

mod common;

use common::process::{ServerProcess, assert_fails, run, stdout};
use common::tiny::Tiny;
use serde_json::Value;
use tempfile::NamedTempFile;

#[test]
fn a_client_that_pins_the_fingerprint_from_check_refuses_other_weights() {
    let [model, other] = [Tiny::default(), Tiny::default().other()].map(|tiny| tiny.save());
    let prompts = NamedTempFile::new().unwrap();
    std::fs::write(&prompts, r#"{"prompt": "abc"}"#).unwrap();
    let check = ["check", "--prompts", prompts.path().to_str().unwrap()];
    let report = stdout(run(
        &[&check[..], &["--private-model", model.path()]].concat()
    ));
    let (_, rest) = report.split_once("The fingerprint is ").unwrap();
    let fingerprint = &rest[..64];

    let [same, changed] = [&model, &other].map(|saved| {
        let server = ServerProcess::start(&["--private-model", saved.path(), "--label", "v1"]);
        let request = ["--prompt", "abc", "--draft-length", "0", "--json"];
        let mut client = server.client(&request);
        client.args(["--max-tokens", "2", "--expect-model", fingerprint]);
        client.output().unwrap()
    });
    let result: Value = stdout(same).parse().unwrap();
    assert_eq!(result["fingerprint"], fingerprint);
    assert_fails(&changed, 1, &["--expect-model", fingerprint]);
}
