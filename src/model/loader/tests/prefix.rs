//! Stable prefixes and limits on tokens, against what the library makes of whole texts.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{open, quiet};
use crate::ErrorCode;
use crate::crypto::Prg;
use crate::model::loader::bpe::{Bpe, PreTokenizer, Scheme, SpacePrefix, Token, TokenKind};
use crate::model::loader::source::ModelSource;
use crate::model::loader::vocabulary::TokenizerFiles;
use crate::text::Tokenizer;

const SPECIAL: [&str; 4] = ["<s>", "</s>", "<|im_end|>", "<|endoftext|>"];
/// Texts are made of these, and cut at every character.
const PIECES: [&str; 44] = [
    " ",
    " ",
    "  ",
    "\n",
    "\n",
    "\r\n",
    "\t",
    "\u{a0}",
    "'",
    "'re",
    "'ll",
    "'s",
    "'VE",
    "e",
    "l",
    "a",
    "A",
    "The",
    " the",
    " diagnosis",
    "ing",
    "1",
    "2024",
    "½",
    ".",
    "...",
    "/",
    "<",
    "|",
    ">",
    "<s>",
    "</s>",
    "<|im_end|>",
    "<|endoftext|>",
    "\u{301}",
    "\u{323}",
    "é",
    "中",
    "文",
    "😀",
    "\u{1100}",
    "\u{1161}",
    "\u{11a8}",
    "\u{4}",
];

/// Downloads no weights.
fn from_hub(model: &str) -> Value {
    let files = TokenizerFiles::find(&ModelSource::open(model, &quiet()).unwrap());
    files.unwrap().unwrap().to_json().unwrap().parse().unwrap()
}

fn gpt2() -> Value {
    from_hub("openai-community/gpt2")
}

fn gpt2_entries() -> Vec<String> {
    let ids: BTreeMap<String, u32> =
        serde_json::from_value(gpt2()["model"]["vocab"].take()).unwrap();
    let mut entries: Vec<_> = ids.keys().cloned().collect();
    entries.sort_by_key(|entry| ids[entry]);
    entries
}

fn parse(json: &Value) -> Tokenizer {
    Tokenizer::from_json(&json.to_string()).unwrap()
}

fn build<'a>(entries: &'a [String], scheme: impl FnOnce(usize) -> Scheme<'a>) -> Value {
    let token = |text, kind| Token { text, kind };
    let special = SPECIAL.map(|text| token(text, TokenKind::Control));
    let normal = entries.iter().map(|text| match text.starts_with("<0x") {
        true => token(text, TokenKind::Byte),
        false => token(text, TokenKind::Normal),
    });
    let tokens: Vec<_> = special.into_iter().chain(normal).collect();
    let bpe = Bpe {
        scheme: scheme(tokens.len()),
        tokens,
        start: Some(0),
        end: Some(1),
    };
    bpe.to_json().unwrap().parse().unwrap()
}

/// Llama 2's design, with no pre-tokenizer, on GPT-2's commonest entries.
fn llama_2(prefix: SpacePrefix) -> Value {
    let entries = gpt2_entries().into_iter().take(30_000);
    let entries = entries.map(|entry| entry.replace('Ġ', "▁"));
    let entries: Vec<_> = entries
        .filter(|entry| entry.chars().all(|c| c.is_ascii() || c == '▁'))
        .chain(["▁▁", "▁▁▁", "▁▁▁▁", "é", "中"].map(String::from))
        .chain((0..=255).map(|byte| format!("<0x{byte:02X}>")))
        .collect();
    build(&entries, |count| Scheme::SentencePiece {
        scores: (0..count).map(|id| -(id as f32)).collect(),
        prefix,
    })
}

