//! The server's loop: run the passes that the client asks for, and learn nothing else.

use std::sync::Arc;
use std::time::Instant;

use actix::{Handler, Message};

use super::Generation;
use crate::actors::call;
use crate::actors::forward::WorkingMemory;
use crate::actors::link::{ReceiveControl, SendControl};
use crate::actors::sampler::Verify;
use crate::control::ControlMessage;
use crate::metrics::{ConnectionMetrics, Phase};
use crate::preprocessing::PublicKv;
use crate::speculate::RequestShape;
use crate::{Error, Result};

/// Asks for a request to be served, and for its number of steps.
#[derive(Message)]
#[rtype("Result<usize>")]
pub struct Serve {
    pub shape: RequestShape,
    /// The keys and values of its `public_slots`.
    pub public: Option<Arc<PublicKv>>,
    pub metrics: Arc<ConnectionMetrics>,
    /// It is asked before each pass. It may wait, and its error ends the request.
    pub admit: Box<dyn Fn(PassNeeds) -> Result<()> + Send>,
}

/// What a pass is about to take.
#[derive(Clone, Copy, Debug)]
pub struct PassNeeds {
    /// Those of the encoder included.
    pub rows: usize,
    pub is_step: bool,
    /// The connection's bytes at the pass's peak.
    pub memory: usize,
}

/// Asks for the bytes that a connection holds between requests.
#[derive(Message)]
#[rtype("Result<usize>")]
pub struct IdleMemory;

impl Handler<IdleMemory> for Generation {
    type Result = Result<usize>;

    fn handle(&mut self, _: IdleMemory, _: &mut Self::Context) -> Result<usize> {
        let pass = RequestShape::precomputed_pass(self.slots, &self.circuit);
        Ok(self
            .circuit
            .idle_bytes(pass, self.other_slots, self.lookahead))
    }
}

impl Handler<Serve> for Generation {
    type Result = Result<usize>;

    fn handle(&mut self, serve: Serve, _: &mut Self::Context) -> Result<usize> {
        let Serve {
            shape,
            metrics,
            admit,
            public,
        } = serve;
        // Setting up takes memory too, and a prefill should not wait halfway.
        if let Some(pass) = shape.passes(self.context).find(|pass| pass.predicting > 0) {
            let kept = self.circuit.idle_bytes(pass, 0, self.lookahead);
            admit(PassNeeds {
                rows: 0,
                is_step: false,
                memory: kept + call(&self.forward, WorkingMemory(pass))?,
            })?;
        }
        let start = Instant::now();
        let mut schedule = self.begin(shape, public)?;
        self.record(&metrics, Phase::Setup, start)?;
        let keeps_cache = loop {
            let pass = (schedule.passes.pop_front())
                .ok_or_else(|| Error::Protocol("a step beyond a full cache".into()))?;
            let kept = self
                .circuit
                .idle_bytes(pass, self.other_slots, self.lookahead);
            admit(PassNeeds {
                rows: pass.all_rows(),
                is_step: pass.predicting > 0,
                memory: kept + call(&self.forward, WorkingMemory(pass))?,
            })?;
            let start = Instant::now();
            let logits = self.run_pass(pass, &mut schedule, None, Box::new(|| {}))?;
            metrics.server.rows.inc_by(pass.rows as u64);
            let Some(logits) = logits else {
                self.record(&metrics, Phase::Prompt, start)?;
                continue;
            };
            metrics.server.time(Phase::Forward, start);

            let (start, verifier) = (Instant::now(), schedule.verifier);
            let verify = Verify {
                verifier,
                logits,
                secrets: None,
            };
            self.with_party(&self.sampler.clone(), verify)??;
            self.test_overflow(&mut schedule, Vec::new())?;
            metrics.server.steps.inc();
            self.record(&metrics, Phase::Verify, start)?;

            match call(&self.link, ReceiveControl)? {
                ControlMessage::Step => {}
                ControlMessage::End => break false,
                ControlMessage::Keep => break true,
                message => return Err(Error::Protocol(format!("{message:?} within a request"))),
            }
        };
        let start = Instant::now();
        metrics.server.flights.inc_by(self.settle(keeps_cache)?);
        call(&self.link, SendControl(ControlMessage::End))?;
        self.record(&metrics, Phase::Settle, start)?;
        Ok(schedule.steps)
    }
}

impl Generation {
    /// Ends a phase, and brings the connection's figures up to date.
    fn record(&self, metrics: &ConnectionMetrics, phase: Phase, start: Instant) -> Result<()> {
        metrics.server.time(phase, start);
        let pool = self.party()?.pool().take_stats();
        metrics.update(pool.bytes, pool.stalls, pool.stalled);
        Ok(())
    }
}
