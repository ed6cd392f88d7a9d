//! Finds or downloads a model's files, and reads their weights and tokenizer.

mod added_tokens;
mod bpe;
mod chat;
mod checkpoint;
mod faults;
mod fingerprint;
mod gguf;
mod gguf_names;
mod hub;
mod limits;
mod model;
mod name;
mod protobuf;
mod save;
mod sentencepiece;
pub mod shard;
mod source;
#[cfg(test)]
mod tests;
mod tokenizer_config;
mod tokenizer_settings;
mod vocabulary;

pub use crate::cache::hash_file;
pub use checkpoint::Checkpoint;
pub use faults::unreadable;
pub use fingerprint::{Fingerprint, ModelDigest};
pub use limits::FileLimit;
pub use model::{Model, Parameters};
pub use save::{NewFile, SAVED_FILES, folder_lock, unwritable, write_file};

use faults::damaged;