/// Any two bytes merge, so nearly every change to a word's borders shows in its tokens.
fn all_pairs(pre_tokenizer: PreTokenizer) -> Value {
    let bytes = &gpt2_entries()[..256];
    let pairs = bytes
        .iter()
        .flat_map(|a| bytes.iter().map(move |b| (&**a, &**b)));
    let mut merges: Vec<_> = pairs.collect();
    merges.sort_by_cached_key(|&(a, b)| *blake3::hash([a, b].concat().as_bytes()).as_bytes());
    let entries = [
        bytes,
        &merges
            .iter()
            .map(|&(a, b)| [a, b].concat())
            .collect::<Vec<_>>(),
    ]
    .concat();
    build(&entries, |_| Scheme::Bytes {
        pre_tokenizer,
        merges,
    })
}

fn with_added(mut json: Value, flag: &str) -> Value {
    let added = json["added_tokens"].as_array_mut().unwrap();
    added.iter_mut().for_each(|token| token[flag] = true.into());
    json
}

fn with_normalizer(mut json: Value, kind: &str) -> Value {
    json["normalizer"] = json!({"type": kind});
    json
}

fn random_text(prg: &mut Prg, pieces: usize) -> String {
    let piece = |word: &u64| PIECES[*word as usize % PIECES.len()];
    prg.words(pieces).iter().map(piece).collect()
}

/// No continuation changes a stable prefix, and on average it lacks under `most_lost` tokens.
fn check_stable(name: &str, json: &Value, most_lost: f64) {
    let (tokenizer, mut prg) = (parse(json), Prg::from_seed(16));
    let (mut lost, mut cuts) = (0, 0);
    for _ in 0..150 {
        let text = random_text(&mut prg, 7);
        for (at, _) in text.char_indices() {
            let (start, rest) = text.split_at(at);
            let stable = tokenizer.stable_prefix(start, false).unwrap();
            let random = (0..12).map(|count| random_text(&mut prg, count % 3 + 1));
            for ending in random.chain(["", rest, "e", "l", "\n", " a", "</s>"].map(String::from)) {
                let whole = tokenizer
                    .encode_with(&[start, &ending].concat(), false)
                    .unwrap();
                assert!(whole.starts_with(&stable), "{name}: {start:?} + {ending:?}");
            }
            lost += tokenizer.encode_with(start, false).unwrap().len() - stable.len();
            cuts += 1;
        }
    }
    let lost = lost as f64 / f64::from(cuts);
    println!("{name}: {lost:.2} tokens lost at each of {cuts} cuts");
    assert!(lost < most_lost, "{name}: {lost}");
}

/// The text of the stable tokens.
fn kept(tokenizer: &Tokenizer, text: &str) -> String {
    let tokens = tokenizer.stable_prefix(text, false).unwrap();
    tokenizer.decode(&tokens).unwrap()
}

fn check_limits(name: &str, json: &Value) {
    let (tokenizer, mut prg) = (parse(json), Prg::from_seed(17));
    let units = ["The doctor said ", "a", "xq", "7", "-", "中文", "\n"];
    let texts = units.map(|unit| unit.repeat(20_000 / unit.len()));
    for text in texts.iter().chain([&random_text(&mut prg, 5000)]) {
        let whole = tokenizer.encode(text).unwrap();
        let at_most = |limit| tokenizer.encode_at_most(text, true, limit).unwrap();
        assert_eq!(at_most(whole.len() - 1), None, "{name}");
        assert!(at_most(whole.len()) == Some(whole), "{name}");
    }
    // Tokenizing all of one of these would take gigabytes.
    for unit in &units[..5] {
        let text = unit.repeat(12_000_000 / unit.len());
        for limit in [96, 1024, 8192] {
            assert_eq!(tokenizer.encode_at_most(&text, true, limit).unwrap(), None);
        }
    }
}

#[test]
fn no_continuation_moves_a_stable_prefix_of_a_real_tokenizer() {
    check_stable("gpt2", &gpt2(), 3.5);
    check_stable("t5", &from_hub("google/flan-t5-base"), 9.0);
}

