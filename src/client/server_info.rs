//! What a server offers, and which requests fit it.

use std::sync::Arc;

use super::draft_policy::DraftPolicy;
use super::prefix_cache::CacheLimits;
use crate::control::Hello;
use crate::model::{Circuit, Fingerprint};
use crate::speculate::cost_model::LinkModel;
use crate::speculate::{ActiveRequest, usable_context};
use crate::text::{ChatFormat, Tokenizer};
use crate::{ClientOptions, Disclosure, Error, ErrorCode, Network, Request, Result};

/// The longest name of a drafter or of a model.
const MAX_NAME_BYTES: usize = 4096;

/// A server's hello, checked. It needs no connection, so requests can be checked while one runs.
pub struct ServerInfo {
    pub circuit: Arc<Circuit>,
    pub tokenizer: Tokenizer,
    pub chat: ChatFormat,
    /// The operator's name for the model, if it is fit to show.
    pub label: Option<String>,
    pub fingerprint: Fingerprint,
    pub level: Disclosure,
    /// The positions that both the model and the server's limit allow.
    pub context: usize,
    /// What must stay the same for a text to go on over a new connection.
    pub digest: blake3::Hash,
    pub policy: DraftPolicy,
    max_public_tokens: usize,
    /// The slots that the connection's KV caches may have, besides the one in use.
    max_other_slots: usize,
    /// The client's own terms, which an estimate needs.
    pub(super) terms: ClientTerms,
}

/// What a client's options and drafter make of a request.
#[derive(Clone, Copy)]
pub struct ClientTerms {
    pub pad_to: usize,
    pub pad_steps: usize,
    pub expect_model: Option<Fingerprint>,
    /// Whether it drafts with no model.
    pub only_copies: bool,
    /// The link, unless the draft policy has measured it.
    pub link: LinkModel,
}

impl ClientTerms {
    pub fn new(options: &ClientOptions, hello: &Hello, same_machine: bool) -> Self {
        let emulated = |network: Network| {
            let (delay, rate) = (network.delay().as_secs_f64(), network.bytes_a_second());
            LinkModel::new(delay, rate, rayon::current_num_threads(), same_machine)
        };
        let has_drafter =
            options.public_model.is_some() || hello.drafter.is_some() || hello.offer.is_some();
        Self {
            pad_to: options.pad_to,
            pad_steps: options.pad_steps,
            expect_model: options.expect_model,
            only_copies: !has_drafter,
            link: options
                .network
                .map_or(LinkModel::nominal(same_machine), emulated),
        }
    }
}

impl ServerInfo {
    /// Checks what the server claims, and only then asks for the `policy`.
    pub fn new(
        hello: &Hello,
        terms: ClientTerms,
        policy: impl FnOnce() -> Result<DraftPolicy>,
    ) -> Result<Self> {
        if let Some(expected) = terms.expect_model.filter(|&own| own != hello.fingerprint) {
            return Err(Error::Refused(format!(
                "the server's model has the fingerprint {}, and `expect_model` is {expected}; ask its owner what has changed",
                hello.fingerprint
            )).with_code(ErrorCode::ModelChanged));
        }
        let broken = |what: &str| Error::Protocol(what.into());
        let is_name =
            |name: &String| name.len() <= MAX_NAME_BYTES && !name.contains(char::is_control);
        if hello.architecture.check().is_err() {
            return Err(broken("an impossible architecture"));
        }
        if hello.max_context < 2 || !crate::preprocessing::LOOKAHEADS.contains(&hello.lookahead) {
            return Err(broken("impossible limits"));
        }
        if !hello.drafter.iter().all(is_name) {
            return Err(broken("an impossible name for the drafter"));
        }
        let circuit = Circuit::new(hello.architecture.clone(), &hello.scales)
            .map_err(|_| broken("impossible scales"))?;
        let tokenizer = Tokenizer::from_json(&hello.tokenizer)
            .map_err(|_| broken("a tokenizer that does not fit its model"))?
            .for_embedding(hello.architecture.vocabulary());
        Ok(Self {
            max_public_tokens: hello.max_public_tokens,
            max_other_slots: hello.max_cached_bytes / circuit.slot_bytes()[0],
            terms,
            circuit: circuit.into(),
            tokenizer,
            chat: hello.chat.clone(),
            label: Some(hello.label.clone()).filter(|label| !label.is_empty() && is_name(label)),
            fingerprint: hello.fingerprint,
            level: hello.disclosure,
            context: hello.context(),
            digest: hello.digest(),
            policy: policy()?,
        })
    }

