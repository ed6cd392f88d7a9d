//! OpenAI's HTTP API on the client's side. Behind it is one ordinary [`Client`].
//!
//! `http` admits a caller, `request` turns its body into a request, the `worker` runs the `queue` of
//! requests in turn, and `reply` puts their events into OpenAI's shapes.

mod error;
mod http;
mod options;
mod outage;
mod public_system;
mod queue;
mod reply;
mod request;
mod template;
mod worker;

pub use options::{ChatTemplate, GatewayOptions};

use std::net::TcpListener;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

use crate::metrics::{GatewayMetrics, Monitored};
use crate::{Client, Monitor, Result, threads};
use outage::Outage;
use queue::Queue;
use request::ServedModel;

/// The requests that are parsed and tokenized at once.
const PARSERS: usize = 4;

/// Gives applications OpenAI's API, and generates their texts privately. Clones share everything.
#[derive(Clone)]
pub struct Gateway(Arc<Shared>);

struct Shared {
    options: GatewayOptions,
    /// Replaced when a server comes back with another model or other limits.
    model: Mutex<Arc<ServedModel>>,
    queue: Arc<Queue>,
    parsers: Arc<Semaphore>,
    outage: Outage,
    is_draining: watch::Sender<bool>,
    metrics: GatewayMetrics,
}

impl Gateway {
    /// Takes over `client`, and keeps its connection open and its preprocessing pool full until the gateway is dropped.
    pub fn new(mut client: Client, options: GatewayOptions) -> Result<Self> {
        options.validate()?;
        client.silence();
        let shared = Arc::new(Shared {
            model: Arc::new(ServedModel::new(client.server().clone(), &options)).into(),
            queue: Queue::new(options.queue).into(),
            parsers: Semaphore::new(PARSERS).into(),
            outage: Outage::default(),
            is_draining: watch::Sender::new(false),
            metrics: GatewayMetrics::new()?,
            options,
        });
        let (gateway, queue) = (Arc::downgrade(&shared), shared.queue.clone());
        threads::spawn("gateway", move || worker::run(client, &gateway, &queue))?;
        Ok(Self(shared))
    }

    /// Answers the callers of `listener`, until the gateway has drained.
    pub fn serve(&self, listener: TcpListener) -> Result<()> {
        http::serve(&self.0, listener)
    }

    /// Takes no new requests from now on. [`Self::serve`] returns once the others have ended,
    /// which they must within [`GatewayOptions::drain_time`].
    pub fn drain(&self) {
        self.0.is_draining.send_replace(true);
    }

    /// Has `monitor` serve this gateway's metrics and probes, unless it has a server's.
    pub fn report_to(&self, monitor: &Monitor) {
        monitor.report_on(self.0.clone());
    }
}

impl Shared {
    fn model(&self) -> Arc<ServedModel> {
        self.model.lock().clone()
    }
}

impl Monitored for Shared {
    fn why_unready(&self) -> Option<String> {
        let draining = self.is_draining.borrow().then(|| "draining".into());
        draining.or_else(|| self.outage.cause().map(|cause| cause.to_string()))
    }

    fn render(&self) -> Result<String> {
        (self.metrics).render(self.why_unready().is_none(), self.queue.count())
    }
}
