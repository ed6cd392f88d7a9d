//! Both parties in one process, with real preprocessing that runs between online operations.
//!
//! In service the two overlap. Here they take turns, so that each can be timed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::crypto::Prg;
use crate::device::Cpu;
use crate::model::{Lookahead, Pass, PrivateModel, SecretInputs, SecureModel, Slots};
use crate::mpc::{Party, Shares};
use crate::net::{Channels, Connection, Role};
use crate::preprocessing::{
    CorrelationPool, Deliveries, Generator, HeGenerator, Order, OtGenerator,
};
use crate::{Error, Network, Result};

/// One party, with a stopwatch and a meter.
pub struct BenchParty {
    pub party: Party,
    connection: Connection,
    preprocessing: Arc<Mutex<Duration>>,
}

/// What a piece of work took.
#[derive(Clone, Copy, Default)]
pub struct Measurement {
    pub online: f64,
    pub preprocessing: f64,
    pub bytes: f64,
    pub flights: u64,
}

/// Runs `run_both` as the client and as the server. Without a `model`, only OTs can be ordered.
pub fn run_both<T: Send>(
    network: Option<Network>,
    model: Option<&PrivateModel>,
    run_both: impl Fn(&BenchParty) -> Result<T> + Sync,
) -> Result<[T; 2]> {
    let [near, far] = Connection::loopback(network)?;
    let seed = Prg::from_os()?.block();
    // The player outlives its work, so that its last message is still delivered.
    let side = |role, connection| {
        let side = BenchParty::new(role, connection, model, seed)?;
        Ok::<_, Error>((run_both(&side)?, side))
    };
    std::thread::scope(|scope| {
        let server = scope.spawn(|| side(Role::Server, far));
        let client = side(Role::Client, near);
        let server = server.join().map_err(|_| {
            Error::System("the benchmark's server failed; please report this".into())
        })?;
        Ok([client?.0, server?.0])
    })
}

impl BenchParty {
    fn new(
        role: Role,
        (connection, channels): (Connection, Channels),
        model: Option<&PrivateModel>,
        seed: u128,
    ) -> Result<Self> {
        let (handle, (deliveries, to_ot, to_he)) = (connection.handle(), Deliveries::new());
        let private = model.filter(|_| role == Role::Server);
        let device =
            private.map_or_else(|| Arc::new(Cpu::new()) as _, |model| model.device.clone());
        let he = model.map(|model| {
            HeGenerator::set_up(
                channels.he,
                model.circuit.attention_specs(),
                device.clone(),
                to_he,
                role,
                handle.clone(),
            )
        });
        let he = he.transpose()?;
        let mut generator = Some((OtGenerator::set_up(role, channels.ot, to_ot)?, he));
        let preprocessing = Arc::<Mutex<Duration>>::default();
        let (spent, closer) = (preprocessing.clone(), handle.clone());
        let place = move |order| {
            let start = Instant::now();
            let made = match (order, &mut generator) {
                (Order::Ot(order), Some((ot, _))) => ot.make(order),
                (Order::He(order), Some((_, Some(he)))) => he.make(order),
                _ => Ok(()),
            };
            if let Err(cause) = made {
                closer.close(cause);
                generator = None;
            }
            *spent.lock() += start.elapsed();
        };
        let pool = CorrelationPool::new(deliveries, place, move || handle.failure())?;
        Ok(Self {
            party: Party::new(role, channels.online, pool, device, seed, None)?,
            connection,
            preprocessing,
        })
    }

    /// Takes this party's half of `model` through `passes` over `slots`, from an empty cache.
    /// `report` hears of each pass that the client ends.
    pub fn run_passes(
        &self,
        model: &Arc<PrivateModel>,
        slots: &Slots,
        passes: &[Pass],
        report: impl Fn(Pass),
    ) -> Result<Vec<(Option<Shares>, Measurement)>> {
        let (circuit, is_client) = (&model.circuit, self.party.is_client());
        let mut secure = SecureModel::new(circuit.clone(), model.half(self.party.role())?);
        let run = |&pass: &Pass| {
            let rows = slots.pass_inputs(pass.first..pass.first + pass.rows, &circuit.architecture);
            let inputs = is_client.then_some(SecretInputs { rows, factor: 1.0 });
            let outcome = self.time(|party| {
                secure.forward(party, pass, &Lookahead::default(), inputs.as_ref(), &|| {})
            });
            is_client.then(|| report(pass));
            outcome
        };
        let outcomes = passes.iter().map(run).collect::<Result<_>>()?;
        secure.wipe_cache(&self.party)?;
        Ok(outcomes)
    }

    /// Times `work`, which both parties begin together.
    pub fn time<T>(&self, work: impl FnOnce(&Party) -> Result<T>) -> Result<(T, Measurement)> {
        self.party.pool().expect([]);
        self.party
            .run(async { Ok(self.party.exchange(vec![0], 1).await) })?;
        self.party.take_flights();
        *self.preprocessing.lock() = Duration::ZERO;
        let (start, before) = (Instant::now(), self.connection.traffic());
        let output = work(&self.party)?;
        let (preprocessing, after) = (
            self.preprocessing.lock().as_secs_f64(),
            self.connection.traffic(),
        );
        let bytes = (after.sent + after.received - before.sent - before.received) as f64;
        Ok((
            output,
            Measurement {
                online: start.elapsed().as_secs_f64() - preprocessing,
                preprocessing,
                bytes,
                flights: self.party.take_flights(),
            },
        ))
    }
}
