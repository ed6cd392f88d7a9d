//! A gateway's metrics. They hold no text, but they do hold what the server must not learn.

use prometheus::{Gauge, Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts};

use super::{BUCKETS, DIRECTIONS, Process, add, broken};
use crate::Result;

pub struct GatewayMetrics {
    process: Process,
    requests: IntGauge,
    pub connected: IntGauge,
    pub pool_full: IntGauge,
    responses: IntCounterVec,
    generations: IntCounterVec,
    tokens: IntCounterVec,
    accepted: IntCounter,
    rejections: IntCounter,
    alpha: Gauge,
    pub first_token: Histogram,
    bytes: IntCounterVec,
}

impl GatewayMetrics {
    pub fn new() -> Result<Self> {
        Self::register().map_err(broken)
    }

    pub fn count_response(&self, status: &str) {
        self.responses.with_label_values(&[status]).inc();
    }

    pub fn count_generation(&self, outcome: &str) {
        self.generations.with_label_values(&[outcome]).inc();
    }

    pub fn count_tokens(&self, kind: &str, count: usize) {
        self.tokens.with_label_values(&[kind]).inc_by(count as u64);
    }

    pub fn count_drafts(&self, accepted: usize, rejections: usize) {
        self.accepted.inc_by(accepted as u64);
        self.rejections.inc_by(rejections as u64);
    }

    pub fn count_bytes(&self, sent: u64, received: u64) {
        for (direction, bytes) in DIRECTIONS.into_iter().zip([sent, received]) {
            self.bytes.with_label_values(&[direction]).inc_by(bytes);
        }
    }

    /// All metrics, in Prometheus's text format, with this many `requests` running or waiting.
    pub fn render(&self, is_ready: bool, requests: usize) -> Result<String> {
        let [accepted, rejections] = [&self.accepted, &self.rejections].map(|n| n.get() as f64);
        self.alpha.set(accepted / (accepted + rejections));
        self.requests.set(requests as i64);
        self.process.render(is_ready)
    }

    fn register() -> prometheus::Result<Self> {
        let process = Process::new()?;
        let registry = &process.registry;
        let opts = |name: &str, help: &str| Opts::new(name, help).subsystem("gateway");
        let gauge = |name, help| add(registry, IntGauge::with_opts(opts(name, help)));
        let counter = |name, help| add(registry, IntCounter::with_opts(opts(name, help)));
        // Every series starts at zero, so that a rate sees its first event.
        let counters = |name, label, values: &[&str], help| {
            let all = add(registry, IntCounterVec::new(opts(name, help), &[label]))?;
            for value in values {
                all.with_label_values(&[value]);
            }
            prometheus::Result::Ok(all)
        };
        let alpha = opts(
            "acceptance_ratio",
            "Alpha since the start; NaN before any draft.",
        );
        let first_token = opts(
            "first_token_seconds",
            "From a request's arrival to its first token.",
        );
        let first_token = HistogramOpts::from(first_token).buckets(BUCKETS.into());
        let outcomes = ["completed", "cancelled", "failed"];
        let kinds = ["prompt", "public", "cached", "generated"];
        Ok(Self {
            requests: gauge("requests", "Requests that run or wait.")?,
            connected: gauge("connected", "1 while connected to the server.")?,
            pool_full: gauge("stocked", "1 while idle with a full preprocessing pool.")?,
            responses: counters(
                "responses_total",
                "status",
                &["200", "429", "503"],
                "HTTP replies.",
            )?,
            generations: counters(
                "generations_total",
                "outcome",
                &outcomes,
                "Texts that ended.",
            )?,
            tokens: counters(
                "tokens_total",
                "kind",
                &kinds,
                "Tokens; public and cached ones are in prompt too.",
            )?,
            accepted: counter("accepted_drafts_total", "Drafts that were kept.")?,
            rejections: counter("rejections_total", "Steps that ended on a rejected draft.")?,
            alpha: add(registry, Gauge::with_opts(alpha))?,
            first_token: add(registry, Histogram::with_opts(first_token))?,
            bytes: counters(
                "network_bytes_total",
                "direction",
                &DIRECTIONS,
                "Traffic with the server.",
            )?,
            process,
        })
    }
}
