//! Public system messages, reused prefixes, several cached chats, and estimates.

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::chat::{self, Chat};
use crate::common::process::ServerProcess;
use crate::common::reference::Reference;
use crate::common::tiny::{Saved, Tiny};
use crate::harness::Gateway;

const DOCUMENT: &str = "abcdefghijklmnopqrstuvwabcdefghi";
const KEYS: [&str; 2] = ["first-key-of-two", "second-key-of-two"];
const COMPLETIONS: &str = "/v1/completions";
const CHAT: &str = "/v1/chat/completions";

fn start(model: &Saved, flags: &str) -> Gateway {
    crate::start(
        model,
        model,
        &Vec::from_iter(
            ["--draft-length", "0"]
                .into_iter()
                .chain(flags.split_whitespace()),
        ),
    )
}

fn file(text: &str) -> (NamedTempFile, String) {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let path = file.path().to_str().unwrap().into();
    (file, path)
}

/// Checks that `answer` is three greedy tokens. In a near tie, either token is right.
#[track_caller]
fn assert_greedy(model: &Saved, prompt: &str, answer: &str) {
    let [prompt, answer] = [prompt, answer].map(|text| Tiny::default().encode(text));
    let rows = Reference::load(model.path()).logprobs(&prompt, &answer);
    assert_eq!(answer.len(), 3);
    for (row, token) in rows.iter().zip(answer) {
        assert!(row.iter().all(|other| other - row[token as usize] < 0.02));
    }
}

fn after_system(text: &str) -> Chat {
    Chat {
        messages: vec![json!({"role": "system", "content": text})],
        ..Chat::default()
    }
}

fn completion(prompt: &str) -> Value {
    json!({"model": "any", "prompt": prompt, "max_tokens": 3, "temperature": 0})
}

fn chat_body(system: &str, user: &str) -> Value {
    let messages =
        json!([{"role": "system", "content": system}, {"role": "user", "content": user}]);
    json!({"model": "any", "messages": messages, "max_tokens": 3, "temperature": 0})
}

#[test]
fn only_leading_system_messages_go_in_the_clear_and_only_if_declared() {
    let model = chat::save(&Tiny::default());
    for (flags, public) in [("", 0), ("--public-system", 33)] {
        let (gateway, mut chat) = (start(&model, flags), after_system(DOCUMENT));
        let first = chat.say(&gateway, "wv", 3);
        assert_greedy(&model, &format!("{DOCUMENT}xwvx"), &first.text);
        assert_eq!([first.public_tokens, first.cached_tokens], [public, 0]);
        let second = chat.say(&gateway, "k", 3);
        assert_greedy(
            &model,
            &format!("{DOCUMENT}xwvx{}xkx", first.text),
            &second.text,
        );
        assert_eq!(second.public_tokens + second.cached_tokens, 38);

        let mut late = after_system(DOCUMENT);
        late.messages
            .insert(0, json!({"role": "user", "content": "a"}));
        assert_eq!(late.say(&gateway, "b", 1).public_tokens, 0);
        let (_, reply) = gateway.ask(COMPLETIONS, &completion(DOCUMENT).to_string());
        assert_eq!(reply["usage"]["prompt_tokens_details"]["public_tokens"], 0);
        let counted = gateway.metric("post_gateway_tokens_total{kind=\"public\"}");
        assert_eq!(counted as u64, public + second.public_tokens);
    }
}

