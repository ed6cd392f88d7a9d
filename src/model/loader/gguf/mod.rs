//! Reads a Llama model in llama.cpp's format, GGUF, as if `transformers` had saved it.

mod config;
mod header;
mod layout;
mod metadata;
mod tensor;
mod vocabulary;

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::Value;

use super::FileLimit;
use super::faults::too_large;
use super::gguf_names::all_parts;
use super::source::ModelSource;
use crate::text::ChatFormat;
use crate::{Error, Result};
use config::Sizes;
use header::GgufHeader;
use metadata::Metadata;
use tensor::GgufTensor;
use vocabulary::Vocabulary;

/// Part of the configuration, though it is stored as a tensor.
const ROPE_DIVISORS: &str = "rope_freqs.weight";

/// A model's files, checked and ready to read.
#[derive(Debug)]
pub struct Gguf {
    paths: Vec<PathBuf>,
    metadata: Metadata,
    sizes: Sizes,
    /// By the names that `transformers` gives them.
    tensors: BTreeMap<String, GgufTensor>,
    rope_divisors: Option<GgufTensor>,
}

impl Gguf {
    /// Opens the model whose first file is `first`.
    pub fn open(source: &ModelSource, first: &str) -> Result<Gguf> {
        let header = read_part(source, first)?;
        // Before the other parts, so that an unsupported model costs only one download.
        let sizes = Sizes::read(&header.metadata)?;
        let files = all_parts(first);
        check_part_index(&header.metadata, 0, files.len())?;
        let mut tensors = GgufTensor::all(&header)?;
        let mut paths = vec![header.metadata.path().to_owned()];
        for (index, file) in files.iter().enumerate().skip(1) {
            let part = read_part(source, file)?;
            check_part_index(&part.metadata, index, files.len())?;
            tensors.extend(GgufTensor::all(&part)?);
            paths.push(part.metadata.path().to_owned());
        }

        let metadata = header.metadata;
        if (metadata.get("split.tensors.count")?).is_some_and(|n: usize| n != tensors.len()) {
            return Err(metadata.damaged("its parts do not have the tensors that it counts"));
        }
        let mut named = BTreeMap::new();
        for tensor in tensors {
            let name = match tensor.name() {
                ROPE_DIVISORS => ROPE_DIVISORS.to_owned(),
                name => layout::hf_name(name, sizes.blocks)
                    .ok_or_else(|| metadata.unsupported(format!("the tensor {name}")))?,
            };
            if let Some(twin) = named.insert(name, tensor) {
                return Err(metadata.damaged(format!("it has the tensor {} twice", twin.name())));
            }
        }
        Ok(Gguf {
            paths,
            metadata,
            sizes,
            rope_divisors: named.remove(ROPE_DIVISORS),
            tensors: named,
        })
    }

    /// The chat format of the model whose first file is `first`.
    pub fn chat_format(source: &ModelSource, first: &str) -> Result<ChatFormat> {
        let metadata = read_part(source, first)?.metadata;
        let format = Vocabulary::read(&metadata)?.chat_format()?;
        let most = FileLimit::CONFIG.bytes;
        if format.template.as_ref().map_or(0, String::len) > most {
            let excess = format!("a chat template of over {} MiB", most >> 20);
            return Err(too_large(metadata.path(), excess));
        }
        Ok(format)
    }

    /// What `config.json` would hold.
    pub fn config(&self) -> Result<Value> {
        let divisors = self.rope_divisors.as_ref();
        let divisors = divisors.map(|tensor| tensor.read(&[self.sizes.head_dim / 2]));
        let divisors = divisors.transpose()?;
        config::config(&self.metadata, &self.sizes, &self.tensors, divisors)
    }

    /// What `tokenizer.json` would hold.
    pub fn tokenizer_json(&self) -> Result<String> {
        Vocabulary::read(&self.metadata)?.to_json()
    }

    pub fn paths(&self) -> &[PathBuf] {
        &self.paths
    }

    /// Whether the model has the tensor that `transformers` calls `name`.
    pub fn contains(&self, name: &str) -> bool {
        self.tensors.contains_key(name)
    }

    /// The tensor as `transformers` has it, or `None` if the model lacks it.
    pub fn read(&self, name: &str, shape: &[usize]) -> Option<Result<Vec<f32>>> {
        let values = self.tensors.get(name)?.read(shape);
        Some(values.and_then(|mut values| {
            if layout::is_rotated(name) {
                let (rows, head_dim) = (shape[0], self.sizes.head_dim);
                if !rows.is_multiple_of(head_dim) {
                    return Err(self.metadata.damaged(format!("{name} is not whole heads")));
                }
                let row_length = values.len() / rows;
                layout::unpermute(&mut values, head_dim, row_length);
            }
            Ok(values)
        }))
    }
}

fn read_part(source: &ModelSource, file: &str) -> Result<GgufHeader> {
    let path = source.first_of(&[file])?.ok_or_else(|| {
        Error::Input(format!(
            "the model {} lacks its part {file}; add that file",
            source.name()
        ))
    })?;
    GgufHeader::read(&path)
}

/// Checks that a file is the part that its name says, counted from 0.
fn check_part_index(metadata: &Metadata, index: usize, count: usize) -> Result<()> {
    let own_index = usize::from(metadata.get::<u16>("split.no")?.unwrap_or(0));
    // A file that was merged from parts counts none.
    let own_count = usize::from(metadata.get::<u16>("split.count")?.unwrap_or(0).max(1));
    if (own_index, own_count) == (index, count) {
        return Ok(());
    }
    let number = own_index + 1;
    Err(Error::Input(format!(
        "{} is part {number} of {own_count}, but is not named so; keep a model's parts in one \
         folder, with names that end like -{number:05}-of-{own_count:05}.gguf",
        metadata.path().display()
    )))
}
