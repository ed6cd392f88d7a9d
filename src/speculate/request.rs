//! What a user asks for, and what a server allows.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::model::MAX_LOGIT_FACTOR;
use crate::{Error, ErrorCode, Result};

/// The secure comparisons at `step` are sized for logits divided by no less than this.
pub const MIN_STEP_TEMPERATURE: f64 = 0.05;
const _: () = assert!(std::f64::consts::LOG2_E / MIN_STEP_TEMPERATURE <= MAX_LOGIT_FACTOR);

/// At the highest temperature, two Gumbel noises differ by less than 2^this.
pub const NOISE_BOUND: u32 = 8;
/// The comparisons at `token` are sized for Gumbel noise, which spans under 40.4, times no more than this.
const MAX_TOKEN_TEMPERATURE: f64 = 6.0;
const _: () = assert!(40.4 * MAX_TOKEN_TEMPERATURE < (1 << NOISE_BOUND) as f64);

/// What a server lets its clients learn about the model's predictions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Disclosure {
    /// How many drafts a step accepted, and the one distribution that follows them.
    #[default]
    Step,
    /// The distribution of every token that the client keeps.
    Rows,
    /// The tokens, and no distribution.
    Token,
}

/// One text to generate. It has no `Debug`, so that no log can show the prompt.
#[derive(Clone)]
#[non_exhaustive]
pub struct Request {
    /// The text to continue.
    pub prompt: String,
    /// Text that goes before the prompt, **in the clear**. The server reads it, and computes its
    /// part of the KV cache alone, so it costs almost no traffic. The text that comes out is the
    /// same as if the prompt began with it. A model with an encoder keeps it secret.
    pub public_prefix: String,
    /// The most tokens to generate.
    pub max_tokens: usize,
    /// The text ends before the first of these.
    pub stop: Vec<String>,
    /// 0 decodes greedily.
    pub temperature: f64,
    /// Drives the sampling of tokens and nothing else. Rounding can still change a near tie.
    pub seed: Option<u64>,
    /// Samples among this many of the likeliest tokens. It needs [`Disclosure::Rows`].
    pub top_k: Option<usize>,
    /// Samples among the likeliest tokens that reach this probability. It needs [`Disclosure::Rows`].
    pub top_p: Option<f64>,
    /// Reports this many of the likeliest tokens at each position. It needs [`Disclosure::Rows`].
    pub logprobs: Option<usize>,
}

impl Request {
    /// Checks all that can be checked without a model.
    pub fn validate(&self) -> Result<()> {
        let complaint = if self.prompt.is_empty() && !self.public_prefix.is_empty() {
            "the prompt is empty, so `public_prefix` leaves no secret token; move the end of the prefix into the prompt".into()
        } else if self.prompt.is_empty() {
            "the prompt is empty; give some text to continue".into()
        } else if self.max_tokens == 0 {
            "`max_tokens` is 0; ask for at least one token".into()
        } else if !(self.temperature.is_finite() && self.temperature >= 0.0) {
            format!(
                "the temperature is {}; use 0 for greedy decoding, or a positive number",
                self.temperature
            )
        } else if self.stop.iter().any(String::is_empty) {
            "a stop string is empty; remove it or give it some text".into()
        } else if self.top_k == Some(0) {
            "`top_k` is 0; use 1 or more, or leave it out".into()
        } else if self.logprobs == Some(0) {
            "`logprobs` is 0; use 1 or more, or leave it out".into()
        } else if let Some(top_p) = self.top_p.filter(|&top_p| !(top_p > 0.0 && top_p <= 1.0)) {
            format!("`top_p` is {top_p}; use a number above 0 and at most 1")
        } else {
            return Ok(());
        };
        Err(Error::Input(complaint))
    }

    /// Checks that a server at `level` can honour the request.
    pub fn validate_for(&self, level: Disclosure) -> Result<()> {
        if level == Disclosure::Rows {
            return Ok(());
        }
        let asked = [
            ("`top_k`", self.top_k.is_some()),
            ("`top_p`", self.top_p.is_some_and(|top_p| top_p < 1.0)),
            ("`logprobs`", self.logprobs.is_some()),
        ];
        if let Some((flag, _)) = asked.into_iter().find(|&(_, asked)| asked) {
            return Err(Error::Input(format!(
                "{flag} needs more than the server's disclosure level, {level}; leave it out, or have the server run with `disclosure` rows"
            )).with_code(ErrorCode::DisclosureTooLow));
        }
        if level == Disclosure::Token && self.temperature > MAX_TOKEN_TEMPERATURE {
            return Err(Error::Input(format!(
                "the temperature is {}, and the most at the disclosure level {level} is {MAX_TOKEN_TEMPERATURE}; lower it",
                self.temperature
            )).with_code(ErrorCode::DisclosureTooLow));
        }
        if level == Disclosure::Step
            && self.temperature > 0.0
            && self.temperature < MIN_STEP_TEMPERATURE
        {
            return Err(Error::Input(format!(
                "the temperature is {}, and the least at the disclosure level {level} is {MIN_STEP_TEMPERATURE}; raise it, use 0 for greedy decoding, or have the server run with `disclosure` rows",
                self.temperature
            )).with_code(ErrorCode::DisclosureTooLow));
        }
        Ok(())
    }
}

impl Default for Request {
    fn default() -> Self {
        Self {
            prompt: String::new(),
            public_prefix: String::new(),
            max_tokens: 32,
            stop: Vec::new(),
            temperature: 0.0,
            seed: None,
            top_k: None,
            top_p: None,
            logprobs: None,
        }
    }
}

impl FromStr for Disclosure {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "step" => Ok(Self::Step),
            "rows" => Ok(Self::Rows),
            "token" => Ok(Self::Token),
            _ => Err(Error::Input(format!(
                "{text:?} is not a disclosure level; use step, rows or token"
            ))),
        }
    }
}

impl fmt::Display for Disclosure {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Step => "step",
            Self::Rows => "rows",
            Self::Token => "token",
        })
    }
}
