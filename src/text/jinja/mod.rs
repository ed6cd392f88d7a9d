//! Renders chat templates as `transformers` does. Jinja gets no loader, so it can read no file.

mod python;
mod source;
mod tojson;

use minijinja::syntax::SyntaxConfig;
use minijinja::value::Serde;
use minijinja::{Environment, Error, ErrorKind};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// An instruction or 64 bytes cost one. Real templates take some hundreds for each message.
const FUEL: u64 = 500_000;
const MAX_RECURSION: usize = 64;
const MAX_SOURCE_BYTES: usize = 256 << 10;
const MAX_OUTPUT_BYTES: usize = 2 << 20;
/// A template chooses the words of its own errors.
const MAX_CAUSE_LETTERS: usize = 400;
/// Jinja would escape markup if this ended in `.html`.
const NAME: &str = "chat";

/// A template and what it is given.
#[derive(Serialize, Deserialize)]
pub struct RenderInput {
    pub source: String,
    pub variables: Value,
    /// The time in Unix seconds, so that several renderings can agree on it.
    pub now: u64,
}

/// Which is to blame, and why.
#[derive(Serialize, Deserialize)]
pub enum RenderError {
    Template(String),
    Messages(String),
}

impl RenderInput {
    pub fn render(&self) -> Result<String, RenderError> {
        let environment = compile(&self.source, self.now).map_err(RenderError::Template)?;
        let template = environment.get_template(NAME);
        match template.and_then(|template| template.render(variable(&self.variables))) {
            Ok(prompt) if prompt.len() <= MAX_OUTPUT_BYTES => Ok(prompt),
            Ok(_) => Err(format!("it made over {MAX_OUTPUT_BYTES} bytes")),
            Err(cause) => Err(shorten(cause)),
        }
        .map_err(RenderError::Messages)
    }
}

/// Checks a template's syntax.
pub fn check(source: &str) -> Result<(), String> {
    compile(source, 0).map(drop)
}

/// JSON has sorted a message's keys. A template that lists them expects the role first.
fn variable(json: &Value) -> minijinja::Value {
    match json {
        Value::Array(items) => items.iter().map(variable).collect(),
        Value::Object(members) => {
            let mut members = Vec::from_iter(members);
            members.sort_by_key(|(key, _)| *key != "role");
            let members = members.into_iter();
            minijinja::Value::from_pairs(
                members.map(|(key, value)| (key.as_str(), variable(value))),
            )
        }
        other => Serde(other).into(),
    }
}

fn compile(source: &str, now: u64) -> Result<Environment<'static>, String> {
    if source.len() > MAX_SOURCE_BYTES {
        return Err(format!("it has over {MAX_SOURCE_BYTES} bytes"));
    }
    if source.trim().is_empty() {
        return Err("it is empty".into());
    }
    let mut environment = Environment::new();
    let syntax = SyntaxConfig::builder()
        .trim_blocks(true)
        .lstrip_blocks(true)
        .build();
    environment.set_syntax(syntax.map_err(shorten)?);
    environment.set_fuel(Some(FUEL));
    environment.set_recursion_limit(MAX_RECURSION);
    python::add_to(&mut environment);
    environment.add_filter("tojson", tojson::tojson);
    environment.add_function("raise_exception", |message: String| {
        Err::<(), _>(invalid(message))
    });
    environment.add_function("strftime_now", move |format: String| {
        let now = jiff::Timestamp::from_second(now.cast_signed()).unwrap_or_default();
        let now = now.to_zoned_datetime(jiff::tz::TimeZone::UTC);
        jiff::fmt::strtime::format(format, &now).map_err(|cause| invalid(cause.to_string()))
    });
    (environment.add_template_owned(NAME, source::rewrite(source))).map_err(shorten)?;
    Ok(environment)
}

fn invalid(cause: impl Into<String>) -> Error {
    Error::new(ErrorKind::InvalidOperation, cause.into())
}

fn shorten(cause: Error) -> String {
    cause.to_string().chars().take(MAX_CAUSE_LETTERS).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn templates_render_as_in_transformers() {
        let file = include_str!("../../../tests/fixtures/templates.json");
        let file: Value = file.parse().unwrap();
        let differs = |case: &&Value| {
            let input = RenderInput {
                source: case["template"].as_str().unwrap().into(),
                variables: file["variables"].clone(),
                now: 0,
            };
            let text = input.render();
            let is_same = text.as_deref().ok() == case["text"].as_str();
            if !is_same {
                eprintln!("{case} gave {}", serde_json::json!(text));
            }
            !is_same
        };
        let cases = file["cases"].as_array().unwrap();
        assert_eq!(cases.iter().filter(differs).count(), 0);
    }

    #[test]
    fn a_template_can_ask_for_the_date() {
        let input = RenderInput {
            source: "{{ strftime_now('%d %b %Y') }}".into(),
            variables: serde_json::json!({}),
            now: 1_000_000_000,
        };
        assert_eq!(input.render().ok().unwrap(), "09 Sep 2001");
    }

    #[test]
    fn a_template_that_goes_too_far_gets_a_short_error() {
        let (long, deep) = ("a".repeat(MAX_SOURCE_BYTES + 1), "(".repeat(100_000));
        for (source, words) in [
            (
                "{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}",
                "fuel",
            ),
            (
                "{% set s = namespace(s='a') %}{% for a in range(60) %}{% set s.s = s.s ~ s.s %}{% endfor %}",
                "fuel",
            ),
            ("{{ 'a' * 99999999 }}", "fuel"),
            ("{{ 'a' * 3000000 }}", "it made over"),
            (
                "{% macro again() %}{{ again() }}{% endmacro %}{{ again() }}",
                "recursion",
            ),
            ("{% include 'Cargo.toml' %}", "unknown statement"),
            ("{{ raise_exception('users first' * 999) }}", "users first"),
            (
                "{{ [[1]] | tojson(indent=99999999999) }}",
                "tojson made over",
            ),
            ("{% generation %}{{ 'é\\", "syntax error"),
            (" \n", "empty"),
            (&long, "it has over"),
            (&format!("{{{{ {deep}"), "recursion"),
        ] {
            let input = RenderInput {
                source: source.into(),
                variables: serde_json::json!({}),
                now: 0,
            };
            let (RenderError::Template(cause) | RenderError::Messages(cause)) =
                input.render().unwrap_err();
            assert!(cause.contains(words), "{cause}");
            assert!(cause.len() <= MAX_CAUSE_LETTERS);
        }
    }
}
