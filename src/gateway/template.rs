//! From a chat's messages to a prompt.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Serialize;
use serde_json::json;

use super::error::{ApiError, ApiResult};
use crate::text::jinja::{RenderError, RenderInput};
use crate::text::{ChatFormat, sandbox};
use crate::{ChatTemplate, GatewayOptions};

/// A model that was not trained to chat goes on to write the other side.
const PLAIN_STOPS: [&str; 3] = ["\nUser:", "\nSystem:", "\nAssistant:"];
const WAY_OUT: &str = "or set gateway.chat_template to plain";

/// A message as templates see it.
#[derive(Clone, Serialize)]
pub struct Message {
    pub role: &'static str,
    pub content: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
}

pub enum Template {
    Plain,
    /// It is compiled for each chat, so a broken one still leaves `/v1/completions`.
    Jinja {
        source: String,
        /// The special tokens that it mentions, by name.
        tokens: BTreeMap<String, String>,
        end: Option<String>,
        sandbox: Option<PathBuf>,
    },
}

impl Template {
    pub fn new(options: &GatewayOptions, format: &ChatFormat) -> Self {
        let source = match &options.chat_template {
            ChatTemplate::Model => format.template.as_ref(),
            ChatTemplate::Plain => None,
            ChatTemplate::Jinja(source) => Some(source),
        };
        source.map_or(Self::Plain, |source| {
            let tokens = format.tokens_in(source);
            Self::Jinja {
                source: source.clone(),
                end: (tokens.get("eos_token").or(format.eos_token.as_ref())).cloned(),
                tokens,
                sandbox: options.sandbox.clone(),
            }
        })
    }

    pub fn is_plain(&self) -> bool {
        matches!(self, Self::Plain)
    }

    /// What ends an answer, besides the model's end tokens.
    pub fn stops(&self) -> Vec<String> {
        match self {
            Self::Plain => PLAIN_STOPS.map(String::from).into(),
            Self::Jinja { end, .. } => Vec::from_iter(end.clone()),
        }
    }

    /// The prompt that asks for the next answer, at the Unix time `now`.
    pub fn render(&self, messages: &[Message], now: u64) -> ApiResult<String> {
        self.render_with(messages, true, now)
    }

    pub fn render_with(
        &self,
        messages: &[Message],
        asks_for_answer: bool,
        now: u64,
    ) -> ApiResult<String> {
        let Self::Jinja {
            source,
            tokens,
            sandbox,
            ..
        } = self
        else {
            return Ok(plain(messages, asks_for_answer));
        };
        let mut variables = json!(tokens);
        variables["messages"] = json!(messages);
        variables["add_generation_prompt"] = asks_for_answer.into();
        (variables["tools"], variables["documents"]) = (json!(null), json!(null));
        let input = RenderInput {
            source: source.clone(),
            variables,
            now,
        };
        let prompt = match sandbox {
            Some(program) => sandbox::render(program, &input),
            None => input.render(),
        };
        prompt.map_err(|fault| match fault {
            RenderError::Template(cause) => ApiError::internal(format!(
                "the chat template cannot be used ({cause}); use /v1/completions, {WAY_OUT}"
            )),
            RenderError::Messages(cause) => ApiError::invalid(
                "messages",
                format_args!("do not suit the chat template ({cause}); change them, {WAY_OUT}"),
            ),
        })
    }
}

fn plain(messages: &[Message], asks_for_answer: bool) -> String {
    let lines = messages.iter().map(|Message { role, content, .. }| {
        let (initial, rest) = role.split_at(1);
        format!("{}{rest}: {content}\n", initial.to_uppercase())
    });
    lines
        .chain(asks_for_answer.then(|| "Assistant:".into()))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn render(source: Option<&str>) -> Option<String> {
        let format = ChatFormat {
            template: source.map(String::from),
            eos_token: Some("</s>".into()),
            ..ChatFormat::default()
        };
        let messages = [("system", "<b> "), ("user", "{{ 1 }}")].map(|(role, content)| Message {
            role,
            content: content.into(),
            name: None,
        });
        let template = Template::new(&GatewayOptions::default(), &format);
        template.render(&messages, 0).ok()
    }

    #[test]
    fn messages_stay_text_in_the_plain_template_and_in_a_models() {
        assert_eq!(
            render(None).unwrap(),
            "System: <b> \nUser: {{ 1 }}\nAssistant:"
        );
        let own = "{% for m in messages %}\n  {% if tools is none %}\n{{ m['content'].strip() + eos_token }}{% endif %}\n{% endfor %}{{ bos_token }}";
        assert_eq!(render(Some(own)).unwrap(), "<b></s>{{ 1 }}</s>");
    }
}
