//! A chat's next turn on the secure cache of the turns before it. `.ci/gateway` tests the API itself.

#![cfg(test)]

mod chat;
mod cheap_prompts;
#[path = "../common/mod.rs"]
mod common;
mod harness;
mod limits;
mod overflow;

use chat::Chat;
use common::process::ServerProcess;
use common::tiny::{Saved, Tiny};
use harness::Gateway;
use serde_json::{Value, json};

fn start(model: &Saved, drafter: &Saved, arguments: &[&str]) -> Gateway {
    let models = [
        "--private-model",
        model.path(),
        "--public-model",
        drafter.path(),
    ];
    Gateway::start(&[&models, arguments].concat())
}

#[test]
fn a_continued_text_equals_a_fresh_one() {
    let tiny = Tiny {
        context: 128,
        ..Tiny::default()
    };
    let (model, poor) = (chat::save(&tiny), tiny.other().save());
    // The third turn takes two passes.
    let turns = [
        ("abc", 7),
        ("wvu", 4),
        ("abcdefghijklmnopqrstuvwabcdefghijklm", 1),
        ("k", 5),
    ];
    for (level, drafter, drafts) in [
        ("rows", &poor, "3"),
        ("rows", &model, "6/4"),
        ("step", &model, "4"),
        ("step", &poor, "0"),
    ] {
        let [continued, fresh] = ["true", "false"].map(|reuse| {
            let flags = [
                "--disclosure",
                level,
                "--draft-length",
                drafts,
                "--reuse-cache",
                reuse,
            ];
            let gateway = start(&model, drafter, &flags);
            let mut chat = Chat {
                fields: json!({"logprobs": level == "rows"}),
                ..Chat::default()
            };
            turns.map(|(text, tokens)| chat.say(&gateway, text, tokens))
        });
        let mut held = 0;
        for (continued, fresh) in continued.iter().zip(&fresh) {
            assert_eq!(continued.text, fresh.text, "{level} {drafts}");
            assert_eq!([continued.cached_tokens, fresh.cached_tokens], [held, 0]);
            held = continued.prompt_tokens + continued.text.len() as u64 - 1;
            // Far finer than the tokens, though each run has its own rounding.
            assert_eq!(
                continued.logprobs.len(),
                if level == "rows" { fresh.text.len() } else { 0 }
            );
            for (continued, fresh) in continued.logprobs.iter().zip(&fresh.logprobs) {
                assert!((continued - fresh).abs() < 0.05, "{continued} {fresh}");
            }
        }
    }
}

