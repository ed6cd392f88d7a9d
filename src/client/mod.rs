//! The prompt's owner.

mod dial;
mod download;
mod draft_policy;
mod estimate;
mod estimator;
mod hint;
mod pieces;
mod plaintext;
mod prefix_cache;
mod resume;
mod server_info;

pub use draft_policy::DraftPolicy;
pub use estimator::Estimator;
pub use plaintext::PlaintextClient;
pub use server_info::{ClientTerms, ServerInfo};

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::actors::generation::{IsPoolFull, Precompute};
use crate::actors::{Session, SessionRole, call};
use crate::control::Hello;
use crate::error::check_limit;
use crate::gpu::GpuOptions;
use crate::model::{ClientHint, Fingerprint, MAX_CACHES};
use crate::net::{Channel, ClientAccess, Connection, ConnectionHandle, Role, TIMEOUTS, Traffic};
use crate::preprocessing::SET_UP_BYTES;
use crate::speculate::{ActiveRequest, DraftModel, Event, MAX_PADDING};
use crate::{
    CacheReuse, Completion, DraftLength, Error, ErrorCode, Estimate, Network, Observer, Progress,
    Request, Result, Trace, control,
};
use dial::CONNECT_TIMEOUT;
use download::servers_drafter;
use hint::CheckedHint;
use prefix_cache::PrefixCaches;

/// Its place among a connection's channels.
const CONTROL_CHANNEL: usize = 0;
/// With the pauses between them, these are hours of trying.
const MAX_RECONNECTS: u64 = 1000;

/// How a client drafts, pads and talks.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClientOptions {
    /// The drafter, as a Hugging Face name or a folder, in place of the one that the server suggests.
    pub public_model: Option<String>,
    /// What each step drafts. A chain of 0 is standard secure decoding, and needs no drafter.
    pub draft_length: DraftLength,
    /// Whether drafts are also copied from the context, where the text repeats itself. With no
    /// drafter at hand, they all are.
    pub copying: bool,
    /// The server sees the prompt's length rounded up to a multiple of this.
    pub pad_to: usize,
    /// The server sees the number of steps rounded up to a multiple of this, by dummy steps.
    pub pad_steps: usize,
    /// What a request may reuse of the KV caches of earlier ones on this connection.
    pub reuse_cache: CacheReuse,
    /// How many KV caches are kept for that, as far as the server's limit on memory allows. With
    /// more than one, the server learns which earlier request each one continues.
    pub cached_chats: usize,
    /// A request is refused if its prompt alone would cost more traffic than this.
    pub max_request_bytes: Option<u64>,
    /// A server whose model has another fingerprint is refused. That catches mistakes, and not a
    /// server that lies.
    pub expect_model: Option<Fingerprint>,
    /// A link to emulate.
    pub network: Option<Network>,
    /// Where to record the sizes of the online messages.
    pub trace: Option<Trace>,
    /// TLS and the access token.
    pub access: ClientAccess,
    /// How long the server may send nothing, not even a keep-alive, before it counts as dead.
    pub timeout: Duration,
    /// How often a request may try to make a lost connection again.
    pub reconnects: usize,
    /// Where its arithmetic runs. A client has little that repays a GPU.
    pub gpu: GpuOptions,
}

/// A connection to a server. Its requests run in turn, and each uses what preprocessing is left
/// from the one before.
pub struct Client {
    address: String,
    options: ClientOptions,
    observer: Observer,
    server: Arc<ServerInfo>,
    /// It is kept for the next connection.
    hint: CheckedHint,
    /// What this connection downloaded, until a request has counted it.
    download_bytes: u64,
    handle: ConnectionHandle,
    session: Session,
    /// Whether a request has paid for the set-up of OTs.
    is_set_up: bool,
    /// What earlier requests left in KV caches, and whether the last one left any.
    caches: PrefixCaches,
    has_new_cache: bool,
}

impl Client {
    /// Gets the architecture and the tokenizer from the server at `address`, and loads the drafter.
    /// It also downloads the server's hint, unless that is in the user's cache folder
    /// (`XDG_CACHE_HOME`).
    pub fn connect(address: &str, options: ClientOptions, observer: &Observer) -> Result<Self> {
        let handshake = options.timeout;
        Self::open(address, options, observer, handshake, None)
    }

