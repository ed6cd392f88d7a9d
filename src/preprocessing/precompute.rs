//! Precomputes correlations for the next request while the connection is idle.

use std::mem::take;

use super::{AttentionSpan, CorrelationPool, Demand};

impl CorrelationPool {
    /// Orders for operations that may never run, unless the pool has enough: all their attention
    /// triples, and their OTs as far as the lookahead. Whichever operations come next use them.
    pub fn precompute(&mut self, mut operations: Vec<Demand>) {
        let mut triples = Demand::default();
        for operation in &mut operations {
            (triples.attention_rows).extend(take(&mut operation.attention_rows));
        }
        // The length of an encoder's input is not known before its request.
        (triples.attention_rows).retain(|demand| demand.span == AttentionSpan::Causal);
        for operations in [vec![triples], operations] {
            // Advancing uses up one operation, so the first needs nothing.
            self.expect([Demand::default()].into_iter().chain(operations));
            self.advance();
        }
        self.expect([]);
    }
}
