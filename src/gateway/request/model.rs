//! The server's model, as callers see it.

use std::sync::Arc;
use std::time::SystemTime;

use hyper::StatusCode;
use serde_json::{Value, json};

use crate::client::ServerInfo;
use crate::gateway::error::{ApiError, ApiResult};
use crate::gateway::template::Template;
use crate::{CacheReuse, GatewayOptions};

/// For a server that gives its model no label.
const UNNAMED: &str = "private";

/// All that it takes to check and tokenize a request.
pub struct ServedModel {
    pub name: String,
    pub server: Arc<ServerInfo>,
    pub(super) template: Template,
    pub(super) reuse: CacheReuse,
    pub(super) public_system: bool,
    takes_any_name: bool,
    created: u64,
}

impl ServedModel {
    pub fn new(server: Arc<ServerInfo>, options: &GatewayOptions) -> Self {
        if options.public_system && server.circuit.architecture.has_encoder() {
            tracing::warn!(
                "`public_system` cannot help a model with an encoder, such as T5, so system messages stay secret"
            );
        }
        let name = options.model_name.as_ref().or(server.label.as_ref());
        Self {
            name: name.map_or(UNNAMED, String::as_str).into(),
            template: Template::new(options, &server.chat),
            reuse: options.reuse(),
            public_system: options.public_system,
            takes_any_name: options.model_name.is_none(),
            created: unix_time(),
            server,
        }
    }

    pub fn check_name(&self, name: &str) -> ApiResult<()> {
        if self.takes_any_name || name == self.name {
            return Ok(());
        }
        let message = format!("there is no such model; use {:?}", self.name);
        Err(ApiError::new(StatusCode::NOT_FOUND, "model_not_found", message).about("model"))
    }

    pub fn to_json(&self) -> Value {
        json!({"id": self.name, "object": "model", "created": self.created, "owned_by": "post-runtime"})
    }

    /// What stands for an empty prompt: the tokens that the tokenizer adds to every text, or else
    /// the start token. A model that has none learnt to start a document after the end token.
    pub(super) fn document_start(&self) -> ApiResult<Vec<u32>> {
        let (server, added) = (&self.server, self.encode("prompt", "", true)?);
        if !added.is_empty() {
            return Ok(added);
        }
        let architecture = &server.circuit.architecture;
        let configured =
            (server.chat.bos_token_id).filter(|&id| (id as usize) < server.tokenizer.len());
        let named = || server.tokenizer.id(server.chat.token("bos_token")?);
        let end = || architecture.end_tokens().first().copied();
        Ok(Vec::from_iter(configured.or_else(named).or_else(end)))
    }

    /// The tokens of a text that came from the parameter `source`.
    pub(super) fn encode(&self, source: &str, text: &str, adds_ends: bool) -> ApiResult<Vec<u32>> {
        // No template writes the token that ends an encoder's input.
        let adds_ends = adds_ends || self.server.circuit.architecture.has_encoder();
        let tokens = self.server.encode(text, adds_ends);
        tokens.map_err(|cause| ApiError::of_request(source, cause))
    }
}

pub fn unix_time() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |time| time.as_secs())
}
