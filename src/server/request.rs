//! One request: its limits, its public prefix, its memory and its quota, and the record of it.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::Server;
use super::clients::ClientIdentity;
use super::memory::Reservation;
use super::public_prefix::{PrefixKey, PrefixOwner};
use super::quota::QuotaFile;
use crate::actors::generation::{PassNeeds, Serve};
use crate::actors::link::ReceivePrefix;
use crate::actors::{Session, call};
use crate::metrics::{ConnectionMetrics, Outcome, Phase, Usage};
use crate::net::{ConnectionHandle, Reason};
use crate::preprocessing::PublicKv;
use crate::speculate::{RequestShape, usable_context};
use crate::{Disclosure, Error, Result, threads};

/// A connection that has a permit, as its requests need it.
pub struct Admitted {
    pub server: Server,
    /// No other connection of this server has it.
    pub number: u64,
    pub handle: ConnectionHandle,
    pub client: Arc<ClientIdentity>,
    pub level: Disclosure,
    pub metrics: Arc<ConnectionMetrics>,
    pub memory: Reservation,
    /// That of the request under way.
    pub usage: Mutex<Usage>,
}

impl Admitted {
    /// Serves a request and records it, however it ends.
    pub fn serve(self: &Arc<Self>, shape: RequestShape, session: &Session) -> Result<()> {
        let start = Instant::now();
        let served = self.run(shape, session);
        let mut usage = std::mem::take(&mut *self.usage.lock());
        match &served {
            Ok(()) => self.metrics.server.time(Phase::Request, start),
            Err(cause) => {
                self.handle.close(cause.clone());
                usage.outcome = outcome(&self.handle);
            }
        }
        self.record(shape, usage, start);
        served
    }

    /// Counts rows against the client's quota before they run, or closes the connection.
    pub fn spend(&self, rows: usize) -> Result<()> {
        self.ask_quota(rows, QuotaFile::spend)
    }

    fn run(self: &Arc<Self>, shape: RequestShape, session: &Session) -> Result<()> {
        self.check(shape)?;
        // Half a prefill is of no use, so none of the quota goes to one.
        let prefill = shape.encoder_rows + shape.prompt_rows + shape.draft_shape.drafts;
        self.ask_quota(prefill, QuotaFile::has_left)?;
        self.memory.begin_request();
        let public = (shape.public_slots > 0).then(|| self.public_kv(shape, prefill, session));
        let public = public.transpose()?;
        // The request keeps them even if the cache drops them.
        let (public_bytes, own) = (public.as_ref().map_or(0, |kv| kv.bytes()), self.clone());
        let admit = move |needs: PassNeeds| {
            own.reserve(needs.memory + public_bytes)?;
            own.spend(needs.rows)?;
            let mut usage = own.usage.lock();
            usage.rows += needs.rows as u64;
            usage.steps += u64::from(needs.is_step);
            Ok(())
        };
        let serve = Serve {
            shape,
            public,
            metrics: self.metrics.clone(),
            admit: Box::new(admit),
        };
        call(&session.generation, serve).map(drop)
    }

    /// Holds a request to the limits, before any work is done for it.
    fn check(&self, shape: RequestShape) -> Result<()> {
        let (server, handle) = (&self.server, &self.handle);
        let limits = &server.options.limits;
        let architecture = &server.model.circuit.architecture;
        let context = usable_context(architecture);
        if shape.public_slots > server.max_public_tokens() {
            return Err(handle.refuse(Reason::Prefix.at(server.max_public_tokens())));
        }
        let suits_model = (shape.encoder_rows > 0) == architecture.has_encoder();
        if !suits_model || !shape.is_valid(context, self.level) {
            return Err(Error::Protocol("a request of an impossible shape".into()));
        }
        if !shape.is_valid(context.min(limits.context), self.level) {
            return Err(handle.refuse(Reason::Context.at(limits.context)));
        }
        if (shape.passes(context)).any(|pass| pass.predicting > limits.step_rows) {
            return Err(handle.refuse(Reason::Rows.at(limits.step_rows)));
        }
        // A long prefill has several passes, and a public prefix comes before them all.
        let first_step = shape.passes(context).find(|pass| pass.predicting > 0);
        let (circuit, lookahead) = (&server.model.circuit, limits.preprocessing_mib << 20);
        let least = first_step.map_or(0, |pass| circuit.idle_bytes(pass, 0, lookahead));
        self.memory.check_fits(least)
    }

