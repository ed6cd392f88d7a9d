//! The actor that turns shares of logits into the client's tokens.

use std::sync::Arc;

use actix::{Actor, Handler, Message, MessageResult, SyncContext};

use super::WithParty;
use crate::Result;
use crate::model::Circuit;
use crate::mpc::Shares;
use crate::speculate::{
    AcceptanceRule, Disclosure, Draft, RequestShape, Sampling, Transcript, Verifier,
};

/// Runs secure verifications. It alone opens anything to the client, so it holds the level.
pub struct SecureSampler {
    pub level: Disclosure,
    pub circuit: Arc<Circuit>,
}

/// Asks how requests of this shape are verified.
#[derive(Message)]
#[rtype("Result<Verifier>")]
pub struct Prepare(pub RequestShape);

/// Asks for one verification. The client's transcript comes back with the new tokens.
#[derive(Message)]
#[rtype("Result<Option<Transcript>>")]
pub struct Verify {
    pub verifier: Verifier,
    pub logits: Shares,
    /// Only the client has them.
    pub secrets: Option<(Sampling, Vec<Draft>, Transcript)>,
}

impl Actor for SecureSampler {
    type Context = SyncContext<Self>;
}

impl Handler<Prepare> for SecureSampler {
    type Result = Result<Verifier>;

    fn handle(&mut self, Prepare(shape): Prepare, _: &mut Self::Context) -> Result<Verifier> {
        Verifier::new(self.level, shape, &self.circuit)
    }
}

impl Handler<WithParty<Verify>> for SecureSampler {
    type Result = MessageResult<WithParty<Verify>>;

    fn handle(&mut self, message: WithParty<Verify>, _: &mut Self::Context) -> Self::Result {
        let WithParty(party, mut step) = message;
        let rule = (step.secrets.as_mut()).map(|(sampling, drafts, transcript)| {
            AcceptanceRule::new(sampling, drafts, transcript)
        });
        let verified = step.verifier.run(&party, step.logits, rule);
        let transcript = step.secrets.map(|(.., transcript)| transcript);
        MessageResult((party, verified.map(|()| transcript)))
    }
}
