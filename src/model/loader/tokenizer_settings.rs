//! Applies the settings of `tokenizer_config.json` to a `tokenizer.json`, or refuses them by name.
//!
//! Where `transformers` 4 and 5 differ, `tokenizer.json` stands: it is what the model was saved with.

use serde_json::{Value, json};

use super::bpe::{SpacePrefix, sentencepiece_spaces};
use super::tokenizer_config::{TokenizerClass, TokenizerConfig};
use crate::Result;

const SAVE_AGAIN: &str =
    "remove the setting, or save the tokenizer again with `save_pretrained` in transformers";

/// Refuses the settings that change the tokens and are implemented in no layout.
pub fn check(config: &TokenizerConfig) -> Result<()> {
    let way_out = "remove the setting if the model can do without it";
    for name in ["split_special_tokens", "sanitize_control_tokens"] {
        if config.flag(name)? == Some(true) {
            return Err(config.refuse(&format!("{name} is set"), way_out));
        }
    }
    let code = &config.settings["auto_map"];
    if code.is_array() || !code["AutoTokenizer"].is_null() {
        let cause = "auto_map is set, so the tokenizer brings its own code";
        return Err(config.refuse(cause, way_out));
    }
    if !config.settings["fast_tokenizer_files"].is_null() {
        return Err(config.refuse("fast_tokenizer_files is set", way_out));
    }
    Ok(())
}

/// Returns whether a saved `tokenizer.json`, which must be an object, had to change.
pub fn apply(tokenizer: &mut Value, config: &TokenizerConfig) -> Result<bool> {
    check_agreement(tokenizer, config)?;
    // Dropout is for training, and would make a prompt's tokens random.
    let has_dropout = (tokenizer["model"].get("dropout").and_then(Value::as_f64)) > Some(0.0);
    if has_dropout {
        tokenizer["model"]["dropout"] = Value::Null;
    }
    Ok(set_prefix(tokenizer, config)? || has_dropout)
}

/// Settings that a saved `tokenizer.json` normally has applied already.
fn check_agreement(tokenizer: &Value, config: &TokenizerConfig) -> Result<()> {
    let disagrees =
        |name| config.refuse(&format!("{name} disagrees with tokenizer.json"), SAVE_AGAIN);
    if let Some(normalizer) = step(&tokenizer["normalizer"], "BertNormalizer") {
        for (name, own) in [
            ("do_lower_case", "lowercase"),
            ("strip_accents", "strip_accents"),
            ("tokenize_chinese_chars", "handle_chinese_chars"),
        ] {
            if config
                .flag(name)?
                .is_some_and(|flag| normalizer[own] != flag)
            {
                return Err(disagrees(name));
            }
        }
    }
    // Only the corrected pattern tells capitals from small letters.
    if config.flag("fix_mistral_regex")? == Some(true)
        && !tokenizer["pre_tokenizer"].to_string().contains(r"\p{Lu}")
    {
        return Err(disagrees("fix_mistral_regex"));
    }
    let frame = step(&tokenizer["post_processor"], "TemplateProcessing");
    let frame = frame.and_then(|frame| frame["single"].as_array());
    let ends = frame.map_or([None; 2], |parts| [parts.first(), parts.last()]);
    for (name, end) in ["add_bos_token", "add_eos_token"].into_iter().zip(ends) {
        let is_added = end.is_some_and(|end| end.get("SpecialToken").is_some());
        if config.flag(name)? == Some(!is_added) {
            warn_of(name);
        }
    }
    Ok(())
}

/// Applies `add_prefix_space`, and returns whether that changed anything.
fn set_prefix(tokenizer: &mut Value, config: &TokenizerConfig) -> Result<bool> {
    const NAME: &str = "add_prefix_space";
    let (asked, own) = (config.flag(NAME)?, prefix_of(tokenizer));
    let has_prefix = own != SpacePrefix::Never;
    let is_byte_level = step(&tokenizer["pre_tokenizer"], "ByteLevel").is_some();
    let is_mistral = config.model["model_type"] == "mistral";
    match (&config.class, asked) {
        (TokenizerClass::Gpt2, _) if tokenizer["pre_tokenizer"]["type"] == "ByteLevel" => {
            let asked = asked.unwrap_or(false);
            tokenizer["pre_tokenizer"][NAME] = asked.into();
            Ok(asked != has_prefix)
        }
        (TokenizerClass::Llama, Some(asked)) if !is_byte_level && !is_mistral => {
            let prefix = match (asked, config.flag("legacy")?) {
                (false, _) => SpacePrefix::Never,
                (true, None) if has_prefix => own,
                (true, Some(true)) => SpacePrefix::Always,
                (true, _) => SpacePrefix::First,
            };
            if prefix != own {
                (tokenizer["normalizer"], tokenizer["pre_tokenizer"]) = (json!(null), json!(null));
                // Unlike a normalizer's prefix, this one is left out before a space.
                if prefix == SpacePrefix::Always {
                    sentencepiece_spaces(tokenizer, SpacePrefix::First);
                    tokenizer["pre_tokenizer"]["prepend_scheme"] = "always".into();
                } else {
                    sentencepiece_spaces(tokenizer, prefix);
                }
            }
            Ok(prefix != own)
        }
        (TokenizerClass::Gpt2 | TokenizerClass::Other(_), Some(asked)) if asked != has_prefix => {
            Err(config.refuse(&format!("{NAME} disagrees with tokenizer.json"), SAVE_AGAIN))
        }
        _ => {
            if asked == Some(!has_prefix) {
                warn_of(NAME);
            }
            Ok(false)
        }
    }
}

fn prefix_of(tokenizer: &Value) -> SpacePrefix {
    let words = &tokenizer["pre_tokenizer"];
    let metaspace = step(words, "Metaspace").filter(|step| step["add_prefix_space"] != false);
    match metaspace.map(|step| step["prepend_scheme"].as_str()) {
        _ if step(&tokenizer["normalizer"], "Prepend").is_some() => SpacePrefix::Always,
        Some(Some("first")) => SpacePrefix::First,
        Some(Some("always") | None) => SpacePrefix::Always,
        _ if step(words, "ByteLevel").is_some_and(|step| step["add_prefix_space"] == true) => {
            SpacePrefix::Always
        }
        _ => SpacePrefix::Never,
    }
}

/// The first step of this type in a part of the tokenizer, which may be a sequence of steps.
fn step<'a>(part: &'a Value, kind: &str) -> Option<&'a Value> {
    if part["type"] == kind {
        return Some(part);
    }
    let lists = part.as_object()?.values().filter_map(Value::as_array);
    lists.flatten().find_map(|inner| step(inner, kind))
}

fn warn_of(name: &str) {
    tracing::warn!(
        "{name} in tokenizer_config.json disagrees with tokenizer.json, which is followed, as in transformers 5"
    );
}
