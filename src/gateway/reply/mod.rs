//! A request's events, in OpenAI's shapes: as chunks while it runs, and as a whole at its end.

mod logprobs;
mod steps;

use std::sync::Arc;

use serde_json::{Value, json};

use super::error::{ApiError, ApiResult};
use super::request::{Endpoint, ReplyFormat, ServedModel, unix_time};
use crate::crypto::Prg;
use crate::speculate::{Event, Piece};
use crate::{Completion, Error, ErrorCode, Progress};
use logprobs::Scores;

pub struct Reply {
    model: Arc<ServedModel>,
    format: ReplyFormat,
    id: String,
    created: u64,
    has_begun: bool,
    text: String,
    scores: Option<Scores>,
    completion: Option<Completion>,
}

impl Reply {
    pub fn new(model: Arc<ServedModel>, format: ReplyFormat) -> ApiResult<Self> {
        let prefix = match format.endpoint {
            Endpoint::Completions => "cmpl",
            Endpoint::Chat => "chatcmpl",
        };
        Ok(Self {
            id: format!("{prefix}-{:032x}", Prg::from_os()?.block()),
            created: unix_time(),
            has_begun: false,
            text: String::new(),
            scores: Scores::new(&format),
            completion: None,
            model,
            format,
        })
    }

    pub fn is_streamed(&self) -> bool {
        self.format.is_streamed
    }

    pub fn is_over(&self) -> bool {
        self.completion.is_some()
    }

    /// Returns the event's chunks, which only a stream needs.
    pub fn take_in(&mut self, event: Event) -> ApiResult<Vec<Value>> {
        let post = self
            .format
            .includes_steps
            .then(|| steps::describe(&self.model.server, &event));
        let (text, pieces) = match event {
            Event::Progress(Progress::Prefill { .. }) if post.is_some() => Default::default(),
            Event::Progress(_) | Event::TryFailed(..) => return Ok(Vec::new()),
            Event::Finished(Ok(completion)) => return Ok(self.end(completion)),
            Event::Finished(Err(cause)) => return Err(self.failure(cause)),
            Event::Began(_) => (std::mem::take(&mut self.format.echo), Vec::new()),
            Event::Step { pieces, .. } => (self.join(&pieces, ""), pieces),
            Event::Rest { text } => (self.join(&[], &text), Vec::new()),
        };
        let is_first = !std::mem::replace(&mut self.has_begun, true);
        let scores = self
            .scores
            .as_mut()
            .map(|scores| scores.add(&self.model.server, &pieces));
        let scores = scores.transpose()?.flatten();
        self.text += &text;
        if !is_first && text.is_empty() && scores.is_none() && post.is_none() {
            return Ok(Vec::new());
        }
        let content = match self.format.endpoint {
            Endpoint::Completions => ("text", json!(text)),
            Endpoint::Chat if is_first => ("delta", json!({"role": "assistant", "content": text})),
            Endpoint::Chat => ("delta", json!({"content": text})),
        };
        let mut chunk = self.envelope(vec![self.choice(content, scores)]);
        if let Some(post) = post {
            chunk["post"] = post?;
        }
        Ok(vec![chunk])
    }

    /// The reply to a request that is over and is not streamed.
    pub fn whole(&self) -> Value {
        let content = match self.format.endpoint {
            Endpoint::Completions => ("text", json!(self.text)),
            Endpoint::Chat => (
                "message",
                json!({"role": "assistant", "content": self.text, "refusal": null}),
            ),
        };
        self.with_usage(vec![
            self.choice(content, self.scores.as_ref().map(Scores::all)),
        ])
    }

    /// A prompt's cost depends on the caches, so only the worker can refuse it.
    fn failure(&self, cause: Error) -> ApiError {
        match cause.code() {
            ErrorCode::RequestTooCostly | ErrorCode::UnusablePrefix => {
                ApiError::of_request(self.format.endpoint.source(), cause)
            }
            ErrorCode::Overflow => ApiError::overflow(&cause, &self.text),
            _ => cause.into(),
        }
    }

    fn end(&mut self, completion: Completion) -> Vec<Value> {
        let post = steps::summarise(&completion);
        self.completion = Some(completion);
        let content = match self.format.endpoint {
            Endpoint::Completions => ("text", json!("")),
            Endpoint::Chat => ("delta", json!({})),
        };
        let mut last = self.envelope(vec![self.choice(content, None)]);
        if self.format.includes_steps {
            last["post"] = post;
        }
        let usage = self
            .format
            .includes_usage
            .then(|| self.with_usage(Vec::new()));
        [last].into_iter().chain(usage).collect()
    }

    fn join(&mut self, pieces: &[Piece], rest: &str) -> String {
        let mut text: String = pieces
            .iter()
            .map(|piece| piece.text.as_str())
            .chain([rest])
            .collect();
        if !text.is_empty() && std::mem::take(&mut self.format.drops_space) && text.starts_with(' ')
        {
            text.remove(0);
        }
        text
    }

    fn choice(&self, (field, content): (&str, Value), logprobs: Option<Value>) -> Value {
        let finish_reason = self
            .completion
            .as_ref()
            .map(|completion| completion.finish_reason);
        json!({"index": 0, field: content, "logprobs": logprobs, "finish_reason": finish_reason})
    }

    fn envelope(&self, choices: Vec<Value>) -> Value {
        let object = match self.format.endpoint {
            Endpoint::Completions => "text_completion",
            Endpoint::Chat if self.format.is_streamed => "chat.completion.chunk",
            Endpoint::Chat => "chat.completion",
        };
        let mut envelope = json!({
            "id": self.id, "object": object, "created": self.created, "model": self.model.name, "choices": choices,
        });
        envelope["system_fingerprint"] = json!(self.model.server.fingerprint);
        if self.format.includes_usage {
            envelope["usage"] = Value::Null;
        }
        envelope
    }

    fn with_usage(&self, choices: Vec<Value>) -> Value {
        let mut envelope = self.envelope(choices);
        envelope["usage"] = json!(self.completion.as_ref().map(|completion| {
            let (prompt, generated) = (completion.prompt_tokens, completion.tokens.len());
            json!({
                "prompt_tokens": prompt, "completion_tokens": generated, "total_tokens": prompt + generated,
                "prompt_tokens_details": {
                    "cached_tokens": completion.cached_tokens, "public_tokens": completion.public_tokens,
                },
            })
        }));
        envelope
    }
}
