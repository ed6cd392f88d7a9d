//! Plaintext queries, for clients that align a drafter of their own.

use parking_lot::Mutex;

use crate::control::plaintext::QueryAllowance;
use crate::model::plain::{Answers, Query, count_tokens};
use crate::model::{Model, PlainModel};
use crate::net::{ConnectionHandle, Reason};
use crate::{Observer, Result, ServerOptions, threads};

/// The private model in float32, and what may still be asked of it.
pub struct QueryService {
    /// One batch at a time, which bounds the memory.
    model: Mutex<PlainModel>,
    top_k: usize,
    /// For all clients together, or a new connection would be a new budget.
    tokens_left: Mutex<usize>,
}

impl QueryService {
    /// There is none unless the operator has given queries a budget.
    pub fn open(
        model: &Model,
        options: &ServerOptions,
        observer: &Observer,
    ) -> Result<Option<Self>> {
        let open = || {
            Ok(Self {
                model: PlainModel::load(model, observer)?.into(),
                top_k: options.query_top_k,
                tokens_left: options.query_tokens.into(),
            })
        };
        (options.query_tokens > 0).then(open).transpose()
    }

    pub fn allowance(&self) -> QueryAllowance {
        QueryAllowance {
            top_k: self.top_k,
            tokens: *self.tokens_left.lock(),
        }
    }

    /// Answers a valid batch for the client behind `handle`, or refuses that client.
    /// `spend` takes the batch's most tokens from the client's own quota.
    pub fn answer(
        &self,
        queries: &[Query],
        handle: &ConnectionHandle,
        spend: impl FnOnce(usize) -> Result<()>,
    ) -> Result<Vec<Answers>> {
        if queries.iter().any(|query| query.top_k > self.top_k) {
            return Err(handle.refuse(Reason::TopK.at(self.top_k)));
        }
        let turn = self.model.lock();
        let (model, left) = (&*turn, *self.tokens_left.lock());
        let cost = queries.iter().map(Query::cost).sum();
        if cost > left {
            return Err(handle.refuse(Reason::Budget.at(left)));
        }
        // A batch that is abandoned costs its most, or it could be repeated for ever.
        spend(cost)?;
        *self.tokens_left.lock() = left - cost;
        let proceed = |_| handle.check_open();
        // The online phase of secure requests comes first.
        let replies = threads::in_background(|| model.answer(queries, &proceed))?;
        let answers: Vec<Answers> = replies.into_iter().map(|reply| reply.answers).collect();
        let tokens: usize = answers.iter().map(count_tokens).sum();
        *self.tokens_left.lock() = left - tokens;
        tracing::info!(
            queries = queries.len(),
            tokens,
            tokens_left = left - tokens,
            "answered plaintext queries"
        );
        Ok(answers)
    }
}
