//! Telling whether a request is the next turn of the chat whose KV cache is kept.
//!
//! A shared prefix is not enough: its effect on time and on `cached_tokens` would let a caller
//! guess another's text token by token. The whole chat must match, and so must the caller.

use blake3::{Hash, Hasher};
use serde_json::{Value, json};

use crate::gateway::template::Message;

/// Digests of a request's messages.
pub struct Turn {
    /// Up to the last answer among them.
    pub earlier: Option<Hash>,
    all: Hasher,
}

impl Turn {
    /// Chats of different `scope`s never match.
    pub fn new(scope: &Value, messages: &[Message]) -> Self {
        let (mut all, mut earlier) = (Hasher::new(), None);
        all.update(scope.to_string().as_bytes());
        for message in messages {
            add(&mut all, message.role, &message.content);
            if message.role == "assistant" {
                earlier = Some(all.finalize());
            }
        }
        Self { earlier, all }
    }

    pub fn has_answers(&self) -> bool {
        self.earlier.is_some()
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
