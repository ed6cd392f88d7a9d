//! Reads safetensors and GGUF checkpoints through one interface, in the layout of `transformers`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::{Map, Value};

use super::gguf::Gguf;
use super::shard::Shard;
use super::source::ModelSource;
use super::vocabulary::TokenizerFiles;
use super::{FileLimit, damaged, hash_file};
use crate::text::abridged;
use crate::{Error, Observer, Result};

const WEIGHTS: &str = "model.safetensors";
const INDEX: &str = "model.safetensors.index.json";
const GENERATION: &str = "generation_config.json";

/// A model's files, checked and ready to read. It keeps no weights in memory.
#[derive(Debug)]
pub struct Checkpoint {
    name: String,
    config: Value,
    end_tokens: Vec<u32>,
    files: Files,
}

#[derive(Debug)]
enum Files {
    Safetensors {
        tokenizer: Option<TokenizerFiles>,
        shards: Vec<Shard>,
    },
    Gguf(Box<Gguf>),
}

impl Checkpoint {
    /// Opens a folder, a GGUF file or else a Hugging Face model, downloading what the cache lacks.
    ///
    /// `check_config` sees `config.json` first, so that an unsupported model costs no large
    /// download. A GGUF file has its configuration inside, and so is downloaded before that.
    pub fn open(
        source: &str,
        check_config: &dyn Fn(&Value) -> Result<()>,
        observer: &Observer,
    ) -> Result<Checkpoint> {
        Self::read(&ModelSource::open(source, observer)?, check_config)
    }

    pub(super) fn read(
        source: &ModelSource,
        check_config: &dyn Fn(&Value) -> Result<()>,
    ) -> Result<Checkpoint> {
        let name = source.name().to_owned();
        if let Some(first) = source.gguf() {
            let gguf = Gguf::open(source, first)?;
            let config = gguf.config()?;
            check_config(&config)?;
            return Ok(Checkpoint {
                name,
                config,
                end_tokens: Vec::new(),
                files: Files::Gguf(Box::new(gguf)),
            });
        }
        let config: Map<_, _> = FileLimit::CONFIG.read_json(&source.config()?)?;
        // Many repositories of GGUF files have a stub that gives only the model's type.
        if config.len() == 1
            && let Some(advice) = source.gguf_advice()
        {
            return Err(no_weights(source, Some(advice)));
        }
        let config = Value::Object(config);
        check_config(&config)?;
        let tokenizer = TokenizerFiles::find(source)?;
        let end_tokens = end_tokens(source)?;
        let shards = weight_files(source)?.into_iter().map(Shard::open);
        let shards = shards.collect::<Result<_>>()?;
        Ok(Checkpoint {
            name,
            config,
            end_tokens,
            files: Files::Safetensors { tokenizer, shards },
        })
    }

    /// The contents of `config.json`, always an object.
    pub fn config(&self) -> &Value {
        &self.config
    }

    /// The `eos_token_id` of `generation_config.json`, if any. GGUF has them in its configuration.
    pub fn generation_end_tokens(&self) -> Vec<u32> {
        self.end_tokens.clone()
    }

    /// The tokenizer, in the format of `tokenizer.json`.
    pub fn tokenizer_json(&self) -> Result<String> {
        match &self.files {
            Files::Safetensors {
                tokenizer: Some(files),
                ..
            } => files.to_json(),
            Files::Safetensors { .. } => Err(Error::Input(format!(
                "the model {} has no tokenizer; \
                 add its tokenizer.json, its tokenizer.model, or vocab.json and merges.txt",
                self.name
            ))),
            Files::Gguf(gguf) => gguf.tokenizer_json(),
        }
    }

    /// The hash of each file of weights.
    pub fn hashes(&self) -> Result<Vec<blake3::Hash>> {
        self.paths().iter().map(|path| hash_file(path)).collect()
    }

    /// The files of weights.
    pub fn paths(&self) -> Vec<PathBuf> {
        match &self.files {
            Files::Safetensors { shards, .. } => {
                shards.iter().map(|shard| shard.path().into()).collect()
            }
            Files::Gguf(gguf) => gguf.paths().to_vec(),
        }
    }

    /// Whether there is a tensor of this name.
    pub fn contains(&self, name: &str) -> bool {
        match &self.files {
            Files::Safetensors { shards, .. } => shards.iter().any(|shard| shard.contains(name)),
            Files::Gguf(gguf) => gguf.contains(name),
        }
    }

    /// Reads one tensor from disk, row-major. It must have this shape and finite values.
    pub fn tensor(&self, name: &str, shape: &[usize]) -> Result<Vec<f32>> {
        let found = match &self.files {
            Files::Safetensors { shards, .. } => {
                shards.iter().find_map(|shard| shard.read(name, shape))
            }
            Files::Gguf(gguf) => gguf.read(name, shape),
        };
        found.unwrap_or_else(|| {
            Err(Error::Input(format!(
                "the model {} has no tensor {name}; check that its weights belong to its configuration",
                self.name
            )))
        })
    }
}

fn end_tokens(source: &ModelSource) -> Result<Vec<u32>> {
    // The file is downloaded before the weights, so a cache that has those needs no network call.
    let path = match source.on_disk(WEIGHTS).or(source.on_disk(INDEX)) {
        Some(_) => source.on_disk(GENERATION),
        None => source.optional(&[GENERATION])?,
    };
    let Some(path) = path else {
        return Ok(Vec::new());
    };
    let config: Map<_, _> = FileLimit::CONFIG.read_json(&path)?;
    let tokens = match config.get("eos_token_id") {
        None | Some(Value::Null) => Ok(Vec::new()),
        Some(several @ Value::Array(_)) => Vec::deserialize(several),
        Some(one) => u32::deserialize(one).map(|token| vec![token]),
    };
    tokens.map_err(|cause| damaged(&path, format!("eos_token_id: {cause}")))
}

fn weight_files(source: &ModelSource) -> Result<Vec<PathBuf>> {
    match source.first_of(&[WEIGHTS, INDEX])? {
        Some(index) if index.ends_with(INDEX) => shard_files(source, &index),
        Some(single) => Ok(vec![single]),
        None => Err(no_weights(source, source.gguf_advice())),
    }
}

fn no_weights(source: &ModelSource, gguf_advice: Option<String>) -> Error {
    let name = source.name();
    Error::Input(match gguf_advice {
        Some(advice) => format!("the model {name} has no {WEIGHTS}; {advice}"),
        None => format!(
            "the model {name} has no {WEIGHTS}, and PyTorch's .bin files are not supported; \
             save it as safetensors with `save_pretrained` in transformers, or name a GGUF file"
        ),
    })
}

fn shard_files(source: &ModelSource, index: &Path) -> Result<Vec<PathBuf>> {
    #[derive(Deserialize)]
    struct Index {
        weight_map: BTreeMap<String, String>,
    }

    let Index { weight_map } = FileLimit::TENSOR_LIST.read_json(index)?;
    let files: BTreeSet<String> = weight_map.into_values().collect();
    let locate = |file: &String| {
        // An index must not lead out of the model's folder.
        if Path::new(file).file_name() != Some(file.as_ref()) {
            return Err(damaged(index, format!("{file:?} is not a file's name")));
        }
        source.first_of(&[file])?.ok_or_else(|| {
            Error::Input(format!(
                "the model {} lacks {}, which its {INDEX} lists; add that file",
                source.name(),
                abridged(file)
            ))
        })
    };
    files.iter().map(locate).collect()
}