#[test]
fn no_continuation_moves_a_stable_prefix_without_a_pre_tokenizer() {
    for prefix in [SpacePrefix::Always, SpacePrefix::First] {
        check_stable("llama 2", &llama_2(prefix), 3.0);
    }
    let normalized = with_added(llama_2(SpacePrefix::Always), "normalized");
    check_stable("normalized", &normalized, 3.0);
}

#[test]
fn no_continuation_moves_a_stable_prefix_under_any_pattern() {
    for (name, pre_tokenizer) in [
        ("gpt2", PreTokenizer::Gpt2),
        ("smollm", PreTokenizer::SmolLm),
        ("llama 3", PreTokenizer::Llama3),
        ("tekken", PreTokenizer::Tekken),
    ] {
        check_stable(name, &all_pairs(pre_tokenizer), 5.0);
    }
}

#[test]
fn no_continuation_moves_a_stable_prefix_through_a_normalizer_or_an_added_token() {
    let json = all_pairs(PreTokenizer::Llama3);
    for kind in ["NFC", "NFKD", "Lowercase"] {
        check_stable(kind, &with_normalizer(json.clone(), kind), 6.0);
    }
    for flag in ["lstrip", "rstrip", "single_word"] {
        check_stable(flag, &with_added(json.clone(), flag), 6.0);
    }
}

#[test]
fn a_stable_prefix_lacks_only_what_could_change() {
    let (gpt2, llama) = (parse(&gpt2()), parse(&llama_2(SpacePrefix::Always)));
    for (text, expected) in [
        ("", ""),
        ("The diagno", "The"),
        ("Be brief.\n", "Be brief."),
        ("Be brief.<|endoftext|>", "Be brief.<|endoftext|>"),
        ("Be brief.<|endof", "Be brief"),
        ("Then they'r", "Then they"),
    ] {
        assert_eq!(kept(&gpt2, text), expected);
    }
    assert_eq!(kept(&llama, "Be the diagno"), "Be the");
    assert_eq!(kept(&llama, "Be brief.\n"), "Be brief.\n");
    // This one adds a start token, 0, and an end token.
    assert_eq!(llama.stable_prefix("", true).unwrap(), [0]);
    let whole = llama.encode("Hi.\n").unwrap();
    assert_eq!(
        llama.stable_prefix("Hi.\n", true).unwrap(),
        whole[..whole.len() - 1]
    );
}

#[test]
fn a_limit_on_tokens_is_exact_and_reads_only_the_start_of_a_long_text() {
    check_limits("gpt2", &gpt2());
    check_limits("llama 2", &llama_2(SpacePrefix::Always));
    check_limits("llama 3", &all_pairs(PreTokenizer::Llama3));
    check_limits("t5", &from_hub("google/flan-t5-base"));
}

#[test]
fn text_that_the_tokenizer_drops_has_a_limit_in_bytes() {
    let tokenizer = Tokenizer::from_json(Tokenizer::MINIMAL).unwrap();
    let encode = |bytes| tokenizer.encode_at_most(&"?".repeat(bytes), true, 96);
    assert_eq!(encode(256 << 10).unwrap(), Some(Vec::new()));
    let error = encode(12 << 20).unwrap_err();
    assert_eq!(error.code(), ErrorCode::ContextLengthExceeded);
    assert!(error.to_string().contains("262144"));
}

#[test]
#[ignore = "needs SMOLLM2 to name the model, as .ci/llama does"]
fn smollm2_has_stable_prefixes_and_exact_limits() {
    let checkpoint = open(std::env::var("SMOLLM2").unwrap()).unwrap();
    let json = checkpoint.tokenizer_json().unwrap().parse().unwrap();
    check_stable("smollm2", &json, 3.5);
    check_limits("smollm2", &json);
    let system = "<|im_start|>system\nBe brief.<|im_end|>";
    assert_eq!(kept(&parse(&json), &format!("{system}\n")), system);
}
