//! Reads the files beside a tokenizer, and gives each the precedence that `transformers` does.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Deserialize;
use serde_json::{Map, Value};

use super::faults::too_large;
use super::source::ModelSource;
use super::{FileLimit, damaged};
use crate::text::abridged;
use crate::{Error, Result};

const CONFIG: &str = "tokenizer_config.json";
const LISTED: &str = "added_tokens_decoder";
/// The named tokens of every tokenizer, in the order in which new ones get their ids.
const USUAL_NAMES: [&str; 7] = [
    "bos_token",
    "eos_token",
    "unk_token",
    "sep_token",
    "pad_token",
    "cls_token",
    "mask_token",
];
/// The bytes of all named tokens and their names, which every client is sent.
const MAX_NAMED_BYTES: usize = 64 << 10;

/// What `tokenizer_config.json`, `special_tokens_map.json` and `added_tokens.json` say.
#[derive(Debug)]
pub struct TokenizerConfig {
    /// Where `tokenizer_config.json` is or would be, for errors.
    path: PathBuf,
    /// The contents of `tokenizer_config.json`.
    pub settings: Value,
    /// The contents of the model's `config.json`.
    pub model: Value,
    pub class: TokenizerClass,
    /// The tokens that come with an id.
    pub added: BTreeMap<u32, AddedToken>,
    /// Tokens such as `bos_token`. A name that is set to null has none.
    named: Vec<(String, Option<AddedToken>)>,
    /// Special tokens with neither an id nor a name.
    unnamed: Vec<AddedToken>,
}

/// The class with which `transformers` would load the tokenizer.
#[derive(Debug, PartialEq)]
pub enum TokenizerClass {
    Gpt2,
    Llama,
    T5,
    /// It adds nothing to what the files say.
    Generic,
    Other(String),
}

/// A token that is found in a text before the rest is cut into words.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct AddedToken {
    pub content: String,
    #[serde(default)]
    pub special: bool,
    #[serde(default)]
    pub single_word: bool,
    #[serde(default)]
    pub lstrip: bool,
    #[serde(default)]
    pub rstrip: bool,
    /// Without it, only a token that is not special is normalized.
    pub normalized: Option<bool>,
}

impl TokenizerConfig {
    /// Finds or downloads the files. A model may have none of them.
    pub fn load(source: &ModelSource) -> Result<Self> {
        let path = source.optional(&[CONFIG])?;
        let settings: Map<_, _> = FileLimit::TOKEN_LIST.read_optional(&path)?;
        let settings = Value::Object(settings);
        let model = FileLimit::CONFIG.read_optional(&source.on_disk("config.json"))?;
        let mut config = Self {
            path: path.unwrap_or_else(|| [source.name(), CONFIG].iter().collect()),
            class: TokenizerClass::of(&settings, &model, source),
            settings: Value::Null,
            model,
            added: BTreeMap::new(),
            named: Vec::new(),
            unnamed: Vec::new(),
        };
        config.read_special_tokens(config.path.clone(), &settings)?;
        match settings.get(LISTED) {
            Some(listed) => {
                let listed = BTreeMap::deserialize(listed);
                config.added = listed.map_err(|cause| config.damaged(LISTED, cause))?;
            }
            // The list replaced these files, so beside it they may be out of date.
            None => config.read_older_files(source)?,
        }
        Ok(Self { settings, ..config })
    }

    /// Whether `tokenizer_config.json` lists the added tokens, with how each is matched.
    pub fn lists_tokens(&self) -> bool {
        self.settings.get(LISTED).is_some()
    }

    /// A setting that is true, false or left open.
    pub fn flag(&self, name: &str) -> Result<Option<bool>> {
        Option::deserialize(&self.settings[name]).map_err(|cause| self.damaged(name, cause))
    }

    /// The spelling of each named token, such as `bos_token`, with those that the class implies.
    pub fn named_tokens(&self) -> BTreeMap<String, String> {
        let implied = self.implied_tokens();
        let implied = implied.map(|(name, text)| (name.to_owned(), text.to_owned()));
        let saved = (self.named.iter())
            .filter_map(|(name, token)| Some((name.clone(), token.as_ref()?.content.clone())));
        implied.chain(saved).collect()
    }

    /// The names and spellings that the class has for tokens of which no file speaks.
    pub fn implied_tokens(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        let spellings: &[&str] = match self.class {
            TokenizerClass::Gpt2 => &["<|endoftext|>"; 3],
            TokenizerClass::Llama => &["<s>", "</s>", "<unk>"],
            TokenizerClass::T5 => &["", "</s>", "<unk>", "", "<pad>"],
            _ => &[],
        };
        let all = USUAL_NAMES.into_iter().zip(spellings.iter().copied());
        all.filter(|(name, text)| !text.is_empty() && self.named.iter().all(|own| own.0 != *name))
    }

