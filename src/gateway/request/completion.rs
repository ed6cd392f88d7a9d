//! The parameters of `/v1/completions`.

use serde_json::{Value, json};

use super::{Fields, Prompt, ReplyFormat, ServedModel};
use crate::Request;
use crate::gateway::error::{ApiError, ApiResult};

const DEFAULT_MAX_TOKENS: usize = 16;
const MAX_LOGPROBS: usize = 5;

pub fn read(
    model: &ServedModel,
    mut fields: Fields,
    request: &mut Request,
    format: &mut ReplyFormat,
) -> ApiResult<Prompt> {
    let prompt = fields.require("prompt", |fields, name| Ok(fields.any(name)))?;
    let max_tokens = fields.count("max_tokens", 1..=usize::MAX)?;
    request.max_tokens = max_tokens.unwrap_or(DEFAULT_MAX_TOKENS);
    format.logprobs = fields.count("logprobs", 0..=MAX_LOGPROBS)?;
    let echoes = fields.boolean("echo")?.unwrap_or(false);
    if echoes && format.logprobs.is_some() {
        let complaint =
            "cannot go with 'logprobs', as the prompt's are never computed; leave one out";
        return Err(ApiError::unsupported("echo", complaint));
    }
    fields.refuse("best_of", &[json!(1)])?;
    fields.refuse("suffix", &[json!("")])?;
    fields.finish()?;

    let (text, tokens) = tokenize(model, prompt)?;
    format.offset = text.chars().count();
    if echoes {
        format.echo = text;
    }
    Ok(Prompt {
        tokens,
        public: String::new(),
        turn: None,
    })
}

/// A prompt's text and tokens, given either, alone or in a list of one.
fn tokenize(model: &ServedModel, prompt: Value) -> ApiResult<(String, Vec<u32>)> {
    let (server, tokenizer) = (&model.server, &model.server.tokenizer);
    let prompt = match prompt {
        Value::Array(mut all) if all.first().is_some_and(|first| !first.is_number()) => {
            if all.len() > 1 {
                let complaint = "holds several prompts; send each in a request of its own";
                return Err(ApiError::unsupported("prompt", complaint));
            }
            all.swap_remove(0)
        }
        prompt => prompt,
    };
    if let Value::String(text) = prompt {
        // As at OpenAI, no text stands for the start of a new document.
        let tokens = match text.as_str() {
            "" => model.document_start()?,
            text => model.encode("prompt", text, true)?,
        };
        return Ok((text, tokens));
    }
    let known = tokenizer.len();
    let tokens = serde_json::from_value::<Vec<u32>>(prompt).ok();
    let tokens = tokens.filter(|tokens| tokens.iter().all(|&token| (token as usize) < known));
    let tokens = tokens.ok_or_else(|| {
        ApiError::invalid(
            "prompt",
            format_args!("must be a string, or a list of token ids under {known}"),
        )
    })?;
    // More than the context are refused later.
    let bytes = tokens
        .iter()
        .take(server.context)
        .map(|&token| tokenizer.bytes(token));
    let bytes = bytes.collect::<crate::Result<Vec<_>>>()?.concat();
    Ok((String::from_utf8_lossy(&bytes).into(), tokens))
}
