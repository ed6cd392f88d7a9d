//! The speculative loop, on the client, after POST (Li et al., ICML 2025).

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use actix::{Addr, Handler, Message, MessageResult};
use crossbeam::channel::Sender;

use super::progress::PrefillProgress;
use super::{Generation, PassSchedule};
use crate::actors::call;
use crate::actors::drafter::{AddPrompt, BuildInputs, Drafter, Forget, Propose, RowsThatMatter};
use crate::actors::link::{ReceiveControl, SendControl, SendPrefix};
use crate::actors::sampler::Verify;
use crate::control::ControlMessage;
use crate::model::{Pass, SecretInputs};
use crate::mpc::Shares;
use crate::speculate::{ActiveRequest, Event, RequestCost};
use crate::{Error, Progress, Result};

/// A prefill of more rows is worth a connection to cancel.
const LONG_PREFILL: usize = 33;

/// Runs a request until it is over or fails. It comes back with the size of the KV cache that it
/// left. The queue for its events is unbounded, so a slow reader never holds up the protocol.
#[derive(Message)]
#[rtype("(ActiveRequest, Result<usize>)")]
pub struct Generate(pub ActiveRequest, pub Sender<Event>);

/// Asks whether all preprocessing that was ordered has arrived.
#[derive(Message)]
#[rtype("Result<bool>")]
pub struct IsPoolFull;

impl Generation {
    fn generate(&mut self, request: &mut ActiveRequest, events: &Sender<Event>) -> Result<usize> {
        let (mut schedule, mut prefill) = self.announce(request, false, events)?;
        loop {
            // Draft with the public model, in the clear.
            let (text, sampling) = (
                request.transcript.tokens().to_vec(),
                request.sampling.clone(),
            );
            let drafts = call(
                self.drafter()?,
                Propose(text, request.draft_shape, sampling),
            )?;

            // Run the private model on all drafts at once. The first step begins with the prefill.
            let logits = self.forward(request, &mut schedule, prefill.take())?;

            // Keep the drafts that the private model accepts, and one token of its own.
            let verify = Verify {
                verifier: schedule.verifier,
                logits,
                secrets: Some((request.sampling.clone(), drafts, request.transcript.clone())),
            };
            let verified = self.with_party(&self.sampler.clone(), verify)??;
            let verified = verified.unwrap_or_else(|| request.transcript.clone());

            // They count only if no value that they depend on has left its range.
            let rows = RowsThatMatter {
                first_slot: schedule.untested_slot,
                last_row: verified.last_row(),
            };
            let matters = call(self.drafter()?, rows)?;
            let has_overflowed = self.test_overflow(&mut schedule, matters)?;
            request.take_step(verified, has_overflowed);
            request.stats.add_traffic(self.handle.take_traffic());
            // A caller that has stopped listening is unwinding.
            if events.send(request.count_step()).is_err() {
                request.cancelled.store(true, Relaxed);
            }
            request.check_end();

            if request.is_over() {
                return self.end(request, request.keeps_cache());
            } else if !schedule.passes.is_empty() {
                call(&self.link, SendControl(ControlMessage::Step))?;
            } else {
                // Rejected drafts have filled the KV cache, so the text becomes a new prompt.
                self.end(request, false)?;
                (schedule, prefill) = self.announce(request, true, events)?;
            }
        }
    }

