//! The model's owner.

mod admission;
mod connection;
mod drafter_files;
mod limits;
mod queries;

pub use limits::Limits;

use std::io;
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::control::Hello;
use crate::control::hint::HintName;
use crate::crypto::Prg;
use crate::error::check_limit;
use crate::gpu::GpuOptions;
use crate::metrics::{Metrics, Monitor, Monitored, Snapshot};
use crate::model::plain::Query;
use crate::model::{Model, PrivateModel};
use crate::net::listener::{self, ACCEPT_PAUSE};
use crate::net::{CLOSE_TIMEOUT, PendingHandshakes};
use crate::text::ChatFormat;
use crate::{AccessToken, Disclosure, Observer, Result, ServerAccess, TlsIdentity, Trace, threads};
use admission::{Admission, ConnectionState};
use drafter_files::DrafterFiles;
use queries::QueryService;

/// How often to look for new connections, and for old ones whose time is up.
const TICK: Duration = Duration::from_millis(20);

/// What a server serves.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerOptions {
    /// A Hugging Face name or a folder.
    pub private_model: String,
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
    /// Replaced as a whole, so that a handshake keeps the one that it began with.
    access: Mutex<Arc<ServerAccess>>,
    handshakes: PendingHandshakes,
    admission: Admission,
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
        let top_k = options.query_top_k as u64;
        check_limit(
            "likeliest tokens a query",
            top_k,
            1..=Query::MAX_TOP_K as u64,
        )?;
        let device = options.gpu.open()?;
        let model = Model::open(&options.private_model, observer)?;
        let chat = ChatFormat::load(&options.private_model, observer)?;
        let offered = options.offered_drafter.as_ref();
        let drafter_files = offered.map(|folder| DrafterFiles::open(folder, &model, observer));
        let drafter_files = drafter_files.transpose()?.map(Arc::new);
        let private = PrivateModel::load(&model, device, observer)?;
        let shared = Shared {
            access: Arc::new(options.access.clone()).into(),
            handshakes: PendingHandshakes::new(options.limits.handshakes),
            admission: Admission::new(options.limits),
            metrics: Metrics::new()?.into(),
            open_connections: Arc::default(),
        };
        shared.metrics.set_device(private.device.name());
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
        self.options.access.permit(listener::prepare(&listener)?)?;
        while !self.has_drained() {
            self.shared.admission.sweep();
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
        Arc::make_mut(&mut self.shared.access.lock()).identity = Some(identity);
    }

    /// Asks new connections for one of these access tokens.
    pub fn set_tokens(&self, tokens: Vec<AccessToken>) {
        Arc::make_mut(&mut self.shared.access.lock()).tokens = Some(tokens);
    }

    fn accept(&self, listener: &TcpListener) -> io::Result<()> {
        let (socket, peer) = listener.accept()?;
        socket.set_nonblocking(false)?;
        let (server, pending) = (self.clone(), self.shared.handshakes.enter(socket));
        threads::spawn("connection", move || {
            // At the level of errors, so that no level of logging drops the span.
            tracing::error_span!("connection", %peer).in_scope(|| server.receive(pending));
        })
        .map_err(io::Error::other)
    }

    fn has_drained(&self) -> bool {
        self.shared.admission.drained_for().is_some_and(|time| {
            Arc::strong_count(&self.shared.open_connections) == 1
                || time > self.options.limits.drain_time + CLOSE_TIMEOUT
        })
    }

    fn hello(&self) -> Result<Hello> {
        let architecture = &self.model.circuit.architecture;
        Ok(Hello {
            architecture: architecture.clone(),
            scales: self.model.scales.clone(),
            label: self.options.label.clone(),
            hint: HintName::new(self.model.hint.seed, self.model.hint.public.hash),
            tokenizer: self.tokenizer.to_string(),
            chat: (*self.chat).clone(),
            disclosure: self.options.disclosure,
            drafter: self
                .options
                .public_model
                .clone()
                .or_else(|| architecture.default_drafter().map(String::from)),
            offer: self
                .drafter_files
                .as_ref()
                .map(|drafter_files| drafter_files.offer),
            queries: self
                .query_service
                .as_ref()
                .map(|query_service| query_service.allowance()),
            max_context: self.options.limits.context,
            max_step_rows: self.options.limits.step_rows,
            max_public_tokens: 0,
            max_cached_bytes: 1 << 30,
            lookahead: self.options.limits.preprocessing_mib << 20,
            public_seed: format!("{:032x}", Prg::from_os()?.block()),
        })
    }
}

impl Monitor {
    /// Reports on `server` from now on. A monitor keeps its first server.
    pub fn watch(&self, server: &Server) {
        self.report_on(Arc::new(server.clone()));
    }
}

impl Monitored for Server {
    /// A full server stays ready: its clients should hear "busy", and not find nobody.
    fn why_unready(&self) -> Option<String> {
        let draining = self
            .shared
            .admission
            .drained_for()
            .map(|_| "draining".into());
        draining.or_else(|| self.why_broken())
    }

    fn why_broken(&self) -> Option<String> {
        Some(self.model.health().err()?.to_string())
    }

    fn render(&self) -> Result<String> {
        let [queued, idle, downloading, generating] = [
            ConnectionState::Queued,
            ConnectionState::Idle,
            ConnectionState::Downloading,
            ConnectionState::Generating,
        ]
        .map(|phase| self.shared.admission.count(phase));
        let idle = idle + downloading;
        self.shared.metrics.render(&Snapshot {
            is_ready: self.why_unready().is_none(),
            connections: [self.shared.handshakes.count(), queued, idle, generating],
            connection_limit: self.options.limits.connections,
        })
    }
}

impl Default for ServerOptions {
    fn default() -> Self {
        Self {
            private_model: "openai-community/gpt2".into(),
            public_model: None,
            offered_drafter: None,
            query_tokens: 0,
            query_top_k: 5,
            label: String::new(),
            disclosure: Disclosure::default(),
            trace: None,
            access: ServerAccess::default(),
            limits: Limits::default(),
            gpu: GpuOptions::default(),
        }
    }
}
