use serde_json::{Value, json};

use super::{assert_refused, floats, folder, tokenizer};
use crate::Result;
use crate::text::{TextStream, Tokenizer};

/// As pairs of a field's number and its value: BPE, and no removal of extra spaces.
const TRAINER: [u8; 2] = [3 << 3, 2];
const NORMALIZER: [u8; 2] = [4 << 3, 0];

/// A small `tokenizer.model` with Llama's settings.
pub fn llama() -> Vec<u8> {
    model(&TRAINER, &NORMALIZER)
}

fn model(trainer: &[u8], normalizer: &[u8]) -> Vec<u8> {
    let texts = "<unk> <s> </s> <0xC3> <0xA9> ▁ a b ▁a ab".split(' ');
    let kinds = [2, 3, 3, 6, 6, 1, 1, 1, 1, 1];
    let mut bytes = Vec::new();
    for (id, (text, kind)) in texts.zip(kinds).enumerate() {
        let score = (id as f32).to_le_bytes();
        let text = field(1, text.as_bytes());
        let piece = [&text[..], &[2 << 3 | 5], &score, &[3 << 3, kind]];
        bytes.extend(field(1, &piece.concat()));
    }
    [bytes, field(2, trainer), field(3, normalizer)].concat()
}

fn field(number: u8, bytes: &[u8]) -> Vec<u8> {
    [&[number << 3 | 2, bytes.len() as u8], bytes].concat()
}

fn load(model: &[u8], config: Value, added: Value) -> Result<Tokenizer> {
    tokenizer(folder(&[
        ("model.safetensors", &floats("a", [0.0; 2])),
        ("tokenizer.model", model),
        ("tokenizer_config.json", config.to_string().as_bytes()),
        ("added_tokens.json", added.to_string().as_bytes()),
    ]))
}

#[test]
fn a_model_alone_encodes_and_streams() {
    let weights = floats("a", [0.0; 2]);
    let folder = folder(&[
        ("model.safetensors", &weights),
        ("tokenizer.model", &llama()),
    ]);
    let tokenizer = tokenizer(folder).unwrap();
    assert_eq!(tokenizer.encode("ab aé").unwrap(), [1, 5, 9, 8, 3, 4]);
    let mut stream = TextStream::new(tokenizer, &[]).after(9);
    assert_eq!([8, 3, 4].map(|t| stream.push(t).unwrap()), [" a", "", "é"]);
}

#[test]
fn its_configuration_places_spaces_and_ends() {
    let cases: [(Value, &[u32]); 4] = [
        (json!({"legacy": false}), &[1, 8, 2, 6]),
        (json!({"legacy": true}), &[1, 8, 2, 8]),
        (json!({"add_prefix_space": false}), &[1, 6, 2, 6]),
        (
            json!({"add_bos_token": false, "add_eos_token": true}),
            &[8, 2, 6, 2],
        ),
    ];
    for (config, expected) in cases {
        let tokenizer = load(&llama(), config, json!({})).unwrap();
        assert_eq!(tokenizer.encode("a</s>a").unwrap(), expected);
    }
}

#[test]
fn added_tokens_follow_the_models_own() {
    let config = json!({
        "bos_token": {"content": "<go>"},
        "added_tokens_decoder": {
            "10": {"content": "[A]"}, "11": {"content": "<go>", "special": true},
        },
    });
    let tokenizer = load(&llama(), config, json!({"[stale]": 10})).unwrap();
    assert_eq!(tokenizer.encode("a[A]").unwrap(), [11, 8, 10]);
    let older = load(&llama(), json!({"pad_token": "<pad>"}), json!({"[A]": 10}));
    assert_eq!(older.unwrap().encode("[A]<pad>").unwrap(), [1, 10, 11]);
    assert_refused(load(&llama(), json!({}), json!({"[A]": 11})), "gap before");
    let unknown = json!({"bos_token": "<go>"});
    assert_refused(load(&llama(), unknown, json!({})), "lacks the token <go>");
}

#[test]
fn other_settings_are_refused_by_name() {
    let rules = [&NORMALIZER[..], &field(2, b"rules")].concat();
    for (model, words) in [
        (model(&[], &NORMALIZER), "other than BPE"),
        (model(&TRAINER, &[]), "remove_extra_whitespaces"),
        (model(&TRAINER, &rules), "normalization rules"),
        // Llama 3 has a file of the same name in tiktoken's format.
        (b"IQ== 0\nIg== 1\n".into(), "not a SentencePiece model"),
    ] {
        assert_refused(load(&model, json!({}), json!({})), words);
    }
}

#[test]
fn a_model_cut_at_any_point_is_refused() {
    let whole = llama();
    for length in 0..whole.len() {
        assert_refused(load(&whole[..length], json!({}), json!({})), "damaged");
    }
}
