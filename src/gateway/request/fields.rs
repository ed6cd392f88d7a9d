//! A JSON object whose fields are taken one by one, so that none is passed over in silence.

use std::fmt::Display;
use std::ops::RangeInclusive;

use hyper::StatusCode;
use serde_json::{Map, Value};

use crate::gateway::error::{ApiError, ApiResult};

/// A tool's schema is the deepest thing that OpenAI's requests hold.
const MAX_DEPTH: usize = 32;
/// Room for a prompt of token ids. Once parsed, a value takes up to some hundred bytes.
const MAX_VALUES: usize = 65_536;
const MAX_SHOWN_NAME: usize = 64;

/// A field that is `null` counts as left out.
#[derive(Default)]
pub struct Fields {
    /// What precedes a field's name in errors.
    path: String,
    rest: Map<String, Value>,
}

impl Fields {
    pub fn parse(body: &[u8]) -> ApiResult<Self> {
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
        check_size(body)?;
        let value: Value = serde_json::from_slice(body).map_err(|cause| {
            invalid_json(format!(
                "the body is not valid JSON ({cause}); send a JSON object in UTF-8"
            ))
        })?;
        match value {
            Value::Object(rest) => Ok(Self {
                path: String::new(),
                rest,
            }),
            _ => Err(invalid_json(
                "the body is not a JSON object; send one".into(),
            )),
        }
    }

    /// The fields of the value that errors call `name`.
    pub fn of(name: &str, value: Value) -> ApiResult<Self> {
        match value {
            Value::Object(rest) => Ok(Self {
                path: format!("{name}."),
                rest,
            }),
            _ => Err(ApiError::of(name, "invalid_type", "must be an object")),
        }
    }

    /// A field's name as errors give it.
    pub fn name(&self, field: &str) -> String {
        format!("{}{field}", self.path)
    }

    pub fn has(&self, field: &str) -> bool {
        self.rest.get(field).is_some_and(|value| !value.is_null())
    }

    pub fn any(&mut self, field: &str) -> Option<Value> {
        self.rest.remove(field).filter(|value| !value.is_null())
    }

    pub fn require<T>(
        &mut self,
        field: &str,
        read: impl FnOnce(&mut Self, &str) -> ApiResult<Option<T>>,
    ) -> ApiResult<T> {
        let value = read(self, field)?;
        value.ok_or_else(|| {
            ApiError::of(
                &self.name(field),
                "missing_required_parameter",
                "is required",
            )
        })
    }

    pub fn text(&mut self, field: &str) -> ApiResult<Option<String>> {
        self.typed(field, "a string", |value| value.as_str().map(String::from))
    }

    pub fn boolean(&mut self, field: &str) -> ApiResult<Option<bool>> {
        self.typed(field, "true or false", |value| value.as_bool())
    }

    pub fn object(&mut self, field: &str) -> ApiResult<Option<Self>> {
        let value = self.any(field);
        value
            .map(|value| Self::of(&self.name(field), value))
            .transpose()
    }

    pub fn number(&mut self, field: &str, range: RangeInclusive<f64>) -> ApiResult<Option<f64>> {
        let expected = format_args!("a number from {} to {}", range.start(), range.end());
        self.typed(field, expected, |value| {
            value.as_f64().filter(|n| range.contains(n))
        })
    }

    /// Some languages write 5 as 5.0, which will do.
    pub fn count(&mut self, field: &str, range: RangeInclusive<usize>) -> ApiResult<Option<usize>> {
        let expected = match range.end() {
            &usize::MAX => format!("a whole number from {}", range.start()),
            most => format!("a whole number from {} to {most}", range.start()),
        };
        self.typed(field, expected, |value| {
            let whole = value.as_f64().filter(|n| *n >= 0.0 && n.fract() == 0.0)?;
            Some(whole as usize).filter(|count| range.contains(count))
        })
    }

    pub fn typed<T>(
        &mut self,
        field: &str,
        expected: impl Display,
        convert: impl FnOnce(Value) -> Option<T>,
    ) -> ApiResult<Option<T>> {
        let value = self.any(field).map(convert);
        let wrong = || ApiError::invalid(&self.name(field), format_args!("must be {expected}"));
        value.map(|value| value.ok_or_else(wrong)).transpose()
    }

    /// Refuses a field that asks for what the gateway cannot do, unless it is one of `neutral`.
    pub fn refuse(&mut self, field: &str, neutral: &[Value]) -> ApiResult<()> {
        let is_same = |a: &Value, b: &Value| a == b || (a.is_number() && a.as_f64() == b.as_f64());
        match self.any(field) {
            Some(value) if !neutral.iter().any(|neutral| is_same(neutral, &value)) => {
                let way_out = neutral
                    .first()
                    .map(|value| format!(", or set it to {value}"));
                let way_out = way_out.unwrap_or_default();
                let complaint =
                    format_args!("is not supported by this gateway; leave it out{way_out}");
                Err(ApiError::unsupported(&self.name(field), complaint))
            }
            _ => Ok(()),
        }
    }

    /// Passes over fields that cannot change the text.
    pub fn ignore(&mut self, fields: &[&str]) {
        self.rest
            .retain(|field, _| !fields.contains(&field.as_str()));
    }

    /// Refuses whatever has not been taken.
    pub fn finish(self) -> ApiResult<()> {
        let Some((field, _)) = self.rest.iter().find(|(_, value)| !value.is_null()) else {
            return Ok(());
        };
        let name = self.name(&field.chars().take(MAX_SHOWN_NAME).collect::<String>());
        Err(ApiError::of(
            &name,
            "unknown_parameter",
            "is not a known parameter; leave it out",
        ))
    }
}

fn invalid_json(message: String) -> ApiError {
    ApiError::new(StatusCode::BAD_REQUEST, "invalid_json", message)
}

/// Counts brackets and commas outside strings, so that nothing is built of a body that has too many.
fn check_size(body: &[u8]) -> ApiResult<()> {
    let (mut depth, mut values, mut is_quoted) = (0_usize, 0, false);
    let mut bytes = body.iter();
    while let Some(byte) = bytes.next() {
        match (is_quoted, byte) {
            (_, b'"') => is_quoted = !is_quoted,
            (true, b'\\') => _ = bytes.next(),
            (false, b'[' | b'{') => (depth, values) = (depth + 1, values + 1),
            (false, b']' | b'}') => depth = depth.saturating_sub(1),
            (false, b',') => values += 1,
            _ => {}
        }
        if depth > MAX_DEPTH {
            return Err(invalid_json(format!(
                "the body is nested more than {MAX_DEPTH} deep; flatten it"
            )));
        }
        if values > MAX_VALUES {
            return Err(ApiError::too_large(format_args!(
                "{MAX_VALUES} JSON values"
            )));
        }
    }
    Ok(())
}
