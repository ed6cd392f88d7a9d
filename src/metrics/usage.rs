//! What a request has used, and the sums of that for each named client.

use prometheus::{IntCounterVec, Opts, Registry};
use serde::Serialize;

use super::add;

/// How a request ended.
#[derive(Clone, Copy, Default, Serialize)]
#[serde(into = "&str")]
pub enum Outcome {
    #[default]
    Completed,
    Interrupted,
    Refused,
    Failed,
}

/// One request's figures. All of them follow from public shapes.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Usage {
    /// The rows of the secure passes that began.
    pub rows: u64,
    pub steps: u64,
    /// The tokens of a public prefix that were computed, and not found in the cache.
    pub public_tokens: u64,
    /// In both directions.
    pub bytes: u64,
    pub outcome: Outcome,
}

/// Series of their own, so that those of the whole server keep their labels.
pub(super) struct ClientMetrics {
    requests: IntCounterVec,
    /// Rows, steps, public tokens and bytes.
    sums: [IntCounterVec; 4],
}

impl Outcome {
    pub const ALL: [Self; 4] = [
        Self::Completed,
        Self::Interrupted,
        Self::Refused,
        Self::Failed,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::Completed => "completed",
            Self::Interrupted => "interrupted",
            Self::Refused => "refused",
            Self::Failed => "failed",
        }
    }
}

impl From<Outcome> for &str {
    fn from(outcome: Outcome) -> Self {
        outcome.label()
    }
}

impl ClientMetrics {
    pub fn register(registry: &Registry) -> prometheus::Result<Self> {
        let counters =
            |name, labels, help| add(registry, IntCounterVec::new(Opts::new(name, help), labels));
        let sum = |name, help| counters(name, &["client"], help);
        Ok(Self {
            requests: counters(
                "client_requests_total",
                &["client", "outcome"],
                "Requests that ended.",
            )?,
            sums: [
                sum("client_rows_total", "Rows of requests that ended.")?,
                sum("client_steps_total", "Steps of requests that ended.")?,
                sum("client_public_tokens_total", "Public tokens computed.")?,
                sum("client_bytes_total", "Traffic of requests that ended.")?,
            ],
        })
    }

    /// Starts a client's series at zero.
    pub fn introduce(&self, client: &str) {
        for outcome in Outcome::ALL {
            self.requests.with_label_values(&[client, outcome.label()]);
        }
        for sum in &self.sums {
            sum.with_label_values(&[client]);
        }
    }

    pub fn add(&self, client: &str, usage: Usage) {
        let amounts = [usage.rows, usage.steps, usage.public_tokens, usage.bytes];
        for (sum, amount) in self.sums.iter().zip(amounts) {
            sum.with_label_values(&[client]).inc_by(amount);
        }
        (self
            .requests
            .with_label_values(&[client, usage.outcome.label()]))
        .inc();
    }
}
