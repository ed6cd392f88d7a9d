//! The reasons for which a server ends a connection, as the client and the metrics see them.

use crate::{Error, ErrorCode};

/// A reason and, if that is a limit, its value. No text crosses the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub reason: Reason,
    pub limit: u32,
}

/// The order is part of the wire format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Busy = 1,
    Draining,
    Token,
    Tls,
    Handshake,
    Idle,
    Silent,
    Corrupt,
    FrameSize,
    Rows,
    Context,
    Protocol,
    Fault,
    Queries,
    TopK,
    Budget,
    Prefix,
    PrefixBusy,
    Memory,
    MemoryBusy,
    Quota,
    ClientConnections,
    Revoked,
    Terms,
    Displaced,
}

impl Refusal {
    pub const SIZE: usize = 5;

    pub fn encode(self) -> [u8; Self::SIZE] {
        let [a, b, c, d] = self.limit.to_le_bytes();
        [self.reason as u8, a, b, c, d]
    }

    pub fn decode([code, limit @ ..]: [u8; Self::SIZE]) -> Option<Self> {
        let (reason, _) = Reason::ALL.get(usize::from(code).checked_sub(1)?)?;
        Some(reason.at(u32::from_le_bytes(limit)))
    }

    /// What both parties report. It is [`Error::Connection`] if another try may succeed.
    pub fn error(self) -> Error {
        let limit = self.limit;
        let (transient, permanent) = (Error::Connection, Error::Refused);
        let error = match self.reason {
            Reason::Busy => transient(format!(
                "the server is busy (limits.connections is {limit}, and its queue is full or slow); try again later"
            )),
            Reason::Draining => transient("the server is shutting down; connect again".into()),
            Reason::Token => permanent(
                "the client's access token is missing or wrong, or was revoked; give it one of the server's with `access.token`".into(),
            ),
            Reason::Tls => permanent(
                "only one side uses TLS; a server with `access.identity` needs a client with `access.trust`, and the other way round".into(),
            ),
            Reason::Handshake => transient(format!(
                "the handshake took too long (limits.handshake_seconds is {limit}); connect again"
            )),
            Reason::Idle => transient(format!(
                "the connection was idle for too long (limits.idle_seconds is {limit}); connect again"
            )),
            Reason::Silent => transient(format!(
                "the client was silent for {limit} s (link.timeout_seconds); connect again"
            )),
            Reason::Corrupt => transient(
                "data was corrupted on its way; check the network, then connect again".into(),
            ),
            Reason::FrameSize => permanent(format!(
                "a frame was too large (limits.frame_bytes is {limit}); run the same release on both sides"
            )),
            Reason::Rows => permanent(format!(
                "a step has more rows than the server allows (limits.step_rows is {limit}); use a `draft_length` under {limit}"
            )),
            Reason::Context => permanent(format!(
                "the prompt is longer than the server allows (limits.context is {limit}); shorten it"
            )),
            Reason::Protocol => permanent(
                "the server found that this client broke the protocol; see its log, and run the same release on both sides".into(),
            ),
            Reason::Fault => transient("the server failed; see its log, then try again".into()),
            Reason::Queries => permanent(
                "the server answers no plaintext queries (queries.tokens is 0); ask its operator to allow some, or to offer an aligned drafter".into(),
            ),
            Reason::TopK => permanent(format!(
                "the server gives fewer tokens a position than that (queries.top_k is {limit}); use `top_k` {limit}"
            )),
            Reason::Budget => permanent(format!(
                "the server's budget for plaintext queries has only {limit} tokens left (queries.tokens); lower `tokens`, or ask its operator for more"
            )),
            Reason::Prefix => permanent(format!(
                "the public prefix is longer than the server allows (limits.public_tokens is {limit}); shorten it, or make it a part of the prompt"
            )),
            Reason::PrefixBusy => transient(format!(
                "the server is busy with other public prefixes (limits.queue_seconds is {limit}); try again later"
            )),
            Reason::Memory => permanent(format!(
                "the request needs more memory than the server allows (limits.memory_mib is {limit}); shorten the text, or ask its operator for more"
            )),
            Reason::MemoryBusy => transient(format!(
                "the server is busy (limits.memory_mib is {limit}, and other requests hold that memory); try again later"
            )),
            Reason::Quota => permanent(format!(
                "the request needs more rows than are left of this client's quota (rows_per_day is {limit}); ask for less, try again after midnight UTC, or ask the server's operator for more"
            )),
            Reason::ClientConnections => transient(format!(
                "the server is busy with this client's other connections (its limit on connections is {limit}); close one, or try again later"
            )),
            Reason::Revoked => permanent(
                "the client's access token was revoked; ask the server's operator for a new one".into(),
            ),
            Reason::Terms => transient(
                "the server changed this client's name or disclosure level; connect again".into(),
            ),
            Reason::Displaced => transient(
                "the connection was idle, and gave way to another client; connect again".into(),
            ),
        };
        let code = match self.reason {
            Reason::Busy | Reason::PrefixBusy | Reason::MemoryBusy | Reason::ClientConnections => {
                ErrorCode::ServerBusy
            }
            Reason::Prefix => ErrorCode::UnusablePrefix,
            Reason::Memory => ErrorCode::MemoryLimit,
            Reason::Quota => ErrorCode::QuotaExceeded,
            Reason::Displaced => ErrorCode::Displaced,
            Reason::Draining => ErrorCode::ServerDraining,
            Reason::Token | Reason::Revoked => ErrorCode::Unauthorized,
            Reason::Context => ErrorCode::ContextLengthExceeded,
            Reason::Queries | Reason::TopK | Reason::Budget => ErrorCode::QueryLimit,
            _ => return error,
        };
        error.with_code(code)
    }
}

