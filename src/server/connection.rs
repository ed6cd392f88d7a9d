//! One connection, from its handshake to its end.

use std::sync::Arc;
use std::time::Instant;

use super::Server;
use super::admission::{ConnectionPermit, ConnectionState};
use super::clients::ClientIdentity;
use super::request::Admitted;
use crate::actors::generation::{IdleMemory, Precompute};
use crate::actors::link::{ReceiveControl, ReceiveQueries, SendBytes};
use crate::actors::{Session, SessionRole, call};
use crate::control::ControlMessage;
use crate::metrics::{ConnectionMetrics, Phase};
use crate::net::{
    CLOSE_TIMEOUT, Channels, Connection, DeadlineSocket, PendingSocket, Reason, ServerHandshake,
    Transport,
};
use crate::speculate::RequestShape;
use crate::{Error, Result, control};

impl Server {
    /// Serves one socket, and logs and counts how it ended.
    pub(super) fn receive(&self, pending: PendingSocket) {
        let Some((transport, client)) = self.handshake(pending) else {
            return;
        };
        tracing::Span::current().record("client", client.name.as_deref());
        let _busy = self.shared.open_connections.clone();
        let (connection, channels) = match Connection::open(transport) {
            Ok(opened) => opened,
            Err(cause) => return self.report(Some(Reason::Fault), &cause),
        };
        let handle = connection.handle();
        let metrics = Arc::new(ConnectionMetrics::new(
            self.shared.metrics.clone(),
            handle.clone(),
        ));
        let served = self.serve_connection(connection, channels, client.into(), &metrics);
        // Wakes any actor that is still waiting for the client.
        handle.close(handle.failure());
        match (handle.refusal(), served) {
            (Some(refusal), _) => self.report(Some(refusal.reason), &handle.failure()),
            (None, Err(cause)) => self.report(None, &cause),
            (None, Ok(())) => tracing::debug!("the client left"),
        }
        handle.wait_for_close();
    }

    /// Nothing costly happens, and no permit is taken, until this has passed.
    fn handshake(&self, pending: PendingSocket) -> Option<(Transport, ClientIdentity)> {
        let (start, limits) = (Instant::now(), &self.options.limits);
        let list = self.shared.access.lock().clone();
        let handshake = ServerHandshake {
            access: &list.access,
            is_named: &|token| list.find(token).is_some(),
            max_payload: limits.frame_bytes,
            handshake: limits.handshake_time,
            timeout: limits.timeout,
        };
        match handshake.run(pending.socket.clone()) {
            Ok(transport) => {
                self.shared.metrics.time(Phase::Handshake, start);
                let client = ClientIdentity::new(transport.token.clone(), list.clone());
                return Some((transport, client));
            }
            Err(_) if pending.is_displaced() => {
                let cause = format!(
                    "a newer handshake displaced this one (limits.handshakes is {})",
                    limits.handshakes
                );
                self.report(Some(Reason::Handshake), &Error::Connection(cause));
            }
            // A load balancer's check looks like this.
            Err((None, cause)) => tracing::debug!("{cause}"),
            Err((reason, cause)) => {
                self.report(reason, &cause);
                DeadlineSocket::new(&pending.socket, Instant::now() + CLOSE_TIMEOUT)
                    .close_gracefully();
            }
        }
        None
    }

