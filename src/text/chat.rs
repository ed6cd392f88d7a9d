//! Holds a model's chat template and the special tokens that it uses.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// How a model wants a chat written. It is public: the server sends it to every client.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ChatFormat {
    /// In Jinja.
    pub template: Option<String>,
    /// As `tokenizer_config.json` or GGUF names it. The fingerprint always covers these two.
    pub bos_token: Option<String>,
    pub eos_token: Option<String>,
    /// Every named token, wherever it is saved. These go before the two above.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub special_tokens: BTreeMap<String, String>,
    /// The token that starts a document, as the model's configuration has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bos_token_id: Option<u32>,
}

impl ChatFormat {
    /// The spelling of a token such as `pad_token`.
    pub fn token(&self, name: &str) -> Option<&str> {
        (self.special_tokens.get(name).map(String::as_str)).or(self.configured(name))
    }

    /// The named tokens that the template `source` mentions.
    pub fn tokens_in(&self, source: &str) -> BTreeMap<String, String> {
        let names = self.special_tokens.keys().map(String::as_str);
        let names = names.chain(["bos_token", "eos_token"]);
        let entry = |name: &str| Some((name.into(), self.token(name)?.into()));
        (names.filter(|name| source.contains(name)).filter_map(entry)).collect()
    }

    /// Those that the model's own template mentions, unless `bos_token` or `eos_token` has them.
    pub fn further_tokens(&self) -> BTreeMap<String, String> {
        let mut tokens = self.tokens_in(self.template.as_deref().unwrap_or_default());
        tokens.retain(|name, token| self.configured(name) != Some(token));
        tokens
    }

    fn configured(&self, name: &str) -> Option<&str> {
        match name {
            "bos_token" => self.bos_token.as_deref(),
            "eos_token" => self.eos_token.as_deref(),
            _ => None,
        }
    }
}
