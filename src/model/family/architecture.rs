//! Gives every model family one interface, and picks the family from `model_type`.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{EndTokens, Family, Gpt2, Llama, ModelInfo, T5};
use crate::model::graph::Graph;
use crate::text::abridged;
use crate::{Error, ErrorCode, Result};

/// A model's shape. It is public: the server sends it to every client.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "model_type", rename_all = "lowercase")]
pub enum Architecture {
    Gpt2(Gpt2),
    Llama(Llama),
    T5(T5),
}

impl Architecture {
    pub fn from_config(name: &str, config: &Value) -> Result<Self> {
        let checked = Self::parse(config).and_then(|model| model.check().map(|()| model));
        checked.map_err(|cause| {
            let cause = abridged(&cause);
            Error::Input(format!(
                "the model {name} is not supported ({cause}); choose a plain GPT-2, Llama, Mistral or T5 model"
            )).with_code(ErrorCode::UnsupportedModel)
        })
    }

    /// Says which setting cannot be served, if any. No other method may be called on a flawed one.
    pub fn check(&self) -> Result<(), String> {
        self.family().check()
    }

    pub fn vocabulary(&self) -> usize {
        self.info().vocabulary
    }

    /// The model's context length.
    pub fn context(&self) -> usize {
        self.info().context
    }

    /// Whether an encoder reads the prompt. Otherwise the answer continues it.
    pub fn has_encoder(&self) -> bool {
        self.info().start_token.is_some()
    }

    /// The end-of-sequence tokens that the model can produce.
    pub fn end_tokens(&self) -> Vec<u32> {
        let (Self::Gpt2(Gpt2 { eos_token_id, .. })
        | Self::Llama(Llama { eos_token_id, .. })
        | Self::T5(T5 { eos_token_id, .. })) = self;
        let tokens = eos_token_id.iter().flat_map(EndTokens::to_vec);
        tokens
            .filter(|&token| (token as usize) < self.vocabulary())
            .collect()
    }

    /// The drafter to suggest when the operator names none.
    pub fn default_drafter(&self) -> Option<&'static str> {
        self.info().default_drafter
    }

    /// The name and the shape of every tensor. A tied one comes twice.
    pub fn tensors(&self) -> Vec<(String, Vec<usize>)> {
        self.graph().tensors()
    }

    pub(in crate::model) fn set_end_tokens(&mut self, tokens: Vec<u32>) {
        // Stored answers go by a digest of the architecture, so equal tokens keep their form.
        if tokens != self.end_tokens() {
            let (Self::Gpt2(Gpt2 { eos_token_id, .. })
            | Self::Llama(Llama { eos_token_id, .. })
            | Self::T5(T5 { eos_token_id, .. })) = self;
            *eos_token_id = Some(EndTokens::Several(tokens));
        }
    }

    pub(in crate::model) fn graph(&self) -> Graph {
        self.family().graph()
    }

    pub(in crate::model) fn info(&self) -> ModelInfo {
        self.family().info()
    }

    fn family(&self) -> &dyn Family {
        match self {
            Self::Gpt2(model) => model,
            Self::Llama(model) => model,
            Self::T5(model) => model,
        }
    }

    fn parse(config: &Value) -> Result<Self, String> {
        let architecture = match config["model_type"].as_str() {
            Some("gpt2") => {
                Self::deserialize(config).map_err(|cause| format!("config.json: {cause}"))
            }
            Some("llama" | "mistral") => Llama::from_config(config).map(Self::Llama),
            Some("t5") => T5::from_config(config).map(Self::T5),
            _ => Err(format!("its model_type is {}", config["model_type"])),
        }?;
        let foreign = [
            (
                "quantization_config",
                "its tensors need another program to decode",
            ),
            ("auto_map", "it brings its own code"),
        ];
        match foreign.iter().find(|(key, _)| !config[key].is_null()) {
            Some((key, meaning)) => Err(format!("{key} is set, so {meaning}")),
            None if config["is_causal"] == false => Err("is_causal is false".into()),
            None => Ok(architecture),
        }
    }
}
