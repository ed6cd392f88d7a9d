//! The result of a request.

use serde::Serialize;

use super::FinishReason;
use super::request_shape::is_zero;
use crate::model::Fingerprint;

/// A generated text and what it cost. It serialises as the command line's result line.
#[derive(Clone, Serialize)]
#[non_exhaustive]
pub struct Completion {
    /// The text, without the prompt, a stop string or an end-of-text token.
    pub text: String,
    /// The generated tokens, ending with the end-of-text token if there was one.
    pub tokens: Vec<u32>,
    /// Why the text ended. A cancelled request counts as [`FinishReason::Length`].
    pub finish_reason: FinishReason,
    /// The prompt's length before padding.
    pub prompt_tokens: usize,
    /// The first of those tokens, which were declared public and went to the server in the clear.
    pub public_tokens: usize,
    /// The secret ones after them that an earlier request had left in the KV cache.
    pub cached_tokens: usize,
    /// Verifications, the first and any dummy ones included.
    pub steps: usize,
    /// Drafts that were sent to be verified, in dummy steps too.
    pub drafted: usize,
    /// Drafts that became part of the text.
    pub accepted: usize,
    /// Steps that ended on a rejected draft.
    pub rejections: usize,
    /// Time from when the request was made.
    pub seconds: Seconds,
    /// All traffic, preprocessing included.
    pub bytes: Bytes,
    /// The part of `bytes.received` that was a one-time download: the hint, or an offered drafter.
    #[serde(skip_serializing_if = "is_zero")]
    pub download_bytes: u64,
    /// One-way delays on the online phase's critical path.
    pub flights: u64,
    /// What the server says that its model is.
    pub fingerprint: Fingerprint,
    /// For each token, the likeliest ids with their log-probabilities at temperature 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub logprobs: Option<Vec<Vec<(u32, f32)>>>,
}

/// The times of a request.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Seconds {
    /// Key and OT set-up, which only a connection's first request needs.
    pub setup: f64,
    /// Until the first token, set-up included.
    pub first_token: f64,
    /// Until the end, set-up and unused preprocessing included.
    pub total: f64,
}

/// The traffic of a request, as the client's socket saw it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Bytes {
    /// To the server.
    pub sent: u64,
    /// From the server.
    pub received: u64,
}

impl Completion {
    /// The acceptance ratio α, if any draft was judged.
    pub fn alpha(&self) -> Option<f64> {
        let judged = self.accepted + self.rejections;
        (judged > 0).then(|| self.accepted as f64 / judged as f64)
    }
}