#[test]
fn a_stream_shows_the_public_tokens_and_the_prefill() {
    let model = chat::save(&Tiny::default());
    let gateway = start(&model, "--public-system --network 100,1");
    for includes_steps in [true, false] {
        let mut body = chat_body("abcd", DOCUMENT);
        (body["stream"], body["stream_options"]) =
            (json!(true), json!({"include_steps": includes_steps}));
        let lines = gateway.post(CHAT, "", &body);
        let chunks: Vec<Value> = lines
            .filter_map(|line| line.strip_prefix("data: ")?.parse().ok())
            .collect();
        let deltas = chunks
            .iter()
            .map(|chunk| chunk["choices"][0]["delta"]["content"].as_str());
        assert_greedy(
            &model,
            &format!("abcdx{DOCUMENT}x"),
            &String::from_iter(deltas.flatten()),
        );
        let steps = Vec::from_iter(chunks.iter().filter_map(|chunk| chunk.get("post")));
        if !includes_steps {
            assert!(steps.is_empty() && chunks.len() <= 5);
            continue;
        }
        assert_eq!(
            [
                &steps[0]["public"],
                &steps[steps.len() - 1]["public_tokens"]
            ],
            [5, 5]
        );
        let prefill = steps[1..]
            .iter()
            .take_while(|step| step["event"] == "prefill");
        let left = Vec::from_iter(prefill.map(|step| {
            assert!(step["bytes_done"].is_u64() && step["seconds_left"].is_f64());
            step["bytes_left"].as_u64().unwrap()
        }));
        assert!(left[0] > 0 && left.is_sorted_by(|a, b| a >= b), "{left:?}");
    }
}

#[test]
fn what_the_server_sees_depends_on_no_secret_message() {
    let model = chat::save(&Tiny::default());
    // The second template lets a secret message change the text before the system message.
    let joined = "{% for message in messages %}{{ message.content }}x{% endfor %}";
    let (_template, template) = file(&format!(
        "{{{{ 'w' if 'kk' in messages[-1].content }}}}{joined}"
    ));
    let run = |user| {
        let (_trace, trace) = file("");
        let server = ServerProcess::start(&[
            "--private-model",
            model.path(),
            "--metrics-listen",
            "off",
            "--trace",
            &trace,
        ]);
        let flags = format!(
            "--public-system --draft-length 0 --chat-template {template} --connect {}",
            server.address
        );
        let gateway = Gateway::start(&Vec::from_iter(flags.split(' ')));
        gateway.wait_until_stocked();
        let before = std::fs::read_to_string(&trace).unwrap().lines().count();
        let (status, reply) = gateway.ask(CHAT, &chat_body(DOCUMENT, user).to_string());
        let lines = std::fs::read_to_string(&trace).unwrap();
        (
            status,
            reply,
            Vec::from_iter(lines.lines().skip(before).take(150).map(String::from)),
        )
    };
    let [one, other, refused] = ["a", "wvuts", "kk"].map(run);
    assert_eq!(one.1["usage"]["prompt_tokens_details"]["public_tokens"], 33);
    assert!(one.2.len() == 150 && one.2 == other.2);
    assert_eq!(
        (refused.0, &refused.1["error"]["code"]),
        (400, &json!("unusable_prefix"))
    );
    assert!(refused.2.is_empty());
}

#[test]
fn a_shared_prefix_serves_completions_and_chats_of_the_same_caller_only() {
    let (model, (_keys, keys)) = (chat::save(&Tiny::default()), file(&KEYS.join("\n")));
    let gateway = start(
        &model,
        &format!("--reuse-cache prefix --api-key-file {keys}"),
    );
    let cached = |key, question, (field, value): (&str, Value)| {
        let prompt = format!("{DOCUMENT}{question}");
        let mut body = completion(&prompt);
        body[field] = value;
        let reply: Value = String::from_iter(gateway.post(COMPLETIONS, key, &body))
            .parse()
            .unwrap();
        assert_greedy(
            &model,
            &prompt,
            reply["choices"][0]["text"].as_str().unwrap(),
        );
        reply["usage"]["prompt_tokens_details"]["cached_tokens"]
            .as_u64()
            .unwrap()
    };
    let plain = || ("user", Value::Null);
    for (key, field) in [
        (KEYS[1], plain()),
        (KEYS[0], ("user", json!("b"))),
        (KEYS[0], ("prompt_cache_key", json!("b"))),
    ] {
        assert_eq!(cached(KEYS[0], "wv", plain()), 0);
        assert_eq!(cached(KEYS[0], "kl", plain()), 32);
        assert_eq!(cached(key, "kl", field), 0);
    }
    for (key, question, tokens) in [(KEYS[1], "wv", 0), (KEYS[1], "kl", 32), (KEYS[0], "kl", 0)] {
        let answer = Chat {
            key,
            ..after_system(DOCUMENT)
        }
        .say(&gateway, question, 3);
        assert_greedy(&model, &format!("{DOCUMENT}x{question}x"), &answer.text);
        assert_eq!(answer.cached_tokens, tokens);
    }
}

