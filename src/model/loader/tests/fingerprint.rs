use std::sync::Arc;

use serde_json::{Value, json};

use super::{assert_refused, folder, gguf, open, quiet};
use crate::cache::Cache;
use crate::device::Cpu;
use crate::model::loader::ModelDigest;
use crate::model::loader::fingerprint::digest;
use crate::model::tests::tiny::{Saved, Tiny};
use crate::model::{Fingerprint, Model, PrivateModel};
use crate::text::ChatFormat;
use crate::{Observer, Progress};

const FIXTURE: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/tests/fixtures/release-5765c59/private"
);
/// From `tests/fixtures/fingerprint.py`. Users pin such values, so it must never change.
const PINNED: &str = "30b364803c871f2a921618bf11f5f62cd9359e81a9632e61bca3e460b31333f0";

fn fingerprint(saved: &Saved) -> Fingerprint {
    let model = Model::open(saved.path(), &quiet()).unwrap();
    let chat = ChatFormat::load(saved.path(), &quiet()).unwrap();
    ModelDigest::of(&model, &quiet())
        .unwrap()
        .fingerprint(&chat)
}

fn with_file(name: &str, edit: impl FnOnce(String) -> String) -> Saved {
    let saved = Tiny::default().save();
    let path = format!("{}/{name}", saved.path());
    let text = edit(std::fs::read_to_string(&path).unwrap_or_default());
    std::fs::write(path, text).unwrap();
    saved
}

#[test]
fn the_fingerprint_is_the_documented_one_and_a_restart_reads_no_tensor() {
    let root = tempfile::tempdir().unwrap();
    let cache = Cache::new(Some(root.path().into()), 0);
    let model = Model::open(FIXTURE, &quiet()).unwrap();
    let chat = ChatFormat::load(FIXTURE, &quiet()).unwrap();
    let strict: Observer = Arc::new(|event| assert!(!matches!(event, Progress::Load { .. })));
    for observer in [quiet(), strict] {
        let private = PrivateModel::load_from(
            &cache,
            &model,
            Default::default(),
            Arc::new(Cpu::new()),
            &observer,
        );
        assert_eq!(private.unwrap().fingerprint(&chat).to_string(), PINNED);
    }
}

#[test]
fn what_a_gguf_file_converts_to_never_changes() {
    let folder = folder(&[("m.gguf", &gguf::File::llama().bytes())]);
    let checkpoint = open(&folder).unwrap();
    let tokenizer: Value = checkpoint.tokenizer_json().unwrap().parse().unwrap();
    assert_eq!(
        digest(&json!([checkpoint.config(), tokenizer])).to_string(),
        "912c30a81fc46b8e7e36f33c5ff9c65c81e36e33c6e9feaf32b5b10c8b0a12ae"
    );
}

#[test]
fn every_part_changes_the_fingerprint() {
    let tiny = Tiny::default();
    let models = [
        tiny.save(),
        tiny.save_edited(|_, tensors| tensors.get_mut("ln_f.bias").unwrap().1[3] += 1e-6),
        tiny.save_edited(|config, _| config["layer_norm_epsilon"] = json!(1e-6)),
        with_file("tokenizer.json", |json| json.replace(r#""x":"#, r#""z":"#)),
        with_file("generation_config.json", |_| {
            r#"{"eos_token_id": 3}"#.into()
        }),
        with_file("chat_template.jinja", |_| "a".into()),
        with_file("tokenizer_config.json", |_| r#"{"bos_token": "a"}"#.into()),
        with_file("tokenizer_config.json", |_| r#"{"eos_token": "a"}"#.into()),
    ];
    let all: std::collections::HashSet<_> = models.iter().map(fingerprint).collect();
    assert_eq!(all.len(), models.len());
}

#[test]
fn how_a_model_was_saved_does_not() {
    let tiny = Tiny::default();
    let pretty = |json: String| format!("\u{feff}{:#}", json.parse::<Value>().unwrap());
    let resaved = tiny.save_edited(|config, tensors| {
        (config["_name_or_path"], config["dtype"]) = (json!("a"), json!("float32"));
        let old = std::mem::take(tensors).into_iter();
        tensors.extend(old.map(|(name, tensor)| (format!("transformer.{name}"), tensor)));
        tensors.insert("unused.mask".into(), (vec![1], vec![1.0]));
    });
    for same in [resaved, with_file("tokenizer.json", pretty)] {
        assert_eq!(fingerprint(&same), fingerprint(&tiny.save()));
    }
}

#[test]
fn a_fingerprint_is_written_as_hexadecimal_digits() {
    let pinned: Fingerprint = PINNED.to_uppercase().parse().unwrap();
    assert_eq!(json!(pinned), json!(PINNED));
    assert_eq!(
        serde_json::from_value::<Fingerprint>(json!(PINNED)).unwrap(),
        pinned
    );
    for text in ["", &PINNED[1..], &"g".repeat(64), &"é".repeat(32)] {
        assert_refused(text.parse::<Fingerprint>(), "64 hexadecimal digits");
    }
}