#[test]
fn chats_of_one_shape_give_the_server_one_trace() {
    let tiny = Tiny::default();
    let (model, poor) = (chat::save(&tiny), tiny.other().save());
    let run = |drafter: &Saved, turns: [(&str, usize); 3]| {
        let file = tempfile::NamedTempFile::new().unwrap();
        let trace = file.path().to_str().unwrap();
        let server = ServerProcess::start(&[
            "--private-model",
            model.path(),
            "--trace",
            trace,
            "--metrics-listen",
            "off",
        ]);
        let flags = [
            "--connect",
            &server.address,
            "--public-model",
            drafter.path(),
            "--draft-length",
            "4",
            "--copying",
            "false",
        ];
        let (gateway, mut chat) = (Gateway::start(&flags), Chat::default());
        let cached = turns.map(|(text, tokens)| {
            gateway.wait_until_stocked();
            chat.say(&gateway, text, tokens).cached_tokens
        });
        gateway.wait_until_stocked();
        let bytes = ["sent", "received"].map(|direction| {
            gateway.metric(&format!(
                "post_gateway_network_bytes_total{{direction=\"{direction}\"}}"
            ))
        });
        let accepted = gateway.metric("post_gateway_accepted_drafts_total");
        // The server may not yet have read the last order for stock, so that line is left out.
        let lines = std::fs::read_to_string(trace).unwrap();
        let lines = lines
            .trim_end()
            .trim_end_matches(r#"{"step":0,"direction":"received","bytes":11}"#);
        (cached, accepted, bytes, lines.trim_end().to_owned())
    };
    // Each turn takes one step. The lucky answers end on an accepted draft, which has a slot, and the
    // second turns add 17 tokens with it: one fewer would be padded to 16 rows, and not to 24.
    let lucky = run(&model, [("abcdefg", 4), ("abcdefghijklmn", 5), ("a", 3)]);
    let unlucky = run(&poor, [("w", 1), ("wvutsrqponmlkj", 1), ("wvuts", 1)]);
    assert_eq!([lucky.0, unlucky.0], [[0, 11, 32], [0, 2, 19]]);
    assert!(
        lucky.1 == 11.0 && unlucky.1 <= 2.0,
        "{} {}",
        lucky.1,
        unlucky.1
    );
    assert!(lucky.3.lines().count() > 300 && lucky.3 == unlucky.3);
    assert_eq!(lucky.2, unlucky.2);
}

#[test]
fn a_chat_that_is_sent_whole_again_is_padded_coarsely() {
    let model = chat::save(&Tiny::default());
    let (gateway, mut chat) = (
        start(&model, &model, &["--draft-length", "2"]),
        Chat::default(),
    );
    chat.say(&gateway, "abc", 3);
    chat.messages.push(json!({"role": "user", "content": "d"}));
    let body = json!({
        "model": "any", "messages": chat.messages, "max_tokens": 1, "stream": true,
        "stream_options": {"include_steps": true},
    });
    // The second time is a retry, which finds the cache of another turn.
    let told = [(); 2].map(|()| {
        let lines: Vec<String> = gateway.post("/v1/chat/completions", "", &body).collect();
        let chunks = lines
            .iter()
            .filter_map(|line| line.strip_prefix("data: ")?.parse().ok());
        let mut steps = chunks.map(|chunk: Value| chunk["post"].clone());
        let begin = steps.find(|step| step["event"] == "begin").unwrap();
        (begin["kept"] != 0, begin["prompt_rows"].as_u64().unwrap())
    });
    assert_eq!(told, [(true, 8), (false, 64)]);
}

#[test]
fn only_the_same_caller_with_the_whole_chat_continues_it() {
    let (model, keys) = (
        chat::save(&Tiny::default()),
        tempfile::NamedTempFile::new().unwrap(),
    );
    std::fs::write(&keys, "first-key-of-two\nsecond-key-of-two\n").unwrap();
    let gateway = start(
        &model,
        &model,
        &[
            "--draft-length",
            "2",
            "--api-key-file",
            keys.path().to_str().unwrap(),
        ],
    );
    let changes: [fn(&mut Chat); 5] = [
        |chat| chat.key = "second-key-of-two",
        |chat| chat.fields = json!({"user": "another"}),
        |chat| chat.fields = json!({"prompt_cache_key": "another"}),
        |chat| chat.messages[1]["content"] = json!("guess"),
        |chat| chat.messages.truncate(1),
    ];
    let begin = || {
        let mut chat = Chat {
            key: "first-key-of-two",
            ..Chat::default()
        };
        assert_eq!(chat.say(&gateway, "abcdefghijkl", 2).cached_tokens, 0);
        chat
    };
    for change in changes {
        let mut own = begin();
        let mut other = own.clone();
        change(&mut other);
        assert_eq!(other.say(&gateway, "a", 1).cached_tokens, 0);
        assert_eq!(
            own.say(&gateway, "a", 1).cached_tokens,
            0,
            "a miss drops the cache"
        );
    }
    assert_eq!(begin().say(&gateway, "a", 1).cached_tokens, 14);
}

#[test]
fn a_full_cache_or_a_new_connection_falls_back_on_a_fresh_request() {
    let tiny = Tiny {
        context: 32,
        ..Tiny::default()
    };
    let (model, poor) = (chat::save(&tiny), tiny.other().save());
    let converse = |gateway: &Gateway, turns: &[usize], between: &mut dyn FnMut()| {
        let mut chat = Chat::default();
        let answers = turns.iter().map(|&tokens| {
            between();
            let answer = chat.say(gateway, "ab", tokens);
            (answer.text, answer.cached_tokens > 0)
        });
        answers.unzip::<_, _, Vec<_>, Vec<_>>()
    };
    let reference = start(
        &model,
        &model,
        &["--draft-length", "0", "--reuse-cache", "false"],
    );
    let (texts, _) = converse(&reference, &[1, 1, 1, 12], &mut || {});

    // Each turn takes 40 slots or more, and a cache is continued only up to 96.
    let padded = start(&model, &poor, &["--draft-length", "8", "--pad-to", "32"]);
    let full = converse(&padded, &[1, 1, 1, 12], &mut || {});
    assert_eq!(full, (texts.clone(), vec![false, true, false, true]));

    let flags = [
        "--private-model",
        model.path(),
        "--idle-timeout",
        "1",
        "--metrics-listen",
        "off",
    ];
    let server = ServerProcess::start(&flags);
    let gateway = Gateway::start(&[
        "--connect",
        &server.address,
        "--draft-length",
        "0",
        "--keep-warm",
        "0",
    ]);
    // Ordering stock does not put the server's idle limit off.
    let mut has_begun = false;
    let mut outlast_the_connection = || {
        if std::mem::replace(&mut has_begun, true) {
            gateway.wait_for("post_gateway_connected", 0.0);
        }
    };
    let reconnected = converse(&gateway, &[1, 1], &mut outlast_the_connection);
    assert_eq!(reconnected, (texts[..2].to_vec(), vec![false; 2]));
}
