//! Reads the tokenizer and the chat template from a GGUF file's metadata.

use std::collections::BTreeMap;

use super::metadata::Metadata;
use crate::model::loader::bpe::{Bpe, PreTokenizer, Scheme, SpacePrefix, Token, TokenKind};
use crate::text::ChatFormat;
use crate::{Error, Result};

/// The keys under `tokenizer.ggml.` that are read here, besides tokens' ids.
const MAPPED: [&str; 9] = [
    "model",
    "pre",
    "tokens",
    "token_type",
    "scores",
    "merges",
    "add_bos_token",
    "add_eos_token",
    "add_space_prefix",
];

/// What a chat template calls a token, and what GGUF does, in its own spelling.
const NAMED_TOKENS: [(&str, &str); 5] = [
    ("unk_token", "unknown"),
    ("sep_token", "seperator"),
    ("pad_token", "padding"),
    ("cls_token", "cls"),
    ("mask_token", "mask"),
];

/// llama.cpp ends a text at these, whatever the file says.
const USUAL_ENDS: [&str; 5] = [
    "<|im_end|>",
    "<|end|>",
    "<end_of_turn>",
    "<|endoftext|>",
    "<|end_of_text|>",
];

/// A file's tokens, and those that begin and end a text.
pub struct Vocabulary<'a> {
    metadata: &'a Metadata,
    model: &'a str,
    texts: Vec<&'a str>,
    pub start: Option<u32>,
    end: Option<u32>,
}

impl<'a> Vocabulary<'a> {
    pub fn read(metadata: &'a Metadata) -> Result<Self> {
        let mut vocabulary = Vocabulary {
            metadata,
            model: metadata.require("tokenizer.ggml.model")?,
            texts: metadata.require("tokenizer.ggml.tokens")?,
            start: None,
            end: None,
        };
        // SentencePiece has ids that go without saying.
        let usual = |id: u32| (vocabulary.model == "llama" && vocabulary.len() > 2).then_some(id);
        let start = vocabulary.id("bos")?.or(usual(1));
        let end = vocabulary.id("eos")?.or(usual(2));
        (vocabulary.start, vocabulary.end) = (start, end);
        Ok(vocabulary)
    }

    pub fn len(&self) -> usize {
        self.texts.len()
    }

    /// The tokens that end a text, a turn or a message.
    pub fn all_ends(&self) -> Result<Vec<u32>> {
        let mut ends = Vec::from_iter(self.end);
        for role in ["eot", "eom"] {
            // Most files of Llama 3 leave these to be found by their spelling.
            let spelling = format!("<|{role}_id|>");
            let spelled = (0..).zip(&self.texts).find(|(_, text)| **text == spelling);
            let id = self.id(role)?.or(spelled.map(|(id, _)| id));
            ends.extend(id.filter(|id| !ends.contains(id)));
        }
        for (id, text) in (0..).zip(&self.texts) {
            if USUAL_ENDS.contains(text) && !ends.contains(&id) {
                ends.push(id);
            }
        }
        Ok(ends)
    }

    pub fn chat_format(&self) -> Result<ChatFormat> {
        let text = |id: u32| self.texts[id as usize].to_owned();
        let mut special_tokens = BTreeMap::new();
        for (name, role) in NAMED_TOKENS {
            // Some files mark a token that they lack with an id beyond all others.
            let id = self
                .metadata
                .get::<u32>(&format!("tokenizer.ggml.{role}_token_id"));
            let id = id.ok().flatten().filter(|&id| (id as usize) < self.len());
            special_tokens.extend(id.map(|id| (name.into(), text(id))));
        }
        Ok(ChatFormat {
            template: self.metadata.get("tokenizer.chat_template")?,
            bos_token: self.start.map(text),
            eos_token: self.end.map(text),
            special_tokens,
            bos_token_id: self.start,
        })
    }

