//! Loads a model's chat template from where `transformers` or GGUF keeps it.

use std::path::PathBuf;

use serde_json::Value;

use super::FileLimit;
use super::gguf::Gguf;
use super::source::ModelSource;
use crate::text::ChatFormat;
use crate::{Observer, Result};

const TEMPLATE: &str = "chat_template.jinja";
const CONFIG: &str = "tokenizer_config.json";

impl ChatFormat {
    /// That of a folder, a GGUF file or a Hugging Face model. The default if it has none.
    pub fn load(model: &str, observer: &Observer) -> Result<Self> {
        let source = ModelSource::open(model, observer)?;
        if let Some(first) = source.gguf() {
            return Gguf::chat_format(&source, first);
        }
        if let Err(cause) = tokenizer_config(&source) {
            tracing::warn!("serving no chat template: {cause}");
        }
        let config: Value = FileLimit::TOKEN_LIST.read_optional(&source.on_disk(CONFIG))?;
        let own_file = source.on_disk(TEMPLATE);
        let own_file = own_file.map(|path| FileLimit::CONFIG.read_text(&path));
        let token = |name| special_token(&config, name).map(String::from);
        Ok(Self {
            template: own_file.transpose()?.or_else(|| default_template(&config)),
            bos_token: token("bos_token"),
            eos_token: token("eos_token"),
        })
    }
}

/// Finds or downloads `tokenizer_config.json`, and the template with it.
pub fn tokenizer_config(source: &ModelSource) -> Result<Option<PathBuf>> {
    // The configuration comes last, so that a cache that has it needs no more network calls.
    if source.on_disk(CONFIG).is_none() {
        source.optional(&[TEMPLATE])?;
    }
    source.optional(&[CONFIG])
}

/// The spelling of a token such as `bos_token` in `tokenizer_config.json`.
pub fn special_token<'a>(config: &'a Value, name: &str) -> Option<&'a str> {
    let token = &config[name];
    token.as_str().or(token["content"].as_str())
}

/// A model has one template, or a list of named ones.
fn default_template(config: &Value) -> Option<String> {
    let template = match &config["chat_template"] {
        Value::Array(all) => &all.iter().find(|one| one["name"] == "default")?["template"],
        one => one,
    };
    template.as_str().map(String::from)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn the_template_is_found_in_each_of_its_places() {
        let folder = tempfile::tempdir().unwrap();
        let load = |file: &str, text: &str| {
            std::fs::write(folder.path().join(file), text).unwrap();
            let quiet: Observer = Arc::new(|_| {});
            ChatFormat::load(folder.path().to_str().unwrap(), &quiet)
        };
        assert_eq!(load("other", "").unwrap().template, None);
        let format = load(
            CONFIG,
            r#"{"chat_template": "a", "eos_token": {"content": "."}}"#,
        )
        .unwrap();
        assert_eq!(
            [format.template.unwrap(), format.eos_token.unwrap()],
            ["a", "."]
        );
        let list = r#"{"chat_template": [{"name": "rag", "template": "b"}, {"name": "default", "template": "c"}]}"#;
        assert_eq!(load(CONFIG, list).unwrap().template.unwrap(), "c");
        assert_eq!(load(TEMPLATE, "\u{feff}d").unwrap().template.unwrap(), "d");
        assert!(load(CONFIG, "{").is_err());
    }
}
