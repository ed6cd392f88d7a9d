//! Small random Llama, Mistral and T5 checkpoints, with what `transformers` makes of each.

use serde::Deserialize;
use serde_json::Value;

use super::tiny::{Saved, Tiny};

/// One configuration. Its tokens are those of [`Tiny`].
#[derive(Clone, Deserialize)]
pub struct Variant {
    pub name: String,
    weights: String,
    pub config: Value,
    pub prompt: Vec<u32>,
    /// The greedy answer, and the whole distribution at each of its positions.
    pub tokens: Vec<u32>,
    pub logprobs: Vec<Vec<f64>>,
}

impl Variant {
    pub fn all() -> Vec<Self> {
        serde_json::from_str(include_str!("../fixtures/tiny/variants.json")).unwrap()
    }

    pub fn named(name: &str) -> Self {
        let mut all = Self::all().into_iter();
        all.find(|variant| variant.name == name).unwrap()
    }

    /// The same weights with one setting changed.
    pub fn with(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.config[key] = value.into();
        self
    }

    pub fn prompt_text(&self) -> String {
        Tiny::default().decode(&self.prompt)
    }

    pub fn save(&self) -> Saved {
        let saved = Tiny::default().save_edited(|config, _| *config = self.config.clone());
        let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/tiny");
        let target = format!("{}/model.safetensors", saved.path());
        std::fs::copy(format!("{folder}/{}", self.weights), target).unwrap();
        saved
    }
}
