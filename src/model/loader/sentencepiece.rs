//! Converts SentencePiece's `tokenizer.model`, and the files beside it, to a `tokenizer.json`.

use std::path::Path;

use super::bpe::{Bpe, Scheme, SpacePrefix, Token, TokenKind};
use super::protobuf::{Field, MAX_FIELDS, fields};
use super::tokenizer_config::TokenizerConfig;
use super::{FileLimit, damaged};
use crate::{Error, Result};

/// The number of byte-pair encoding among SentencePiece's algorithms.
const BPE: u64 = 2;

/// What matters of a model. The numbers of its fields are those in `sentencepiece_model.proto`.
struct ModelProto<'a> {
    tokens: Vec<Token<'a>>,
    scores: Vec<f32>,
    adds_prefix: bool,
    /// A setting that changes the tokens, and that Llama's tokenizers do without.
    unsupported: Option<&'static str>,
}

/// The tokenizer in the format of `tokenizer.json`.
pub fn to_json(path: &Path, config: &TokenizerConfig) -> Result<String> {
    let bytes = FileLimit::TOKEN_LIST.read(path)?;
    let refuse = |what: &str| {
        Error::Input(format!(
            "{} {what}; add the model's tokenizer.json, which `save_pretrained` in transformers writes",
            path.display()
        ))
    };
    let mut model = ModelProto::parse(&bytes).ok_or_else(|| {
        refuse(&format!(
            "is damaged, or is not a SentencePiece model of at most {MAX_FIELDS} entries"
        ))
    })?;
    if let Some(setting) = model.unsupported {
        return Err(refuse(&format!("uses {setting}, which is not supported")));
    }
    model.add(config).map_err(|cause| refuse(&cause))?;

    let flag = |name: &str, usual| config.flag(name).map(|flag| flag.unwrap_or(usual));
    let named = config.named_tokens();
    let start = named.get("bos_token").map_or("<s>", String::as_str);
    let end = named.get("eos_token").map_or("</s>", String::as_str);
    let id = |text: &str, is_added: bool| {
        let found = (0..).zip(&model.tokens).find(|(_, one)| one.text == text);
        match found {
            None if is_added => Err(refuse(&format!("lacks the token {text}"))),
            _ => Ok(found.map(|(id, _)| id).filter(|_| is_added)),
        }
    };
    let prefix = match flag("add_prefix_space", model.adds_prefix)? {
        false => SpacePrefix::Never,
        true if flag("legacy", false)? => SpacePrefix::Always,
        true => SpacePrefix::First,
    };
    let bpe = Bpe {
        start: id(start, flag("add_bos_token", true)?)?,
        end: id(end, flag("add_eos_token", false)?)?,
        tokens: model.tokens,
        scheme: Scheme::SentencePiece {
            scores: model.scores,
            prefix,
        },
    };
    bpe.to_json().map_err(|cause| damaged(path, cause))
}

impl<'a> ModelProto<'a> {
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (mut tokens, mut scores) = (Vec::new(), Vec::new());
        let (mut trainer, mut normalizer) = (None, None);
        for field in fields(bytes)? {
            match field {
                (1, Field::Bytes(piece)) => {
                    let (token, score) = parse_piece(piece)?;
                    tokens.push(token);
                    scores.push(score);
                }
                (2, Field::Bytes(message)) => trainer = Some(fields(message)?),
                (3, Field::Bytes(message)) => normalizer = Some(fields(message)?),
                _ => {}
            }
        }
        // They come last, so a file without them was cut.
        let (trainer, normalizer) = (trainer?, normalizer?);
        let has_rules = (normalizer.iter()).any(|f| matches!(f, (2, Field::Bytes([_, ..]))));
        let settings = [
            (
                integer(&trainer, 3, 1) != BPE,
                "an algorithm other than BPE",
            ),
            (integer(&trainer, 24, 0) != 0, "treat_whitespace_as_suffix"),
            (has_rules, "normalization rules"),
            (integer(&normalizer, 4, 1) != 0, "remove_extra_whitespaces"),
            (integer(&normalizer, 5, 1) == 0, "unescaped whitespace"),
        ];
        Some(ModelProto {
            tokens,
            scores,
            adds_prefix: integer(&normalizer, 3, 1) != 0,
            unsupported: (settings.into_iter()).find_map(|(is_set, name)| is_set.then_some(name)),
        })
    }

    /// Takes in the tokens that fine-tuning added or renamed.
    fn add(&mut self, config: &'a TokenizerConfig) -> std::result::Result<(), String> {
        for (&id, added) in &config.added {
            let (id, text) = (id as usize, added.content.as_str());
            let kind = match added.special && config.lists_tokens() {
                true => TokenKind::Control,
                false => TokenKind::UserDefined,
            };
            if id == self.tokens.len() {
                self.tokens.push(Token { text, kind });
                self.scores.push(0.0);
            }
            let token = self.tokens.get_mut(id);
            let token = token.ok_or(format!("has a gap before the added token {id}"))?;
            token.text = text;
            if !matches!(token.kind, TokenKind::Unknown | TokenKind::Control) {
                token.kind = kind;
            }
        }
        Ok(())
    }
}

fn parse_piece(bytes: &[u8]) -> Option<(Token<'_>, f32)> {
    let (mut text, mut score, mut kind) = (None, 0.0, TokenKind::Normal);
    for field in fields(bytes)? {
        match field {
            (1, Field::Bytes(bytes)) => text = str::from_utf8(bytes).ok(),
            (2, Field::Float(value)) => score = value,
            (3, Field::Integer(number)) => kind = TokenKind::numbered(number)?,
            _ => {}
        }
    }
    Some((Token { text: text?, kind }, score))
}

/// The last value of an integer or boolean field, or else its default.
fn integer(fields: &[(u64, Field)], number: u64, default: u64) -> u64 {
    let found = fields.iter().rev().find_map(|field| match *field {
        (at, Field::Integer(value)) if at == number => Some(value),
        _ => None,
    });
    found.unwrap_or(default)
}
