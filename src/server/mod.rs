//! The model's owner.

mod admission;
mod clients;
mod connection;
mod drafter_files;
mod hello;
mod limits;
mod memory;
mod monitored;
mod public_prefix;
mod queries;
mod quota;
mod request;
mod usage;

pub use clients::NamedClient;
pub use limits::Limits;

use std::io;
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::error::check_limit;
use crate::gpu::GpuOptions;
use crate::metrics::Metrics;
use crate::model::plain::Query;
use crate::model::{CalibrationOptions, Model, PrivateModel};
use crate::net::listener::{self, ACCEPT_PAUSE};
use crate::net::{CLOSE_TIMEOUT, PendingHandshakes};
use crate::text::ChatFormat;
use crate::{
    AccessToken, Disclosure, Error, Observer, Result, ServerAccess, TlsIdentity, Trace, threads,
};
use admission::Admission;
use clients::AccessList;
use drafter_files::DrafterFiles;
use memory::MemoryBudget;
use public_prefix::PublicPrefixes;
use queries::QueryService;
use quota::QuotaFile;
use usage::UsageFile;

/// How often to look for new connections, and for old ones whose time is up.
const TICK: Duration = Duration::from_millis(20);

/// What a server serves.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerOptions {
    /// A Hugging Face name or a folder.
    pub private_model: String,
    /// More texts to find the model's fixed-point ranges on, besides the built-in ones.
    pub calibration: Vec<String>,
    /// A factor on the room that those ranges leave beyond the values seen. More costs traffic and
    /// precision, and makes an overflow rarer.
    pub headroom: f64,
    /// The drafter to suggest to clients, in place of the private model's default drafter.
    pub public_model: Option<String>,
    /// A folder with a drafter to hand to clients that name none. It must not be secret.
    pub offered_drafter: Option<PathBuf>,
    /// The tokens that plaintext queries may get from this server, for all clients together.
    /// With 0 it answers none.
    pub query_tokens: usize,
    /// The most of the likeliest tokens that such a query may get at each position.
    pub query_top_k: usize,
    /// A public name for these weights. A client resumes a text only under the same one.
    pub label: String,
    /// What clients may learn.
    pub disclosure: Disclosure,
    /// Where to record the sizes of all connections' online messages.
    pub trace: Option<Trace>,
    /// TLS and access tokens.
    pub access: ServerAccess,
    /// Clients with names and limits of their own. With a list, even an empty one, a connection
    /// needs the access token of one of them, or one of `access.tokens`.
    pub clients: Option<Vec<NamedClient>>,
    /// Where the rows are counted that clients with a quota have run today.
    pub quota_file: Option<PathBuf>,
    /// Where to append a line of JSON for each request.
    pub usage_file: Option<PathBuf>,
    /// How much clients may ask for.
    pub limits: Limits,
    /// Where the arithmetic of all connections runs.
    pub gpu: GpuOptions,
}

/// A private model, ready to serve. Clones share it, its limits and its metrics.
#[derive(Clone)]
pub struct Server {
    model: Arc<PrivateModel>,
    tokenizer: Arc<str>,
    chat: Arc<ChatFormat>,
    query_service: Option<Arc<QueryService>>,
    drafter_files: Option<Arc<DrafterFiles>>,
    options: Arc<ServerOptions>,
    shared: Arc<Shared>,
}

struct Shared {
    access: Mutex<Arc<AccessList>>,
    handshakes: PendingHandshakes,
    admission: Admission,
    memory: Arc<MemoryBudget>,
    prefixes: PublicPrefixes,
    quotas: Option<QuotaFile>,
    usage: Option<UsageFile>,
    metrics: Arc<Metrics>,
    /// Each connection holds a clone from its handshake until its client has heard the last word.
    open_connections: Arc<()>,
}

impl Server {
    /// Reads the model, downloading it if need be, finds its fixed-point scales, encodes it and
    /// makes its hint. For a large model, the results are kept in the user's cache folder
    /// (`XDG_CACHE_HOME`), from which later loads only map them.
    pub fn load(options: ServerOptions, observer: &Observer) -> Result<Self> {
        options.limits.validate()?;
        options.calibration().validate()?;
        let top_k = options.query_top_k as u64;
        check_limit(
            "likeliest tokens a query",
            top_k,
            1..=Query::MAX_TOP_K as u64,
        )?;
        let quotas = options.quota_file.as_deref().map(QuotaFile::new);
        check_clients(
            options.clients.as_deref().unwrap_or_default(),
            quotas.as_ref(),
        )?;
        let usage = options
            .usage_file
            .as_deref()
            .map(UsageFile::open)
            .transpose()?;
        let device = options.gpu.open()?;
        let model = Model::open(&options.private_model, observer)?;
        let chat = ChatFormat::load(&options.private_model, observer)?;
        let offered = options.offered_drafter.as_ref();
        let drafter_files = offered.map(|folder| DrafterFiles::open(folder, &model, observer));
        let drafter_files = drafter_files.transpose()?.map(Arc::new);
        let private = PrivateModel::load(&model, options.calibration(), device, observer)?;
        tracing::info!("the model's fingerprint is {}", private.fingerprint(&chat));
        let shared = Shared {
            access: Arc::new(AccessList::new(options.access.clone())).into(),
            handshakes: PendingHandshakes::new(options.limits.handshakes),
            admission: Admission::new(options.limits),
            memory: MemoryBudget::new(memory_budget(&options, &private), options.limits),
            prefixes: PublicPrefixes::new(options.limits),
            quotas,
            usage,
            metrics: Metrics::new()?.into(),
            open_connections: Arc::default(),
        };
        shared.metrics.set_device(private.device.name());
        if let Some(clients) = options.clients.clone() {
            shared.set_clients(clients);
        }
        Ok(Self {
            model: Arc::new(private),
            query_service: QueryService::open(&model, &options, observer)?.map(Arc::new),
            drafter_files,
            tokenizer: model.tokenizer_json.into(),
            chat: chat.into(),
            options: options.into(),
            shared: shared.into(),
        })
    }