impl Reason {
    /// Every reason, with its label in metrics and logs.
    pub const ALL: [(Reason, &str); 25] = [
        (Reason::Busy, "busy"),
        (Reason::Draining, "draining"),
        (Reason::Token, "token"),
        (Reason::Tls, "tls"),
        (Reason::Handshake, "handshake"),
        (Reason::Idle, "idle"),
        (Reason::Silent, "silent"),
        (Reason::Corrupt, "corrupt"),
        (Reason::FrameSize, "frame_size"),
        (Reason::Rows, "rows"),
        (Reason::Context, "context"),
        (Reason::Protocol, "protocol"),
        (Reason::Fault, "fault"),
        (Reason::Queries, "queries"),
        (Reason::TopK, "top_k"),
        (Reason::Budget, "budget"),
        (Reason::Prefix, "public_tokens"),
        (Reason::PrefixBusy, "public_busy"),
        (Reason::Memory, "memory"),
        (Reason::MemoryBusy, "memory_busy"),
        (Reason::Quota, "quota"),
        (Reason::ClientConnections, "client_connections"),
        (Reason::Revoked, "revoked"),
        (Reason::Terms, "terms"),
        (Reason::Displaced, "displaced"),
    ];

    pub fn label(self) -> &'static str {
        Self::ALL[self as usize - 1].1
    }

    /// The refusal of what went over `limit`.
    pub fn at(self, limit: impl TryInto<u32>) -> Refusal {
        Refusal {
            reason: self,
            limit: limit.try_into().unwrap_or(u32::MAX),
        }
    }
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        reason.at(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_reason_survives_the_wire() {
        for (reason, label) in Reason::ALL {
            let refusal = reason.at(70_000);
            assert_eq!(Refusal::decode(refusal.encode()), Some(refusal));
            assert_eq!(reason.label(), label);
        }
        assert_eq!(Refusal::decode([0; 5]), None);
        assert_eq!(Refusal::decode([200; 5]), None);
    }
}
