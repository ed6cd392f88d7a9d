//! The settings of connections and of a server's limits, in the form that `table` describes.

use super::entry::{Setting, settings};
use super::table::{CONNECTING, LISTENING, NETWORKED, SERVER};

pub const SERVICE: &[Setting] = settings! {
    "Connections" {
        /// The server's certificate chain, as PEM
        "tls.cert", "tls-cert" "FILE", SERVER => service.tls_cert;
        /// The server's private key, as PEM
        "tls.key", "tls-key" "FILE", SERVER => service.tls_key;
        /// The certificates that a client trusts, as PEM; turns TLS on
        "tls.ca", "tls-ca" "FILE", CONNECTING => service.tls_ca;
        /// Access tokens, one on each line; a client sends the first
        "access.token_file", "token-file" "FILE", NETWORKED => service.token_file;
        /// Named clients, with their access tokens and limits, as TOML
        "access.clients_file", "clients" "FILE", SERVER => service.clients_file;
        /// Where the clients' rows of the day are counted
        /// The default is the file of clients, with .quota added to its name.
        "access.quota_file", "quota-file" "FILE", SERVER => server.quota_file;
        /// Append a line of JSON for each request: its client, rows, steps, bytes and outcome
        "access.usage_file", "usage-file" "FILE", SERVER => server.usage_file;
        /// nothing, tls, tokens or both
        /// What a proxy or mesh provides may be left out beyond loopback.
        "access.proxy_provides", "proxy-provides" "WHAT", NETWORKED => service.proxy;
        /// How long the peer may be silent
        "link.timeout_seconds", "link-timeout" "SECONDS", NETWORKED => service.limits.timeout;
        /// How often one request may try to restore a lost connection
        "client.reconnects", "reconnects" "N", CONNECTING => client.reconnects;
    }
    "Limits" {
        /// How many clients are served at once
        "limits.connections", "max-connections" "N", SERVER => service.limits.connections;
        /// How many clients may wait for a connection permit, or requests at a gateway
        "limits.queue", "max-queue" "N", LISTENING => service.limits.queue;
        /// How long a client may wait for a connection permit, or a request for memory
        "limits.queue_seconds", "queue-timeout" "SECONDS", SERVER => service.limits.queue_time;
        /// How many handshakes may be unfinished; one more displaces the oldest
        "limits.handshakes", "max-handshakes" "N", SERVER => service.limits.handshakes;
        /// How long a handshake may take
        "limits.handshake_seconds", "handshake-timeout" "SECONDS", SERVER
            => service.limits.handshake_time;
        /// How long a client may stay connected between requests
        "limits.idle_seconds", "idle-timeout" "SECONDS", SERVER => service.limits.idle_time;
        /// How long an idle client may stay if another client waits for its permit or its memory
        "limits.idle_grace_seconds", "idle-grace" "SECONDS", SERVER => service.limits.idle_grace;
        /// How long running requests may take after SIGTERM
        "limits.drain_seconds", "drain-timeout" "SECONDS", LISTENING => service.limits.drain_time;
        /// The largest payload of a frame
        "limits.frame_bytes", "max-frame" "BYTES", SERVER => service.limits.frame_bytes;
        /// The most token positions that a step may verify: its drafts and one more
        "limits.step_rows", "max-step-rows" "N", SERVER => service.limits.step_rows;
        /// The most positions in a text, if the model has that many
        "limits.context", "max-context" "N", SERVER => service.limits.context;
        /// How much preprocessing a connection may order before it needs it
        "limits.preprocessing_mib", "max-preprocessing" "MIB", SERVER
            => service.limits.preprocessing_mib;
        /// The memory of all connections together
        /// The default is what the model leaves of the container's or the machine's memory.
        "limits.memory_mib", "max-memory" "MIB", SERVER => service.limits.memory_mib;
        /// The KV caches that a connection may keep besides the one in use
        "limits.kept_caches_mib", "max-kept-caches" "MIB", SERVER => service.limits.kept_caches_mib;
        /// The longest public prefix; 0 allows none
        /// The default is the context.
        "limits.public_tokens", "max-public-tokens" "N", SERVER => service.limits.public_tokens;
        /// The keys and values of public prefixes that are kept for later requests
        "limits.public_cache_mib", "max-public-cache" "MIB", SERVER
            => service.limits.public_cache_mib;
    }
};
