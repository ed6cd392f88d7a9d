//! The connection between the two parties: TLS, access, framing, lanes, link shaping and counters.

mod access;
mod connection;
mod frame;
mod handshake;
mod lane;
mod lobby;
mod loopback;
mod meter;
mod network;
mod outbox;
pub mod pack;
mod preamble;
mod pumps;
mod refusal;
mod tls;
mod trace;
mod wire;

pub use access::{AccessToken, ClientAccess, Proxy, ServerAccess};
pub use connection::{Connection, LINGER, Lanes, Switch};
pub use frame::{MAX_PAYLOAD, PAYLOAD_LIMITS, WINDOW};
pub use handshake::{Call, Line, Terms};
pub use lane::{Lane, LaneReader, LaneWriter};
pub use lobby::{Lobby, Visitor};
pub use meter::{LANE_NAMES, Traffic};
pub use network::Network;
pub use outbox::QUEUED_ONLINE;
pub use preamble::{PROTOCOL_VERSION, TIMEOUTS};
pub use refusal::{Reason, Refusal};
pub use tls::{TlsIdentity, TlsTrust};
pub use trace::{Direction, Trace};
pub use wire::Timed;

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
