//! Loads a model's chat template and special tokens from where `transformers` or GGUF keeps them.

use serde::Deserialize;
use serde_json::Value;

use super::FileLimit;
use super::gguf::Gguf;
use super::source::ModelSource;
use super::tokenizer_config::{TokenizerClass, TokenizerConfig};
use crate::text::ChatFormat;
use crate::{Observer, Result};

const TEMPLATE: &str = "chat_template.jinja";
const PAD: &str = "pad_token";

impl ChatFormat {
    /// That of a folder, a GGUF file or a Hugging Face model.
    pub fn load(model: &str, observer: &Observer) -> Result<Self> {
        Self::read(&ModelSource::open(model, observer)?)
    }

    pub(super) fn read(source: &ModelSource) -> Result<Self> {
        if let Some(first) = source.gguf() {
            return Gguf::chat_format(source, first);
        }
        let config = TokenizerConfig::load(source)?;
        let template = match source.optional(&[TEMPLATE])? {
            Some(path) => Some(FileLimit::CONFIG.read_text(&path)?),
            None => default_template(&config.settings),
        };
        let mut special_tokens = config.named_tokens();
        if template.as_ref().is_some_and(|text| text.contains(PAD))
            && config.settings.get(PAD).is_none()
            && config.class != TokenizerClass::Gpt2
            && !special_tokens.contains_key(PAD)
        {
            special_tokens.extend(padding_token(source)?.map(|token| (PAD.into(), token)));
        }
        let token = |name| {
            let token: &Value = &config.settings[name];
            (token.as_str().or(token["content"].as_str())).map(String::from)
        };
        Ok(Self {
            template,
            bos_token: token("bos_token"),
            eos_token: token("eos_token"),
            special_tokens,
            bos_token_id: u32::deserialize(&config.model["bos_token_id"]).ok(),
        })
    }
}

/// A model has one template, or several with names.
fn default_template(settings: &Value) -> Option<String> {
    let saved = &settings["chat_template"];
    let template = match saved {
        Value::Array(all) => (all.iter().find(|one| one["name"] == "default"))
            .and_then(|one| one["template"].as_str()),
        one => one.as_str().or(one["default"].as_str()),
    };
    if template.is_none() && !saved.is_null() {
        tracing::warn!("serving no chat template: tokenizer_config.json has none named default");
    }
    template.map(String::from)
}

/// The token with which `tokenizer.json` pads, if it does.
fn padding_token(source: &ModelSource) -> Result<Option<String>> {
    #[derive(Default, Deserialize)]
    struct File {
        #[serde(default)]
        padding: Value,
    }

    let path = source.optional(&["tokenizer.json"])?;
    let File { padding } = FileLimit::TOKENIZER.read_optional(&path)?;
    Ok(padding[PAD].as_str().map(String::from))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    const CONFIG: &str = "tokenizer_config.json";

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
