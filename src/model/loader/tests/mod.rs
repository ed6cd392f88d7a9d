//! Tests on files made here, on a mock hub, and on the real GPT-2 and T5.

mod checkpoint;
mod fingerprint;
mod gguf;
mod hub;
mod limits;
mod prefix;
mod sentencepiece;
mod side_files;
mod text;

use std::fmt::Debug;
use std::sync::Arc;

use safetensors::Dtype;
use safetensors::tensor::TensorView;
use tempfile::TempDir;

use super::Checkpoint;
use crate::text::Tokenizer;
use crate::{Error, Observer, Result};

fn quiet() -> Observer {
    Arc::new(|_| ())
}

fn open(source: impl AsRef<std::path::Path>) -> Result<Checkpoint> {
    Checkpoint::open(source.as_ref().to_str().unwrap(), &|_| Ok(()), &quiet())
}

fn tokenizer(source: impl AsRef<std::path::Path>) -> Result<Tokenizer> {
    Tokenizer::from_json(&open(&source)?.tokenizer_json()?)
}

/// These files, and an empty `config.json` unless they have one.
fn folder(files: &[(&str, &[u8])]) -> TempDir {
    let folder = TempDir::new().unwrap();
    for (name, bytes) in [("config.json", &b"{}"[..])].iter().chain(files) {
        std::fs::write(folder.path().join(name), bytes).unwrap();
    }
    folder
}

/// A safetensors file with one tensor of two values.
fn weights(name: &str, dtype: Dtype, data: &[u8]) -> Vec<u8> {
    let tensor = TensorView::new(dtype, vec![1, 2], data).unwrap();
    safetensors::serialize([(name, tensor)], None).unwrap()
}

fn floats(name: &str, values: [f32; 2]) -> Vec<u8> {
    weights(name, Dtype::F32, &values.map(f32::to_le_bytes).concat())
}

#[track_caller]
fn assert_refused<T: Debug>(result: Result<T>, words: &str) {
    match result {
        Err(Error::Input(message)) => assert!(message.contains(words), "{message}"),
        other => panic!("expected bad input with {words:?}, got {other:?}"),
    }
}
