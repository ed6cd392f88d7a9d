//! Settings come from the defaults, then a file, then variables, then flags.
//!
//! To add one, add its entry to `table.rs`.

mod all;
mod entry;
mod flags;
mod layers;
mod role;
mod service_table;
mod table;
#[cfg(test)]
mod tests;
mod values;

use std::cmp::Ordering;
use std::ffi::OsString;
use std::path::PathBuf;

use post_runtime::{
    CacheReuse, ClientOptions, Error, GatewayOptions, Limits, Proxy, Request, Result, ServerOptions,
};
use tracing::level_filters::LevelFilter;

pub use all::SETTINGS;
pub use entry::Setting;
pub use flags::Flags;
pub use role::Role;
pub use table::{GATEWAY_METRICS, SERVER_METRICS};

use super::locate;
use layers::RawValues;
use values::{Traffic, Value};

const PREFIX: &str = "generation.public_prefix";
const PREFIX_FILE: &str = "generation.public_prefix_file";
/// As long as a path can be. Errors and logs quote values.
const MAX_VALUE_BYTES: usize = 4096;
/// As much as a file of settings can hold.
const MAX_PREFIX_BYTES: usize = 1 << 20;

/// All settings, checked as far as that needs no model. Nothing has been opened or created.
#[derive(Default)]
pub struct Settings {
    pub role: Role,
    pub server: ServerOptions,
    pub client: ClientOptions,
    pub gateway: GatewayOptions,
    /// What all requests have in common: everything but the prompt.
    pub request: Request,
    pub service: Service,
    /// Where this role listens.
    pub listen: String,
    gateway_listen: String,
    pub connect: Option<String>,
    pub api_key_file: Option<PathBuf>,
    /// `model`, `plain` or the path of a template.
    pub chat_template: String,
    gateway_reuse: CacheReuse,
    pub calibration_file: Option<PathBuf>,
    pub public_prefix_file: Option<PathBuf>,
    max_request: Option<Traffic>,
    pub estimate: bool,
    pub json: bool,
    pub trace_file: Option<PathBuf>,
    threads: Option<usize>,
    threads_origin: String,
    log_level: Option<LevelFilter>,
    pub log_format: String,
}

/// The settings of a party on a network. Two parties in one process ignore them.
#[derive(Default)]
pub struct Service {
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub tls_ca: Option<PathBuf>,
    pub token_file: Option<PathBuf>,
    pub clients_file: Option<PathBuf>,
    pub proxy: Proxy,
    pub limits: Limits,
    pub reconnects: usize,
    /// An address or `off`. `None` if the user chose neither.
    pub metrics: Option<String>,
}

impl Settings {
    /// Merges the sources, and checks every value, whichever role it is for.
    pub fn load(
        flags: &Flags,
        variables: impl IntoIterator<Item = (OsString, OsString)>,
    ) -> Result<Settings> {
        let values = layers::merge(flags, variables)?;
        for Setting { name, .. } in SETTINGS {
            let most_bytes = if *name == PREFIX {
                MAX_PREFIX_BYTES
            } else {
                MAX_VALUE_BYTES
            };
            (values.get(*name)).map_or(Ok(()), |raw| raw.check_size(most_bytes))?;
        }
        let role = values.get("role").map_or(Ok(Role::default()), Role::read)?;
        flags.check(role)?;
        if role == Role::Gateway {
            flags.check_gateway(values.contains_key("client.connect"))?;
        }

        let mut settings = Settings::default();
        settings.request.prompt = "a stand-in, as an empty prompt would fail every check".into();
        for setting in SETTINGS {
            if let Some(raw) = values.get(setting.name) {
                (setting.store)(&mut settings, raw)?;
                // Checking after each value shows which one is at fault.
                raw.blame(settings.validate())?;
            }
        }
        let threads = values.get("cpu.threads");
        settings.threads_origin = threads.map_or("cpu.threads", |raw| &raw.origin).into();
        settings.choose_prefix(&values)?;
        settings.adapt_to_role();
        let keeps_several = flags.has("cached-chats") && settings.client.cached_chats > 1;
        if keeps_several && !settings.gateway.reuse_cache {
            return Err(Error::Input(
                "--cached-chats has no effect with --reuse-cache false; leave one out".into(),
            ));
        }
        Ok(settings)
    }

    /// Starts the threads that compute. The library knows how many it can use.
    pub fn start_threads(&self) -> Result<()> {
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        post_runtime::set_threads(self.threads.unwrap_or_else(cores))
            .map_err(|cause| locate(&self.threads_origin, cause))
    }

    pub fn log_level(&self) -> LevelFilter {
        self.log_level.unwrap_or(match self.role {
            Role::Server | Role::Gateway => LevelFilter::INFO,
            Role::Client => LevelFilter::WARN,
            // Falling back to the CPU must not pass in silence.
            Role::Local if self.server.gpu.fallback => LevelFilter::WARN,
            // The server's notes on its one connection would only repeat what the client says.
            Role::Local => LevelFilter::ERROR,
        })
    }

    fn validate(&self) -> Result<()> {
        self.client.validate()?;
        self.gateway.validate()?;
        self.request.validate()?;
        self.service.limits.validate()
    }

    /// The prefix's text and its file are one setting, so the later source wins.
    fn choose_prefix(&mut self, values: &RawValues) -> Result<()> {
        let (Some(text), Some(file)) = (values.get(PREFIX), values.get(PREFIX_FILE)) else {
            return Ok(());
        };
        match text.layer.cmp(&file.layer) {
            Ordering::Greater => self.public_prefix_file = None,
            Ordering::Less => self.request.public_prefix.clear(),
            Ordering::Equal => {
                return Err(Error::Input(format!(
                    "{} and {} both give the public prefix; leave one out",
                    text.origin, file.origin
                )));
            }
        }
        Ok(())
    }

    /// Copies the settings that several parties share, and drops those that this role ignores.
    fn adapt_to_role(&mut self) {
        self.client.public_model = self.server.public_model.clone();
        self.gateway.queue = self.service.limits.queue;
        self.gateway.drain_time = self.service.limits.drain_time;
        self.service.reconnects = self.client.reconnects;
        self.client.reconnects = ClientOptions::default().reconnects;
        // An estimate costs nothing, and is how a user finds out about a costly prompt.
        let limit = self
            .max_request
            .filter(|_| !self.estimate || self.role == Role::Gateway);
        self.client.max_request_bytes = limit.map(|traffic| traffic.bytes);
        self.gateway.reuse_cache = self.gateway_reuse != CacheReuse::Off;
        self.gateway.reuse_prefix = self.gateway_reuse == CacheReuse::Prefix;
        if self.role == Role::Gateway {
            self.listen = self.gateway_listen.clone();
            self.client.reuse_cache = self.gateway_reuse;
        } else {
            self.client.cached_chats = ClientOptions::default().cached_chats;
        }
        if self.role != Role::Server {
            (self.server.offered_drafter, self.server.query_tokens) = (None, 0);
            (self.server.quota_file, self.server.usage_file) = (None, None);
        }
        // Beside a server in one process, the GPU is the server's.
        let is_lone_gateway = self.role == Role::Gateway && self.connect.is_none();
        if self.role != Role::Local && !is_lone_gateway {
            self.client.gpu = self.server.gpu.clone();
        }
    }
}
