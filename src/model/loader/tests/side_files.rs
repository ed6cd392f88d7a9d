use std::collections::BTreeMap;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{assert_refused, folder, quiet};
use crate::Result;
use crate::model::loader::source::ModelSource;
use crate::model::loader::vocabulary::TokenizerFiles;
use crate::text::{ChatFormat, Tokenizer};

const CONFIG: &str = "tokenizer_config.json";

fn fixture() -> Value {
    let file = include_str!("../../../../tests/fixtures/tokenizers.json");
    file.parse().unwrap()
}

fn files_of(name: &str) -> Value {
    let fixture = fixture();
    let mut cases = fixture["cases"].as_array().unwrap().iter();
    cases.find(|case| case["name"] == name).unwrap()["files"].clone()
}

fn save(files: &Value) -> TempDir {
    let folder = folder(&[]);
    for (name, contents) in files.as_object().unwrap() {
        let text = (contents.as_str().map(String::from)).unwrap_or_else(|| format!("{contents:#}"));
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    folder
}

fn converted(model: &str) -> Result<String> {
    let files = TokenizerFiles::find(&ModelSource::open(model, &quiet())?)?;
    files.unwrap().to_json()
}

fn json_of(files: &Value) -> Result<String> {
    converted(save(files).path().to_str().unwrap())
}

#[test]
fn side_files_give_the_tokens_of_transformers() {
    let fixture = fixture();
    let texts = fixture["texts"].as_array().unwrap();
    let mut faults = Vec::new();
    for case in fixture["cases"].as_array().unwrap() {
        let tokenizer = Tokenizer::from_json(&json_of(&case["files"]).unwrap()).unwrap();
        let mut pairs = texts.iter().zip(case["ids"].as_array().unwrap());
        faults.extend(pairs.find_map(|(text, expected)| {
            let ids = json!(tokenizer.encode(text.as_str().unwrap()).unwrap());
            (ids != *expected).then(|| format!("{}: {text} is {ids}, not {expected}", case["name"]))
        }));
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn a_template_gets_the_named_tokens_of_transformers() {
    let template = "bos_token eos_token unk_token sep_token pad_token mask_token image_token";
    for case in fixture()["cases"].as_array().unwrap() {
        let mut files = case["files"].clone();
        files["chat_template.jinja"] = template.into();
        let format = ChatFormat::load(save(&files).path().to_str().unwrap(), &quiet()).unwrap();
        let named = json!(format.tokens_in(template));
        assert_eq!(named, case["named"], "{}", case["name"]);
    }
}

#[test]
fn side_files_that_change_no_token_leave_the_file_as_it_is() {
    for name in ["none", "older and stale", "ends"] {
        let mut files = files_of(&format!("{name}, beside tokenizer.json"));
        files[CONFIG]["bos_token"] = "<|endoftext|>".into();
        let saved = format!("{:#}", files["tokenizer.json"]);
        assert_eq!(json_of(&files).unwrap(), saved, "{name}");
    }
    for model in [
        "openai-community/gpt2",
        "google/flan-t5-base",
        "google-t5/t5-small",
        "HuggingFaceTB/SmolLM2-135M-Instruct",
    ] {
        let source = ModelSource::open(model, &quiet()).unwrap();
        let json = converted(model).unwrap();
        let saved = std::fs::read_to_string(source.on_disk("tokenizer.json").unwrap());
        assert!(json == saved.unwrap(), "{model}");
        let format = ChatFormat::load(model, &quiet()).unwrap();
        assert_eq!(format.further_tokens(), BTreeMap::new());
    }
}

/// `transformers` 5 drops this normalizer, and then gives the space after `</s>` no prefix.
#[test]
fn llama_2_keeps_its_own_normalizer() {
    let mut files = files_of("llama, first, None");
    files["tokenizer.json"]["pre_tokenizer"] = Value::Null;
    files["tokenizer.json"]["normalizer"] = json!({"type": "Sequence", "normalizers": [
        {"type": "Prepend", "prepend": "▁"},
        {"type": "Replace", "pattern": {"String": " "}, "content": "▁"},
    ]});
    let tokenizer = Tokenizer::from_json(&json_of(&files).unwrap()).unwrap();
    let expected = ["▁", "b", "</s>", "▁", "▁", "b"].map(|text| tokenizer.id(text).unwrap());
    assert_eq!(tokenizer.encode("b</s> b").unwrap(), expected);
}

#[test]
fn what_is_not_implemented_or_is_damaged_is_refused_by_name() {
    let far = json!({"99": {"content": "<x>"}});
    for (layout, name, value, words) in [
        ("tokenizer", "split_special_tokens", json!(true), ""),
        ("tokenizer", "sanitize_control_tokens", json!(true), ""),
        ("tokenizer", "fix_mistral_regex", json!(true), ""),
        ("tokenizer", "fast_tokenizer_files", json!(["a"]), ""),
        ("tokenizer", "auto_map", json!({"AutoTokenizer": []}), ""),
        ("tokenizer", "added_tokens_decoder", far, "the id 99"),
        ("tokenizer", "added_tokens_decoder", json!({"a": 1}), ""),
        ("tokenizer", "add_prefix_space", json!("yes"), ""),
        ("tokenizer", "pad_token", json!(3), ""),
        ("tokenizer", "pad_token", json!("a".repeat(70_000)), "KiB"),
        ("tokenizer", "additional_special_tokens", json!("a"), ""),
        ("vocab", "tokenizer_class", json!("Qwen2Tokenizer"), "Qwen2"),
    ] {
        let mut files = files_of(&format!("none, beside {layout}.json"));
        files[CONFIG][name] = value;
        assert_refused(json_of(&files), CONFIG);
        assert_refused(json_of(&files), if words.is_empty() { name } else { words });
    }
    let mut files = files_of("prefix, beside tokenizer.json");
    files[CONFIG]["tokenizer_class"] = "BertTokenizer".into();
    assert_refused(json_of(&files), "add_prefix_space disagrees");
    files["tokenizer.json"]["normalizer"] = json!({"type": "BertNormalizer", "lowercase": false});
    files[CONFIG]["do_lower_case"] = true.into();
    assert_refused(json_of(&files), "do_lower_case disagrees");
}

#[test]
fn a_token_with_no_embedding_fails_only_in_a_text_that_has_it() {
    let parse = |name| Tokenizer::from_json(&json_of(&files_of(name)).unwrap()).unwrap();
    let base = parse("none, beside vocab.json");
    let resized = parse("additional, beside vocab.json");
    let short = resized.clone().for_embedding(base.len());
    assert_eq!(short.encode("ab a").unwrap(), base.encode("ab a").unwrap());
    assert_refused(short.encode("a<pad>"), "no embedding");
    assert_eq!((short.len(), short.id("<pad>")), (base.len(), None));
    assert!(base.same_tokens(&short) && short.same_tokens(&base) && resized.same_tokens(&short));
    assert!(base.same_tokens(&resized) && !resized.same_tokens(&base));
}
