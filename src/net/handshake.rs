//! Turns a new socket into a transport: it starts TLS, checks access and agrees on limits.

use std::io::{self, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::preamble::{ClientPreamble, PROTOCOL_VERSION, PreambleError, ServerPreamble};
use super::wire::{self, DeadlineSocket, WireReader, WireWriter, is_timeout};
use super::{AccessToken, ClientAccess, Network, Reason, Refusal, Role, ServerAccess, tls};
use crate::{Error, ErrorCode, Result};

/// The first byte of a TLS client's first record.
const TLS_HANDSHAKE: u8 = 0x16;
const WRONG_PORT: &[u8] = b"HTTP/1.1 400 Bad Request\r\nConnection: close\r\n\r\n\
This port is for post-runtime clients; HTTP is served on --metrics-listen.\n";

/// A socket whose handshake is done.
pub struct Transport {
    /// The client's access token. With none, its digest is zeros.
    pub token: AccessToken,
    pub(super) role: Role,
    pub(super) socket: Arc<TcpStream>,
    pub(super) reader: WireReader,
    pub(super) writer: WireWriter,
    pub(super) network: Option<Network>,
    pub(super) max_payload: usize,
    /// How long this party tolerates silence, and how long its peer does.
    pub(super) timeout: Duration,
    pub(super) peer_timeout: Duration,
}

/// A client's settings for a handshake.
pub struct ClientHandshake<'a> {
    /// `HOST:PORT`, whose host the certificate must name.
    pub address: &'a str,
    pub access: &'a ClientAccess,
    pub network: Option<Network>,
    pub handshake: Duration,
    pub timeout: Duration,
}

/// A server's settings for a handshake.
pub struct ServerHandshake<'a> {
    pub access: &'a ServerAccess,
    /// Whether an access token is a named client's, which admits it too.
    pub is_named: &'a (dyn Fn(&AccessToken) -> bool + Sync),
    pub max_payload: usize,
    pub handshake: Duration,
    pub timeout: Duration,
}

/// Why a server's handshake failed. A peer that left has no reason.
pub type Rejection = (Option<Reason>, Error);

impl ClientHandshake<'_> {
    pub fn run(&self, socket: TcpStream) -> Result<Transport> {
        let failed = |error| explain(Role::Client, error, self.handshake).1;
        let io_failed = |cause| failed(PreambleError::Io(cause));
        let socket = Arc::new(socket);
        tune(&socket).map_err(io_failed)?;
        let trust = self.access.trust.as_ref();
        let session = trust.map(|trust| trust.session(self.address)).transpose()?;
        let timed = DeadlineSocket::new(&socket, Instant::now() + self.handshake);
        let (mut reader, mut writer) = wire::open(timed, session).map_err(io_failed)?;

        let token = self.access.token.as_ref();
        let client = ClientPreamble {
            network: self.network,
            timeout: self.timeout,
            token: token.map_or([0; 32], |token| *token.0),
        };
        writer.send(&client.encode()).map_err(io_failed)?;
        let server = ServerPreamble::read(&mut reader).map_err(failed)?;
        if let Some(refusal) = server.refusal {
            return Err(refusal.error());
        }
        Ok(Transport {
            token: AccessToken(client.token.into()),
            role: Role::Client,
            socket,
            reader,
            writer,
            network: self.network,
            max_payload: server.max_payload,
            timeout: self.timeout,
            peer_timeout: server.timeout,
        })
    }
}