    /// Serves the clients of `listener`, each on threads of its own, until the server has drained.
    /// A client's failure is logged and ends only its connection.
    pub fn serve(&self, listener: TcpListener) -> Result<()> {
        let shared = &*self.shared;
        (shared.access.lock().access).permit(listener::prepare(&listener)?)?;
        while !self.has_drained() {
            shared.sweep();
            // The cache has only the memory that no connection needs.
            (shared.prefixes).trim(shared.memory.bytes - shared.memory.reserved());
            match self.accept(&listener) {
                Ok(()) => {}
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => std::thread::sleep(TICK),
                Err(cause) => {
                    tracing::warn!("cannot take a connection: {cause}");
                    std::thread::sleep(ACCEPT_PAUSE);
                }
            }
        }
        Ok(())
    }

    /// Refuses new requests from now on. [`Self::serve`] returns once the running ones have ended,
    /// which they must within [`Limits::drain_time`].
    pub fn drain(&self) {
        self.shared.admission.drain();
    }

    /// Shows this certificate to new connections.
    pub fn set_identity(&self, identity: TlsIdentity) {
        Arc::make_mut(&mut self.shared.access.lock())
            .access
            .identity = Some(identity);
    }

    /// Asks new connections for one of these access tokens, and closes those that have another.
    /// Named clients are not affected.
    pub fn set_tokens(&self, tokens: Vec<AccessToken>) {
        Arc::make_mut(&mut self.shared.access.lock()).access.tokens = Some(tokens);
    }

    /// Replaces the named clients, unless the list is invalid. Open connections get the new limits,
    /// and are closed if their access token is gone, or their name or disclosure level has changed.
    pub fn set_clients(&self, clients: Vec<NamedClient>) -> Result<()> {
        check_clients(&clients, self.shared.quotas.as_ref())?;
        self.shared.set_clients(clients);
        self.shared.sweep();
        Ok(())
    }

    fn accept(&self, listener: &TcpListener) -> io::Result<()> {
        let (socket, peer) = listener.accept()?;
        socket.set_nonblocking(false)?;
        let (server, pending) = (self.clone(), self.shared.handshakes.enter(socket));
        threads::spawn("connection", move || {
            // At the level of errors, so that no level of logging drops the span.
            tracing::error_span!("connection", %peer, client = tracing::field::Empty)
                .in_scope(|| server.receive(pending));
        })
        .map_err(io::Error::other)
    }

    fn has_drained(&self) -> bool {
        self.shared.admission.drained_for().is_some_and(|time| {
            Arc::strong_count(&self.shared.open_connections) == 1
                || time > self.options.limits.drain_time + CLOSE_TIMEOUT
        })
    }
}

impl Shared {
    /// The list stays locked, so that no connection goes back to an older one.
    fn sweep(&self) {
        self.admission.sweep(&self.access.lock());
    }

    fn set_clients(&self, clients: Vec<NamedClient>) {
        for client in &clients {
            self.metrics.introduce_client(&client.name);
        }
        Arc::make_mut(&mut self.access.lock()).set_clients(clients);
    }
}

fn check_clients(clients: &[NamedClient], quotas: Option<&QuotaFile>) -> Result<()> {
    NamedClient::validate_all(clients)?;
    match (
        clients.iter().find(|client| client.rows_per_day.is_some()),
        quotas,
    ) {
        (None, _) => Ok(()),
        (Some(_), Some(file)) => file.check(),
        (Some(NamedClient { name, .. }), None) => Err(Error::Input(format!(
            "{name:?} has a quota, which needs a file to be counted in; name one with `quota_file`"
        ))),
    }
}

fn memory_budget(options: &ServerOptions, model: &PrivateModel) -> usize {
    // Plaintext queries need a copy in float32.
    let bytes_a_weight = if options.query_tokens > 0 { 6 } else { 2 };
    let model = bytes_a_weight * model.circuit.weights() + model.circuit.hint_secret_bytes();
    let mib = (options.limits.memory_mib).unwrap_or_else(|| memory::default_bytes(model) >> 20);
    tracing::info!("connections may take {mib} MiB of memory (limits.memory_mib)");
    mib << 20
}

impl ServerOptions {
    pub(crate) fn calibration(&self) -> CalibrationOptions<'_> {
        CalibrationOptions {
            texts: &self.calibration,
            headroom: self.headroom,
        }
    }
}

impl Default for ServerOptions {
    fn default() -> Self {
        Self {
            private_model: "openai-community/gpt2".into(),
            calibration: Vec::new(),
            headroom: 1.0,
            public_model: None,
            offered_drafter: None,
            query_tokens: 0,
            query_top_k: 5,
            label: String::new(),
            disclosure: Disclosure::default(),
            trace: None,
            access: ServerAccess::default(),
            clients: None,
            quota_file: None,
            usage_file: None,
            limits: Limits::default(),
            gpu: GpuOptions::default(),
        }
    }
}
