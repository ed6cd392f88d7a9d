//! Telling whether a request is the next turn of a chat whose KV cache is kept.
//!
//! Unless the operator allows it, a shared prefix is not enough: its effect on time and on
//! `cached_tokens` would let callers who share a key guess each other's text token by token.

use blake3::{Hash, Hasher};
use serde_json::json;

use crate::gateway::template::Message;

/// Digests of a request's messages.
pub struct Turn {
    /// Up to the last answer among them.
    earlier: Option<Hash>,
    all: Hasher,
}

impl Turn {
    pub fn new(messages: &[Message]) -> Self {
        let (mut all, mut earlier) = (Hasher::new(), None);
        for message in messages {
            add(&mut all, message.role, &message.content);
            if message.role == "assistant" {
                earlier = Some(all.finalize());
            }
        }
        Self { earlier, all }
    }

    /// The name of the KV cache that this turn continues, if the chat has an answer yet.
    pub fn follows(&self) -> Option<Hash> {
        self.earlier
    }

    /// What the next turn must follow.
    pub fn with_answer(mut self, answer: &str) -> Hash {
        add(&mut self.all, "assistant", answer);
        self.all.finalize()
    }
}

/// Applications often trim an answer. The tokens decide how much of the KV cache still serves.
fn add(hasher: &mut Hasher, role: &str, content: &str) {
    hasher.update(json!([role, content.trim()]).to_string().as_bytes());
}
