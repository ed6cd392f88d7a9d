//! Brings the tokens that only a tokenizer's side files list into its `tokenizer.json`.

use std::collections::{HashMap, HashSet};

use serde_json::{Value, json};

use super::tokenizer_config::{AddedToken, TokenizerConfig};
use crate::Result;

/// A tokenizer's added tokens, numbered as its parser will number them.
struct AddedTokens<'a> {
    vocabulary: HashMap<&'a str, u64>,
    entries: Vec<Value>,
    /// The place of each spelling in `entries`.
    places: HashMap<String, usize>,
    next_id: u64,
    has_normalizer: bool,
    is_changed: bool,
}

/// The tokenizer's new `added_tokens`, unless its own give the same tokens for every text.
pub fn merged(tokenizer: &Value, config: &TokenizerConfig) -> Result<Option<Vec<Value>>> {
    let mut tokens = AddedTokens::of(tokenizer);
    let own_ids: HashSet<_> = (tokens.entries.iter())
        .filter_map(|entry| entry["id"].as_u64())
        .collect();
    for (&id, token) in &config.added {
        let id = u64::from(id);
        // `tokenizer.json` goes before `added_tokens.json`, and after `tokenizer_config.json`.
        if !config.lists_tokens() && own_ids.contains(&id) {
            continue;
        }
        // `transformers` would give it another id, and so an embedding that was not trained for it.
        if !tokens.knows(&token.content) && id != tokens.next_id {
            let (content, next) = (&token.content, tokens.next_id);
            return Err(config.refuse(
                &format!("it or added_tokens.json gives {content:?} the id {id}, but the next free id is {next}"),
                "make the tokenizer's files agree",
            ));
        }
        match tokens.places.get(&token.content) {
            Some(&place) if config.lists_tokens() => tokens.update(place, token),
            _ => tokens.add(token),
        }
    }
    config.special_tokens().for_each(|token| tokens.add(token));
    // A model whose vocabulary lacks one of these never saw it.
    for (_, content) in config.implied_tokens() {
        if tokens.knows(content) {
            tokens.add(&AddedToken::new(content.into(), true));
        }
    }
    Ok(tokens.is_changed.then_some(tokens.entries))
}

impl<'a> AddedTokens<'a> {
    /// What is damaged is left for the tokenizer's parser to report.
    fn of(tokenizer: &'a Value) -> Self {
        let (vocabulary, size): (HashMap<_, _>, _) = match &tokenizer["model"]["vocab"] {
            Value::Object(ids) => {
                let entry = |(text, id): (&'a String, &Value)| Some((text.as_str(), id.as_u64()?));
                (ids.iter().filter_map(entry).collect(), ids.len())
            }
            Value::Array(scored) => {
                let entry = |(piece, id): (&'a Value, u64)| Some((piece[0].as_str()?, id));
                let entries = scored.iter().zip(0..).filter_map(entry);
                (entries.collect(), scored.len())
            }
            _ => Default::default(),
        };
        let entries = (tokenizer["added_tokens"].as_array().cloned()).unwrap_or_default();
        let place =
            |(place, entry): (usize, &Value)| Some((entry["content"].as_str()?.into(), place));
        let places: HashMap<String, _> = entries.iter().enumerate().filter_map(place).collect();
        let is_new = |text: &&String| !text.is_empty() && !vocabulary.contains_key(text.as_str());
        Self {
            next_id: (size + places.keys().filter(is_new).count()) as u64,
            has_normalizer: !tokenizer["normalizer"].is_null(),
            is_changed: false,
            vocabulary,
            entries,
            places,
        }
    }

    fn knows(&self, content: &str) -> bool {
        self.places.contains_key(content) || self.vocabulary.contains_key(content)
    }

    /// Does nothing if the token is there.
    fn add(&mut self, token: &AddedToken) {
        if token.content.is_empty() || self.places.contains_key(&token.content) {
            return;
        }
        let known = self.vocabulary.get(token.content.as_str()).copied();
        let id = known.unwrap_or(self.next_id);
        self.next_id += u64::from(known.is_none());
        (self.places).insert(token.content.clone(), self.entries.len());
        self.entries.push(json!({
            "id": id, "content": token.content, "special": token.special,
            "single_word": token.single_word, "lstrip": token.lstrip, "rstrip": token.rstrip,
            "normalized": token.normalized.unwrap_or(!token.special),
        }));
        self.is_changed = true;
    }

    /// Takes over how a token is matched.
    fn update(&mut self, place: usize, token: &AddedToken) {
        let mut flags = vec![
            ("single_word", token.single_word),
            ("lstrip", token.lstrip),
            ("rstrip", token.rstrip),
        ];
        // It is never turned on: Llama's normalizer would then find the token only after a space.
        if self.has_normalizer && !token.normalized.unwrap_or(!token.special) {
            flags.push(("normalized", false));
        }
        for (name, flag) in flags {
            self.is_changed |= self.entries[place][name] != flag;
            self.entries[place][name] = flag.into();
        }
    }
}
