//! Builds a `tokenizer.json` from the list of tokens that GGUF and SentencePiece keep.

use std::collections::{BTreeMap, HashMap};

use serde_json::{Value, json};

use super::FileLimit;

/// How SentencePiece spells a space.
const SPACE: &str = "▁";
/// SentencePiece's own limit, 512 characters. Finding a token's merges is quadratic in its length.
const MAX_PIECE_BYTES: usize = 2048;

const LLAMA_3_WORDS: &str = concat!(
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}",
    r"| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+",
);
const TEKKEN_WORDS: &str = concat!(
    r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+",
    r"|[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*",
    r"|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+",
);

/// A byte-pair tokenizer.
pub struct Bpe<'a> {
    /// In the order of their ids.
    pub tokens: Vec<Token<'a>>,
    pub scheme: Scheme<'a>,
    /// The token that goes before every text.
    pub start: Option<u32>,
    /// The token that goes after every text.
    pub end: Option<u32>,
}

#[derive(Clone, Copy)]
pub struct Token<'a> {
    pub text: &'a str,
    pub kind: TokenKind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum TokenKind {
    Normal,
    Unknown,
    Control,
    /// Matched whole, like a control token, but part of the text.
    UserDefined,
    Unused,
    Byte,
}

pub enum Scheme<'a> {
    /// Over bytes, as in GPT-2.
    Bytes {
        pre_tokenizer: PreTokenizer,
        merges: Vec<(&'a str, &'a str)>,
    },
    /// Over characters, with tokens for the bytes of rare ones. Higher scores merge first.
    SentencePiece {
        scores: Vec<f32>,
        prefix: SpacePrefix,
    },
}

/// How a text is cut into words, across which nothing merges.
#[derive(Clone, Copy)]
pub enum PreTokenizer {
    Gpt2,
    Llama3,
    SmolLm,
    Tekken,
}

/// Where a space is put before the text.
#[derive(Clone, Copy, PartialEq)]
pub enum SpacePrefix {
    Never,
    /// At the very start, unless there is one.
    First,
    /// At the start and after each control token.
    Always,
}

impl TokenKind {
    /// GGUF took its numbers from SentencePiece.
    pub fn numbered(number: u64) -> Option<TokenKind> {
        Some(match number {
            1 => Self::Normal,
            2 => Self::Unknown,
            3 => Self::Control,
            4 => Self::UserDefined,
            5 => Self::Unused,
            6 => Self::Byte,
            _ => return None,
        })
    }
}

impl Bpe<'_> {
    /// The error says what is wrong, for the caller to add the file's name.
    pub fn to_json(&self) -> Result<String, String> {
        let merges = match &self.scheme {
            Scheme::Bytes { merges, .. } => merges.len(),
            Scheme::SentencePiece { .. } => 0,
        };
        let most = FileLimit::TOKEN_LIST.values;
        if self.tokens.len().max(merges) > most {
            return Err(format!("it has over {most} tokens or merges"));
        }
        let mut json = match &self.scheme {
            Scheme::Bytes {
                pre_tokenizer,
                merges,
            } => byte_level(*pre_tokenizer, merges),
            Scheme::SentencePiece { scores, prefix } => self.sentencepiece(scores, *prefix)?,
        };
        let (mut vocabulary, mut added) = (BTreeMap::new(), Vec::new());
        for (id, &Token { text, kind }) in self.tokens.iter().enumerate() {
            // llama.cpp fills the list up to the embedding's size with tokens that never were.
            if kind != TokenKind::Normal && text == format!("[PAD{id}]") {
                continue;
            }
            if let Some(twin) = vocabulary.insert(text, id) {
                return Err(format!("its tokens {twin} and {id} are the same"));
            }
            if matches!(
                kind,
                TokenKind::Unknown | TokenKind::Control | TokenKind::UserDefined
            ) {
                added.push(added_token(id, text, kind != TokenKind::UserDefined));
            }
        }
        if let Scheme::Bytes { merges, .. } = &self.scheme {
            // The tokenizer's parser would notice too, but could not name the file.
            let is_token = |text: &str| vocabulary.contains_key(text);
            let is_sound =
                |(a, b): &(&str, &str)| is_token(a) && is_token(b) && is_token(&[*a, *b].concat());
            if let Some(place) = merges.iter().position(|merge| !is_sound(merge)) {
                return Err(format!("its merge {place} is not among its tokens"));
            }
        }
        json["version"] = "1.0".into();
        json["model"]["vocab"] = json!(vocabulary);
        json["added_tokens"] = added.into();
        json["post_processor"] = self.post_processor()?;
        Ok(json.to_string())
    }

    fn sentencepiece(&self, scores: &[f32], prefix: SpacePrefix) -> Result<Value, String> {
        let unknown = self
            .tokens
            .iter()
            .find(|token| token.kind == TokenKind::Unknown);
        let mut json = json!({
            "model": {
                "type": "BPE", "merges": self.implied_merges(scores)?, "byte_fallback": true,
                "unk_token": unknown.map(|token| token.text), "fuse_unk": true,
            },
        });
        sentencepiece_spaces(&mut json, prefix);
        Ok(json)
    }

    /// SentencePiece joins any two tokens that spell a third, the best third first.
    fn implied_merges(&self, scores: &[f32]) -> Result<Vec<(&str, &str)>, String> {
        if scores.len() != self.tokens.len() {
            return Err("its tokens and their scores do not match".into());
        }
        let scored = self.tokens.iter().zip(scores);
        let normal = scored.filter(|(token, _)| token.kind == TokenKind::Normal);
        let scores: HashMap<_, _> = normal.map(|(token, &score)| (token.text, score)).collect();
        let (mut merges, mut bytes, limit) = (Vec::new(), 0, FileLimit::TOKEN_LIST);
        for (text, &score) in &scores {
            if text.len() > MAX_PIECE_BYTES {
                return Err(format!("it has a token of {} bytes", text.len()));
            }
            let cuts = text.char_indices().skip(1).map(|(at, _)| text.split_at(at));
            let known = cuts.filter(|(a, b)| scores.contains_key(a) && scores.contains_key(b));
            let before = merges.len();
            merges.extend(known.map(|pair| (score, pair)));
            bytes += (merges.len() - before) * text.len();
            if merges.len() > limit.values || bytes > limit.bytes {
                let (count, size) = (limit.values, limit.bytes >> 20);
                return Err(format!("its merges exceed {count}, or {size} MiB"));
            }
        }
        // Among equals, as in a run of spaces, it takes the leftmost pair, whose left has grown
        // most.
        merges.sort_by(|(score, pair), (other_score, other)| {
            (other_score.total_cmp(score))
                .then(other.0.len().cmp(&pair.0.len()))
                .then(pair.cmp(other))
        });
        Ok(merges.into_iter().map(|(_, pair)| pair).collect())
    }

    fn post_processor(&self) -> Result<Value, String> {
        let spelled = |id: u32| match self.tokens.get(id as usize) {
            Some(token) => Ok((id, token.text)),
            None => Err(format!("it has no token {id}")),
        };
        let [start, end] = [self.start, self.end].map(|id| id.map(spelled).transpose());
        Ok(post_processor([start?, end?]))
    }
}