    /// The special tokens that the files give without an id, in the order in which they get one.
    pub fn special_tokens(&self) -> impl Iterator<Item = &AddedToken> {
        let named = self.named.iter().filter_map(|(_, token)| token.as_ref());
        named.chain(&self.unnamed)
    }

    /// The error for what these files ask for and is not implemented.
    pub fn refuse(&self, cause: &str, way_out: &str) -> Error {
        let (path, cause) = (self.path.display(), abridged(cause));
        Error::Input(format!("{path} is not supported ({cause}); {way_out}"))
    }

    fn damaged(&self, key: &str, cause: serde_json::Error) -> Error {
        damaged(&self.path, format!("{key}: {cause}"))
    }

    fn read_older_files(&mut self, source: &ModelSource) -> Result<()> {
        let limit = FileLimit::TOKEN_LIST;
        if let Some(path) = source.optional(&["special_tokens_map.json"])? {
            let tokens = Value::Object(limit.read_json(&path)?);
            self.read_special_tokens(path, &tokens)?;
        }
        let added: BTreeMap<String, u32> =
            limit.read_optional(&source.optional(&["added_tokens.json"])?)?;
        let special: std::collections::HashSet<_> =
            self.special_tokens().map(|token| &token.content).collect();
        let token = |(content, id)| {
            let special = special.contains(&content);
            (id, AddedToken::new(content, special))
        };
        self.added = added.into_iter().map(token).collect();
        Ok(())
    }

    /// A name that comes again replaces the earlier token.
    fn read_special_tokens(&mut self, path: PathBuf, file: &Value) -> Result<()> {
        let parse = |key: &str, value: &Value| {
            AddedToken::special(value).map_err(|cause| damaged(&path, format!("{key}: {cause}")))
        };
        // Such keys as `add_bos_token` end alike, and hold no token.
        let is_token = |(key, value): &(&String, &Value)| {
            USUAL_NAMES.contains(&key.as_str())
                || key.ends_with("_token") && (value.is_string() || value["content"].is_string())
        };
        let mut named: Vec<_> = (file.as_object().into_iter().flatten().filter(is_token)).collect();
        for key in ["extra_special_tokens", "additional_special_tokens"] {
            match &file[key] {
                Value::Null => {}
                Value::Object(more) => named.extend(more),
                Value::Array(more) => {
                    for token in more {
                        self.unnamed.extend(parse(key, token)?);
                    }
                }
                _ => return Err(damaged(&path, format!("{key} is not a list"))),
            }
        }
        let mut bytes = 0;
        for (name, value) in named {
            let token = parse(name, value)?;
            bytes += name.len() + token.as_ref().map_or(0, |token| token.content.len());
            if bytes > MAX_NAMED_BYTES {
                let excess = format!("over {} KiB of named tokens", MAX_NAMED_BYTES >> 10);
                return Err(too_large(&path, excess));
            }
            self.named.retain(|(earlier, _)| earlier != name);
            self.named.push((name.clone(), token));
        }
        let place = |name: &str| USUAL_NAMES.iter().position(|usual| *usual == name);
        (self.named).sort_by_key(|(name, _)| place(name).unwrap_or(USUAL_NAMES.len()));
        Ok(())
    }
}

impl TokenizerClass {
    fn of(settings: &Value, model: &Value, source: &ModelSource) -> Self {
        let name = [settings, model].map(|file| file["tokenizer_class"].as_str());
        let has = |file| source.on_disk(file).is_some();
        match name[0]
            .or(name[1])
            .map(|name| name.trim_end_matches("Fast"))
        {
            Some("GPT2Tokenizer") => Self::Gpt2,
            Some("LlamaTokenizer" | "LLaMATokenizer" | "CodeLlamaTokenizer") => Self::Llama,
            Some("T5Tokenizer") => Self::T5,
            Some("PreTrainedTokenizer" | "TokenizersBackend") => Self::Generic,
            Some(other) => Self::Other(other.into()),
            None if has("tokenizer.model") && !has("tokenizer.json") => Self::Llama,
            None if model["model_type"] == "gpt2" => Self::Gpt2,
            None if model["model_type"] == "t5" => Self::T5,
            None => Self::Generic,
        }
    }
}

impl AddedToken {
    pub fn new(content: String, special: bool) -> Self {
        Self {
            content,
            special,
            ..Self::default()
        }
    }

    /// A special token is saved as null, as its spelling, or as an object.
    fn special(value: &Value) -> serde_json::Result<Option<Self>> {
        let token = match value {
            Value::String(content) => Some(Self::new(content.clone(), true)),
            other => Option::deserialize(other)?,
        };
        Ok(token.map(|token| Self {
            special: true,
            ..token
        }))
    }
}
