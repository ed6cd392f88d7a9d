//! A model's files: finding or downloading them, and reading their weights and tokenizer.

mod bpe;
mod chat;
mod checkpoint;
mod gguf;
mod hub;
mod name;
mod pieces;
mod protobuf;
mod save;
mod sentencepiece;
mod shard;
mod source;
mod stream;
#[cfg(test)]
mod tests;
mod tokenizer;
mod vocabulary;

pub use chat::ChatFormat;
pub use checkpoint::Checkpoint;
pub use save::{NewFile, SAVED_FILES, folder_lock, hash_file, unwritable, write_file};
pub use stream::TextStream;
pub use tokenizer::Tokenizer;

use std::fmt::Display;
use std::path::Path;

use serde::de::DeserializeOwned;

use crate::{Error, Result};

/// Reads a small text file, less the byte-order mark that an editor may have added.
pub fn read_text(path: &Path) -> Result<String> {
    let text = std::fs::read_to_string(path).map_err(|cause| unreadable(path, cause))?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    serde_json::from_str(&read_text(path)?).map_err(|cause| damaged(path, cause))
}

pub fn unreadable(path: &Path, cause: std::io::Error) -> Error {
    Error::Input(format!(
        "cannot read {} ({cause}); check the file and its permissions",
        path.display()
    ))
}

fn damaged(path: &Path, cause: impl Display) -> Error {
    Error::Input(format!(
        "{} is damaged ({cause}); {FETCH_AGAIN}",
        path.display()
    ))
}

fn cut_short(path: &Path, size: u64, needed: u64) -> Error {
    Error::Input(format!(
        "{} is cut short ({size} bytes of at least {needed}); {FETCH_AGAIN}",
        path.display()
    ))
}

fn check_shape(path: &Path, name: &str, stored: &[usize], wanted: &[usize]) -> Result<()> {
    if stored == wanted {
        return Ok(());
    }
    Err(Error::Input(format!(
        "the tensor {name} in {} has the shape {stored:?} instead of {wanted:?}; \
         check that the weights belong to the model's configuration",
        path.display()
    )))
}

fn check_finite(path: &Path, name: &str, values: &[f32]) -> Result<()> {
    if values.iter().all(|value| value.is_finite()) {
        return Ok(());
    }
    Err(Error::Input(format!(
        "the tensor {name} in {} holds NaN or infinity; use an undamaged checkpoint",
        path.display()
    )))
}

/// A file in the hub's cache is a link to a blob, which would be linked again if it stayed.
const FETCH_AGAIN: &str = "delete the model's folder and download or copy it again";
