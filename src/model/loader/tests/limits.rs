use serde_json::json;

use super::{assert_refused, floats, folder, quiet, tokenizer};
use crate::model::Architecture;
use crate::text::{ChatFormat, Tokenizer};

/// An object with a list of `count` items.
fn listing(item: &str, count: usize) -> Vec<u8> {
    format!(r#"{{"a": [{}0]}}"#, format!("{item},").repeat(count)).into()
}

/// Loads a model that has this file, and what else it takes to have that one read.
#[track_caller]
fn assert_file_refused(name: &str, bytes: &[u8], words: &str) {
    let weights = floats("a", [0.0; 2]);
    let mut files: Vec<(&str, &[u8])> = vec![("vocab.json", br#"{"a": 0}"#), ("merges.txt", b"")];
    if name == "tokenizer.model" {
        files.clear();
    }
    if !name.contains("safetensors") {
        files.push(("model.safetensors", &weights));
    }
    files.push((name, bytes));
    let folder = folder(&files);
    let chat = |_| ChatFormat::load(folder.path().to_str().unwrap(), &quiet());
    let outcome = tokenizer(&folder).and_then(chat).map(drop);
    assert_refused(outcome.clone(), name);
    assert_refused(outcome, words);
}

#[test]
fn every_file_has_a_limit_on_its_size() {
    for (name, size) in [
        ("config.json", 1),
        ("generation_config.json", 1),
        ("chat_template.jinja", 1),
        ("model.safetensors.index.json", 8),
        ("tokenizer_config.json", 16),
        ("special_tokens_map.json", 16),
        ("added_tokens.json", 16),
        ("vocab.json", 16),
        ("merges.txt", 16),
        ("tokenizer.model", 16),
        ("tokenizer.json", 48),
    ] {
        assert_file_refused(
            name,
            &vec![b' '; (size << 20) + 1],
            &format!("over {size} MiB"),
        );
    }
}

#[test]
fn a_file_of_many_small_values_is_not_parsed() {
    for (name, count) in [
        ("config.json", 1 << 16),
        ("model.safetensors.index.json", 1 << 18),
        ("tokenizer_config.json", 1 << 20),
        ("tokenizer.json", 3 << 20),
    ] {
        assert_file_refused(
            name,
            &listing("0", count),
            &format!("over {count} JSON values"),
        );
    }
    assert_file_refused(
        "tokenizer.json",
        &listing("{}", 1 << 17),
        "131072 JSON objects",
    );
    let long = format!("{:?}", "a".repeat(2 << 20));
    assert_file_refused(
        "tokenizer_config.json",
        &listing(&long, 1),
        "a string of over",
    );
    assert_file_refused("merges.txt", &b"a a\n".repeat(2 << 20), "1048576 lines");
    assert_file_refused(
        "tokenizer.model",
        &[8, 0].repeat(2 << 20),
        "1048576 entries",
    );
    for (count, words) in [(1 << 18, "JSON values"), (5 << 20, "header of over 8 MiB")] {
        let header = listing("0", count);
        let file = [&(header.len() as u64).to_le_bytes()[..], &header].concat();
        assert_file_refused("model.safetensors", &file, words);
    }
}

#[test]
fn a_tokenizer_from_a_peer_has_the_same_limits() {
    let many = String::from_utf8(listing("0", 3 << 20)).unwrap();
    assert_refused(Tokenizer::from_json(&many), "JSON values");
    let long = json!({"added_tokens": [{"content": "a".repeat(3000)}]});
    assert_refused(Tokenizer::from_json(&long.to_string()), "2048 bytes each");
}

#[test]
fn an_error_does_not_quote_a_long_value_whole() {
    let config = json!({"model_type": "llama", "hidden_size": "é".repeat(100_000)});
    let message = Architecture::from_config("m", &config)
        .unwrap_err()
        .to_string();
    assert!(message.contains("hidden_size cannot be") && message.len() < 500);
}
