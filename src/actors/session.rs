//! The actors of one connection, and how they are wired together.

use std::sync::Arc;

use actix::{Addr, System};
use crossbeam::channel::bounded;
use futures::channel::oneshot;

use super::drafter::Drafter;
use super::forward::SecureForward;
use super::generation::Generation;
use super::link::Link;
use super::preprocessor::{Make, Preprocessor};
use super::sampler::SecureSampler;
use super::start_blocking;
use crate::control::Hello;
use crate::device::Device;
use crate::model::{Circuit, ClientHint, ModelHalf, PrivateModel, SecureModel};
use crate::mpc::Party;
use crate::net::{Channels, Connection, Role, Trace};
use crate::preprocessing::{CorrelationPool, Deliveries, HeGenerator, Order, OtGenerator};
use crate::speculate::DraftModel;
use crate::{Error, Result, threads};

/// What a party brings to a connection.
pub enum SessionRole {
    Client(Arc<Circuit>, Arc<dyn Device>, Arc<ClientHint>, DraftModel),
    Server(Arc<PrivateModel>),
}

/// One party's actors. They stop when this is dropped.
pub struct Session {
    pub generation: Addr<Generation>,
    pub link: Addr<Link>,
    /// Dropping it ends the thread that delivers their messages.
    _system: oneshot::Sender<()>,
}

impl Session {
    /// Starts the actors on a connection whose hello has passed.
    pub fn start(
        role: SessionRole,
        hello: Hello,
        connection: (Connection, Channels),
        trace: Option<Trace>,
    ) -> Result<Self> {
        let ((started, session), handle) = (bounded(1), connection.0.handle());
        threads::spawn("actors", move || {
            System::new().block_on(async {
                let (system, dropped) = oneshot::channel();
                drop(started.send(Self::wire(role, &hello, connection, trace, system)));
                let _ = dropped.await;
            });
        })?;
        session.recv().map_err(|_| handle.failure())?
    }

    fn wire(
        role: SessionRole,
        hello: &Hello,
        (connection, channels): (Connection, Channels),
        trace: Option<Trace>,
        system: oneshot::Sender<()>,
    ) -> Result<Self> {
        let (role, circuit, device, half, drafter) = match role {
            SessionRole::Client(circuit, device, hint, drafter) => (
                Role::Client,
                circuit,
                device,
                ModelHalf::Client(hint),
                Some(drafter),
            ),
            SessionRole::Server(model) => {
                let (circuit, device) = (model.circuit.clone(), model.device.clone());
                (
                    Role::Server,
                    circuit,
                    device,
                    ModelHalf::Server(model),
                    None,
                )
            }
        };
        let seed = u128::from_str_radix(&hello.public_seed, 16)
            .map_err(|_| Error::Protocol("a malformed seed".into()))?;
        let (deliveries, to_ot, to_he) = Deliveries::new();

        let ot = start_blocking(Preprocessor::new(connection.handle(), move || {
            OtGenerator::set_up(role, channels.ot, to_ot)
        }));
        let (shapes, he_device, handle) = (
            circuit.attention_specs(),
            device.clone(),
            connection.handle(),
        );
        let he = start_blocking(Preprocessor::new(connection.handle(), move || {
            HeGenerator::set_up(channels.he, shapes, he_device, to_he, role, handle)
        }));
        let (preprocessors, handle) = ((ot.clone(), he.clone()), connection.handle());
        let place = move |order| match order {
            Order::Ot(order) => ot.do_send(Make(order)),
            Order::He(order) => he.do_send(Make(order)),
        };
        let mut pool = CorrelationPool::new(deliveries, place, move || handle.failure())?;
        pool.set_lookahead(hello.lookahead);

        let (level, handle) = (hello.disclosure, connection.handle());
        let party = Party::new(role, channels.online, pool, device, seed, trace.clone())?;
        let link = start_blocking(Link::new(connection, channels.control, role, trace));
        let drafter = drafter.map(|model| Drafter::new(model, hello.architecture.clone(), level));
        let generation = start_blocking(Generation {
            party: Some(party),
            slots: 0,
            other_slots: 0,
            circuit: circuit.clone(),
            context: hello.context(),
            max_cached_bytes: hello.max_cached_bytes,
            lookahead: hello.lookahead,
            level,
            handle,
            link: link.clone(),
            preprocessors,
            forward: start_blocking(SecureForward(SecureModel::new(circuit.clone(), half))),
            sampler: start_blocking(SecureSampler { level, circuit }),
            drafter: drafter.map(start_blocking),
        });
        Ok(Self {
            generation,
            link,
            _system: system,
        })
    }
}
