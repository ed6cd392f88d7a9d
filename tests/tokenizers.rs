//! What a tokenizer's side files, a template and `check` do, seen through the real binary.

#![cfg(test)]

mod common;
#[path = "gateway/harness.rs"]
mod harness;

use common::process::{run, stdout};
use common::tiny::{Saved, Tiny};
use harness::Gateway;
use serde_json::{Value, json};

fn write(model: &Saved, file: &str, text: impl ToString) {
    std::fs::write(format!("{}/{file}", model.path()), text.to_string()).unwrap();
}

fn gateway(model: &Saved) -> Gateway {
    let flags = ["--draft-length", "0", "--disclosure", "rows"];
    Gateway::start(&[&["--private-model", model.path()], &flags[..]].concat())
}

/// The status and the reply for a greedy request with these further fields.
fn ask(gateway: &Gateway, path: &str, mut body: Value) -> (u16, Value) {
    (body["model"], body["max_tokens"], body["temperature"]) = (json!("m"), json!(4), json!(0));
    gateway.ask(path, &body.to_string())
}

/// The text and its log-probabilities to one decimal, which tell prompts apart.
fn complete(gateway: &Gateway, prompt: Value) -> (Value, Vec<f64>) {
    let body = json!({"prompt": prompt, "logprobs": 0});
    let (status, reply) = ask(gateway, "/v1/completions", body);
    assert_eq!(status, 200, "{reply}");
    let scores = reply["choices"][0]["logprobs"]["token_logprobs"].as_array();
    let round = |score: &Value| (score.as_f64().unwrap() * 10.0).round();
    let scores = scores.unwrap().iter().map(round).collect();
    (reply["choices"][0]["text"].clone(), scores)
}

fn check(model: &Saved) -> Value {
    let line = stdout(run(&["check", "--json", "--private-model", model.path()]));
    line.parse().unwrap()
}

#[test]
fn an_empty_prompt_starts_from_the_start_token() {
    let tiny = Tiny {
        end_token: Some(5),
        ..Tiny::default()
    };
    let configured = tiny.save_edited(|config, _| config["bos_token_id"] = json!(1));
    let named = tiny.save();
    write(&named, "special_tokens_map.json", json!({"bos_token": "b"}));
    for (model, [start, other]) in [(configured, [1, 5]), (named, [1, 5]), (tiny.save(), [5, 1])] {
        let gateway = gateway(&model);
        let empty = complete(&gateway, json!(""));
        assert_eq!(empty.0, complete(&gateway, json!([start])).0);
        assert_ne!(empty, complete(&gateway, json!([other])));
    }
}

/// `transformers` would go on, since it reads only `generation_config.json`.
#[test]
fn an_end_token_of_either_configuration_ends_the_text() {
    let tiny = Tiny::default();
    let text = complete(&gateway(&tiny.save()), json!("abc")).0;
    let first = tiny.encode(text.as_str().unwrap())[0];
    let other = (first + 1) % tiny.vocabulary() as u32;
    for [model_end, generation_end] in [[first, other], [other, first]] {
        let model = tiny.save_edited(|config, _| config["eos_token_id"] = json!(model_end));
        write(
            &model,
            "generation_config.json",
            json!({"eos_token_id": generation_end}),
        );
        assert_eq!(complete(&gateway(&model), json!("abc")).0, "");
    }
}

#[test]
fn a_template_has_the_tags_and_tokens_of_transformers() {
    let model = Tiny::default().save();
    write(&model, "special_tokens_map.json", json!({"pad_token": "c"}));
    let template = "{% if tools is iterable %}d{% endif %}\
        {% generation %}{{ messages[0].content + pad_token }}{% endgeneration %}";
    write(&model, "chat_template.jinja", template);
    let gateway = gateway(&model);
    let body = json!({"messages": [{"role": "user", "content": "ab"}]});
    let (_, reply) = ask(&gateway, "/v1/chat/completions", body);
    assert_eq!(reply["usage"]["prompt_tokens"], 3, "{reply}");
    let expected = complete(&gateway, json!([0, 1, 2])).0;
    assert_eq!(reply["choices"][0]["message"]["content"], expected);
}

#[test]
fn check_fits_its_prompts_to_a_short_context_and_says_its_verdict_first() {
    for context in [2, 9, 24] {
        let tiny = Tiny {
            context,
            ..Tiny::default()
        };
        let model = tiny.save();
        let text = stdout(run(&["check", "--private-model", model.path()]));
        assert!(text.starts_with("The model fits"), "{text}");
        let json = check(&model);
        assert_eq!(
            (&json["fits"], &json["cause"]),
            (&json!(true), &json!(null))
        );
        assert!(text.contains(json["fingerprint"].as_str().unwrap()));
        assert_eq!(json["tables"][0]["name"], "headroom");
    }
}

#[test]
fn a_token_with_no_embedding_fails_only_in_a_prompt_that_has_it() {
    let tiny = Tiny {
        padding: 0,
        ..Tiny::default()
    };
    let model = tiny.save();
    write(
        &model,
        "tokenizer_config.json",
        json!({"pad_token": "<pad>"}),
    );
    let gateway = gateway(&model);
    for (prompt, words) in [
        (json!("a<pad>"), "no embedding"),
        (json!([tiny.vocabulary()]), "token ids under"),
    ] {
        let (status, reply) = ask(&gateway, "/v1/completions", json!({"prompt": prompt}));
        assert!(
            status == 400 && reply.to_string().contains(words),
            "{reply}"
        );
    }
    complete(&gateway, json!("abc"));
}

#[test]
fn the_fingerprint_covers_a_named_token_if_the_template_mentions_it() {
    let model = Tiny::default().save();
    let fingerprints = |template: &str| {
        write(&model, "chat_template.jinja", template);
        [["a", "b"], ["b", "a"]].map(|[pad, mask]| {
            let listed = json!({"0": {"content": "a"}, "1": {"content": "b"}});
            let config =
                json!({"pad_token": pad, "mask_token": mask, "added_tokens_decoder": listed});
            write(&model, "tokenizer_config.json", config);
            check(&model)["fingerprint"].clone()
        })
    };
    let [one, other] = fingerprints("{{ pad_token }}");
    assert_ne!(one, other);
    let [one, other] = fingerprints("{{ messages }}");
    assert_eq!(one, other);
}
