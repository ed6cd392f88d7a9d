//! Chats with a tiny model, whose template joins the messages with an `x` after each.

use std::path::Path;

use serde_json::{Value, json};

use crate::common::tiny::{Saved, Tiny};
use crate::harness::Gateway;

/// A conversation so far.
#[derive(Clone, Default)]
pub struct Chat {
    pub messages: Vec<Value>,
    pub key: &'static str,
    /// The request's other fields.
    pub fields: Value,
}

/// One turn's reply.
pub struct Answer {
    pub text: String,
    pub prompt_tokens: u64,
    pub cached_tokens: u64,
    pub public_tokens: u64,
    pub logprobs: Vec<f64>,
}

pub fn save(tiny: &Tiny) -> Saved {
    let saved = tiny.save();
    let template = "{% for message in messages %}{{ message.content }}x{% endfor %}";
    std::fs::write(
        Path::new(saved.path()).join("chat_template.jinja"),
        template,
    )
    .unwrap();
    saved
}

impl Chat {
    /// Adds `text` and its answer of `tokens` tokens to the conversation.
    pub fn say(&mut self, gateway: &Gateway, text: &str, tokens: usize) -> Answer {
        self.messages.push(json!({"role": "user", "content": text}));
        let mut body = json!({"model": "any", "messages": self.messages, "max_tokens": tokens, "temperature": 0});
        for (name, value) in self.fields.as_object().into_iter().flatten() {
            body[name] = value.clone();
        }
        let reply: String = gateway
            .post("/v1/chat/completions", self.key, &body)
            .collect();
        let reply: Value = serde_json::from_str(&reply).unwrap();
        let (choice, usage) = (&reply["choices"][0], &reply["usage"]);
        self.messages.push(choice["message"].clone());
        let scores = choice["logprobs"]["content"]
            .as_array()
            .into_iter()
            .flatten();
        Answer {
            text: choice["message"]["content"].as_str().unwrap().into(),
            prompt_tokens: usage["prompt_tokens"].as_u64().unwrap(),
            cached_tokens: usage["prompt_tokens_details"]["cached_tokens"]
                .as_u64()
                .unwrap(),
            public_tokens: usage["prompt_tokens_details"]["public_tokens"]
                .as_u64()
                .unwrap(),
            logprobs: scores
                .map(|score| score["logprob"].as_f64().unwrap())
                .collect(),
        }
    }
}
