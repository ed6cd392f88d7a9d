//! The parameters of `/v1/chat/completions`.

use serde_json::{Value, json};

use super::{Fields, Prompt, ReplyFormat, ServedModel, Turn, unix_time};
use crate::Request;
use crate::gateway::error::{ApiError, ApiResult};
use crate::gateway::public_system;
use crate::gateway::template::Message;

const MAX_LOGPROBS: usize = 20;
/// What cannot change the text: bookkeeping, hints about speed, and how absent tools are called.
const IGNORED: [&str; 8] = [
    "metadata",
    "parallel_tool_calls",
    "prediction",
    "prompt_cache_options",
    "prompt_cache_retention",
    "service_tier",
    "store",
    "safety_identifier",
];

pub fn read(
    model: &ServedModel,
    mut fields: Fields,
    request: &mut Request,
    format: &mut ReplyFormat,
) -> ApiResult<Prompt> {
    let messages = fields.require("messages", messages)?;
    let old_limit = fields.count("max_tokens", 1..=usize::MAX)?;
    let limit = fields.count("max_completion_tokens", 1..=usize::MAX)?;
    request.max_tokens = limit.or(old_limit).unwrap_or(usize::MAX);
    let alternatives = fields.count("top_logprobs", 0..=MAX_LOGPROBS)?.unwrap_or(0);
    format.logprobs = (fields.boolean("logprobs")? == Some(true)).then_some(alternatives);
    if alternatives > 0 && format.logprobs.is_none() {
        return Err(ApiError::invalid(
            "top_logprobs",
            "needs 'logprobs' to be true",
        ));
    }
    refuse_features(&mut fields)?;
    fields.ignore(&IGNORED);
    fields.finish()?;

    let template = &model.template;
    request.stop.extend(template.stops());
    format.drops_space = template.is_plain();
    let now = unix_time();
    let text = template.render(&messages, now)?;
    let tokens = model.encode("messages", &text, template.is_plain())?;
    let public = match model.public_system {
        true => public_system::prefix(template, &messages, &text, now)?,
        false => String::new(),
    };
    Ok(Prompt {
        tokens,
        public,
        turn: Some(Turn::new(&messages)),
    })
}

fn refuse_features(fields: &mut Fields) -> ApiResult<()> {
    let no_call = [json!("none"), json!("auto")];
    let features: [(_, &[Value]); 11] = [
        ("tools", &[json!([])]),
        ("functions", &[json!([])]),
        ("tool_choice", &no_call),
        ("function_call", &no_call),
        ("response_format", &[json!({"type": "text"})]),
        ("modalities", &[json!(["text"])]),
        ("reasoning_effort", &[json!("none")]),
        ("verbosity", &[json!("medium")]),
        ("audio", &[]),
        ("moderation", &[]),
        ("web_search_options", &[]),
    ];
    (features.into_iter()).try_for_each(|(name, neutral)| fields.refuse(name, neutral))
}

fn messages(fields: &mut Fields, name: &str) -> ApiResult<Option<Vec<Message>>> {
    let all = fields.typed(name, "a list of one or more messages", |all| match all {
        Value::Array(all) if !all.is_empty() => Some(all),
        _ => None,
    })?;
    let read = |(index, one)| message(Fields::of(&format!("{name}[{index}]"), one)?);
    all.map(|all| all.into_iter().enumerate().map(read).collect())
        .transpose()
}

fn message(mut fields: Fields) -> ApiResult<Message> {
    let role = match fields.require("role", Fields::text)?.as_str() {
        "system" | "developer" => "system",
        "user" => "user",
        "assistant" => "assistant",
        _ => {
            let complaint = "must be system, developer, user or assistant; tools are not supported";
            return Err(ApiError::invalid(&fields.name("role"), complaint));
        }
    };
    fields.refuse("tool_calls", &[json!([])])?;
    for feature in ["function_call", "audio", "refusal"] {
        fields.refuse(feature, &[])?;
    }
    let (content, name) = (fields.require("content", content)?, fields.text("name")?);
    // Callers send replies back whole, and some libraries add fields of their own to them.
    Ok(Message {
        role,
        content,
        name,
    })
}

/// A string, or parts of text, which are joined by line breaks.
fn content(fields: &mut Fields, name: &str) -> ApiResult<Option<String>> {
    fields.typed(
        name,
        "a string, or a list of parts of the type text",
        |content| {
            let Value::Array(parts) = &content else {
                return content.as_str().map(String::from);
            };
            let texts = parts
                .iter()
                .map(|part| part["text"].as_str().filter(|_| part["type"] == "text"));
            Some(texts.collect::<Option<Vec<_>>>()?.join("\n"))
        },
    )
}
