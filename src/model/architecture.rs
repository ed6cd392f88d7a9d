//! The families of models that can be served, and a checkpoint read as one of them.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::files::{Checkpoint, SAVED_FILES, Tokenizer, write_file};
use super::gpt2::{EndTokens, Gpt2};
use super::graph::{Graph, LinearNode};
use super::ops::Ops;
use super::plain::Parameters;
use crate::{Error, Observer, Result};

/// A model's shape. It is public: the server sends it to every client.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "model_type", rename_all = "lowercase")]
pub enum Architecture {
    Gpt2(Gpt2),
}

/// A checkpoint of a known architecture.
pub struct Model {
    pub name: String,
    pub architecture: Architecture,
    pub tokenizer: Tokenizer,
    pub tokenizer_json: String,
    checkpoint: Checkpoint,
}

impl Architecture {
    pub fn from_config(name: &str, config: &Value) -> Result<Self> {
        let unsupported = |cause: String| {
            Error::Input(format!(
                "the model {name} is not supported ({cause}); choose a model of the GPT-2 family"
            ))
        };
        if config["model_type"] != "gpt2" {
            return Err(unsupported(format!(
                "its model_type is {}",
                config["model_type"]
            )));
        }
        let architecture = Self::deserialize(config)
            .map_err(|cause| unsupported(format!("config.json: {cause}")))?;
        architecture
            .flaw()
            .map_or(Ok(architecture), |flaw| Err(unsupported(flaw)))
    }

    /// Says which setting cannot be served, if any. No other method may be called on a flawed one.
    pub fn flaw(&self) -> Option<String> {
        let Self::Gpt2(model) = self;
        model.flaw()
    }

    /// The logits of the pass's predicting rows, if it has any.
    pub(super) fn forward<O: Ops>(&self, ops: &mut O) -> Result<Option<O::Value>> {
        let Self::Gpt2(model) = self;
        model.forward(ops)
    }

    pub(super) fn graph(&self) -> Graph {
        let Self::Gpt2(model) = self;
        model.graph()
    }

    pub fn vocabulary(&self) -> usize {
        let Self::Gpt2(model) = self;
        model.vocab_size
    }

    /// The positions that the model knows.
    pub fn context(&self) -> usize {
        let Self::Gpt2(model) = self;
        model.n_positions
    }

    pub fn end_tokens(&self) -> Vec<u32> {
        let Self::Gpt2(model) = self;
        match &model.eos_token_id {
            Some(EndTokens::One(token)) => vec![*token],
            Some(EndTokens::Several(tokens)) => tokens.clone(),
            None => Vec::new(),
        }
    }

    /// The drafter to suggest when the operator names none.
    pub fn partner(&self) -> Option<&'static str> {
        let Self::Gpt2(model) = self;
        model.partner()
    }
}

impl Model {
    /// Opens a folder or a Hugging Face model. No weights are read yet.
    pub fn open(name: &str, observer: &Observer) -> Result<Self> {
        let checkpoint = Checkpoint::open(
            name,
            &|config| Architecture::from_config(name, config).map(drop),
            observer,
        )?;
        let architecture = Architecture::from_config(name, checkpoint.config())?;
        let tokenizer_json = checkpoint.tokenizer_json()?;
        let tokenizer = Tokenizer::from_json(&tokenizer_json)?;
        if tokenizer.len() > architecture.vocabulary() {
            return Err(Error::Input(format!(
                "the model {name} embeds {} tokens but its tokenizer has {}; give it the tokenizer that it was trained with",
                architecture.vocabulary(),
                tokenizer.len()
            )));
        }
        Ok(Self {
            name: name.into(),
            architecture,
            tokenizer,
            tokenizer_json,
            checkpoint,
        })
    }

    /// The hash of each file of weights.
    pub fn hashes(&self) -> Result<Vec<blake3::Hash>> {
        self.checkpoint.hashes()
    }

    /// Writes this model, with `parameters` for its weights, as `transformers` would.
    pub fn save(&self, parameters: &Parameters, folder: &Path) -> Result<()> {
        let mut config = self.checkpoint.config().clone();
        for key in ["dtype", "torch_dtype"] {
            if let Some(dtype) = config.get_mut(key) {
                *dtype = "float32".into();
            }
        }
        let tensors = parameters.iter();
        let weights = safetensors::serialize(
            tensors.map(|(name, tensor)| (self.stored_name(name), tensor)),
            Some([("format".into(), "pt".into())].into()),
        );
        let (config, weights) = (
            format!("{config:#}\n"),
            weights.map_err(candle_core::Error::from)?,
        );
        let contents = [config.as_bytes(), self.tokenizer_json.as_bytes(), &weights];
        let mut files = SAVED_FILES.into_iter().zip(contents);
        files.try_for_each(|(name, bytes)| write_file(&folder.join(name), bytes))
    }

    /// A matrix's weights, in their stored shape.
    pub(super) fn weights(&self, node: &LinearNode) -> Result<Vec<f32>> {
        self.tensor(&format!("{}.weight", node.name), &node.stored_shape())
    }

    pub(super) fn bias(&self, node: &LinearNode) -> Result<Option<Vec<f32>>> {
        node.has_bias()
            .then(|| self.tensor(&format!("{}.bias", node.name), &[node.outputs]))
            .transpose()
    }

    /// A norm's gain and bias.
    pub(super) fn norm(&self, name: &str, width: usize) -> Result<[Vec<f32>; 2]> {
        Ok([
            self.tensor(&format!("{name}.weight"), &[width])?,
            self.tensor(&format!("{name}.bias"), &[width])?,
        ])
    }

    fn tensor(&self, name: &str, shape: &[usize]) -> Result<Vec<f32>> {
        self.checkpoint.tensor(&self.stored_name(name), shape)
    }

    /// A model that was saved with its head has the rest under a prefix.
    fn stored_name(&self, name: &str) -> String {
        let prefixed = format!("transformer.{name}");
        if self.checkpoint.contains(&prefixed) {
            prefixed
        } else {
            name.into()
        }
    }
}