    /// Checks and tokenizes a request.
    pub(super) fn prepare(&self, request: &Request) -> Result<ActiveRequest> {
        request.validate()?;
        request.validate_for(self.level)?;
        self.policy.check(self.level, request)?;
        let vocabulary = self.circuit.architecture.vocabulary();
        for (flag, count) in [("`top_k`", request.top_k), ("`logprobs`", request.logprobs)] {
            if let Some(count) = count.filter(|&count| count > vocabulary) {
                return Err(Error::Input(format!(
                    "{flag} is {count}, but the model has {vocabulary} tokens; ask for no more than that"
                )));
            }
        }
        let prefix = &request.public_prefix;
        if self
            .tokenizer
            .encode_at_most(prefix, false, self.context - 1)?
            .is_none()
        {
            return Err(self.too_long("the public prefix", self.context, true));
        }
        let tokens = self.encode(&[prefix.as_str(), &request.prompt].concat(), true)?;
        self.check_length(tokens.len())?;
        let mut request = self.activate(request, tokens)?;
        self.declare_public(&mut request, prefix, true)
            .map(|()| request)
    }

    /// A prompt's tokens. One that is far too long is refused before all of it is tokenized.
    pub fn encode(&self, text: &str, adds_ends: bool) -> Result<Vec<u32>> {
        // Up to here, the error can give the length.
        let most = 2 * usable_context(&self.circuit.architecture).max(1024);
        let tokens = self.tokenizer.encode_at_most(text, adds_ends, most)?;
        tokens.ok_or_else(|| self.too_long("the prompt", most + 1, true))
    }

    /// Lets the tokens of `prefix` go in the clear, as far as no text after it could change them.
    pub fn declare_public(
        &self,
        request: &mut ActiveRequest,
        prefix: &str,
        adds_ends: bool,
    ) -> Result<()> {
        if prefix.is_empty() || self.circuit.architecture.has_encoder() {
            return Ok(());
        }
        let (public, prompt) = (
            self.tokenizer.stable_prefix(prefix, adds_ends)?,
            request.text().tokens(),
        );
        let (count, most) = (public.len(), self.max_public_tokens);
        let cause = if !prompt.starts_with(&public) {
            "the public prefix has other tokens once the prompt follows it, so nothing was sent; end the prefix with a line break".into()
        } else if count == prompt.len() {
            "the public prefix leaves no secret token; move the end of the prefix into the prompt"
                .into()
        } else if count > most {
            format!(
                "the public prefix has {count} tokens, and the server takes {most} (limits.public_tokens); move the rest into the prompt"
            )
        } else {
            request.public_tokens = count;
            return Ok(());
        };
        Err(Error::Input(cause).with_code(ErrorCode::UnusablePrefix))
    }

    /// Makes a checked request ready to run, with `prompt` as its tokens.
    pub fn activate(&self, request: &Request, prompt: Vec<u32>) -> Result<ActiveRequest> {
        let (architecture, tokenizer) = (&self.circuit.architecture, self.tokenizer.clone());
        let mut request =
            ActiveRequest::new(request, prompt, architecture, tokenizer, self.context)?;
        (request.pad_to, request.pad_steps) = (self.terms.pad_to, self.terms.pad_steps);
        request.link = self.policy.link().unwrap_or(self.terms.link);
        Ok(request)
    }

    pub(super) fn cache_limits(&self, options: &ClientOptions) -> CacheLimits {
        CacheLimits {
            caches: options.cached_chats,
            other_slots: self.max_other_slots,
            context: self.context,
        }
    }

    /// Checks that a prompt of this many tokens can be continued.
    pub fn check_length(&self, length: usize) -> Result<()> {
        match length {
            0 => Err(Error::Input(
                "the prompt is empty once tokenized; give some text that the model knows".into(),
            )),
            _ if length >= self.context => Err(self.too_long("the prompt", length, false)),
            _ => Ok(()),
        }
    }

    /// For a text of `length` tokens, or of at least that many.
    fn too_long(&self, what: &str, length: usize, is_least: bool) -> Error {
        let limit = match usable_context(&self.circuit.architecture) {
            context if length >= context => format!("the model's context of {context}"),
            _ => format!(
                "what the server allows (limits.context is {})",
                self.context
            ),
        };
        let least = if is_least { "at least " } else { "" };
        let cause = format!(
            "{what} has {least}{length} tokens, which leaves no room in {limit}; shorten it"
        );
        Error::Input(cause).with_code(ErrorCode::ContextLengthExceeded)
    }
}
