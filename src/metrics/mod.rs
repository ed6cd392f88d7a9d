//! Prometheus metrics. A server's hold public shapes, sizes and times only.

mod connection;
mod gateway;
mod monitor;
mod process;
mod usage;

pub use connection::ConnectionMetrics;
pub use gateway::GatewayMetrics;
pub use monitor::{Monitor, Monitored};
pub use usage::{Outcome, Usage};

use std::time::Instant;

use prometheus::core::Collector;
use prometheus::{
    Counter, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
    Registry,
};

use crate::net::{CHANNEL_NAMES, Reason};
use crate::{Error, Result};
use process::Process;
use usage::ClientMetrics;

/// From a handshake on loopback to a long text over a WAN, in seconds.
const BUCKETS: [f64; 15] = [
    0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 15.0, 30.0, 60.0, 120.0, 300.0, 900.0,
];
const PHASES: [&str; 10] = [
    "handshake",
    "queue",
    "setup",
    "prompt",
    "forward",
    "verify",
    "settle",
    "request",
    "memory",
    "public_prefix",
];
const STATES: [&str; 4] = ["handshaking", "queued", "idle", "generating"];
const DIRECTIONS: [&str; 2] = ["sent", "received"];

/// What a server spends time on, in the order of its labels.
#[derive(Clone, Copy)]
pub enum Phase {
    Handshake,
    Queue,
    Setup,
    /// A pass of a long prefill that yields no logits.
    Prompt,
    Forward,
    Verify,
    Settle,
    /// A whole request, from `Setup` to `Settle`.
    Request,
    /// The wait for memory before a pass or a public prefix.
    Memory,
    /// The wait for a public prefix to be computed.
    PublicPrefix,
}

/// What is read when Prometheus asks, instead of being counted as it happens.
#[derive(Default)]
pub struct Snapshot {
    pub is_ready: bool,
    /// Handshaking, queued, idle and generating.
    pub connections: [usize; 4],
    pub connection_limit: usize,
    pub memory_limit: usize,
    pub memory_reserved: usize,
    pub memory_waiting: usize,
    pub public_cache: usize,
}

/// One server's metrics.
pub struct Metrics {
    process: Process,
    device: IntGaugeVec,
    connections: IntGaugeVec,
    connection_limit: IntGauge,
    pub admitted: IntCounter,
    requests: IntCounterVec,
    refusals: IntCounterVec,
    phases: HistogramVec,
    pub steps: IntCounter,
    pub rows: IntCounter,
    pub flights: IntCounter,
    bytes: IntCounterVec,
    pool: IntGauge,
    stalls: IntCounter,
    stalled: Counter,
    memory_limit: IntGauge,
    memory_reserved: IntGauge,
    memory_waiting: IntGauge,
    pub public_tokens: IntCounter,
    pub public_hits: IntCounter,
    public_cache: IntGauge,
    clients: ClientMetrics,
}

impl Metrics {
    /// Every series starts at zero, so that a rate sees its first event.
    pub fn new() -> Result<Self> {
        let metrics = Self::register().map_err(broken)?;
        for (reason, _) in Reason::ALL {
            metrics.refusals.with_label_values(&[reason.label()]);
        }
        for outcome in Outcome::ALL {
            metrics.requests.with_label_values(&[outcome.label()]);
        }
        for phase in PHASES {
            metrics.phases.with_label_values(&[phase]);
        }
        for labels in DIRECTIONS
            .map(|direction| CHANNEL_NAMES.map(|channel| [direction, channel]))
            .concat()
        {
            metrics.bytes.with_label_values(&labels);
        }
        Ok(metrics)
    }

    pub fn set_device(&self, name: &str) {
        self.device.with_label_values(&[name]).set(1);
    }

    /// Records a phase that began at `start` and ends now.
    pub fn time(&self, phase: Phase, start: Instant) {
        let histogram = self.phases.with_label_values(&[PHASES[phase as usize]]);
        histogram.observe(start.elapsed().as_secs_f64());
    }

