//! A model in the layout that `transformers` saves.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::Value;

use super::shard::Shard;
use super::source::Source;
use super::vocabulary::TokenizerFiles;
use super::{damaged, hash_file, read_json};
use crate::{Error, Observer, Result};

const WEIGHTS: &str = "model.safetensors";
const INDEX: &str = "model.safetensors.index.json";

/// A model's files, checked and ready to read. It keeps no weights in memory.
#[derive(Debug)]
pub struct Checkpoint {
    name: String,
    config: Value,
    tokenizer: Option<TokenizerFiles>,
    shards: Vec<Shard>,
}

impl Checkpoint {
    /// Opens a folder, or else a Hugging Face model, downloading what the hub's cache lacks.
    ///
    /// `check_config` sees `config.json` first, so that an unsupported model costs no large download.
    pub fn open(
        source: &str,
        check_config: &dyn Fn(&Value) -> Result<()>,
        observer: &Observer,
    ) -> Result<Checkpoint> {
        Self::read(&Source::open(source, observer)?, check_config)
    }

    pub(super) fn read(
        source: &Source,
        check_config: &dyn Fn(&Value) -> Result<()>,
    ) -> Result<Checkpoint> {
        let config = Value::Object(read_json(&source.config()?)?);
        check_config(&config)?;
        let tokenizer = TokenizerFiles::find(source)?;
        let shards = weight_files(source)?.into_iter().map(Shard::open);
        Ok(Checkpoint {
            name: source.name().to_owned(),
            config,
            tokenizer,
            shards: shards.collect::<Result<_>>()?,
        })
    }

    /// The contents of `config.json`, always an object.
    pub fn config(&self) -> &Value {
        &self.config
    }

    /// The tokenizer, in the format of `tokenizer.json`.
    pub fn tokenizer_json(&self) -> Result<String> {
        match &self.tokenizer {
            Some(files) => files.to_json(),
            None => Err(Error::Input(format!(
                "the model {} has no tokenizer; add its tokenizer.json, or vocab.json and merges.txt",
                self.name
            ))),
        }
    }

    /// The hash of each file of weights.
    pub fn hashes(&self) -> Result<Vec<blake3::Hash>> {
        let hash = |shard: &Shard| hash_file(shard.path());
        self.shards.iter().map(hash).collect()
    }

    /// Whether there is a tensor of this name.
    pub fn contains(&self, name: &str) -> bool {
        self.shards.iter().any(|shard| shard.contains(name))
    }

    /// Reads one tensor from disk, row-major. It must have this shape and finite values.
    pub fn tensor(&self, name: &str, shape: &[usize]) -> Result<Vec<f32>> {
        let found = self.shards.iter().find_map(|shard| shard.read(name, shape));
        found.unwrap_or_else(|| {
            Err(Error::Input(format!(
                "the model {} has no tensor {name}; check that its weights belong to its config.json",
                self.name
            )))
        })
    }
}

fn weight_files(source: &Source) -> Result<Vec<PathBuf>> {
    match source.first_of(&[WEIGHTS, INDEX])? {
        Some(index) if index.ends_with(INDEX) => shard_files(source, &index),
        Some(single) => Ok(vec![single]),
        None => Err(Error::Input(format!(
            "the model {} has no {WEIGHTS}, and other formats (.bin, GGUF) are not supported; \
             save it as safetensors with `save_pretrained` in transformers",
            source.name()
        ))),
    }
}

fn shard_files(source: &Source, index: &Path) -> Result<Vec<PathBuf>> {
    #[derive(Deserialize)]
    struct Index {
        weight_map: BTreeMap<String, String>,
    }

    let Index { weight_map } = read_json(index)?;
    let files: BTreeSet<String> = weight_map.into_values().collect();
    let locate = |file: &String| {
        // An index must not lead out of the model's folder.
        if Path::new(file).file_name() != Some(file.as_ref()) {
            return Err(damaged(index, format!("{file:?} is not a file's name")));
        }
        source.first_of(&[file])?.ok_or_else(|| {
            Error::Input(format!(
                "the model {} lacks {file}, which its {INDEX} lists; add that file",
                source.name()
            ))
        })
    };
    files.iter().map(locate).collect()
}
