//! Finds a model's tokenizer in any of its layouts, and converts it to a `tokenizer.json`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::bpe::added_token;
use super::chat::tokenizer_config;
use super::faults::too_large;
use super::source::ModelSource;
use super::{FileLimit, damaged, sentencepiece};
use crate::Result;

const WHOLE: &str = "tokenizer.json";
const SENTENCEPIECE: &str = "tokenizer.model";
const ADDED: &str = "added_tokens.json";
const END_OF_TEXT: &str = "<|endoftext|>";

/// Where a tokenizer is, in any of its layouts.
#[derive(Debug)]
pub enum TokenizerFiles {
    /// `tokenizer.json`. As in `transformers` 5, it alone says which tokens start and end a text.
    Whole(PathBuf),
    /// GPT-2's older layout, which leaves everything but the tokens implied.
    Parts {
        vocabulary: PathBuf,
        merges: PathBuf,
        added: Option<PathBuf>,
    },
    /// SentencePiece's own file, which is all that early Llama models have.
    SentencePiece {
        model: PathBuf,
        config: Option<PathBuf>,
        added: Option<PathBuf>,
    },
}

impl TokenizerFiles {
    /// Finds or downloads the files, if the model has any.
    pub fn find(source: &ModelSource) -> Result<Option<TokenizerFiles>> {
        if let Some(whole) = source.optional(&[WHOLE])? {
            return Ok(Some(Self::Whole(whole)));
        }
        Ok(match source.optional(&["vocab.json", SENTENCEPIECE])? {
            Some(model) if model.ends_with(SENTENCEPIECE) => Some(Self::SentencePiece {
                model,
                config: tokenizer_config(source)?,
                added: source.optional(&[ADDED])?,
            }),
            Some(vocabulary) => match source.first_of(&["merges.txt"])? {
                Some(merges) => Some(Self::Parts {
                    vocabulary,
                    merges,
                    added: source.optional(&[ADDED])?,
                }),
                None => None,
            },
            // Offline, this says that the cache is incomplete.
            None => source.first_of(&[WHOLE])?.map(Self::Whole),
        })
    }

    /// The tokenizer in the format of `tokenizer.json`.
    pub fn to_json(&self) -> Result<String> {
        let limit = FileLimit::TOKEN_LIST;
        match self {
            Self::Whole(path) => {
                // Here, unlike in the tokenizer's parser, an error can name the file.
                let json = FileLimit::TOKENIZER.read_text(path)?;
                FileLimit::TOKENIZER.parse::<serde::de::IgnoredAny>(path, json.as_bytes())?;
                Ok(json)
            }
            Self::Parts {
                vocabulary,
                merges,
                added,
            } => {
                let added = limit.read_optional(added)?;
                let (vocabulary, merges) = (limit.read_json(vocabulary)?, read_merges(merges)?);
                Ok(byte_level_bpe(&vocabulary, &merges, added).to_string())
            }
            Self::SentencePiece {
                model,
                config,
                added,
            } => sentencepiece::to_json(
                model,
                &limit.read_optional(config)?,
                &limit.read_optional(added)?,
            ),
        }
    }
}

fn read_merges(path: &Path) -> Result<Vec<(String, String)>> {
    let limit = FileLimit::TOKEN_LIST;
    let text = limit.read_text(path)?;
    if text.lines().count() > limit.values {
        return Err(too_large(path, format!("over {} lines", limit.values)));
    }
    let lines = text.lines().zip(1..);
    lines
        .filter(|(line, _)| !line.is_empty() && !line.starts_with("#version"))
        .map(|(line, number)| match line.split_once(' ') {
            Some((left, right)) => Ok((left.to_owned(), right.to_owned())),
            None => Err(damaged(path, format!("line {number} is not two tokens"))),
        })
        .collect()
}

/// What `transformers` makes of a GPT-2 vocabulary.
fn byte_level_bpe(
    vocabulary: &BTreeMap<String, u32>,
    merges: &[(String, String)],
    mut added: BTreeMap<String, u32>,
) -> Value {
    if let Some(&id) = vocabulary.get(END_OF_TEXT) {
        added.insert(END_OF_TEXT.to_owned(), id);
    }
    // The parser numbers new tokens in the order in which it meets them.
    let by_id: BTreeMap<_, _> = added.iter().map(|(content, id)| (id, content)).collect();
    let added = by_id
        .into_iter()
        .map(|(&id, text)| added_token(id as usize, text, text == END_OF_TEXT));
    let bytes = json!({"type": "ByteLevel", "add_prefix_space": false, "trim_offsets": true});
    json!({
        "version": "1.0",
        "added_tokens": added.collect::<Value>(),
        "pre_tokenizer": bytes,
        "decoder": bytes,
        "model": {"type": "BPE", "vocab": vocabulary, "merges": merges},
    })
}
