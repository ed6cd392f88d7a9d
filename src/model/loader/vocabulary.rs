//! Finds a model's tokenizer in any of its layouts, and converts it to a `tokenizer.json`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::bpe::{added_token, post_processor};
use super::faults::too_large;
use super::source::ModelSource;
use super::tokenizer_config::{TokenizerClass, TokenizerConfig};
use super::{FileLimit, added_tokens, damaged, sentencepiece, tokenizer_settings};
use crate::Result;

const WHOLE: &str = "tokenizer.json";
const SENTENCEPIECE: &str = "tokenizer.model";
const END_OF_TEXT: &str = "<|endoftext|>";

/// A tokenizer's files.
#[derive(Debug)]
pub struct TokenizerFiles {
    layout: Layout,
    config: Box<TokenizerConfig>,
}

/// Where a tokenizer's vocabulary is.
#[derive(Debug)]
enum Layout {
    /// `tokenizer.json`. As in `transformers` 5, it alone says which tokens start and end a text.
    Whole(PathBuf),
    /// GPT-2's older layout, which leaves everything but the tokens implied.
    Parts {
        vocabulary: PathBuf,
        merges: PathBuf,
    },
    /// SentencePiece's own file, which is all that early Llama models have.
    SentencePiece(PathBuf),
}

impl TokenizerFiles {
    /// Finds or downloads the files, if the model has any.
    pub fn find(source: &ModelSource) -> Result<Option<TokenizerFiles>> {
        let Some(layout) = Layout::find(source)? else {
            return Ok(None);
        };
        let config = Box::new(TokenizerConfig::load(source)?);
        tokenizer_settings::check(&config)?;
        Ok(Some(Self { layout, config }))
    }

    /// The tokenizer in the format of `tokenizer.json`, with all that its side files say.
    ///
    /// Stored answers are named by this text, so it changes only where the tokens would.
    pub fn to_json(&self) -> Result<String> {
        let config = &*self.config;
        let (path, text) = match &self.layout {
            Layout::Whole(path) => (path, FileLimit::TOKENIZER.read_text(path)?),
            Layout::Parts { vocabulary, merges } => {
                self.check_class("vocab.json", TokenizerClass::Gpt2)?;
                let ids = FileLimit::TOKEN_LIST.read_json(vocabulary)?;
                let json = byte_level_bpe(&ids, &read_merges(merges)?, config)?;
                (vocabulary, json.to_string())
            }
            Layout::SentencePiece(path) => {
                self.check_class(SENTENCEPIECE, TokenizerClass::Llama)?;
                (path, sentencepiece::to_json(path, config)?)
            }
        };
        // Here, unlike in the tokenizer's parser, an error can name the file.
        let mut json = Value::Object(FileLimit::TOKENIZER.parse(path, text.as_bytes())?);
        let mut is_changed = matches!(self.layout, Layout::Whole(_))
            && tokenizer_settings::apply(&mut json, config)?;
        if let Some(added) = added_tokens::merged(&json, config)? {
            (json["added_tokens"], is_changed) = (added.into(), true);
        }
        if matches!(self.layout, Layout::Parts { .. }) {
            is_changed |= add_ends(&mut json, config)?;
        }
        Ok(if is_changed { json.to_string() } else { text })
    }

    /// Without `tokenizer.json`, only the class says how a text is cut into words.
    fn check_class(&self, file: &str, implemented: TokenizerClass) -> Result<()> {
        let name = match &self.config.class {
            class if [&implemented, &TokenizerClass::Generic].contains(&class) => return Ok(()),
            TokenizerClass::Gpt2 => "GPT2Tokenizer",
            TokenizerClass::Llama => "LlamaTokenizer",
            TokenizerClass::Other(name) => name,
            _ => "T5Tokenizer",
        };
        Err(self.config.refuse(
            &format!("the tokenizer_class {name} cannot be read from {file}"),
            "add the model's tokenizer.json, which `save_pretrained` in transformers writes",
        ))
    }
}

impl Layout {
    fn find(source: &ModelSource) -> Result<Option<Self>> {
        if let Some(whole) = source.optional(&[WHOLE])? {
            return Ok(Some(Self::Whole(whole)));
        }
        Ok(match source.optional(&["vocab.json", SENTENCEPIECE])? {
            Some(model) if model.ends_with(SENTENCEPIECE) => Some(Self::SentencePiece(model)),
            Some(vocabulary) => {
                (source.first_of(&["merges.txt"])?).map(|merges| Self::Parts { vocabulary, merges })
            }
            // Offline, this says that the cache is incomplete.
            None => source.first_of(&[WHOLE])?.map(Self::Whole),
        })
    }
}

/// Applies `add_bos_token` and `add_eos_token`, and returns whether either adds a token.
fn add_ends(json: &mut Value, config: &TokenizerConfig) -> Result<bool> {
    let named = config.named_tokens();
    let find = |name: &str| {
        let text = named.get(name)?.as_str();
        let mut added = json["added_tokens"].as_array()?.iter();
        let id = added.find(|token| token["content"] == text)?["id"].as_u64()?;
        Some((id as u32, text))
    };
    let end = |name: &str| match config.flag(&format!("add_{name}"))? {
        Some(true) => find(name).map(Some).ok_or_else(|| {
            let cause = format!("add_{name} is set, but the tokenizer has no {name}");
            config.refuse(&cause, "name the token, or remove the setting")
        }),
        _ => Ok(None),
    };
    let ends = [end("bos_token")?, end("eos_token")?];
    if ends != [None; 2] {
        json["post_processor"] = post_processor(ends);
    }
    Ok(ends != [None; 2])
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
    config: &TokenizerConfig,
) -> Result<Value> {
    // The parser numbers new tokens in the order in which it meets them.
    let mut by_id = BTreeMap::new();
    by_id.extend(vocabulary.get(END_OF_TEXT).map(|&id| (id, END_OF_TEXT)));
    by_id.extend((config.added.iter()).map(|(&id, token)| (id, token.content.as_str())));
    let added = by_id
        .into_iter()
        .map(|(id, text)| added_token(id as usize, text, text == END_OF_TEXT));
    let bytes =
        |prefix| json!({"type": "ByteLevel", "add_prefix_space": prefix, "trim_offsets": true});
    Ok(json!({
        "version": "1.0",
        "added_tokens": added.collect::<Value>(),
        "pre_tokenizer": bytes(config.flag("add_prefix_space")? == Some(true)),
        "decoder": bytes(false),
        "model": {"type": "BPE", "vocab": vocabulary, "merges": merges},
    }))
}
