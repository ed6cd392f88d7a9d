//! A request from its tokenization to its result. It outlives any one connection.

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use super::cost_model::LinkModel;
use super::{
    Bytes, CacheHit, CacheRequest, CacheReuse, Completion, Disclosure, DraftShape, Event,
    FinishReason, Piece, Prefill, Request, RequestShape, Sampling, Seconds, Transcript,
};
use crate::model::{Architecture, Fingerprint};
use crate::net::Traffic;
use crate::text::Tokenizer;
use crate::{Error, ErrorCode, Result};

/// From the length of a resumed text, or of a whole chat whose turns it has seen, the server could
/// work out how much was generated. So those are padded to a multiple of at least this.
const COARSE_PADDING: usize = 64;

/// All of the client's state for one request.
pub struct ActiveRequest {
    /// The text that steps extend: the real one, and after its end a dummy one that nobody reads,
    /// so that dummy steps are like real ones in all respects.
    pub transcript: Transcript,
    /// The real text, once it has ended.
    ended: Option<Transcript>,
    /// It keeps its noise on a new connection, or a rejected draft would get a second chance.
    pub sampling: Sampling,
    /// It stays the same too: a tree has looked at noise that a chain would go on to sample with.
    pub draft_shape: DraftShape,
    /// The multiples that the prompt's length and the number of steps are rounded up to.
    pub pad_to: usize,
    pub pad_steps: usize,
    /// The prompt's first tokens, which go in the clear.
    pub public_tokens: usize,
    pub cache: CacheRequest,
    pub cache_hit: CacheHit,
    /// A bit for each of the connection's KV caches that stays as it is.
    pub other_caches: u64,
    /// The latest prefill, and whether the KV cache began with it.
    pub prefill: (Prefill, bool),
    /// For the time that a prefill is expected to take.
    pub link: LinkModel,
    /// Whether the server may have seen the lengths of parts of the prompt, in earlier requests.
    pub has_history: bool,
    /// Once set, the request ends after the current step and any dummy ones.
    pub cancelled: Arc<AtomicBool>,
    pub stats: RequestStats,
    /// Whether an overflow has ended the real text.
    pub has_overflowed: bool,
    /// The text's first tokens whose slots are known to be right, and whether all others are too.
    sound: (usize, bool),
    is_resumed: bool,
    has_encoder: bool,
    context: usize,
    /// The tokens that have been reported.
    pieces: Vec<Piece>,
}

/// What a request has cost on all its connections. Times count from `started_at`.
#[derive(Default)]
pub struct RequestStats {
    pub started_at: Option<Instant>,
    pub set_up_at: Option<Instant>,
    first_token_at: Option<Instant>,
    pub ended_at: Option<Instant>,
    pub steps: usize,
    cached_tokens: Option<usize>,
    pub flights: u64,
    bytes: Bytes,
}

impl ActiveRequest {
    /// The `prompt` stands for that of `request`, and must be shorter than `context`.
    pub fn new(
        request: &Request,
        prompt: Vec<u32>,
        architecture: &Architecture,
        tokenizer: Tokenizer,
        context: usize,
    ) -> Result<Self> {
        let (has_encoder, end_tokens) = (architecture.has_encoder(), architecture.end_tokens());
        let transcript = Transcript::new(request, prompt, tokenizer, context, end_tokens);
        Ok(Self {
            transcript: if has_encoder {
                transcript
            } else {
                transcript.continuing()
            },
            ended: None,
            sampling: Sampling::new(request)?,
            draft_shape: DraftShape::chain(0),
            pad_to: 1,
            pad_steps: 1,
            cache_hit: CacheHit::default(),
            public_tokens: 0,
            cache: CacheRequest::default(),
            other_caches: 0,
            prefill: Default::default(),
            link: LinkModel::nominal(true),
            has_history: false,
            cancelled: Arc::default(),
            stats: RequestStats::default(),
            has_overflowed: false,
            sound: (0, true),
            is_resumed: false,
            has_encoder,
            context,
            pieces: Vec::new(),
        })
    }

