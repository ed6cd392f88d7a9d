//! What a server tells the probes and Prometheus.

use std::sync::Arc;

use super::Server;
use super::admission::ConnectionState;
use crate::Result;
use crate::metrics::{Monitor, Monitored, Snapshot};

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
            memory_limit: self.shared.memory.bytes,
            memory_reserved: self.shared.memory.reserved(),
            memory_waiting: self.shared.memory.count_waiting(),
            public_cache: self.shared.prefixes.bytes(),
        })
    }
}
