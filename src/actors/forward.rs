//! The actor that runs secure forward passes.

use std::sync::Arc;

use actix::{Actor, Handler, Message, MessageResult, SyncContext};

use super::WithParty;
use crate::Result;
use crate::model::{CacheStart, Lookahead, Pass, SecretInputs, SecureModel};
use crate::mpc::Shares;
use crate::preprocessing::PublicKv;
use crate::speculate::RequestShape;

/// Owns one party's half of the model, and its shares of the KV cache.
pub struct SecureForward(pub SecureModel);

/// Asks for one pass, and for shares of its logits if it has any.
#[derive(Message)]
#[rtype("Result<Option<Shares>>")]
pub struct Forward {
    pub pass: Pass,
    pub lookahead: Lookahead,
    /// Only the client has them.
    pub inputs: Option<SecretInputs>,
    /// It is called as each operation begins.
    pub on_progress: Box<dyn Fn() + Send>,
}

/// Readies a request's KV cache, and asks for the slots that the connection's others hold.
#[derive(Message)]
#[rtype("Result<usize>")]
pub struct StartCache(pub CacheStart, pub Option<Arc<PublicKv>>);

/// Asks for the bytes that a pass takes while it runs, besides those that stay.
#[derive(Message)]
#[rtype("Result<usize>")]
pub struct WorkingMemory(pub Pass);

/// Asks whether a value has left its range, in one of the rows since the last such question that the
/// client marks. Only the client gets an answer.
#[derive(Message)]
#[rtype("Result<bool>")]
pub struct TestOverflow(pub Vec<bool>);

/// Wipes the KV cache.
#[derive(Message)]
#[rtype("Result<()>")]
pub struct WipeCache;

/// Between requests, orders the preprocessing that the next one will need first.
#[derive(Message)]
#[rtype("Result<()>")]
pub struct FillPool;

impl Actor for SecureForward {
    type Context = SyncContext<Self>;
}

impl Handler<WithParty<Forward>> for SecureForward {
    type Result = MessageResult<WithParty<Forward>>;

    fn handle(&mut self, message: WithParty<Forward>, _: &mut Self::Context) -> Self::Result {
        let WithParty(party, job) = message;
        let inputs = job.inputs.as_ref();
        let logits = (self.0).forward(&party, job.pass, &job.lookahead, inputs, &job.on_progress);
        MessageResult((party, logits))
    }
}

impl Handler<WithParty<StartCache>> for SecureForward {
    type Result = MessageResult<WithParty<StartCache>>;

    fn handle(&mut self, message: WithParty<StartCache>, _: &mut Self::Context) -> Self::Result {
        let WithParty(party, StartCache(start, public)) = message;
        let started = self.0.start_cache(&party, start, public);
        MessageResult((party, started.map(|()| self.0.other_slots())))
    }
}

impl Handler<WithParty<TestOverflow>> for SecureForward {
    type Result = MessageResult<WithParty<TestOverflow>>;

    fn handle(&mut self, message: WithParty<TestOverflow>, _: &mut Self::Context) -> Self::Result {
        let WithParty(party, TestOverflow(matters)) = message;
        let has_overflowed = self.0.has_overflowed(&party, &matters);
        MessageResult((party, has_overflowed))
    }
}

impl Handler<WorkingMemory> for SecureForward {
    type Result = Result<usize>;

    fn handle(
        &mut self,
        WorkingMemory(pass): WorkingMemory,
        _: &mut Self::Context,
    ) -> Self::Result {
        self.0.working_bytes(pass)
    }
}

impl Handler<WithParty<WipeCache>> for SecureForward {
    type Result = MessageResult<WithParty<WipeCache>>;

    fn handle(&mut self, message: WithParty<WipeCache>, _: &mut Self::Context) -> Self::Result {
        let wiped = self.0.wipe_cache(&message.0);
        MessageResult((message.0, wiped))
    }
}

impl Handler<WithParty<FillPool>> for SecureForward {
    type Result = MessageResult<WithParty<FillPool>>;

    fn handle(&mut self, message: WithParty<FillPool>, _: &mut Self::Context) -> Self::Result {
        let pass = RequestShape::precomputed_pass(self.0.slots(), &self.0.circuit);
        let ordered = self.0.precompute(&message.0, pass);
        MessageResult((message.0, ordered))
    }
}