    /// What the server is told before a prefill.
    ///
    /// A `rebuild` is the prefill that follows a full KV cache, with the text so far as its prompt.
    pub fn shape(&self, level: Disclosure, rebuild: bool) -> RequestShape {
        self.plan(level, rebuild).0
    }

    /// The same for a prefill that is about to run. It also returns the tokens that have slots.
    pub fn begin(&mut self, level: Disclosure, rebuild: bool) -> (RequestShape, usize) {
        self.transcript.fit(self.context);
        let (shape, prefill) = self.plan(level, rebuild);
        self.prefill = (prefill, shape.kept_slots == 0);
        self.sound = (prefill.first_token, true);
        (self.stats.cached_tokens).get_or_insert(prefill.first_token - self.public_tokens);
        (shape, prefill.first_token)
    }

    /// All padding of prompts is decided here.
    fn plan(&self, level: Disclosure, rebuild: bool) -> (RequestShape, Prefill) {
        let hit = Some(self.cache_hit).filter(|hit| hit.slots > 0 && !rebuild);
        let is_coarse = self.is_resumed
            || self.cache_hit.is_coarse
            || (self.has_history && self.cache_hit.slots == 0);
        let first = self.padding(is_coarse);
        // Each multiple is one of the finer ones, so that two lengths say no more than one.
        let multiple = match rebuild {
            true => self.context.div_ceil(4).next_multiple_of(first),
            false => first,
        };
        let (text, first_token) = (
            &self.transcript,
            hit.map_or(self.public_tokens, |hit| hit.tokens),
        );
        let rows = match text.generated().len() {
            _ if !self.has_encoder => (text.text_len() - first_token).next_multiple_of(multiple),
            0 => 1,
            generated => (1 + generated).next_multiple_of(multiple),
        };
        // No text has more rows than this, so more padding would hide nothing.
        let most = (self.context - self.public_tokens).next_multiple_of(first);
        let shape = RequestShape {
            kept_slots: hit.map_or(0, |hit| hit.slots),
            source_cache: hit.map_or(0, |hit| hit.cache),
            other_caches: self.other_caches,
            public_slots: hit.map_or(self.public_tokens, |_| 0),
            encoder_rows: text.prompt_len().next_multiple_of(first) * usize::from(self.has_encoder),
            ..RequestShape::new(
                rows.min(most),
                self.draft_shape,
                level,
                self.sampling.is_greedy(),
            )
        };
        let prefill = Prefill {
            first_slot: shape.first_slot(),
            first_token,
            prompt_len: text.prompt_len(),
            multiple,
            is_coarse: is_coarse || rebuild,
        };
        (shape, prefill)
    }

    /// The multiple that a prefill's rows are padded to.
    pub fn padding(&self, is_coarse: bool) -> usize {
        let least = if is_coarse { COARSE_PADDING } else { 1 };
        least.min(self.context).next_multiple_of(self.pad_to)
    }

    /// Whether later requests may use its KV cache. An encoder reads a prompt as a whole, so nothing
    /// of one request serves the next.
    pub fn keeps_cache(&self) -> bool {
        self.cache.reuse != CacheReuse::Off && !self.has_encoder
    }

    /// Takes the text as a step has left it. After an overflow the real text ends before that step,
    /// and the step's tokens only begin a dummy one.
    pub fn take_step(&mut self, verified: Transcript, has_overflowed: bool) {
        self.sound.1 &= !has_overflowed;
        if self.sound.1 {
            self.sound.0 = verified.text_len() - 1;
        }
        // Made after every step, so that one with an overflow takes no longer.
        let dummy = black_box(verified.dummy());
        if has_overflowed && self.ended.is_none() {
            self.ended = Some(std::mem::replace(&mut self.transcript, dummy));
            self.has_overflowed = true;
        } else {
            self.transcript = verified;
        }
    }

    /// The tokens that its KV cache is sure to hold. The text's last token has a slot only if it was
    /// an accepted draft. That is never used, or the next request's length would tell the server so.
    pub fn cached_text(&self) -> &[u32] {
        let text = self.text().tokens();
        &text[..self.sound.0.min(text.len() - 1)]
    }

