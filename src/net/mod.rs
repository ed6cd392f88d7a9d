//! The connection between the two parties: TLS, access, framing, channels, link shaping and
//! counters.

mod access;
mod channel;
mod connection;
pub mod frame;
mod handshake;
mod io_threads;
pub mod listener;
mod loopback;
mod meter;
mod network;
pub mod pack;
mod pending;
pub mod preamble;
mod refusal;
mod send_queue;
mod state;
mod tls;
mod trace;
mod wire;

pub use access::{AccessToken, ClientAccess, Proxy, ServerAccess, TokenHash};
pub use channel::{Channel, ChannelReader, ChannelWriter};
pub use connection::{CLOSE_TIMEOUT, Channels, Connection, ConnectionHandle};
pub use frame::{MAX_PAYLOAD, PAYLOAD_LIMITS, WINDOW};
pub use handshake::{ClientHandshake, ServerHandshake, Transport};
pub use meter::{CHANNEL_NAMES, Traffic};
pub use network::Network;
pub use pending::{PendingHandshakes, PendingSocket};
pub use preamble::{PROTOCOL_VERSION, TIMEOUTS};
pub use refusal::{Reason, Refusal};
pub use send_queue::QUEUED_ONLINE;
pub use tls::{TlsIdentity, TlsTrust};
pub use trace::{Direction, Trace};
pub use wire::DeadlineSocket;

/// Which party this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Owns the prompt.
    Client,
    /// Owns the model.
    Server,
}

impl Role {
    pub const BOTH: [Role; 2] = [Role::Client, Role::Server];

    pub fn peer(self) -> Role {
        match self {
            Role::Client => Role::Server,
            Role::Server => Role::Client,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Role::Client => "client",
            Role::Server => "server",
        }
    }
}