impl ServerHandshake<'_> {
    /// Checks the client's version and token, and tells it if either is wrong.
    pub fn run(&self, socket: Arc<TcpStream>) -> std::result::Result<Transport, Rejection> {
        let failed = |error| explain(Role::Server, error, self.handshake);
        let io_failed = |cause| failed(PreambleError::Io(cause));
        let refused = |reason: Reason| (Some(reason), reason.at(0).error());
        tune(&socket).map_err(io_failed)?;
        let mut timed = DeadlineSocket::new(&socket, Instant::now() + self.handshake);

        let is_tls = timed.peek().map_err(io_failed)? == TLS_HANDSHAKE;
        let session = match &self.access.identity {
            Some(identity) if is_tls => {
                let session = identity.session();
                Some(session.map_err(|cause| (Some(Reason::Fault), cause))?)
            }
            None if is_tls => {
                // The client is refused whether or not this reaches it, here and below.
                let _ = timed.write_all(&self.preamble(Some(Reason::Tls.into())));
                return Err(refused(Reason::Tls));
            }
            _ => None,
        };
        let (mut reader, mut writer) = wire::open(timed, session).map_err(io_failed)?;

        let (reply, rejection) = match ClientPreamble::read(&mut reader) {
            Ok(_) if self.access.identity.is_some() && !is_tls => (None, refused(Reason::Tls)),
            Ok(client) if !self.admits(&AccessToken(client.token.into())) => {
                (None, refused(Reason::Token))
            }
            Ok(client) => {
                writer.send(&self.preamble(None)).map_err(io_failed)?;
                return Ok(Transport {
                    token: AccessToken(client.token.into()),
                    role: Role::Server,
                    socket,
                    reader,
                    writer,
                    network: client.network,
                    max_payload: self.max_payload,
                    timeout: self.timeout,
                    peer_timeout: client.timeout,
                });
            }
            Err(PreambleError::Http) => (Some(WRONG_PORT), failed(PreambleError::Http)),
            Err(error) => (None, failed(error)),
        };
        if let Some(reason) = rejection.0 {
            let preamble = self.preamble(Some(reason.at(self.handshake.as_secs())));
            let _ = writer.send(reply.unwrap_or(&preamble));
        }
        Err(rejection)
    }

    fn admits(&self, token: &AccessToken) -> bool {
        self.access.admits(token) | (self.is_named)(token)
    }

    fn preamble(&self, refusal: Option<Refusal>) -> Vec<u8> {
        let server = ServerPreamble {
            timeout: self.timeout,
            max_payload: self.max_payload,
            refusal,
        };
        server.encode()
    }
}

fn explain(role: Role, error: PreambleError, limit: Duration) -> Rejection {
    let (own, peer, seconds) = (role.name(), role.peer().name(), limit.as_secs());
    let unfinished = |why: String| {
        Error::Connection(format!(
            "the {peer} did not complete the handshake ({why}); check that it is a post-runtime {peer} and is ready"
        ))
    };
    let foreign = |what: &str| {
        Error::Connection(format!(
            "the peer {what} post-runtime {peer}; check the address and the port"
        ))
    };
    let (reason, error) = match error {
        PreambleError::Io(cause) if is_timeout(&cause) => {
            (Reason::Handshake, unfinished(format!("within {seconds} s")))
        }
        PreambleError::Io(cause) => match cause.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(cause) => (Reason::Tls, tls::explain(cause)),
            None => return (None, unfinished(wire::describe(&cause))),
        },
        PreambleError::Http => (Reason::Protocol, foreign("speaks HTTP, and is not a")),
        PreambleError::Foreign => (Reason::Protocol, foreign("is not a")),
        PreambleError::Version(version) => (
            Reason::Protocol,
            Error::Connection(format!(
                "the {peer} speaks protocol version {version} and this {own} speaks version {PROTOCOL_VERSION}; run the same release on both sides"
            )).with_code(ErrorCode::VersionMismatch),
        ),
        PreambleError::Corrupt => (Reason::Corrupt, Reason::Corrupt.at(0).error()),
        PreambleError::Impossible => (
            Reason::Protocol,
            Error::Protocol("an impossible preamble".into()),
        ),
    };
    (Some(reason), error)
}

fn tune(stream: &TcpStream) -> io::Result<()> {
    // A short backlog in the kernel lets online frames overtake preprocessing in the send queue.
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(stream).set_tcp_notsent_lowat(2 * super::frame::MAX_PAYLOAD as u32)?;
    stream.set_nodelay(true)
}