    pub fn introduce_client(&self, name: &str) {
        self.clients.introduce(name);
    }

    pub fn count_request(&self, client: Option<&str>, usage: Usage) {
        if let Some(client) = client {
            self.clients.add(client, usage);
        }
        self.requests
            .with_label_values(&[usage.outcome.label()])
            .inc();
    }

    pub fn count_refusal(&self, reason: Reason) {
        self.refusals.with_label_values(&[reason.label()]).inc();
    }

    /// All metrics, in Prometheus's text format.
    pub fn render(&self, now: &Snapshot) -> Result<String> {
        self.connection_limit.set(now.connection_limit as i64);
        self.memory_limit.set(now.memory_limit as i64);
        self.memory_reserved.set(now.memory_reserved as i64);
        self.memory_waiting.set(now.memory_waiting as i64);
        self.public_cache.set(now.public_cache as i64);
        for (state, count) in STATES.into_iter().zip(now.connections) {
            self.connections
                .with_label_values(&[state])
                .set(count as i64);
        }
        self.process.render(now.is_ready)
    }

    fn register() -> prometheus::Result<Self> {
        let process = Process::new()?;
        let registry = &process.registry;
        let gauge = |name, help| add(registry, IntGauge::new(name, help));
        let counter = |name, help| add(registry, IntCounter::new(name, help));
        let gauges =
            |name, labels, help| add(registry, IntGaugeVec::new(Opts::new(name, help), labels));
        let counters =
            |name, labels, help| add(registry, IntCounterVec::new(Opts::new(name, help), labels));
        let phases = HistogramOpts::new("phase_duration_seconds", "Time spent, by phase.");
        let stalled = Counter::new(
            "preprocessing_stall_seconds_total",
            "Time waited for preprocessing.",
        );

        Ok(Self {
            device: gauges("device_info", &["device"], "Where arithmetic runs.")?,
            connections: gauges("connections", &["state"], "Open connections.")?,
            connection_limit: gauge("connection_limit", "Connections served at once.")?,
            admitted: counter("admissions_total", "Connections that got a permit.")?,
            requests: counters("requests_total", &["outcome"], "Requests that ended.")?,
            refusals: counters("refusals_total", &["reason"], "Connections ended here.")?,
            phases: add(
                registry,
                HistogramVec::new(phases.buckets(BUCKETS.into()), &["phase"]),
            )?,
            steps: counter("steps_total", "Verifications.")?,
            rows: counter("rows_total", "Rows forwarded, padding included.")?,
            flights: counter("flights_total", "Online flights of completed requests.")?,
            bytes: counters("network_bytes_total", &["direction", "lane"], "Traffic.")?,
            pool: gauge(
                "preprocessing_stock_bytes",
                "OT correlations ordered ahead.",
            )?,
            stalls: counter("preprocessing_stalls_total", "Waits for preprocessing.")?,
            stalled: add(registry, stalled)?,
            memory_limit: gauge("memory_limit_bytes", "The memory budget.")?,
            memory_reserved: gauge("memory_reserved_bytes", "What connections hold of it.")?,
            memory_waiting: gauge("memory_waiting_requests", "Requests that wait for it.")?,
            public_tokens: counter("public_tokens_total", "Public tokens computed.")?,
            public_hits: counter(
                "public_cache_hits_total",
                "Public prefixes not computed again.",
            )?,
            public_cache: gauge("public_cache_bytes", "The cache of public prefixes.")?,
            clients: ClientMetrics::register(registry)?,
            process,
        })
    }
}

fn add<M: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<M>,
) -> prometheus::Result<M> {
    let metric = metric?;
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}

fn broken(cause: prometheus::Error) -> Error {
    Error::System(format!("cannot keep metrics ({cause}); please report this"))
}
