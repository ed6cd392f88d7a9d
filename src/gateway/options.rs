//! What a gateway's operator chooses.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use crate::error::check_limit;
use crate::text::jinja;
use crate::{AccessToken, CacheReuse, Error, Limits, Result};

const MAX_QUEUE: u64 = 4096;

/// Whom a gateway serves, and how.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GatewayOptions {
    /// A caller needs one of these. Without any, the gateway serves on loopback only.
    pub keys: Vec<AccessToken>,
    /// The names by which callers may reach it, besides `localhost` and addresses.
    pub hosts: Vec<String>,
    /// The one name that requests may give as their `model`. Without it, any will do.
    pub model_name: Option<String>,
    /// How a chat becomes a prompt.
    pub chat_template: ChatTemplate,
    /// A `post-runtime` binary of this release, to render Jinja in processes of its own. Without
    /// it, a server's template runs in this process, which a hostile one can crash.
    pub sandbox: Option<PathBuf>,
    /// Whether a chat's next turn continues its KV cache. The server learns that it does.
    /// This and the next field take the place of the client's own `reuse_cache`.
    pub reuse_cache: bool,
    /// Whether, with `reuse_cache`, any request also reuses what its prompt shares with an earlier
    /// one of the same caller. The server learns how much that is.
    pub reuse_prefix: bool,
    /// Whether a chat's leading system messages go to the server in the clear.
    pub public_system: bool,
    /// For how long after the last request a lost connection is made again unasked.
    pub warm_time: Duration,
    /// Requests that may wait while one runs.
    pub queue: usize,
    /// How long requests have to finish once the gateway drains.
    pub drain_time: Duration,
}

/// Where a chat template comes from.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum ChatTemplate {
    /// The server sends its model's own. A model without one gets the plain one.
    #[default]
    Model,
    /// `User: …` and `Assistant: …`, each on a new line.
    Plain,
    /// This text, which gets the variables that `transformers` gives.
    Jinja(String),
}

impl GatewayOptions {
    /// Checks all that can be checked without a server.
    pub fn validate(&self) -> Result<()> {
        check_limit("waiting requests", self.queue as u64, 0..=MAX_QUEUE)?;
        if self.reuse_prefix && !self.reuse_cache {
            return Err(Error::Input(
                "a gateway cannot reuse a prefix while `reuse_cache` is off; turn that on too"
                    .into(),
            ));
        }
        let is_name = |host: &&String| {
            let is_allowed =
                |letter: char| letter.is_ascii_alphanumeric() || "-._".contains(letter);
            !host.is_empty() && host.chars().all(is_allowed)
        };
        if let Some(host) = self.hosts.iter().find(|host| !is_name(host)) {
            return Err(Error::Input(format!(
                "{host:?} is not a host name; write it like llm.example.com, with no scheme or port"
            )));
        }
        match &self.chat_template {
            ChatTemplate::Jinja(source) => jinja::check(source).map_err(|cause| {
                Error::Input(format!(
                    "the chat template is not valid ({cause}); correct it"
                ))
            }),
            _ => Ok(()),
        }
    }

    pub(super) fn reuse(&self) -> CacheReuse {
        match (self.reuse_cache, self.reuse_prefix) {
            (false, _) => CacheReuse::Off,
            (true, false) => CacheReuse::Continued,
            (true, true) => CacheReuse::Prefix,
        }
    }

    /// Checks that a gateway may listen on `address`.
    pub fn permit(&self, address: IpAddr) -> Result<()> {
        if self.keys.is_empty() && !address.to_canonical().is_loopback() {
            return Err(Error::Input(format!(
                "a gateway on {address}, which is beyond loopback, needs a key for its callers; give `keys`, or listen on 127.0.0.1"
            )));
        }
        Ok(())
    }
}

impl Default for GatewayOptions {
    fn default() -> Self {
        let limits = Limits::default();
        Self {
            keys: Vec::new(),
            hosts: Vec::new(),
            model_name: None,
            chat_template: ChatTemplate::default(),
            sandbox: None,
            reuse_cache: true,
            reuse_prefix: false,
            public_system: false,
            warm_time: Duration::from_secs(3600),
            queue: limits.queue,
            drain_time: limits.drain_time,
        }
    }
}