    fn open(
        address: &str,
        options: ClientOptions,
        observer: &Observer,
        handshake: Duration,
        last_hint: Option<&CheckedHint>,
    ) -> Result<Self> {
        options.validate()?;
        let device = options.gpu.open()?;
        let (connection, mut channels) = dial::connect(address, &options, handshake)?;
        let (hello, _): (Hello, _) = control::receive(&mut channels.control, Role::Server)?;
        let server = options.server_info(&hello, &connection, &mut channels.control)?;
        let (handle, (seed, hash)) = (connection.handle(), hello.hint.parse()?);
        let received = || handle.traffic_by_channel()[CONTROL_CHANNEL].received;
        let (before, size) = (received(), server.circuit.hint_bytes());
        // It comes first, as the server may close the connection while a drafter loads.
        let hint = CheckedHint::get((hash, size), last_hint, &mut channels.control, observer)?;
        let matrices = ClientHint::new(&server.circuit, seed, hint.bytes.clone(), &*device)?;
        let drafter = match server.policy.needs_drafter() {
            true => options.drafter(&hello, &server, &mut channels.control, observer)?,
            false => DraftModel::default(),
        };
        let role = SessionRole::Client(server.circuit.clone(), device, matrices.into(), drafter);
        Ok(Self {
            address: address.into(),
            observer: observer.clone(),
            server: server.into(),
            hint,
            download_bytes: received() - before,
            handle,
            session: Session::start(role, hello, (connection, channels), options.trace.clone())?,
            is_set_up: false,
            caches: PrefixCaches::default(),
            has_new_cache: false,
            options,
        })
    }

    /// Checks a request against this server's model and disclosure level, without sending anything.
    pub fn check(&self, request: &Request) -> Result<()> {
        // What a request will find in the KV cache is not known before its turn.
        let limit = self.options.max_request_bytes;
        let limit = limit.filter(|_| self.options.reuse_cache == CacheReuse::Off);
        self.server.check_cost(&self.prepare(request)?, limit)
    }

    /// What a request would cost if it came next and ran to its `max_tokens`. It sends nothing.
    pub fn estimate(&self, request: &Request) -> Result<Estimate> {
        let mut request = self.prepare(request)?;
        self.look_in_caches(&mut request);
        let mut estimate = self.server.estimate(&request)?;
        if !self.is_set_up {
            estimate.bytes += self.handle.total_bytes() + 2 * SET_UP_BYTES as u64;
        }
        Ok(estimate)
    }

    fn prepare(&self, request: &Request) -> Result<ActiveRequest> {
        let mut request = self.server.prepare(request)?;
        request.cache.reuse = self.options.reuse_cache;
        Ok(request)
    }

    /// Generates a text, passing each piece to `on_text` as it becomes final.
    ///
    /// `on_text` runs on this thread while the protocol goes on, so it may block. If it breaks, the
    /// request ends after the current step and any dummy ones. A lost connection is made again up to
    /// [`ClientOptions::reconnects`](crate::ClientOptions::reconnects) times, and the text goes on
    /// where it was. After any error but [`Error::Input`] or an overflow, connect again.
    ///
    /// If a value in the model leaves its fixed-point range, the error has the code
    /// [`ErrorCode::Overflow`], and the text that was passed on until then is right.
    pub fn generate(
        &mut self,
        request: &Request,
        mut on_text: impl FnMut(&str) -> ControlFlow<()>,
    ) -> Result<Completion> {
        let has_encoder = self.server.circuit.architecture.has_encoder();
        if has_encoder && !request.public_prefix.is_empty() {
            (self.observer)(Progress::PrefixUnused);
        }
        let request = self.prepare(request)?;
        let (observer, cancelled) = (self.observer.clone(), request.cancelled.clone());
        let (mut steps, mut tokens) = (0, 0);
        self.run(request, &mut |event| {
            let (pieces, rest) = match event {
                Event::Progress(progress) => return observer(progress),
                Event::Began(_) | Event::TryFailed(..) | Event::Finished(_) => return,
                Event::Step { pieces, .. } => {
                    (steps, tokens) = (steps + 1, tokens + pieces.len());
                    observer(Progress::Step { steps, tokens });
                    (pieces, String::new())
                }
                Event::Rest { text } => (Vec::new(), text),
            };
            let text: String = pieces
                .into_iter()
                .map(|piece| piece.text)
                .chain([rest])
                .collect();
            if !cancelled.load(Relaxed) && !text.is_empty() && on_text(&text).is_break() {
                cancelled.store(true, Relaxed);
            }
        })
    }

