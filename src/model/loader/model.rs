//! Opens a checkpoint as a supported architecture, and finds its tensors by their graph names.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use candle_core::Tensor;

use super::{Checkpoint, SAVED_FILES, write_file};
use crate::model::Architecture;
use crate::text::Tokenizer;
use crate::{Error, ErrorCode, Observer, Result};

/// A model that was saved with its LM head has the rest under a prefix.
const PREFIXES: [&str; 3] = ["transformer.", "model.", ""];
/// A tied table is stored once, under any of its names.
const TIED: [(&str, &str); 3] = [
    ("shared.weight", "encoder.embed_tokens.weight"),
    ("shared.weight", "decoder.embed_tokens.weight"),
    ("embed_tokens.weight", HEAD),
];
const HEAD: &str = "lm_head.weight";

/// Tensors by their names in a checkpoint.
pub type Parameters = BTreeMap<String, Tensor>;

/// A checkpoint of a known architecture.
pub struct Model {
    pub name: String,
    pub architecture: Architecture,
    pub tokenizer: Tokenizer,
    pub tokenizer_json: String,
    checkpoint: Checkpoint,
}

impl Model {
    /// Opens a folder or a Hugging Face model. No weights are read yet.
    pub fn open(name: &str, observer: &Observer) -> Result<Self> {
        let parse = |config: &_| Architecture::from_config(name, config);
        let checkpoint = Checkpoint::open(name, &|config| parse(config).map(drop), observer)?;
        let mut architecture = parse(checkpoint.config())?;
        if let Architecture::T5(model) = &mut architecture {
            model.tie_word_embeddings &= !checkpoint.contains(HEAD);
        }
        let mut end_tokens = architecture.end_tokens();
        for token in checkpoint.generation_end_tokens() {
            if !end_tokens.contains(&token) {
                end_tokens.push(token);
            }
        }
        architecture.set_end_tokens(end_tokens);
        let tokenizer_json = checkpoint.tokenizer_json()?;
        let tokenizer = Tokenizer::from_json(&tokenizer_json)?;
        if tokenizer.len() > architecture.vocabulary() {
            tracing::warn!(
                "the model {name} embeds {} tokens but its tokenizer has {}, so a prompt with any of the others is refused",
                architecture.vocabulary(),
                tokenizer.len()
            );
        }
        let tokenizer = tokenizer.for_embedding(architecture.vocabulary());
        Ok(Self {
            name: name.into(),
            architecture,
            tokenizer,
            tokenizer_json,
            checkpoint,
        })
    }

    /// Opens the model `name`, if it can draft for one with this `architecture` and `tokenizer`.
    pub fn open_drafter(
        name: &str,
        architecture: &Architecture,
        tokenizer: &Tokenizer,
        observer: &Observer,
    ) -> Result<Self> {
        let drafter = Self::open(name, observer)?;
        let fault = if !drafter.tokenizer.same_tokens(tokenizer) {
            "has other tokens than the private model; name one with the same tokenizer"
        } else if drafter.architecture.has_encoder() != architecture.has_encoder() {
            "and the private model must both have an encoder, or neither; name another"
        } else {
            return Ok(drafter);
        };
        Err(
            Error::Input(format!("the drafter {name} {fault} in `public_model`"))
                .with_code(ErrorCode::UnusableDrafter),
        )
    }

    /// The hash of each file of weights.
    pub fn hashes(&self) -> Result<Vec<blake3::Hash>> {
        self.checkpoint.hashes()
    }

    /// The files of weights, and the configuration by which they are read.
    pub fn checkpoint(&self) -> (Vec<PathBuf>, &serde_json::Value) {
        (self.checkpoint.paths(), self.checkpoint.config())
    }

    /// Writes this model, with `parameters` for its weights, as `transformers` would.
    pub fn save(&self, parameters: &Parameters, folder: &Path) -> Result<()> {
        let mut config = self.checkpoint.config().clone();
        for key in ["dtype", "torch_dtype"] {
            if let Some(dtype) = config.get_mut(key) {
                *dtype = "float32".into();
            }
        }
        // Some may come from `generation_config.json`, which is not saved.
        if let tokens @ [_, _, ..] = &self.architecture.end_tokens()[..] {
            config["eos_token_id"] = tokens.into();
        }
        let tensors = parameters.iter();
        let weights = safetensors::serialize(
            tensors.map(|(name, tensor)| (self.stored_name(name), tensor)),
            Some([("format".into(), "pt".into())].into()),
        );
        let config = format!("{config:#}\n");
        let weights = weights.map_err(candle_core::Error::from)?;
        let contents = [config.as_bytes(), self.tokenizer_json.as_bytes(), &weights];
        let mut files = SAVED_FILES.into_iter().zip(contents);
        files.try_for_each(|(name, bytes)| write_file(&folder.join(name), bytes))
    }

    /// Reads one tensor from disk, by its name in the graph.
    pub(in crate::model) fn values(&self, name: &str, shape: &[usize]) -> Result<Vec<f32>> {
        self.checkpoint.tensor(&self.stored_name(name), shape)
    }

    /// Reads the `weight` of a layer.
    pub(in crate::model) fn weight(&self, layer: &str, shape: &[usize]) -> Result<Vec<f32>> {
        self.values(&format!("{layer}.weight"), shape)
    }

    fn stored_name(&self, name: &str) -> String {
        let tied = TIED.iter().filter(|(table, _)| *table == name);
        let mut names = (PREFIXES.iter().map(|prefix| format!("{prefix}{name}")))
            .chain(tied.map(|(_, other)| other.to_string()));
        let found = names.find(|name| self.checkpoint.contains(name));
        found.unwrap_or_else(|| name.into())
    }
}
