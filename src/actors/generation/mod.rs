//! The actor that owns one request's loop.

mod client;
mod server;

pub use client::{Event, Job, Reuse};

use std::iter::Peekable;

use actix::{Actor, Context};

use super::Crew;
use super::forward::{Forward, IsStocked, Open, Report, Restock};
use super::sampler::Prepare;
use super::supplier::SetUp;
use crate::Result;
use crate::model::{Inputs, Pass};
use crate::mpc::Shares;
use crate::speculate::{Layout, Verifier};

/// Takes one request through the other actors. The client's leads, and the server's follows.
pub struct Generation {
    crew: Crew,
}

impl Actor for Generation {
    type Context = Context<Self>;
}

impl Generation {
    /// Starts on the next request's preprocessing. Both parties must do so at the same point.
    async fn restock(crew: &Crew) -> Result<()> {
        set_up(crew).await?;
        crew.forward.send(Restock).await?
    }

    pub async fn is_stocked(crew: &Crew) -> Result<bool> {
        Ok(crew.forward.send(IsStocked).await?)
    }
}

/// Makes the keys, unless the connection has them.
async fn set_up(crew: &Crew) -> Result<()> {
    let ot = async { crew.ot_supplier.send(SetUp).await? };
    let he = async { crew.he_supplier.send(SetUp).await? };
    futures::try_join!(ot, he).map(drop)
}

/// The public course of a request, which both parties walk in step.
struct Course {
    crew: Crew,
    layout: Layout,
    verifier: Verifier,
    passes: Peekable<Box<dyn Iterator<Item = Pass>>>,
    /// Verifications so far.
    steps: usize,
    /// The cache's rows so far.
    slots: usize,
}

impl Course {
    /// Checks the layout, and readies the keys and the cache.
    async fn begin(crew: &Crew, layout: Layout) -> Result<Self> {
        let verifier = crew.sampler.send(Prepare(layout)).await??;
        set_up(crew).await?;
        crew.forward.send(Open(layout.kept)).await??;
        let passes: Box<dyn Iterator<Item = Pass>> = Box::new(layout.passes(crew.context));
        Ok(Self {
            crew: crew.clone(),
            layout,
            verifier,
            passes: passes.peekable(),
            steps: 0,
            slots: layout.kept,
        })
    }

    /// Runs a pass that was just taken from `passes`. Returns its logits, if it has any.
    async fn forward(
        &mut self,
        pass: Pass,
        inputs: Option<Inputs>,
        report: Report,
    ) -> Result<Option<Shares>> {
        let next = self.passes.peek().copied();
        let logits = self
            .crew
            .forward
            .send(Forward {
                step: self.steps,
                pass,
                next,
                verifier: self.verifier,
                inputs,
                report,
            })
            .await??;
        self.steps += usize::from(logits.is_some());
        self.slots += pass.rows;
        Ok(logits)
    }
}