/// The part of a tokenizer that puts tokens, given by id and spelling, before and after each text.
pub fn post_processor(ends: [Option<(u32, &str)>; 2]) -> Value {
    let mut specials = json!({});
    let [start, end] = ends.map(|token| {
        let (id, text) = token?;
        specials[text] = json!({"id": text, "ids": [id], "tokens": [text]});
        Some(json!({"SpecialToken": {"id": text, "type_id": 0}}))
    });
    let around = |name: &str| -> Vec<Value> {
        let text = Some(json!({"Sequence": {"id": name, "type_id": 0}}));
        let parts = [start.clone(), text, end.clone()];
        parts.into_iter().flatten().collect()
    };
    let pair = [around("A"), around("B")].concat();
    json!({
        "type": "TemplateProcessing", "single": around("A"), "pair": pair,
        "special_tokens": specials,
    })
}

/// Sets the parts of a tokenizer that write and read spaces as SentencePiece does.
pub fn sentencepiece_spaces(json: &mut Value, prefix: SpacePrefix) {
    let mut decoders = vec![
        json!({"type": "Replace", "pattern": {"String": SPACE}, "content": " "}),
        json!({"type": "ByteFallback"}),
        json!({"type": "Fuse"}),
    ];
    if prefix != SpacePrefix::Never {
        decoders.push(json!({"type": "Strip", "content": " ", "start": 1, "stop": 0}));
    }
    json["decoder"] = json!({"type": "Sequence", "decoders": decoders});
    let spaces = json!({"type": "Replace", "pattern": {"String": " "}, "content": SPACE});
    match prefix {
        SpacePrefix::Never => json["normalizer"] = spaces,
        SpacePrefix::First => {
            json["pre_tokenizer"] = json!({
                "type": "Metaspace", "replacement": SPACE,
                "prepend_scheme": "first", "split": false,
            });
        }
        SpacePrefix::Always => {
            let prepend = json!({"type": "Prepend", "prepend": SPACE});
            json["normalizer"] = json!({"type": "Sequence", "normalizers": [prepend, spaces]});
        }
    }
}

/// An entry of `added_tokens`, which is matched whole and as it is spelled.
pub fn added_token(id: usize, text: &str, is_special: bool) -> Value {
    json!({
        "id": id, "content": text, "special": is_special,
        "single_word": false, "lstrip": false, "rstrip": false, "normalized": false,
    })
}

fn byte_level(pre_tokenizer: PreTokenizer, merges: &[(&str, &str)]) -> Value {
    let bytes = |cuts_words: bool| {
        json!({
            "type": "ByteLevel", "use_regex": cuts_words,
            "add_prefix_space": false, "trim_offsets": true,
        })
    };
    let words = |pattern: &str| {
        json!({
            "type": "Split", "pattern": {"Regex": pattern},
            "behavior": "Isolated", "invert": false,
        })
    };
    let digits = json!({"type": "Digits", "individual_digits": true});
    let steps = match pre_tokenizer {
        PreTokenizer::Gpt2 => vec![bytes(true)],
        PreTokenizer::SmolLm => vec![digits, bytes(true)],
        PreTokenizer::Llama3 => vec![words(LLAMA_3_WORDS), bytes(false)],
        PreTokenizer::Tekken => vec![words(TEKKEN_WORDS), bytes(false)],
    };
    // These come from tiktoken, to which a word that is a token needs no merges.
    let takes_whole_words = matches!(pre_tokenizer, PreTokenizer::Llama3 | PreTokenizer::Tekken);
    json!({
        "pre_tokenizer": {"type": "Sequence", "pretokenizers": steps},
        "decoder": bytes(true),
        "model": {"type": "BPE", "merges": merges, "ignore_merges": takes_whole_words},
    })
}