    fn serve_connection(
        &self,
        connection: Connection,
        channels: Channels,
        client: Arc<ClientIdentity>,
        metrics: &Arc<ConnectionMetrics>,
    ) -> Result<()> {
        let (start, handle) = (Instant::now(), connection.handle());
        if let Err(cause) = self.model.health() {
            handle.close(cause.clone());
            return Err(cause);
        }
        let permit = self.shared.admission.admit(&handle, &client)?;
        metrics.server.time(Phase::Queue, start);
        metrics.server.admitted.inc();

        let admitted = Arc::new(Admitted {
            server: self.clone(),
            number: permit.id,
            handle: handle.clone(),
            level: client.disclosure.unwrap_or(self.options.disclosure),
            client,
            metrics: metrics.clone(),
            memory: self.shared.memory.enter(&handle),
            usage: Default::default(),
        });
        let hello = self.hello(admitted.level)?;
        control::send(&channels.control, &hello)?;
        let (role, trace) = (
            SessionRole::Server(self.model.clone()),
            self.options.trace.clone(),
        );
        let session = Session::start(role, hello, (connection, channels), trace)?;
        let cause = loop {
            let served = match call(&session.link, ReceiveControl) {
                Ok(ControlMessage::Begin(shape)) => {
                    serve_request(shape, &session, &admitted, &permit)
                }
                Ok(ControlMessage::Precompute) => match precompute(&session, &admitted, &permit) {
                    Err(Error::Connection(_)) => return Ok(()),
                    other => other,
                },
                Ok(ControlMessage::FetchHint(offset)) => self.serve_hint(offset, &session, &permit),
                Ok(ControlMessage::HintFetched) => {
                    permit.set(ConnectionState::Idle);
                    Ok(())
                }
                Ok(message) => self.serve_plaintext(message, &session, &admitted, &permit),
                // A client that leaves between requests is no error.
                Err(Error::Connection(_)) => return Ok(()),
                Err(cause) => Err(cause),
            };
            if let Err(cause) = served {
                break cause;
            }
        };
        // While the session lives, or its end would be taken for the cause.
        handle.close(cause.clone());
        Err(cause)
    }

    fn serve_hint(&self, offset: u64, session: &Session, permit: &ConnectionPermit) -> Result<()> {
        permit.set(ConnectionState::Downloading);
        let hint = &self.model.hint.public;
        let piece = hint.read(control::hint::piece(offset, hint.bytes.len())?)?;
        call(&session.link, SendBytes(piece))
    }

    /// Answers plaintext queries, or sends a part of the offered drafter.
    fn serve_plaintext(
        &self,
        message: ControlMessage,
        session: &Session,
        admitted: &Admitted,
        permit: &ConnectionPermit,
    ) -> Result<()> {
        let handle = &admitted.handle;
        let reply = match (message, &self.query_service, &self.drafter_files) {
            (ControlMessage::Ask, Some(service), _) => {
                let vocabulary = self.model.circuit.architecture.vocabulary();
                let context = self.context();
                // The client counts as idle meanwhile, so it cannot keep its permit by stalling.
                let queries = call(
                    &session.link,
                    ReceiveQueries {
                        vocabulary,
                        context,
                    },
                )?;
                permit.set(ConnectionState::Generating);
                // The client has paid for these, so a server that drains still sends them.
                control::encode(
                    &service.answer(&queries, handle, |tokens| admitted.spend(tokens))?,
                )?
            }
            (ControlMessage::Ask, None, _) => return Err(handle.refuse(Reason::Queries.into())),
            (ControlMessage::Fetch { file, offset }, _, Some(files)) => {
                files.piece(file, offset)?
            }
            _ => return Err(Error::Protocol(format!("{message:?} outside a request"))),
        };
        call(&session.link, SendBytes(reply))?;
        permit.set(ConnectionState::Idle);
        Ok(())
    }

    fn report(&self, reason: Option<Reason>, cause: &Error) {
        let label = reason.map(Reason::label);
        match reason {
            Some(Reason::Fault) => tracing::error!(reason = label, "{cause}"),
            Some(Reason::Idle | Reason::Displaced | Reason::Terms | Reason::Draining) => {
                tracing::info!(reason = label, "{cause}")
            }
            _ => tracing::warn!(reason = label, "{cause}"),
        }
        if let Some(reason) = reason {
            self.shared.metrics.count_refusal(reason);
        }
    }
}

fn serve_request(
    shape: RequestShape,
    session: &Session,
    admitted: &Arc<Admitted>,
    permit: &ConnectionPermit,
) -> Result<()> {
    permit.mark_started();
    permit.set(ConnectionState::Generating);
    admitted.serve(shape, session)?;
    (admitted.memory).end_request(call(&session.generation, IdleMemory)?);
    permit.set(ConnectionState::Idle);
    Ok(())
}

fn precompute(session: &Session, admitted: &Admitted, permit: &ConnectionPermit) -> Result<()> {
    permit.mark_started();
    (admitted.memory).grow_while_idle(call(&session.generation, IdleMemory)?)?;
    call(&session.generation, Precompute)
}
