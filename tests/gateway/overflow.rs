//! What a gateway's caller gets when a value leaves its range.

use serde_json::{Value, json};

use crate::common::process::{run, stdout};
use crate::harness::Gateway;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/overflow");

#[test]
fn an_overflow_is_an_error_and_the_next_request_gets_its_text_and_the_fingerprint() {
    let model = ["--private-model", FIXTURE, "--draft-length", "0"];
    let gateway = Gateway::start(&model);
    let ask = |prompt: &str| {
        let body = json!({"model": "m", "prompt": prompt, "max_tokens": 4, "temperature": 0});
        gateway.ask("/v1/completions", &body.to_string())
    };
    let (status, reply) = ask("Mail me at bob@");
    assert_eq!((status, &reply["error"]["code"]), (422, &json!("overflow")));
    assert_eq!(reply["error"]["text"], "");

    let request = ["--prompt", "Mail me", "--max-tokens", "4", "--json"];
    let expected: Value = stdout(run(&[&model[..], &request].concat()))
        .parse()
        .unwrap();
    let (status, reply) = ask("Mail me");
    assert_eq!(status, 200);
    assert_eq!(reply["choices"][0]["text"], expected["text"]);
    assert_eq!(reply["system_fingerprint"], expected["fingerprint"]);
    assert!(expected["fingerprint"].is_string());
}
