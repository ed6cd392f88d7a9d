//! From messages to a prompt. The template may come from the server, so it is not trusted.

use minijinja::syntax::SyntaxConfig;
use minijinja::value::Serde;
use minijinja::{Environment, Error, ErrorKind};
use serde_json::json;

use super::chat::Message;
use crate::ChatTemplate;
use crate::gateway::failure::{Failure, Outcome};
use crate::model::files::ChatFormat;

const PLAIN: &str = "{% for message in messages %}{{ message.role | title }}: {{ message.content }}\n{% endfor %}Assistant:";
/// A model that was not trained to chat goes on to write the other side.
const PLAIN_STOPS: [&str; 3] = ["\nUser:", "\nSystem:", "\nAssistant:"];

/// An instruction or 64 bytes cost one, so this bounds both time and memory, the latter to 32 MB.
const FUEL: u64 = 500_000;
const MAX_RECURSION: usize = 64;
const MAX_SOURCE_BYTES: usize = 256 << 10;
const MAX_OUTPUT_BYTES: usize = 2 << 20;
/// Jinja would escape markup if this ended in `.html`.
const NAME: &str = "chat";

pub struct Template {
    /// A broken template still leaves `/v1/completions`.
    compiled: Result<Environment<'static>, String>,
    /// The template's start and end tokens, or none for the plain one.
    ends: Option<[String; 2]>,
}

impl Template {
    pub fn new(choice: &ChatTemplate, format: &ChatFormat) -> Self {
        let source = match choice {
            ChatTemplate::Model => format.template.as_deref(),
            ChatTemplate::Plain => None,
            ChatTemplate::Jinja(source) => Some(source.as_str()),
        };
        let ends = [&format.bos_token, &format.eos_token];
        Self {
            compiled: compile(source.unwrap_or(PLAIN)),
            ends: source.map(|_| ends.map(|token| token.clone().unwrap_or_default())),
        }
    }

    pub fn check(source: &str) -> Result<(), String> {
        compile(source).map(drop)
    }

    pub(super) fn is_plain(&self) -> bool {
        self.ends.is_none()
    }

    /// What ends an answer, besides the model's end tokens.
    pub(super) fn stops(&self) -> Vec<String> {
        match &self.ends {
            Some([_, end]) => vec![end.clone()],
            None => PLAIN_STOPS.map(String::from).into(),
        }
    }

    pub(super) fn render(&self, messages: &[Message]) -> Outcome<String> {
        let way_out = "or start the gateway with --chat-template plain";
        let environment = self.compiled.as_ref().map_err(|cause| {
            Failure::internal(format!(
                "the model's chat template is not valid ({cause}); use /v1/completions, {way_out}"
            ))
        })?;
        let [start, end] = self.ends.clone().unwrap_or_default();
        let variables = json!({
            "messages": messages, "add_generation_prompt": true, "bos_token": start, "eos_token": end,
        });
        let template = environment.get_template(NAME);
        let cause = match template.and_then(|template| template.render(Serde(&variables))) {
            Ok(prompt) if prompt.len() <= MAX_OUTPUT_BYTES => return Ok(prompt),
            Ok(_) => format!("it made over {MAX_OUTPUT_BYTES} bytes"),
            Err(cause) => cause.to_string(),
        };
        let complaint =
            format_args!("do not suit the chat template ({cause}); change them, {way_out}");
        Err(Failure::invalid("messages", complaint))
    }
}

/// As `transformers` sets Jinja up. There is no loader, so a template can read no file.
fn compile(source: &str) -> Result<Environment<'static>, String> {
    if source.len() > MAX_SOURCE_BYTES {
        return Err(format!("it has over {MAX_SOURCE_BYTES} bytes"));
    }
    let build = || {
        let mut environment = Environment::new();
        environment.set_syntax(
            SyntaxConfig::builder()
                .trim_blocks(true)
                .lstrip_blocks(true)
                .build()?,
        );
        environment.set_fuel(Some(FUEL));
        environment.set_recursion_limit(MAX_RECURSION);
        environment
            .set_unknown_method_callback(minijinja_contrib::pycompat::unknown_method_callback);
        environment.add_function("raise_exception", |message: String| {
            Err::<(), _>(Error::new(ErrorKind::InvalidOperation, message))
        });
        environment.add_template_owned(NAME, source.to_owned())?;
        Ok(environment)
    };
    build().map_err(|cause: Error| cause.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The prompt, or the error's message.
    fn render(source: Option<&str>) -> Result<String, String> {
        let format = ChatFormat {
            template: source.map(String::from),
            bos_token: None,
            eos_token: Some("</s>".into()),
        };
        let messages = [("system", "<b> "), ("user", "{{ 1 }}")].map(|(role, content)| Message {
            role,
            content: content.into(),
            name: None,
        });
        let prompt = Template::new(&ChatTemplate::Model, &format).render(&messages);
        prompt.map_err(|failure| failure.to_json().to_string())
    }

    #[test]
    fn messages_stay_text_in_the_plain_template_and_in_a_models() {
        assert_eq!(
            render(None).unwrap(),
            "System: <b> \nUser: {{ 1 }}\nAssistant:"
        );
        let own = "{% for m in messages %}\n  {% if m.role %}\n{{ m['content'].strip() + eos_token }}{% endif %}\n{% endfor %}{{ bos_token }}";
        assert_eq!(render(Some(own)).unwrap(), "<b></s>{{ 1 }}</s>");
    }

    #[test]
    fn a_template_cannot_run_away() {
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
            ("{% include 'Cargo.toml' %}", "not valid"),
            ("{{ raise_exception('no system role') }}", "no system role"),
            (&long, "it has over"),
            (&format!("{{{{ {deep}"), "not valid"),
        ] {
            let message = render(Some(source)).unwrap_err();
            assert!(message.contains(words), "{message}");
        }
    }
}
