//! The thread that owns the connection. It runs requests in turn, and precomputes between them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::Shared;
use super::outage::Failure;
use super::queue::{Queue, QueueEntry};
use super::request::{ParsedRequest, ServedModel};
use crate::speculate::{ActiveRequest, Event};
use crate::{CacheReuse, Client, Completion, Error, ErrorCode, Progress, Result};

/// The name of a KV cache that no turn follows. Without a name it would serve any prompt that goes
/// on from it, and dropping it would show the server that the chat was cancelled or overflowed.
const UNFINISHED: blake3::Hash = blake3::Hash::from_bytes([0; 32]);

/// How often to look at an idle connection. A request that follows within this finds no
/// preprocessing in its way.
const TICK: Duration = Duration::from_millis(100);
/// The pause between two tries to connect doubles from the first of these to the second.
const PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(10)];
/// A try to connect that fails later than this has waited on a timeout.
const SLOW_TRY: Duration = Duration::from_millis(900);

struct Worker {
    client: Client,
    is_precomputing: bool,
    last_request: Instant,
    last_try: Instant,
    pause: Duration,
}

/// Runs until the gateway is dropped.
pub fn run(client: Client, gateway: &Weak<Shared>, queue: &Queue) {
    let mut worker = Worker {
        client,
        is_precomputing: false,
        last_request: Instant::now(),
        last_try: Instant::now(),
        pause: PAUSES[0],
    };
    while let (entry, Some(gateway)) = (queue.next(TICK), gateway.upgrade()) {
        match entry {
            Some(entry) => worker.serve(&gateway, entry),
            None => worker.idle(&gateway),
        }
    }
}

impl Worker {
    fn serve(&mut self, gateway: &Shared, entry: QueueEntry) {
        let ParsedRequest {
            request,
            digest,
            turn,
        } = entry.parsed;
        let (metrics, cancelled) = (&gateway.metrics, request.cancelled.clone());
        metrics.pool_full.set(0);
        let needs_name = request.cache.reuse == CacheReuse::Continued;

        let mut since = Some(entry.since);
        let mut on_event = |event| {
            match event {
                Event::Progress(Progress::Prefill { .. }) => {}
                Event::Progress(_) => return,
                // The server is frozen, and those who wait need not wait for the other tries.
                Event::TryFailed(cause, time) => {
                    if time >= SLOW_TRY && cause.code() == ErrorCode::ConnectionFailed {
                        report_outage(gateway, &cause, true);
                    }
                    return;
                }
                Event::Began(_) => gateway.outage.set(None),
                _ => {}
            }
            if let Some(since) = since.take_if(|_| matches!(event, Event::Step { .. })) {
                metrics.first_token.observe(since.elapsed().as_secs_f64());
            }
            // It fails only if the caller has gone, which has cancelled the request.
            drop(entry.events.send(event));
        };
        let connected = self.ensure_connected(gateway, digest);
        let result = connected.and_then(|()| self.run(gateway, request, &mut on_event));
        let is_wanted = !cancelled.load(Relaxed);
        let outcome = match &result {
            Ok(_) if is_wanted => "completed",
            Ok(_) => "cancelled",
            Err(_) => "failed",
        };
        match &result {
            Ok(completion) => {
                match turn.filter(|_| is_wanted) {
                    Some(turn) => self.client.name_cache(turn.with_answer(&completion.text)),
                    None if needs_name => self.client.name_cache(UNFINISHED),
                    None => {}
                }
                count(gateway, completion);
                let (steps, seconds) = (completion.steps, completion.seconds.total);
                tracing::info!(outcome, steps, seconds, "served a request");
            }
            Err(cause) => {
                if needs_name && cause.code() == ErrorCode::Overflow {
                    self.client.name_cache(UNFINISHED);
                }
                tracing::warn!(outcome, "{cause}");
            }
        }
        metrics.count_generation(outcome);
        on_event(Event::Finished(result));
        (self.last_request, self.is_precomputing) = (Instant::now(), false);
    }