    /// The tokenizer in the format of `tokenizer.json`. Defaults are those of llama.cpp.
    pub fn to_json(&self) -> Result<String> {
        let metadata = self.metadata;
        let scheme = match self.model {
            "gpt2" => Scheme::Bytes {
                pre_tokenizer: self.pre_tokenizer()?,
                merges: self.merges()?,
            },
            "llama" => Scheme::SentencePiece {
                scores: self.scores()?,
                prefix: match metadata.get("tokenizer.ggml.add_space_prefix")? {
                    Some(false) => SpacePrefix::Never,
                    _ => SpacePrefix::Always,
                },
            },
            other => return Err(self.unsupported("tokenizer", other, "gpt2 or llama")),
        };
        metadata.refuse_unknown("tokenizer.ggml.", |key, value| {
            MAPPED.contains(&key) || key.ends_with("_token_id") || value == false
        })?;
        let usually_starts = match &scheme {
            Scheme::Bytes { pre_tokenizer, .. } => {
                matches!(pre_tokenizer, PreTokenizer::Llama3 | PreTokenizer::Tekken)
            }
            Scheme::SentencePiece { .. } => true,
        };
        let adds_start = (metadata.get("tokenizer.ggml.add_bos_token")?).unwrap_or(usually_starts);
        let adds_end = (metadata.get("tokenizer.ggml.add_eos_token")?).unwrap_or(false);
        let bpe = Bpe {
            tokens: self.tokens()?,
            scheme,
            start: self.start.filter(|_| adds_start),
            end: self.end.filter(|_| adds_end),
        };
        bpe.to_json().map_err(|cause| metadata.damaged(cause))
    }

    fn tokens(&self) -> Result<Vec<Token<'a>>> {
        let kinds = match self.metadata.get::<Vec<u64>>("tokenizer.ggml.token_type")? {
            Some(numbers) => numbers.into_iter().map(TokenKind::numbered).collect(),
            None => Some(self.implied_kinds()?),
        };
        let kinds = (kinds.filter(|kinds| kinds.len() == self.len())).ok_or_else(|| {
            self.metadata
                .damaged("its tokens and their types do not match")
        })?;
        let tokens = self.texts.iter().zip(kinds);
        Ok(tokens.map(|(text, kind)| Token { text, kind }).collect())
    }

    fn implied_kinds(&self) -> Result<Vec<TokenKind>> {
        let mut kinds = vec![TokenKind::Normal; self.len()];
        for id in self.all_ends()?.into_iter().chain(self.start) {
            kinds[id as usize] = TokenKind::Control;
        }
        if let Some(id) = self.id("unknown")? {
            kinds[id as usize] = TokenKind::Unknown;
        }
        Ok(kinds)
    }

    /// A file made from `tokenizer.json` gives all tokens one score. Their ids follow the merges.
    fn scores(&self) -> Result<Vec<f32>> {
        let scores: Vec<f32> = self.metadata.require("tokenizer.ggml.scores")?;
        if scores.windows(2).any(|pair| pair[0] != pair[1]) {
            return Ok(scores);
        }
        Ok((0..scores.len()).map(|id| -(id as f32)).collect())
    }

    fn pre_tokenizer(&self) -> Result<PreTokenizer> {
        // Early files of Llama 3 name none, and GPT-2's would quietly give them wrong tokens.
        // Nor is llama.cpp's "default" that of GPT-2: it also splits at punctuation and digits.
        let name = (self.metadata.get("tokenizer.ggml.pre")?).unwrap_or("unnamed");
        match name {
            "gpt-2" => Ok(PreTokenizer::Gpt2),
            "llama-bpe" | "llama3" | "llama-v3" => Ok(PreTokenizer::Llama3),
            "smollm" => Ok(PreTokenizer::SmolLm),
            "tekken" => Ok(PreTokenizer::Tekken),
            _ => Err(self.unsupported("pre-tokenizer", name, "gpt-2, llama-bpe, smollm or tekken")),
        }
    }

    fn merges(&self) -> Result<Vec<(&'a str, &'a str)>> {
        let merges: Vec<&str> = self.metadata.require("tokenizer.ggml.merges")?;
        let pairs = merges.into_iter().map(|merge| merge.split_once(' '));
        (pairs.collect::<Option<_>>())
            .ok_or_else(|| self.metadata.damaged("a merge is not two tokens"))
    }

    fn id(&self, role: &str) -> Result<Option<u32>> {
        let key = format!("tokenizer.ggml.{role}_token_id");
        match self.metadata.get::<u32>(&key)? {
            Some(id) if id as usize >= self.len() => {
                Err(self.metadata.damaged(format!("{key} is not a token")))
            }
            id => Ok(id),
        }
    }

    fn unsupported(&self, part: &str, name: &str, supported: &str) -> Error {
        Error::Input(format!(
            "{} has the unsupported {part} {name:?}; use a file with {supported}, \
             or the model's safetensors and tokenizer.json",
            self.metadata.path().display()
        ))
    }
}