    /// Begins what the server sees as one request.
    fn announce(
        &mut self,
        request: &mut ActiveRequest,
        rebuild: bool,
        events: &Sender<Event>,
    ) -> Result<(PassSchedule, Option<PrefillProgress>)> {
        let (shape, cached_tokens) = request.begin(self.level, rebuild);
        let prompt = AddPrompt {
            text: request.transcript.tokens().to_vec(),
            prompt_len: request.transcript.prompt_len(),
            cached_tokens,
            shape,
        };
        call(self.drafter()?, prompt)?;
        drop(events.send(Event::Progress(Progress::Setup)));
        call(&self.link, SendControl(ControlMessage::Begin(shape)))?;
        if let tokens @ 1.. = shape.public_slots {
            call(
                &self.link,
                SendPrefix(request.transcript.tokens()[..tokens].into()),
            )?;
            drop(events.send(Event::Progress(Progress::PublicPrefix { tokens })));
        }
        let schedule = self.begin(shape, None)?;
        request.stats.set_up_at.get_or_insert_with(Instant::now);
        drop(events.send(Event::Began(shape)));
        let terms = (&*self.circuit, self.level, self.context);
        let cost = RequestCost::of_prefill(terms, shape, request.public_tokens, request.link)?;
        let progress = PrefillProgress::start(&cost, self.handle.clone(), events.clone());
        Ok((schedule, Some(progress)))
    }

    /// Runs passes up to the next that has logits. Only a long prefill has others before it.
    fn forward(
        &mut self,
        request: &ActiveRequest,
        schedule: &mut PassSchedule,
        prefill: Option<PrefillProgress>,
    ) -> Result<Shares> {
        let is_long = |pass: &Pass| pass.predicting == 0 || pass.all_rows() > LONG_PREFILL;
        let may_stop = request.is_padded() && schedule.passes.front().is_some_and(is_long);
        let (cancelled, handle) = (request.cancelled.clone(), self.handle.clone());
        let prefill = prefill.map(Arc::new);
        let progress = prefill.clone();
        let on_progress = move || {
            // The server takes no message within a prefill, and a long one lasts for minutes.
            if may_stop && cancelled.load(Relaxed) {
                let cause = "the connection was closed to cancel a request";
                return handle.close(Error::Connection(cause.into()));
            }
            progress.iter().for_each(|progress| progress.update());
        };
        while let Some(pass) = schedule.passes.pop_front() {
            let inputs = Some(SecretInputs {
                rows: call(self.drafter()?, BuildInputs(pass.first..pass.end()))?,
                factor: request.sampling.factor(),
            });
            let on_progress = Box::new(on_progress.clone());
            if let Some(logits) = self.run_pass(pass, schedule, inputs, on_progress)? {
                prefill.iter().for_each(|progress| progress.finish());
                return Ok(logits);
            }
        }
        Err(Error::System(
            "a step began on a full cache; please report this".into(),
        ))
    }

    /// Ends what the server sees as one request, and returns the slots that are kept.
    fn end(&mut self, request: &mut ActiveRequest, keeps_cache: bool) -> Result<usize> {
        if !keeps_cache {
            self.drafter()?.do_send(Forget);
        }
        let flights = self.settle(keeps_cache)?;
        let message = if keeps_cache {
            ControlMessage::Keep
        } else {
            ControlMessage::End
        };
        call(&self.link, SendControl(message))?;
        match call(&self.link, ReceiveControl)? {
            ControlMessage::End => {}
            message => return Err(Error::Protocol(format!("{message:?} from a server"))),
        }
        request.stats.flights += flights;
        request.stats.ended_at = Some(Instant::now());
        Ok(self.slots)
    }

    fn drafter(&self) -> Result<&Addr<Drafter>> {
        let missing = || Error::System("a server cannot draft; please report this".into());
        self.drafter.as_ref().ok_or_else(missing)
    }
}

impl Handler<Generate> for Generation {
    type Result = MessageResult<Generate>;

    fn handle(
        &mut self,
        Generate(mut request, events): Generate,
        _: &mut Self::Context,
    ) -> Self::Result {
        let slots = self.generate(&mut request, &events);
        // After a failure the parties are out of step.
        let slots = slots.inspect_err(|cause| self.handle.close(cause.clone()));
        MessageResult((request, slots))
    }
}

impl Handler<IsPoolFull> for Generation {
    type Result = Result<bool>;

    fn handle(&mut self, _: IsPoolFull, _: &mut Self::Context) -> Result<bool> {
        Ok(self.party()?.pool().is_delivered())
    }
}
