//! Settings come from the defaults, then a file, then variables, then flags.
//!
//! To add one, add its entry to `table.rs`.

mod entry;
mod flags;
mod layers;
mod role;
mod service_table;
mod table;
#[cfg(test)]
mod tests;
mod values;

use std::ffi::OsString;
use std::path::PathBuf;

use post_runtime::{ClientOptions, GatewayOptions, Limits, Proxy, Request, Result, ServerOptions};
use tracing::level_filters::LevelFilter;

pub use entry::Setting;
pub use flags::Flags;
pub use role::Role;
pub use table::{GATEWAY_METRICS, SERVER_METRICS, SETTINGS};

use super::locate;
use values::{RawValue, Value};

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
        for setting in SETTINGS {
            values
                .get(setting.name)
                .map_or(Ok(()), RawValue::check_size)?;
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
        settings.adapt_to_role();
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

    /// Copies the settings that several parties share, and drops those that this role ignores.
    fn adapt_to_role(&mut self) {
        self.client.public_model = self.server.public_model.clone();
        self.gateway.queue = self.service.limits.queue;
        self.gateway.drain_time = self.service.limits.drain_time;
        self.service.reconnects = self.client.reconnects;
        self.client.reconnects = ClientOptions::default().reconnects;
        if self.role == Role::Gateway {
            self.listen = self.gateway_listen.clone();
        }
        if self.role != Role::Server {
            (self.server.offered_drafter, self.server.query_tokens) = (None, 0);
        }
        // Beside a server in one process, the GPU is the server's.
        let is_lone_gateway = self.role == Role::Gateway && self.connect.is_none();
        if self.role != Role::Local && !is_lone_gateway {
            self.client.gpu = self.server.gpu.clone();
        }
    }
}
