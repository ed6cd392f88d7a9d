//! The text so far, and the reasons that end it.

use serde::Serialize;

use super::Request;
use crate::Result;
use crate::text::{TextStream, Tokenizer};

/// Why a text ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum FinishReason {
    /// At an end-of-text token or a stop string.
    Stop,
    /// At the token limit or the end of the context.
    Length,
}

/// A token that the private model has produced.
#[derive(Clone)]
pub struct OutputToken {
    pub token: u32,
    pub origin: Origin,
    pub logprobs: Option<Logprobs>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// A draft, with its row.
    Accepted(usize),
    /// Drawn in place of this rejected draft.
    Corrected(u32),
    /// Drawn after the last draft.
    Final,
}

/// Log-probabilities at temperature 1.
#[derive(Clone)]
pub struct Logprobs {
    pub chosen: f32,
    /// The likeliest tokens, best first.
    pub top: Vec<(u32, f32)>,
}

/// A token, and the text that it made final.
#[derive(Clone)]
pub struct Piece {
    pub output: OutputToken,
    pub text: String,
}

/// One request's tokens and text. It stays on the client.
#[derive(Clone)]
pub struct Transcript {
    /// The prompt, then the generated tokens.
    tokens: Vec<u32>,
    prompt_len: usize,
    max_len: usize,
    end_tokens: Vec<u32>,
    tokenizer: Tokenizer,
    stream: TextStream,
    unsent: Vec<Piece>,
    logprobs_wanted: Option<usize>,
    finish_reason: Option<FinishReason>,
    pub accepted: usize,
    pub rejections: usize,
}

impl Transcript {
    /// The prompt must be shorter than `context`.
    pub fn new(
        request: &Request,
        prompt: Vec<u32>,
        tokenizer: Tokenizer,
        context: usize,
        end_tokens: Vec<u32>,
    ) -> Self {
        Self {
            prompt_len: prompt.len(),
            max_len: context.min(prompt.len().saturating_add(request.max_tokens)),
            tokens: prompt,
            end_tokens,
            stream: TextStream::new(tokenizer.clone(), &request.stop),
            tokenizer,
            unsent: Vec::new(),
            logprobs_wanted: request.logprobs,
            finish_reason: None,
            accepted: 0,
            rejections: 0,
        }
    }

    /// For a text that goes on from the prompt, so that its first word keeps the space before it.
    pub fn continuing(self) -> Self {
        let stream = self.stream.after(self.tokens[self.prompt_len - 1]);
        Self { stream, ..self }
    }

    /// For dummy steps: a text that goes on from these tokens, and never ends.
    pub fn dummy(&self) -> Self {
        let request = Request {
            max_tokens: usize::MAX,
            logprobs: self.logprobs_wanted,
            ..Request::default()
        };
        Self {
            prompt_len: self.prompt_len,
            ..Self::new(
                &request,
                self.tokens.clone(),
                self.tokenizer.clone(),
                usize::MAX,
                Vec::new(),
            )
        }
    }

    /// Makes it short enough to be a prompt. Only a dummy text can be as long as the `context`.
    pub fn fit(&mut self, context: usize) {
        self.tokens.truncate(context - 1);
    }

    /// The prompt and the generated tokens.
    pub fn tokens(&self) -> &[u32] {
        &self.tokens
    }

    pub fn generated(&self) -> &[u32] {
        &self.tokens[self.prompt_len..]
    }

    pub fn prompt_len(&self) -> usize {
        self.prompt_len
    }

    pub fn text_len(&self) -> usize {
        self.tokens.len()
    }

    /// The most tokens that it may still gain.
    pub fn room(&self) -> usize {
        self.max_len - self.tokens.len()
    }

    pub fn finish_reason(&self) -> Option<FinishReason> {
        self.finish_reason
    }

    /// The row of the last step that its last token was drawn from, until that step is taken.
    pub fn last_row(&self) -> usize {
        match self
            .unsent
            .iter()
            .nth_back(1)
            .map(|piece| piece.output.origin)
        {
            Some(Origin::Accepted(row)) => row,
            _ => 0,
        }
    }

    /// The tokens since the last call.
    pub fn take_pieces(&mut self) -> Vec<Piece> {
        std::mem::take(&mut self.unsent)
    }

    /// The text that was held back in case it began a stop string.
    pub fn finish(self) -> Result<String> {
        self.stream.finish()
    }

    pub(super) fn logprobs_wanted(&self) -> Option<usize> {
        self.logprobs_wanted
    }

    pub(super) fn push(&mut self, output: OutputToken) -> Result<()> {
        self.tokens.push(output.token);
        self.accepted += usize::from(matches!(output.origin, Origin::Accepted(_)));
        self.rejections += usize::from(matches!(output.origin, Origin::Corrected(_)));
        let is_end = self.end_tokens.contains(&output.token);
        let text = if is_end {
            String::new()
        } else {
            self.stream.push(output.token)?
        };
        self.unsent.push(Piece { output, text });
        if is_end || self.stream.stopped() {
            self.finish_reason = Some(FinishReason::Stop);
        } else if self.tokens.len() == self.max_len {
            self.finish_reason = Some(FinishReason::Length);
        }
        Ok(())
    }
}