    /// Reads the public prefix, and finds or computes its keys and values.
    fn public_kv(
        &self,
        shape: RequestShape,
        prefill: usize,
        session: &Session,
    ) -> Result<Arc<PublicKv>> {
        let (model, prefixes) = (&self.server.model, &self.server.shared.prefixes);
        let (count, metrics) = (shape.public_slots, &self.metrics.server);
        let vocabulary = model.circuit.architecture.vocabulary();
        let tokens = call(&session.link, ReceivePrefix { count, vocabulary })?;
        let owner = (self.client.checked_token)
            .map_or(PrefixOwner::Connection(self.number), PrefixOwner::Token);
        let key = PrefixKey::new(owner, &tokens);
        let hit = || prefixes.get(key).inspect(|_| metrics.public_hits.inc());
        if let Some(kv) = hit() {
            return Ok(kv);
        }

        self.ask_quota(count + prefill, QuotaFile::has_left)?;
        // Before the turn, so that nobody waits behind one who waits for memory.
        self.reserve(self.memory.held() + 2 * model.public_kv_bytes(count))?;
        let start = Instant::now();
        let _turn = prefixes.wait_for_turn(self.number, &self.handle)?;
        // Another connection of this client may have had it computed meanwhile.
        if let Some(kv) = hit() {
            return Ok(kv);
        }
        // A prefix that is abandoned counts in full, or it could be repeated for ever.
        self.spend(count)?;
        self.usage.lock().public_tokens = count as u64;
        metrics.public_tokens.inc_by(count as u64);
        let proceed = || self.handle.check_open();
        // The online phase of other requests comes first.
        let kv = Arc::new(threads::in_background(|| {
            model.public_kv(&tokens, &proceed)
        })?);
        prefixes.insert(key, &kv);
        metrics.time(Phase::PublicPrefix, start);
        Ok(kv)
    }

    fn reserve(&self, bytes: usize) -> Result<()> {
        let start = Instant::now();
        let grown = self.memory.grow(bytes);
        self.metrics.server.time(Phase::Memory, start);
        grown
    }

    fn ask_quota(
        &self,
        rows: usize,
        allows: fn(&QuotaFile, &str, u64, u64) -> Result<bool>,
    ) -> Result<()> {
        if rows > 0
            && let Some(client) = self.client.named()
            && let (Some(limit), Some(file)) = (client.rows_per_day, &self.server.shared.quotas)
            && !allows(file, &client.name, rows as u64, limit)?
        {
            return Err(self.handle.refuse(Reason::Quota.at(limit)));
        }
        Ok(())
    }

    fn record(&self, shape: RequestShape, mut usage: Usage, start: Instant) {
        // Downloads and precomputation count with the request that follows them.
        let (traffic, name) = (self.handle.take_traffic(), self.client.name.as_deref());
        usage.bytes = traffic.sent + traffic.received;
        if let Some(file) = &self.server.shared.usage
            && let Err(cause) = file.record(name, usage)
        {
            tracing::error!("{cause}");
        }
        self.metrics.server.count_request(name, usage);
        tracing::info!(
            kept = shape.kept_slots,
            public = shape.public_slots,
            source_rows = shape.encoder_rows,
            prompt_rows = shape.prompt_rows,
            drafts = shape.draft_shape.drafts,
            steps = usage.steps,
            rows = usage.rows,
            public_tokens = usage.public_tokens,
            bytes = usage.bytes,
            outcome = usage.outcome.label(),
            seconds = start.elapsed().as_secs_f64(),
            "{}",
            match usage.outcome {
                Outcome::Completed => "served a request",
                _ => "a request ended early",
            }
        );
    }
}

impl Drop for Admitted {
    fn drop(&mut self) {
        self.server.shared.prefixes.forget(self.number);
    }
}

/// How a request ended, going by what closed its connection.
fn outcome(handle: &ConnectionHandle) -> Outcome {
    use Reason::{Corrupt, Displaced, Draining, Fault, Silent, Terms};
    match handle.refusal().map(|refusal| refusal.reason) {
        None | Some(Silent | Corrupt | Draining | Displaced | Terms) => Outcome::Interrupted,
        Some(Fault) => Outcome::Failed,
        Some(_) => Outcome::Refused,
    }
}
