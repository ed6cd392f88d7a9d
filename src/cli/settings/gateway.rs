//! The settings of a gateway.

use std::path::PathBuf;
use std::time::Duration;

use post_runtime::{ChatTemplate, Error, GatewayOptions, Limits, Result};

use super::values::Values;
use super::{KEYS, verbatim};
use crate::cli::flags::Flags;

/// What only a gateway with a server of its own uses, and what only one without does.
const OWN_SERVER: [&str; 2] = ["model.private", "server.disclosure"];
const OTHER_SERVER: [&str; 3] = ["tls.ca", "access.token_file", "access.proxy_provides"];

/// The options, and the files that have yet to be read into them.
pub struct Gateway {
    pub options: GatewayOptions,
    pub key_file: Option<PathBuf>,
    pub template_file: Option<PathBuf>,
}

impl Gateway {
    pub(super) fn read(values: &Values, limits: Limits) -> Result<Self> {
        let (mut options, mut template_file) = (GatewayOptions::default(), None);
        (options.queue, options.drain_time) = (limits.queue, limits.drain_time);
        options.hosts = values.texts("gateway.hosts")?.unwrap_or_default();
        values.blame("gateway.hosts", options.validate())?;
        options.model_name = values.text("gateway.model_name", verbatim)?;
        options.reuse_cache = values
            .switch("gateway.reuse_cache")?
            .unwrap_or(options.reuse_cache);
        let warm_seconds = values.whole("gateway.warm_seconds")?;
        options.warm_time = warm_seconds.map_or(options.warm_time, Duration::from_secs);
        match values
            .text("gateway.chat_template", verbatim::<String>)?
            .as_deref()
        {
            None | Some("model") => {}
            Some("plain") => options.chat_template = ChatTemplate::Plain,
            Some(path) => template_file = Some(path.into()),
        }
        Ok(Self {
            options,
            key_file: values.text("gateway.key_file", verbatim)?,
            template_file,
        })
    }
}

/// Refuses flags that a gateway would ignore, as it `connects` to a server or runs its own.
pub(super) fn check_flags(flags: &Flags, connects: bool) -> Result<()> {
    let (idle, has) = match connects {
        true => (&OWN_SERVER[..], "with"),
        false => (&OTHER_SERVER[..], "without"),
    };
    let mut idle = KEYS.iter().filter(|key| idle.contains(&key.name));
    match idle.find(|key| flags.values(key).is_some()) {
        Some(key) => Err(Error::Input(format!(
            "--{} does not apply to a gateway {has} --connect; leave it out",
            key.flag
        ))),
        None => Ok(()),
    }
}