#[test]
fn callers_who_take_turns_all_gain_from_enough_cached_chats() {
    let model = chat::save(&Tiny::default());
    for (count, gains) in [(1, false), (2, false), (3, true)] {
        let gateway = start(&model, &format!("--cached-chats {count}"));
        let mut chats = ["ba", "wvu", "klmn"].map(|text| (Chat::default(), text, String::new()));
        for turn in 0..3 {
            for (chat, text, prompt) in &mut chats {
                let (held, answer) = (prompt.len() as u64, chat.say(&gateway, text, 3));
                *prompt += &format!("{text}x");
                assert_greedy(&model, prompt, &answer.text);
                // The answer's last token and the template's `x` after it are new.
                assert_eq!(
                    answer.cached_tokens,
                    if gains && turn > 0 { held - 2 } else { 0 }
                );
                *prompt += &format!("{}x", answer.text);
            }
        }
    }
}

#[test]
fn a_completion_drops_the_one_cached_chat() {
    let model = chat::save(&Tiny::default());
    let (gateway, mut chat) = (start(&model, ""), Chat::default());
    let answer = chat.say(&gateway, "abc", 3).text;
    let (_, reply) = gateway.ask(
        COMPLETIONS,
        &completion(&format!("abcx{answer}xd")).to_string(),
    );
    assert_eq!(reply["usage"]["prompt_tokens_details"]["cached_tokens"], 0);
    assert_eq!(chat.say(&gateway, "d", 1).cached_tokens, 0);
}

#[test]
fn an_estimate_takes_either_body_and_runs_nothing() {
    let model = chat::save(&Tiny::default());
    let gateway = start(&model, "--public-system");
    let estimate = |body: Value| gateway.ask("/v1/estimate", &body.to_string());
    let (secret, public) = (
        estimate(completion(&format!("{DOCUMENT}xwvx"))).1,
        estimate(chat_body(DOCUMENT, "wv")).1,
    );
    assert_eq!(
        [&secret["prompt_tokens"], &public["prompt_tokens"]],
        [36, 36]
    );
    // The secret tokens are padded to a multiple of 8, and each token but the last takes a row.
    assert_eq!([&secret["rows"], &public["rows"]], [42, 10]);
    assert!(
        public["bytes"].as_u64() < secret["bytes"].as_u64()
            && public["seconds"].as_f64() > Some(0.0)
    );
    let (status, reply) = estimate(completion(&DOCUMENT.repeat(2)));
    assert_eq!(
        (status, &reply["error"]["code"]),
        (400, &json!("context_length_exceeded"))
    );
    assert_eq!(
        gateway.metric("post_gateway_generations_total{outcome=\"completed\"}"),
        0.0
    );
}

#[test]
fn a_prompt_that_costs_too_much_is_a_400_unless_it_is_cached() {
    let model = chat::save(&Tiny::default());
    let bytes = |length| {
        let mut body = completion(&"a".repeat(length));
        body["max_tokens"] = json!(1);
        start(&model, "").ask("/v1/estimate", &body.to_string()).1["bytes"]
            .as_f64()
            .unwrap()
    };
    let gateway = start(
        &model,
        &format!("--max-request-gb {}", (bytes(24) + bytes(48)) / 2e9),
    );
    let (mut chat, text) = (Chat::default(), &DOCUMENT[..21]);
    chat.say(&gateway, text, 1);
    assert!(chat.say(&gateway, text, 1).prompt_tokens > 40);
    for stream in [false, true] {
        let mut body = chat_body(text, text);
        body["stream"] = json!(stream);
        let (status, reply) = gateway.ask(CHAT, &body.to_string());
        let error = &reply["error"];
        assert_eq!(
            (status, &error["code"], &error["param"]),
            (400, &json!("request_too_costly"), &json!("messages"))
        );
        assert!(
            error["message"]
                .as_str()
                .unwrap()
                .contains("client.max_request_gb")
        );
    }
    assert_eq!(gateway.metric("post_ready"), 1.0);
}
