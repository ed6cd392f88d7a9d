//! One connection, from its handshake to its end.

use std::sync::Arc;
use std::time::Instant;

use super::Server;
use super::admission::{ConnectionPermit, ConnectionState};
use crate::actors::generation::{Precompute, Serve};
use crate::actors::link::{ReceiveControl, ReceiveQueries, SendBytes};
use crate::actors::{Session, SessionRole, call};
use crate::control::ControlMessage;
use crate::metrics::{ConnectionMetrics, Outcome, Phase};
use crate::net::{
    CLOSE_TIMEOUT, Channels, Connection, ConnectionHandle, DeadlineSocket, PendingSocket, Reason,
    ServerHandshake, Transport,
};
use crate::speculate::{RequestShape, usable_context};
use crate::{Error, Result, control};

impl Server {
    /// Serves one socket, and logs and counts how it ended.
    pub(super) fn receive(&self, pending: PendingSocket) {
        let Some(transport) = self.handshake(pending) else {
            return;
        };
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
        let served = self.serve_connection(connection, channels, &metrics);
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
    fn handshake(&self, pending: PendingSocket) -> Option<Transport> {
        let (start, limits) = (Instant::now(), &self.options.limits);
        let access = self.shared.access.lock().clone();
        let handshake = ServerHandshake {
            access: &access,
            max_payload: limits.frame_bytes,
            handshake: limits.handshake_time,
            timeout: limits.timeout,
        };
        match handshake.run(pending.socket.clone()) {
            Ok(transport) => {
                self.shared.metrics.time(Phase::Handshake, start);
                return Some(transport);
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
        metrics: &Arc<ConnectionMetrics>,
    ) -> Result<()> {
        let (start, handle) = (Instant::now(), connection.handle());
        if let Err(cause) = self.model.health() {
            handle.close(cause.clone());
            return Err(cause);
        }
        let permit = self.shared.admission.admit(&handle)?;
        metrics.server.time(Phase::Queue, start);
        metrics.server.admitted.inc();

        let hello = self.hello()?;
        control::send(&channels.control, &hello)?;
        let (role, trace) = (
            SessionRole::Server(self.model.clone()),
            self.options.trace.clone(),
        );
        let session = Session::start(role, hello, (connection, channels), trace)?;
        let cause = loop {
            let served = match call(&session.link, ReceiveControl) {
                Ok(ControlMessage::Begin(shape)) => {
                    self.serve_request(shape, &session, &handle, &permit, metrics)
                }
                Ok(ControlMessage::Precompute) => match call(&session.generation, Precompute) {
                    Err(Error::Connection(_)) => return Ok(()),
                    other => other,
                },
                Ok(ControlMessage::FetchHint(offset)) => self.serve_hint(offset, &session, &permit),
                Ok(ControlMessage::HintFetched) => {
                    permit.set(ConnectionState::Idle);
                    Ok(())
                }
                Ok(message) => self.serve_plaintext(message, &session, &handle, &permit),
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

    fn serve_request(
        &self,
        shape: RequestShape,
        session: &Session,
        handle: &ConnectionHandle,
        permit: &ConnectionPermit,
        metrics: &Arc<ConnectionMetrics>,
    ) -> Result<()> {
        let start = Instant::now();
        permit.set(ConnectionState::Generating);
        let checked = self.check(shape, handle);
        let served = checked.and_then(|()| {
            call(
                &session.generation,
                Serve {
                    shape,
                    public: None,
                    metrics: metrics.clone(),
                    admit: Box::new(|_| Ok(())),
                },
            )
        });
        let steps = served.inspect_err(|cause| {
            handle.close(cause.clone());
            metrics.server.count_request(outcome(handle));
        })?;
        metrics.server.count_request(Outcome::Completed);
        metrics.server.time(Phase::Request, start);
        tracing::info!(
            kept = shape.kept_slots,
            source_rows = shape.encoder_rows,
            prompt_rows = shape.prompt_rows,
            drafts = shape.draft_shape.drafts,
            steps,
            seconds = start.elapsed().as_secs_f64(),
            "served a request"
        );
        permit.set(ConnectionState::Idle);
        Ok(())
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
        handle: &ConnectionHandle,
        permit: &ConnectionPermit,
    ) -> Result<()> {
        let reply = match (message, &self.query_service, &self.drafter_files) {
            (ControlMessage::Ask, Some(service), _) => {
                let architecture = &self.model.circuit.architecture;
                let vocabulary = architecture.vocabulary();
                let context = usable_context(architecture).min(self.options.limits.context);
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
                control::encode(&service.answer(&queries, handle)?)?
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

    /// Holds a request to the limits, before any work is done for it.
    fn check(&self, shape: RequestShape, handle: &ConnectionHandle) -> Result<()> {
        let (limits, level) = (&self.options.limits, self.options.disclosure);
        let context = usable_context(&self.model.circuit.architecture);
        if !shape.is_valid(context, level) {
            return Err(Error::Protocol("a request of an impossible shape".into()));
        }
        if !shape.is_valid(context.min(limits.context), level) {
            return Err(handle.refuse(Reason::Context.at(limits.context)));
        }
        if shape
            .passes(context)
            .any(|pass| pass.predicting > limits.step_rows)
        {
            return Err(handle.refuse(Reason::Rows.at(limits.step_rows)));
        }
        Ok(())
    }

    fn report(&self, reason: Option<Reason>, cause: &Error) {
        let label = reason.map(Reason::label);
        match reason {
            Some(Reason::Fault) => tracing::error!(reason = label, "{cause}"),
            Some(Reason::Idle | Reason::Draining) => tracing::info!(reason = label, "{cause}"),
            _ => tracing::warn!(reason = label, "{cause}"),
        }
        if let Some(reason) = reason {
            self.shared.metrics.count_refusal(reason);
        }
    }
}

/// How a request ended, going by what closed its connection.
fn outcome(handle: &ConnectionHandle) -> Outcome {
    match handle.refusal().map(|refusal| refusal.reason) {
        None | Some(Reason::Silent | Reason::Corrupt | Reason::Draining) => Outcome::Interrupted,
        Some(Reason::Fault) => Outcome::Failed,
        Some(_) => Outcome::Refused,
    }
}
