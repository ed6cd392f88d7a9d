//! What a request will cost on this server, worked out without sending anything.

use super::ServerInfo;
use crate::speculate::cost_model::expected_tokens;
use crate::speculate::{ActiveRequest, DraftShape, RequestCost, RequestShape};
use crate::{Error, ErrorCode, Estimate, Result};

impl ServerInfo {
    /// The cost of a request that runs to its limit on tokens.
    pub fn estimate(&self, request: &ActiveRequest) -> Result<Estimate> {
        let draft_shape = self.draft_shape(request)?;
        let tokens = expected_tokens(
            draft_shape,
            request.sampling.is_greedy(),
            self.terms.only_copies,
        );
        let steps = (request.text().room() as f64 / tokens).ceil() as usize;
        let steps = steps.max(1).next_multiple_of(request.pad_steps);
        let cost = self
            .prefill_cost(request, draft_shape)?
            .with_steps(steps - 1)?;
        Ok(Estimate {
            prompt_tokens: request.text().prompt_len(),
            rows: cost.rows,
            bytes: cost.bytes as u64,
            seconds: cost.seconds,
        })
    }

    /// Refuses a request whose prompt alone would cost more than `limit` bytes.
    pub(super) fn check_cost(&self, request: &ActiveRequest, limit: Option<u64>) -> Result<()> {
        let Some(limit) = limit else { return Ok(()) };
        let bytes = self.prefill_cost(request, DraftShape::chain(0))?.bytes;
        if bytes <= limit as f64 {
            return Ok(());
        }
        Err(Error::Input(format!(
            "the prompt alone would cost {:.3} GB of traffic, and `max_request_bytes` allows {} GB; shorten it, make a part of it public, or raise the limit",
            bytes / 1e9,
            limit as f64 / 1e9
        )).with_code(ErrorCode::RequestTooCostly))
    }

    /// The draft shape is public, so it may depend on padded lengths only.
    pub(super) fn draft_shape(&self, request: &ActiveRequest) -> Result<DraftShape> {
        let shape = request.shape(self.level, false);
        let rows = (shape.first_slot() + shape.prompt_rows).max(shape.encoder_rows);
        let (is_greedy, only_copies) = (request.sampling.is_greedy(), self.terms.only_copies);
        (self.policy).shape(
            &self.circuit,
            self.level,
            rows.min(self.context),
            is_greedy,
            only_copies,
        )
    }

    fn prefill_cost(
        &self,
        request: &ActiveRequest,
        draft_shape: DraftShape,
    ) -> Result<RequestCost<'_>> {
        let (level, is_greedy) = (self.level, request.sampling.is_greedy());
        let shape = RequestShape {
            draft_shape,
            sampled: RequestShape::new(1, draft_shape, level, is_greedy).sampled,
            ..request.shape(level, false)
        };
        let terms = (&*self.circuit, level, self.context);
        RequestCost::of_prefill(terms, shape, request.public_tokens, request.link)
    }
}
