//! The actor that takes requests through the others. The client's leads, and the server's follows.

mod client;
mod progress;
mod server;

pub use client::{Generate, IsPoolFull};
pub use server::{IdleMemory, PassNeeds, Serve};

use std::collections::VecDeque;
use std::sync::Arc;

use actix::{Actor, Addr, Handler, MailboxError, Message, SyncContext};

use super::drafter::Drafter;
use super::forward::{FillPool, Forward, SecureForward, StartCache, TestOverflow, WipeCache};
use super::link::{Link, SendControl};
use super::preprocessor::{Preprocessor, SetUp};
use super::sampler::{Prepare, SecureSampler};
use super::{WithParty, call};
use crate::control::ControlMessage;
use crate::model::{Circuit, Lookahead, Pass, SecretInputs};
use crate::mpc::{Party, Shares, has_overflowed_cost};
use crate::net::ConnectionHandle;
use crate::preprocessing::{HeGenerator, OtGenerator, PublicKv};
use crate::speculate::{Disclosure, RequestShape, Verifier};
use crate::{Error, Result};

/// Owns the online channel and the preprocessing pool, and runs one request at a time.
pub struct Generation {
    /// It is away while the forward pass or the sampler runs.
    pub(super) party: Option<Party>,
    /// The slots of the KV cache in use, and of the connection's others.
    pub(super) slots: usize,
    pub(super) other_slots: usize,
    pub(super) circuit: Arc<Circuit>,
    /// These four are the server's terms.
    pub(super) context: usize,
    pub(super) max_cached_bytes: usize,
    pub(super) lookahead: usize,
    pub(super) level: Disclosure,
    pub(super) handle: ConnectionHandle,
    pub(super) link: Addr<Link>,
    pub(super) preprocessors: Preprocessors,
    pub(super) forward: Addr<SecureForward>,
    pub(super) sampler: Addr<SecureSampler>,
    /// Only the client has one.
    pub(super) drafter: Option<Addr<Drafter>>,
}

type Preprocessors = (
    Addr<Preprocessor<OtGenerator>>,
    Addr<Preprocessor<HeGenerator>>,
);

/// Starts on the next request's preprocessing, and does not wait for it. The client has the
/// server do the same.
#[derive(Message)]
#[rtype("Result<()>")]
pub struct Precompute;

/// The passes that fit the KV cache. They follow from the public shape, so both parties have them.
struct PassSchedule {
    passes: VecDeque<Pass>,
    verifier: Verifier,
    /// The passes so far that gave logits.
    steps: usize,
    /// The rows since the last test for overflow, and the first slot among them.
    untested_rows: usize,
    untested_slot: usize,
}

impl Actor for Generation {
    type Context = SyncContext<Self>;
}

impl Handler<Precompute> for Generation {
    type Result = Result<()>;

    fn handle(&mut self, _: Precompute, _: &mut Self::Context) -> Result<()> {
        if self.drafter.is_some() {
            call(&self.link, SendControl(ControlMessage::Precompute))?;
        }
        self.set_up_keys()?;
        self.with_party(&self.forward.clone(), FillPool)?
    }
}

impl Generation {
    /// Checks the shape, and readies the keys and the KV cache.
    fn begin(
        &mut self,
        shape: RequestShape,
        public: Option<Arc<PublicKv>>,
    ) -> Result<PassSchedule> {
        let verifier = call(&self.sampler, Prepare(shape))?;
        self.set_up_keys()?;
        let start = StartCache(shape.cache_start(), public);
        self.other_slots = self.with_party(&self.forward.clone(), start)??;
        self.slots = shape.first_slot();
        if self.other_slots * self.circuit.slot_bytes()[0] > self.max_cached_bytes {
            return Err(Error::Protocol(
                "more KV caches than the server keeps".into(),
            ));
        }
        Ok(PassSchedule {
            passes: shape.passes(self.context).collect(),
            verifier,
            steps: 0,
            untested_rows: 0,
            untested_slot: shape.first_slot(),
        })
    }

    /// Runs a pass that was just taken from the schedule. Returns its logits, if it has any.
    fn run_pass(
        &mut self,
        pass: Pass,
        schedule: &mut PassSchedule,
        inputs: Option<SecretInputs>,
        on_progress: Box<dyn Fn() + Send>,
    ) -> Result<Option<Shares>> {
        schedule.untested_rows += pass.all_rows();
        let costs = schedule.verifier.costs().into_iter();
        let costs = costs.chain([has_overflowed_cost(schedule.untested_rows)]);
        let lookahead = Lookahead {
            verification: costs.map(|cost| cost.demand).collect(),
            next: schedule.passes.front().copied(),
        };
        self.party()?.set_step(schedule.steps);
        schedule.steps += usize::from(pass.predicting > 0);
        self.slots += pass.rows;
        let message = Forward {
            pass,
            lookahead,
            inputs,
            on_progress,
        };
        self.with_party(&self.forward.clone(), message)?
    }

    /// Ends a step. Only the client knows which rows matter, and only it learns the result.
    fn test_overflow(&mut self, schedule: &mut PassSchedule, matters: Vec<bool>) -> Result<bool> {
        (schedule.untested_rows, schedule.untested_slot) = (0, self.slots);
        self.with_party(&self.forward.clone(), TestOverflow(matters))?
    }

    /// Waits for all preprocessing that was ordered, and returns the request's flights.
    fn settle(&mut self, keeps_cache: bool) -> Result<u64> {
        match keeps_cache {
            true => self.party()?.pool().settle()?,
            false => self.wipe_cache()?,
        }
        Ok(self.party()?.take_flights())
    }

    fn wipe_cache(&mut self) -> Result<()> {
        self.slots = 0;
        self.with_party(&self.forward.clone(), WipeCache)?
    }

    /// Sets up both generators, unless the connection has.
    fn set_up_keys(&self) -> Result<()> {
        let ot = async { self.preprocessors.0.send(SetUp).await? };
        let he = async { self.preprocessors.1.send(SetUp).await? };
        pollster::block_on(futures::future::try_join(ot, he)).map(drop)
    }

    fn with_party<A, M>(&mut self, actor: &Addr<A>, message: M) -> Result<M::Result>
    where
        A: Actor<Context = SyncContext<A>> + Handler<WithParty<M>>,
        M: Message<Result: Send> + Send + 'static,
    {
        let party = self.party.take().ok_or(MailboxError::Closed)?;
        let (party, answer) = pollster::block_on(actor.send(WithParty(party, message)))?;
        self.party = Some(party);
        Ok(answer)
    }

    /// It is missing only if the actor that had it has stopped.
    fn party(&self) -> Result<&Party> {
        Ok(self.party.as_ref().ok_or(MailboxError::Closed)?)
    }
}
