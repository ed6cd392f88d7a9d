//! From a request's body to an active request, or to a 400 that names the parameter at fault.

mod chat;
mod completion;
mod fields;
mod model;
mod sampling;
mod turn;

pub use model::{ServedModel, unix_time};

use serde_json::json;

use super::error::{ApiError, ApiResult};
use crate::speculate::ActiveRequest;
use crate::{CacheReuse, Estimate, Request};
use fields::Fields;
use turn::Turn;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Endpoint {
    Completions,
    Chat,
}

impl Endpoint {
    /// The parameter that holds the prompt.
    pub fn source(self) -> &'static str {
        match self {
            Self::Completions => "prompt",
            Self::Chat => "messages",
        }
    }
}

/// What either endpoint makes of its own parameters.
struct Prompt {
    tokens: Vec<u32>,
    /// The start of its text that may go in the clear.
    public: String,
    turn: Option<Turn>,
}

/// What the worker is to do.
pub struct ParsedRequest {
    pub request: ActiveRequest,
    /// The digest of the server's hello, under which it was checked and tokenized.
    pub digest: blake3::Hash,
    /// Set for a chat whose KV cache may be kept.
    pub turn: Option<Turn>,
}

/// How the caller wants its reply.
pub struct ReplyFormat {
    pub endpoint: Endpoint,
    pub is_streamed: bool,
    pub includes_usage: bool,
    /// Whether a stream has the field `post`, from which the page draws.
    pub includes_steps: bool,
    /// How many alternatives to list with each token's log-probability.
    pub logprobs: Option<usize>,
    /// Text to put before the answer.
    pub echo: String,
    /// The prompt's characters, from which offsets count on.
    pub offset: usize,
    /// Whether a space that begins the answer belongs to the template.
    pub drops_space: bool,
}

/// Reads the body of a request from the holder of key number `caller`.
pub fn read(
    model: &ServedModel,
    endpoint: Endpoint,
    caller: usize,
    body: &[u8],
) -> ApiResult<(ParsedRequest, ReplyFormat)> {
    read_fields(model, endpoint, caller, Fields::parse(body)?)
}

/// What the body of either endpoint would cost, with no help from a kept KV cache.
pub fn estimate(model: &ServedModel, caller: usize, body: &[u8]) -> ApiResult<Estimate> {
    let fields = Fields::parse(body)?;
    let endpoint = match fields.has(Endpoint::Chat.source()) {
        true => Endpoint::Chat,
        false => Endpoint::Completions,
    };
    let (parsed, _) = read_fields(model, endpoint, caller, fields)?;
    let estimate = model.server.estimate(&parsed.request);
    estimate.map_err(|cause| ApiError::of_request(endpoint.source(), cause))
}

fn read_fields(
    model: &ServedModel,
    endpoint: Endpoint,
    caller: usize,
    mut fields: Fields,
) -> ApiResult<(ParsedRequest, ReplyFormat)> {
    model.check_name(&fields.require("model", Fields::text)?)?;
    let mut format = ReplyFormat::read(endpoint, &mut fields)?;
    let (server, mut request) = (&model.server, Request::default());
    let penalties = sampling::read(server, &mut fields, &mut request)?;
    let scope = json!([caller, fields.any("user"), fields.text("prompt_cache_key")?]);
    let Prompt {
        tokens,
        public,
        turn,
    } = match endpoint {
        Endpoint::Completions => completion::read(model, fields, &mut request, &mut format)?,
        Endpoint::Chat => chat::read(model, fields, &mut request, &mut format)?,
    };
    let unusable = |cause| ApiError::of_request(endpoint.source(), cause);
    server.check_length(tokens.len()).map_err(unusable)?;
    if let Some(count) = format.logprobs {
        sampling::need_rows(server, "logprobs")?;
        request.logprobs = Some(count);
    }
    let mut request = server.activate(&request, tokens)?;
    request.sampling.penalties = penalties;
    if !public.is_empty() {
        let adds_ends = model.template.is_plain();
        (server.declare_public(&mut request, &public, adds_ends)).map_err(unusable)?;
    }

    let turn = turn.filter(|_| model.reuse != CacheReuse::Off);
    request.cache.reuse = match (model.reuse, &turn) {
        (CacheReuse::Continued, None) => CacheReuse::Off,
        (reuse, _) => reuse,
    };
    request.cache.caller = blake3::hash(scope.to_string().as_bytes()).into();
    request.cache.follows = turn.as_ref().and_then(Turn::follows);
    request.has_history = request.cache.follows.is_some();
    let digest = server.digest;
    Ok((
        ParsedRequest {
            request,
            digest,
            turn,
        },
        format,
    ))
}

impl ReplyFormat {
    fn read(endpoint: Endpoint, fields: &mut Fields) -> ApiResult<Self> {
        let mut options = fields.object("stream_options")?.unwrap_or_default();
        let format = Self {
            endpoint,
            is_streamed: fields.boolean("stream")?.unwrap_or(false),
            includes_usage: options.boolean("include_usage")?.unwrap_or(false),
            includes_steps: options.boolean("include_steps")?.unwrap_or(false),
            logprobs: None,
            echo: String::new(),
            offset: 0,
            drops_space: false,
        };
        options.boolean("include_obfuscation")?;
        options.finish().map(|()| format)
    }
}
