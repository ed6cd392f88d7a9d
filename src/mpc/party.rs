//! Runs one party's side of the online protocols, on its channel and its preprocessing pool.

use std::cell::{RefCell, RefMut};
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::rounds::{MAX_MICROBATCHES, Rounds};
use crate::Result;
use crate::crypto::he::{PublicKey, SecretKey};
use crate::crypto::{Prg, Secret};
use crate::device::{Device, ShareOp};
use crate::net::pack::{pack, packed_len, unpack};
use crate::net::{Channel, Role, Trace};
use crate::preprocessing::CorrelationPool;

/// What every online protocol runs on.
pub struct Party {
    role: Role,
    device: Arc<dyn Device>,
    pool: RefCell<CorrelationPool>,
    rounds: RefCell<Rounds>,
    secret_prg: RefCell<Prg>,
    public_prg: RefCell<Prg>,
    /// Those of the rows whose turn it is. Outside a pass, all rows count as one.
    digests: RefCell<Vec<u64>>,
    product_key: RefCell<Option<Arc<ProductKey>>>,
    #[cfg(test)]
    pub received_log: RefCell<ReceivedLog>,
}

/// The RLWE key of the current pass's inner products.
pub(super) enum ProductKey {
    Client(SecretKey),
    Server(PublicKey),
}

/// What a party has received, and the masked values that it has opened, each with its width.
#[cfg(test)]
#[derive(Default)]
pub struct ReceivedLog {
    pub messages: Vec<Vec<u8>>,
    pub openings: Vec<(u32, Vec<u64>)>,
}

impl Party {
    /// Both parties pass the same `public_seed`. It picks hash functions and hides nothing.
    pub fn new(
        role: Role,
        channel: Channel,
        pool: CorrelationPool,
        device: Arc<dyn Device>,
        public_seed: u128,
        trace: Option<Trace>,
    ) -> Result<Self> {
        Ok(Self {
            role,
            device,
            pool: pool.into(),
            rounds: Rounds::new(role, channel, trace).into(),
            secret_prg: Prg::from_os()?.into(),
            public_prg: Prg::from_seed(public_seed).into(),
            digests: vec![0].into(),
            product_key: RefCell::default(),
            #[cfg(test)]
            received_log: RefCell::default(),
        })
    }

    /// Updates shares on this party's device, without interaction.
    pub fn apply(&self, op: ShareOp, values: &mut [u64]) -> Result<()> {
        self.device.apply(op, values)
    }

    pub fn device(&self) -> &dyn Device {
        &*self.device
    }

    /// A generator that the peer knows nothing of.
    pub fn fork_prg(&self) -> Prg {
        self.secret_prg.borrow_mut().fork()
    }

    pub fn role(&self) -> Role {
        self.role
    }

    pub fn is_client(&self) -> bool {
        self.role == Role::Client
    }

    pub fn pool(&self) -> RefMut<'_, CorrelationPool> {
        self.pool.borrow_mut()
    }

    pub(super) fn product_key(&self) -> RefMut<'_, Option<Arc<ProductKey>>> {
        self.product_key.borrow_mut()
    }

    /// See `overflow`.
    pub(super) fn digests(&self) -> RefMut<'_, Vec<u64>> {
        self.digests.borrow_mut()
    }

    /// Random words that the peer does not know.
    pub fn secret_words(&self, count: usize) -> Secret<u64> {
        self.secret_prg.borrow_mut().words(count).into()
    }

    /// Random words that the peer draws too.
    pub fn public_words(&self, count: usize) -> Vec<u64> {
        self.public_prg.borrow_mut().words(count)
    }

    /// Labels the trace's next lines.
    pub fn set_step(&self, step: usize) {
        self.rounds.borrow_mut().step = step;
    }

    /// The flights on the critical path since the last call.
    pub fn take_flights(&self) -> u64 {
        std::mem::take(&mut self.rounds.borrow_mut().clock).flights()
    }

    /// Runs one operation of the pool's schedule. Whenever all its parts wait for the peer,
    /// their messages leave as one.
    pub fn run<T>(&self, protocol: impl Future<Output = Result<T>>) -> Result<T> {
        self.pool().advance();
        Ok(self.run_microbatches([protocol])?.remove(0))
    }

    /// Runs protocols in the same flights, but each with messages of its own, so that one's
    /// computing and transmission hide in the others' waiting. They take turns in a fixed order.
    /// It is for them to advance the pool's schedule.
    pub fn run_microbatches<T>(
        &self,
        protocols: impl IntoIterator<Item = impl Future<Output = Result<T>>>,
    ) -> Result<Vec<T>> {
        let mut microbatches: Vec<_> = protocols
            .into_iter()
            .map(|one| (Box::pin(one), None))
            .collect();
        assert!(microbatches.len() <= MAX_MICROBATCHES);
        let mut context = Context::from_waker(Waker::noop());
        while microbatches.iter().any(|(_, output)| output.is_none()) {
            let running = microbatches.iter_mut().enumerate();
            for (microbatch, (protocol, output)) in
                running.filter(|(_, (_, output))| output.is_none())
            {
                self.rounds.borrow_mut().receive(microbatch)?;
                match protocol.as_mut().poll(&mut context) {
                    Poll::Ready(result) => *output = Some(result?),
                    Poll::Pending => self.rounds.borrow_mut().send(microbatch)?,
                }
            }
            self.rounds.borrow_mut().end_round();
        }
        Ok(microbatches
            .into_iter()
            .filter_map(|(_, output)| output)
            .collect())
    }

    /// Sends `message` in the coming round and returns the `expected` bytes of the peer's.
    pub async fn exchange(&self, message: Vec<u8>, expected: usize) -> Vec<u8> {
        let reply = self.rounds.borrow_mut().enqueue(message, expected);
        let answer = poll_fn(|_| self.rounds.borrow_mut().collect(&reply)).await;
        #[cfg(test)]
        self.received_log.borrow_mut().messages.push(answer.clone());
        answer
    }

    /// The same for values of `width` bits, of which the peer sends `expected`.
    pub async fn exchange_values(&self, values: &[u64], expected: usize, width: u32) -> Vec<u64> {
        let message = self.exchange(pack(values, width), packed_len(expected, width));
        unpack(&message.await, expected, width)
    }

    /// A round in which only this party sends. It does not wait for the peer, so its next message
    /// may travel in the same flight.
    pub async fn send(&self, values: &[u64], width: u32) {
        self.exchange_values(values, 0, width).await;
    }

    /// A round in which only the peer sends.
    pub async fn receive(&self, count: usize, width: u32) -> Vec<u64> {
        self.exchange_values(&[], count, width).await
    }
}

#[cfg(test)]
impl Party {
    pub fn clock(&self) -> super::cost::Clock {
        self.rounds.borrow().clock
    }
}
