//! The rules of acceptance, on the client. Under either, every token is distributed as p.
//!
//! - A sampled chain follows speculative sampling (Leviathan et al., ICML 2023): a draft x from q
//!   is accepted if r·q(x) ≤ p(x) for a uniform r, and otherwise the token is drawn from max(0, p − q).
//! - Otherwise the token is drawn from p, and the text goes on if it is among the drafts.

use super::sampling::{Purpose, Sampling, logprobs};
use super::transcript::{Origin, OutputToken};
use super::{Draft, Transcript};
use crate::Result;

/// The client's side of one verification. Rows are numbered as for [`Draft`].
pub struct AcceptanceRule<'a> {
    sampling: &'a Sampling,
    drafts: &'a [Draft],
    transcript: &'a mut Transcript,
    /// The position of the token after row 0.
    position: usize,
}

impl<'a> AcceptanceRule<'a> {
    pub fn new(
        sampling: &'a Sampling,
        drafts: &'a [Draft],
        transcript: &'a mut Transcript,
    ) -> Self {
        Self {
            sampling,
            drafts,
            position: transcript.text_len(),
            transcript,
        }
    }

    /// The rows that follow `row`, with their tokens.
    pub(super) fn children(&self, row: usize) -> impl Iterator<Item = (usize, u32)> {
        (1..)
            .zip(self.drafts)
            .filter(move |(_, draft)| draft.parent == row)
            .map(|(child, draft)| (child, draft.token))
    }

    /// In a sampled chain, r·q(x) for the draft after `row`: the least p(x) under which it is accepted.
    pub(super) fn threshold(&self, row: usize) -> f64 {
        let Draft { token, q, .. } = &self.drafts[row];
        self.sampling.noise(self.position + row, Purpose::Accept, 1)[0] * q[*token as usize]
    }

    /// What to add to a row's logits, so that the greatest is the token that is drawn from them.
    pub(super) fn noise(&self, row: usize, count: usize) -> Vec<f64> {
        self.sampling.gumbel(self.position_after(row), count)
    }

    /// The logits of a tempered pass, as they were before their factor.
    pub(super) fn untempered(&self, logits: &[f64]) -> Vec<f32> {
        let factor = self.sampling.factor();
        logits.iter().map(|logit| (logit / factor) as f32).collect()
    }

    /// Decides the token after a row whose logits are known. The work is alike for any outcome.
    pub(super) fn decide(&self, row: usize, logits: &[f32]) -> OutputToken {
        let generated = self.transcript.generated();
        let p = (self.sampling).distribution(&self.sampling.penalties.apply(logits, generated));
        let mut output = self.replace(row, &p);
        let is_accepted = |&(_, token): &(usize, u32)| match self.q(row) {
            Some(_) => self.threshold(row) <= p[token as usize],
            None => token == output.token,
        };
        if let Some((child, token)) = self.children(row).find(is_accepted) {
            (output.token, output.origin) = (token, Origin::Accepted(child));
        }
        output.logprobs = self
            .transcript
            .logprobs_wanted()
            .map(|count| logprobs(logits, output.token, count));
        output
    }

    /// Adds a token to the text, and returns the row that is wanted next, if any.
    pub(super) fn keep(&mut self, output: OutputToken) -> Result<Option<usize>> {
        let origin = output.origin;
        self.transcript.push(output)?;
        Ok(match origin {
            Origin::Accepted(row) if self.transcript.finish_reason().is_none() => Some(row),
            _ => None,
        })
    }

    /// Ends a step whose drafts were accepted as far as `row`, given that row's logits.
    ///
    /// The secure test rejects a sampled draft that is too close to call, so it is tested again
    /// here. One that passes ends the step as a drawn token would.
    pub(super) fn conclude(&mut self, row: usize, logits: &[f32]) -> Result<()> {
        let last = self.decide(row, logits);
        self.conclude_with(row, last.token)
    }

    /// The same, given the token after that row.
    pub(super) fn conclude_with(&mut self, row: usize, token: u32) -> Result<()> {
        let (last, drafts) = (self.drawn(row, token), self.drafts);
        let accepted = |row: usize| OutputToken {
            token: drafts[row - 1].token,
            origin: Origin::Accepted(row),
            logprobs: None,
        };
        for output in self.path(row).into_iter().map(accepted).chain([last]) {
            if self.keep(output)?.is_none() {
                break;
            }
        }
        Ok(())
    }

    /// The token after a row none of whose drafts is accepted.
    fn replace(&self, row: usize, p: &[f64]) -> OutputToken {
        let weights = residual(p, self.q(row).unwrap_or(p));
        let token = self
            .sampling
            .draw(&weights, self.position_after(row), Purpose::Final);
        self.drawn(row, token)
    }

    fn drawn(&self, row: usize, token: u32) -> OutputToken {
        let rejected = (self.children(row).next()).filter(|&(_, draft)| draft != token);
        let origin = rejected.map_or(Origin::Final, |(_, draft)| Origin::Corrected(draft));
        OutputToken {
            token,
            origin,
            logprobs: None,
        }
    }

    /// In a sampled chain, the distribution of the draft after `row`.
    fn q(&self, row: usize) -> Option<&[f64]> {
        self.drafts
            .get(row)
            .map(|draft| draft.q.as_slice())
            .filter(|q| !q.is_empty())
    }

    fn position_after(&self, row: usize) -> usize {
        self.position + self.path(row).len()
    }

    /// The drafts' rows from the root down to `row`.
    fn path(&self, row: usize) -> Vec<usize> {
        let upwards = std::iter::successors(Some(row), |&row| {
            Some(self.drafts.get(row.checked_sub(1)?)?.parent)
        });
        let mut path: Vec<usize> = upwards.filter(|&row| row > 0).collect();
        path.reverse();
        path
    }
}

/// max(0, p − q), or p itself if nothing is left. After a rejection only rounding can cause that.
fn residual(p: &[f64], q: &[f64]) -> Vec<f64> {
    let weights: Vec<f64> = p.iter().zip(q).map(|(p, q)| (p - q).max(0.0)).collect();
    if weights.iter().sum::<f64>() > 0.0 {
        weights
    } else {
        p.to_vec()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_residual_that_rounds_to_nothing_falls_back_on_p() {
        assert_eq!(
            residual(&[0.5, 0.25, 0.25], &[0.25, 0.5, 0.25]),
            [0.25, 0.0, 0.0]
        );
        assert_eq!(
            residual(&[0.0, 0.75, 0.25], &[0.0, 0.75 + 1e-12, 0.25]),
            [0.0, 0.75, 0.25]
        );
    }
}
