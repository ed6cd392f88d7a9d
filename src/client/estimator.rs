//! Estimates for a run that may never happen, with none of its downloads.

use super::prefix_cache::PrefixCaches;
use super::{ServerInfo, dial};
use crate::cache::{Cache, has_client_hint};
use crate::control::{self, Hello};
use crate::net::Role;
use crate::preprocessing::SET_UP_BYTES;
use crate::{ClientOptions, Estimate, Request, Result};

/// Tells what requests would cost a new [`Client`](crate::Client), without being one.
///
/// It reads the server's terms and leaves. It needs neither the hint nor the drafter, and the
/// server learns nothing of the requests.
pub struct Estimator {
    server: ServerInfo,
    options: ClientOptions,
    /// What only the first request pays: connecting, the set-up of OTs, and the hint.
    one_time_bytes: u64,
    caches: PrefixCaches,
}

impl Estimator {
    /// For a client with these `options` of the server at `address`.
    pub fn connect(address: &str, options: ClientOptions) -> Result<Self> {
        options.validate()?;
        let (connection, mut channels) = dial::connect(address, &options, options.timeout)?;
        let (hello, _): (Hello, _) = control::receive(&mut channels.control, Role::Server)?;
        let server = options.server_info(&hello, &connection, &mut channels.control)?;
        let (hash, size) = (hello.hint.parse()?.1, server.circuit.hint_bytes());
        let download = size * usize::from(!has_client_hint(&Cache::of_user(), &hash, size));
        Ok(Self {
            one_time_bytes: connection.handle().total_bytes()
                + (download + 2 * SET_UP_BYTES) as u64,
            caches: PrefixCaches::default(),
            server,
            options,
        })
    }

    /// Checks a request as [`Client::check`](crate::Client::check) does, whatever it costs.
    pub fn check(&self, request: &Request) -> Result<()> {
        self.server.prepare(request).map(drop)
    }

    /// What `request` would cost after those that were estimated before it, if each ran to its
    /// `max_tokens`.
    pub fn estimate(&mut self, request: &Request) -> Result<Estimate> {
        let mut request = self.server.prepare(request)?;
        request.cache.reuse = self.options.reuse_cache;
        (self.caches).plan(&mut request, self.server.cache_limits(&self.options));
        let mut estimate = self.server.estimate(&request)?;
        estimate.bytes += std::mem::take(&mut self.one_time_bytes);

        // Its answer is unknown, so only its prompt serves later requests.
        let (shape, _) = request.begin(self.server.level, false);
        request.take_step(request.transcript.clone(), false);
        (self.caches).record(&request, shape.first_slot() + estimate.rows);
        Ok(estimate)
    }
}