    pub(crate) fn server(&self) -> &Arc<ServerInfo> {
        &self.server
    }

    /// Names the KV cache that the last request left, if it left one.
    pub(crate) fn name_cache(&mut self, name: blake3::Hash) {
        if self.has_new_cache {
            self.caches.name_newest(name);
        }
    }

    /// Why the connection ended, if it has.
    pub(crate) fn loss(&self) -> Option<Error> {
        (!self.handle.is_open()).then(|| self.handle.failure())
    }

    /// A new connection to the same address.
    pub(crate) fn another(&self) -> Result<Self> {
        let handshake = CONNECT_TIMEOUT.min(self.options.timeout);
        Self::open(
            &self.address,
            self.options.clone(),
            &self.observer,
            handshake,
            Some(&self.hint),
        )
    }

    /// Reports no more progress, of later connections either.
    pub(crate) fn silence(&mut self) {
        self.observer = Arc::new(|_| {});
    }

    /// Starts on the next request's preprocessing. A request need not wait until that is done.
    pub(crate) fn precompute(&self) -> Result<()> {
        call(&self.session.generation, Precompute)
            .inspect_err(|cause| self.handle.close(cause.clone()))
    }

    pub(crate) fn is_pool_full(&self) -> Result<bool> {
        call(&self.session.generation, IsPoolFull)
    }

    /// The traffic that no request has counted yet.
    pub(crate) fn take_traffic(&self) -> Traffic {
        self.handle.take_traffic()
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.handle.close(self.handle.failure());
    }
}

impl ClientOptions {
    /// Checks all that can be checked without a server.
    pub fn validate(&self) -> Result<()> {
        self.draft_length.validate()?;
        for (what, multiple) in [("a prompt", self.pad_to), ("the steps", self.pad_steps)] {
            if !(1..=MAX_PADDING).contains(&multiple) {
                return Err(Error::Input(format!(
                    "{what} cannot be padded to a multiple of {multiple}; choose 1 to {MAX_PADDING}"
                )));
            }
        }
        check_limit(
            "cached chats",
            self.cached_chats as u64,
            1..=MAX_CACHES as u64,
        )?;
        check_limit("seconds of silence", self.timeout.as_secs(), TIMEOUTS)?;
        check_limit("reconnections", self.reconnects as u64, 0..=MAX_RECONNECTS)
    }

    /// Checks a hello, and measures the link if the draft shape is left to it.
    fn server_info(
        &self,
        hello: &Hello,
        connection: &Connection,
        control: &mut Channel,
    ) -> Result<ServerInfo> {
        let same_machine = connection.is_loopback();
        ServerInfo::new(hello, ClientTerms::new(self, hello, same_machine), || {
            DraftPolicy::new(
                self.draft_length,
                control,
                same_machine,
                hello.max_step_rows,
            )
        })
    }

    /// The drafter that the user names, or else the server's, or else none.
    fn drafter(
        &self,
        hello: &Hello,
        server: &ServerInfo,
        control: &mut Channel,
        observer: &Observer,
    ) -> Result<DraftModel> {
        let name = match &self.public_model {
            Some(name) => Some(name.clone()),
            None => servers_drafter(hello, control, observer)?,
        };
        match name {
            Some(name) => DraftModel::load(&name, &hello.architecture, &server.tokenizer, observer)
                .map(|model| model.with_copying(self.copying)),
            None if self.copying => {
                observer(Progress::NoDrafter);
                Ok(DraftModel::default())
            }
            None => Err(Error::Input(
                "the private model has no known drafter, and copying is off; name one with `public_model`, or use `draft_length` 0".into(),
            ).with_code(ErrorCode::UnusableDrafter)),
        }
    }
}

impl Default for ClientOptions {
    fn default() -> Self {
        Self {
            public_model: None,
            draft_length: DraftLength::default(),
            copying: true,
            pad_to: 8,
            pad_steps: 1,
            reuse_cache: CacheReuse::Off,
            cached_chats: 1,
            max_request_bytes: None,
            expect_model: None,
            network: None,
            trace: None,
            access: ClientAccess::default(),
            timeout: Duration::from_secs(30),
            reconnects: 3,
            gpu: GpuOptions::default(),
        }
    }
}
