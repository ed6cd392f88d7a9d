//! Reads the files of a model that are not weights, each within a limit that no real one comes near.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use super::faults::{damaged, too_large, unreadable};
use crate::Result;
use crate::text::{Tokenizer, json};

/// The most that one kind of file may hold. `docs/models.md` lists them.
#[derive(Clone, Copy)]
pub struct FileLimit {
    pub bytes: usize,
    /// JSON values, or else lines.
    pub values: usize,
}

impl FileLimit {
    /// `config.json`, `generation_config.json` and a chat template.
    pub const CONFIG: Self = Self {
        bytes: 1 << 20,
        values: 1 << 16,
    };
    /// The index of a sharded checkpoint, and the header of a safetensors file.
    pub const TENSOR_LIST: Self = Self {
        bytes: 8 << 20,
        values: 1 << 18,
    };
    /// `tokenizer.json`.
    pub const TOKENIZER: Self = Self {
        bytes: Tokenizer::MAX_JSON_BYTES,
        values: Tokenizer::MAX_JSON_VALUES,
    };
    /// The other files of a tokenizer, of which each may list its tokens.
    pub const TOKEN_LIST: Self = Self {
        bytes: 16 << 20,
        values: 1 << 20,
    };

    pub fn read(self, path: &Path) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let file = File::open(path).map(|file| file.take(self.bytes as u64 + 1));
        (file.and_then(|mut file| file.read_to_end(&mut bytes)))
            .map_err(|cause| unreadable(path, cause))?;
        if bytes.len() > self.bytes {
            return Err(too_large(path, format!("over {} MiB", self.bytes >> 20)));
        }
        Ok(bytes)
    }

    /// A text file, less the byte-order mark that an editor may have added.
    pub fn read_text(self, path: &Path) -> Result<String> {
        let text = String::from_utf8(self.read(path)?);
        let text = text.map_err(|_| damaged(path, "it is not UTF-8"))?;
        Ok(text.trim_start_matches('\u{feff}').to_owned())
    }

    /// Fails if parsing `json`, which comes from `path`, would take too much memory.
    pub fn check_json(self, path: &Path, json: &[u8]) -> Result<()> {
        json::check_size(json, self.values).map_err(|excess| too_large(path, excess))
    }

    pub fn parse<T: DeserializeOwned>(self, path: &Path, json: &[u8]) -> Result<T> {
        self.check_json(path, json)?;
        serde_json::from_slice(json).map_err(|cause| damaged(path, cause))
    }

    pub fn read_json<T: DeserializeOwned>(self, path: &Path) -> Result<T> {
        self.parse(path, self.read_text(path)?.as_bytes())
    }

    /// Reads a JSON file that a model may lack, in which case its contents are the default.
    pub fn read_optional<T: DeserializeOwned + Default>(self, path: &Option<PathBuf>) -> Result<T> {
        (path.as_deref()).map_or_else(|| Ok(T::default()), |path| self.read_json(path))
    }
}
