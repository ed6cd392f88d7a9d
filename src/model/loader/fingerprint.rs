//! Identifies a model by its content. `docs/models.md` has the definition, which users' pinned
//! fingerprints rely on, so nothing here may follow from this crate's own types.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use blake3::{Hash, Hasher};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::Model;
use crate::text::ChatFormat;
use crate::{Error, Observer, Progress, Result};

const VERSION: u32 = 1;
/// Settings that tell how a model was saved. So do those whose names begin with `_`.
const IGNORED: [&str; 4] = ["dtype", "torch_dtype", "transformers_version", "use_cache"];

/// A digest of a model's weights, configuration, tokenizer and chat template, which is the same
/// across releases, devices and calibrations. It is written as 64 hexadecimal digits.
///
/// It shows that a server has loaded another model by mistake. A server that lies can send any.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Fingerprint([u8; blake3::OUT_LEN]);

/// The part of a fingerprint that is slow to compute: all but the chat template.
#[derive(Serialize, Deserialize)]
pub struct ModelDigest(String);

impl ModelDigest {
    /// Reads every tensor, one at a time.
    pub fn of(model: &Model, observer: &Observer) -> Result<Self> {
        let shapes: BTreeMap<_, _> = model.architecture.tensors().into_iter().collect();
        let mut weights = Map::new();
        for (name, shape) in &shapes {
            let hash = hash_floats(&model.values(name, shape)?);
            weights.insert(name.clone(), json!([shape, hash.to_string()]));
            observer(Progress::Load {
                model: format!("the fingerprint of {}", model.name),
                done: weights.len(),
                total: shapes.len(),
            });
        }
        let mut config = (model.checkpoint().1.as_object().cloned()).unwrap_or_default();
        config.retain(|key, _| !key.starts_with('_') && !IGNORED.contains(&key.as_str()));
        let mut end_tokens = model.architecture.end_tokens();
        end_tokens.sort_unstable();
        end_tokens.dedup();
        let mut parts = json!({"config": config, "end_tokens": end_tokens, "weights": weights});
        parts["tokenizer"] = model.tokenizer_json.parse().map_err(|cause| {
            Error::Input(format!(
                "the model's tokenizer is not valid ({cause}); replace its tokenizer.json"
            ))
        })?;
        Ok(Self(digest(&parts).to_string()))
    }

    pub fn fingerprint(&self, chat: &ChatFormat) -> Fingerprint {
        // A new part must be a member only where a model has it, so that others keep theirs.
        let mut parts = json!({
            "version": VERSION,
            "model": self.0,
            "chat_template": chat.template,
            "bos_token": chat.bos_token,
            "eos_token": chat.eos_token,
        });
        let tokens = chat.further_tokens();
        if !tokens.is_empty() {
            parts["special_tokens"] = json!(tokens);
        }
        Fingerprint(digest(&parts).into())
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(&Hash::from(self.0).to_hex())
    }
}

impl fmt::Debug for Fingerprint {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "Fingerprint({self})")
    }
}

impl FromStr for Fingerprint {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let hash = Hash::from_hex(text).map_err(|_| {
            Error::Input(
                "a model's fingerprint has 64 hexadecimal digits; copy it whole from the output of check, or from a result line"
                    .into(),
            )
        })?;
        Ok(Self(hash.into()))
    }
}

impl TryFrom<String> for Fingerprint {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<Fingerprint> for String {
    fn from(fingerprint: Fingerprint) -> Self {
        fingerprint.to_string()
    }
}

fn hash_floats(values: &[f32]) -> Hash {
    let mut hasher = Hasher::new();
    for chunk in values.chunks(1 << 14) {
        let bytes: Vec<_> = chunk.iter().map(|value| value.to_le_bytes()).collect();
        hasher.update(bytes.as_flattened());
    }
    hasher.finalize()
}

/// The hash of a JSON value, whatever its spacing, its escapes and the order of its keys.
pub(super) fn digest(value: &Value) -> Hash {
    let mut bytes = Vec::new();
    write(value, &mut bytes);
    blake3::hash(&bytes)
}

fn write(value: &Value, bytes: &mut Vec<u8>) {
    let tagged = |tag: u8, count: usize| [tag].into_iter().chain((count as u64).to_le_bytes());
    let string = |text: &str, bytes: &mut Vec<u8>| {
        bytes.extend(tagged(b's', text.len()).chain(text.bytes()));
    };
    match value {
        Value::Null => bytes.push(b'n'),
        Value::Bool(flag) => bytes.push(if *flag { b't' } else { b'f' }),
        Value::Number(number) => {
            // Parsers differ in the last bit of a fraction.
            let number = match number.as_f64().unwrap_or_default() {
                whole if whole.fract() == 0.0 => whole,
                fraction => f64::from(fraction as f32),
            };
            bytes.push(b'd');
            bytes.extend(number.to_le_bytes());
        }
        Value::String(text) => string(text, bytes),
        Value::Array(items) => {
            bytes.extend(tagged(b'a', items.len()));
            items.iter().for_each(|item| write(item, bytes));
        }
        Value::Object(members) => {
            bytes.extend(tagged(b'o', members.len()));
            // Any crate in a program can make `serde_json` keep a file's order.
            for (key, member) in members.iter().collect::<BTreeMap<_, _>>() {
                string(key, bytes);
                write(member, bytes);
            }
        }
    }
}