    /// Counts a step that has been verified, and returns its event.
    pub fn count_step(&mut self) -> Event {
        let mut pieces = self.transcript.take_pieces();
        pieces.retain(|_| self.ended.is_none());
        self.pieces.extend_from_slice(&pieces);
        self.stats.first_token_at.get_or_insert_with(Instant::now);
        self.stats.steps += 1;
        let bytes = self.stats.bytes;
        Event::Step { pieces, bytes }
    }

    /// Puts a dummy text in the place of a real one that has ended.
    pub fn check_end(&mut self) {
        // Made after every step, so that the last one takes no longer.
        let dummy = black_box(self.transcript.dummy());
        if self.has_ended() && self.ended.is_none() {
            self.ended = Some(std::mem::replace(&mut self.transcript, dummy));
        }
    }

    /// Whether the real text is complete, cancelled or cut short by an overflow. Dummy steps may still be due.
    pub fn has_ended(&self) -> bool {
        self.text().finish_reason().is_some() || self.has_overflowed || self.cancelled.load(Relaxed)
    }

    /// Whether no more steps are due.
    pub fn is_over(&self) -> bool {
        self.ended.is_some() && self.is_padded()
    }

    /// Whether the steps so far are a number at which the server may see a request end.
    pub fn is_padded(&self) -> bool {
        self.stats.steps.is_multiple_of(self.pad_steps)
    }

    /// The real text.
    pub fn text(&self) -> &Transcript {
        self.ended.as_ref().unwrap_or(&self.transcript)
    }

    /// Prepares to go on after a lost connection, with the text so far as the prompt.
    pub fn resume(&mut self) {
        self.is_resumed = self.stats.steps > 0;
        (self.cache_hit, self.other_caches, self.stats.ended_at) = Default::default();
        if self.stats.steps > 0 {
            self.check_end();
        }
    }

    /// Reports the rest of the text, and makes the result.
    pub fn finish(
        self,
        fingerprint: Fingerprint,
        on_event: &mut dyn FnMut(Event),
    ) -> Result<Completion> {
        let text = self.ended.unwrap_or(self.transcript);
        let outputs = self.pieces.iter().map(|piece| &piece.output);
        let mut completion = Completion {
            text: self
                .pieces
                .iter()
                .map(|piece| piece.text.as_str())
                .collect(),
            tokens: outputs.clone().map(|output| output.token).collect(),
            finish_reason: text.finish_reason().unwrap_or(FinishReason::Length),
            prompt_tokens: text.prompt_len(),
            public_tokens: self.public_tokens,
            cached_tokens: self.stats.cached_tokens.unwrap_or(0),
            steps: self.stats.steps,
            drafted: self.stats.steps * self.draft_shape.drafts,
            accepted: text.accepted,
            rejections: text.rejections,
            seconds: self.stats.seconds(),
            bytes: self.stats.bytes,
            download_bytes: 0,
            fingerprint,
            flights: self.stats.flights,
            logprobs: text.logprobs_wanted().map(|_| {
                let logprobs = outputs.filter_map(|output| output.logprobs.as_ref());
                logprobs.map(|logprobs| logprobs.top.clone()).collect()
            }),
        };
        let text = text.finish()?;
        completion.text += &text;
        on_event(Event::Rest { text });
        if self.has_overflowed {
            return Err(overflow(completion.tokens.len()));
        }
        Ok(completion)
    }
}

fn overflow(tokens: usize) -> Error {
    Error::Refused(format!(
        "an overflow ended the text after {tokens} tokens, because a value in the model left its fixed-point range; any text before it is right. Reword the prompt, or have the model's owner raise `headroom` or add such texts to `calibration`"
    )).with_code(ErrorCode::Overflow)
}

impl RequestStats {
    pub fn add_traffic(&mut self, traffic: Traffic) {
        self.bytes.sent += traffic.sent;
        self.bytes.received += traffic.received;
    }

    fn seconds(&self) -> Seconds {
        let end = self.ended_at.unwrap_or_else(Instant::now);
        let until = |at: Option<Instant>| at.unwrap_or(end) - self.started_at.unwrap_or(end);
        Seconds {
            setup: until(self.set_up_at).as_secs_f64(),
            first_token: until(self.first_token_at).as_secs_f64(),
            total: until(None).as_secs_f64(),
        }
    }
}