    fn run(
        &mut self,
        gateway: &Shared,
        request: ActiveRequest,
        on_event: &mut dyn FnMut(Event),
    ) -> Result<Completion> {
        self.client.run(request, on_event).inspect_err(|cause| {
            // The request has used up its tries to reconnect. The next look at the server tells
            // whether it is as slow to fail as this assumes.
            if cause.code() == ErrorCode::ConnectionFailed && self.client.loss().is_some() {
                report_outage(gateway, cause, true);
            }
        })
    }

    /// Makes sure of a connection to a server that has a hello with this digest.
    fn ensure_connected(&mut self, gateway: &Shared, digest: blake3::Hash) -> Result<()> {
        if self.client.loss().is_some() {
            self.reconnect(gateway)?;
        }
        if digest != self.client.server().digest {
            let cause = "the server now has another model or other terms; send the request again";
            return Err(Error::Connection(cause.into()).with_code(ErrorCode::ModelChanged));
        }
        gateway.metrics.connected.set(1);
        Ok(())
    }

    fn idle(&mut self, gateway: &Shared) {
        let loss = self.client.loss();
        gateway.metrics.connected.set(loss.is_none().into());
        let Some(loss) = loss else {
            // A failure closes the connection, which the next look finds.
            let is_pool_full = self.precompute().unwrap_or(false);
            return gateway.metrics.pool_full.set(is_pool_full.into());
        };
        gateway.metrics.pool_full.set(0);
        // Each return costs the server a pool, so a gateway that nobody uses stays away. One that
        // is unready keeps trying, as it may get no request until it is ready.
        let is_down = gateway.outage.cause().is_some();
        let is_recent = self.last_request.elapsed() < gateway.options.warm_time;
        // One that gave way stays away too, or two idle gateways would displace each other in turn.
        let is_wanted = is_down || (is_recent && loss.code() != ErrorCode::Displaced);
        // In a slow outage no request gets as far as the worker, and a try is its own pause.
        let is_due = gateway.outage.is_slow() || self.last_try.elapsed() >= self.pause;
        if is_wanted && is_due && !*gateway.is_draining.borrow() {
            match self.reconnect(gateway) {
                Ok(()) => tracing::info!("connected again after: {loss}"),
                Err(cause) if !is_down => tracing::warn!("{cause} (the gateway keeps trying)"),
                Err(_) => {}
            }
        }
    }

    /// Returns whether the pool is full.
    fn precompute(&mut self) -> Result<bool> {
        if !std::mem::replace(&mut self.is_precomputing, true) {
            self.client.precompute()?;
        }
        let is_pool_full = self.client.is_pool_full()?;
        if is_pool_full {
            self.pause = PAUSES[0];
        }
        Ok(is_pool_full)
    }

    fn reconnect(&mut self, gateway: &Shared) -> Result<()> {
        let unused = self.client.take_traffic();
        gateway.metrics.count_bytes(unused.sent, unused.received);

        let (start, client) = (Instant::now(), self.client.another());
        (self.last_try, self.pause) = (Instant::now(), PAUSES[1].min(2 * self.pause));
        let is_slow = start.elapsed() >= SLOW_TRY;
        let client = client.inspect_err(|cause| report_outage(gateway, cause, is_slow));
        (self.client, self.is_precomputing) = (client?, false);
        let model = ServedModel::new(self.client.server().clone(), &gateway.options);
        *gateway.model.lock() = Arc::new(model);
        gateway.outage.set(None);
        Ok(())
    }
}

/// Fails all waiting requests too, or each would wait out a try of its own.
fn report_outage(gateway: &Shared, cause: &Error, is_slow: bool) {
    gateway.outage.set(Some(Failure {
        cause: cause.clone(),
        is_slow,
    }));
    for entry in gateway.queue.take_all() {
        gateway.metrics.count_generation("failed");
        drop(entry.events.send(Event::Finished(Err(cause.clone()))));
    }
}

fn count(Shared { metrics, .. }: &Shared, completion: &Completion) {
    metrics.count_tokens("prompt", completion.prompt_tokens);
    metrics.count_tokens("public", completion.public_tokens);
    metrics.count_tokens("cached", completion.cached_tokens);
    metrics.count_tokens("generated", completion.tokens.len());
    metrics.count_drafts(completion.accepted, completion.rejections);
    metrics.count_bytes(completion.bytes.sent, completion.bytes.received);
}
