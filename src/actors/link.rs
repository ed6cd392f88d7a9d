//! The actor that owns the connection and its control channel.

use actix::{Actor, Handler, Message, SyncContext};

use crate::control::{self, ControlMessage, plaintext, probe};
use crate::model::plain::Query;
use crate::net::{Channel, Connection, Direction, Role, Trace};
use crate::{Error, Result};

/// Carries the messages that open and close each request and step, and answers probes.
pub struct Link {
    /// It closes when this actor stops.
    _connection: Connection,
    channel: Channel,
    role: Role,
    trace: Option<Trace>,
    /// Labels the trace's lines.
    step: usize,
}

#[derive(Message)]
#[rtype("Result<()>")]
pub struct SendControl(pub ControlMessage);

/// Waits for the peer's next message.
#[derive(Message)]
#[rtype("Result<ControlMessage>")]
pub struct ReceiveControl;

/// Waits for a batch of plaintext queries to a model with this many tokens and positions.
#[derive(Message)]
#[rtype("Result<Vec<Query>>")]
pub struct ReceiveQueries {
    pub vocabulary: usize,
    pub context: usize,
}

/// Sends the tokens of a public prefix, in the clear.
#[derive(Message)]
#[rtype("Result<()>")]
pub struct SendPrefix(pub Vec<u32>);

/// Waits for the tokens of a public prefix, to a model with this many tokens.
#[derive(Message)]
#[rtype("Result<Vec<u32>>")]
pub struct ReceivePrefix {
    /// It must have been checked against the limits.
    pub count: usize,
    pub vocabulary: usize,
}

/// Sends what a client has asked for between requests: answers, or a piece of a download.
#[derive(Message)]
#[rtype("Result<()>")]
pub struct SendBytes(pub Vec<u8>);

impl Link {
    pub fn new(connection: Connection, channel: Channel, role: Role, trace: Option<Trace>) -> Self {
        Self {
            _connection: connection,
            channel,
            role,
            trace,
            step: 0,
        }
    }

    fn record(
        &mut self,
        message: ControlMessage,
        direction: Direction,
        bytes: usize,
    ) -> Result<()> {
        use ControlMessage::*;
        match message {
            Begin(_) => self.step = 0,
            Step => self.step += 1,
            End | Keep | Precompute => {}
            // These belong to no step.
            Probe(_) | Ask | Fetch { .. } | FetchHint(_) | HintFetched => return Ok(()),
        }
        self.trace(direction, bytes)
    }

    fn trace(&self, direction: Direction, bytes: usize) -> Result<()> {
        (self.trace.as_ref()).map_or(Ok(()), |trace| trace.record(self.step, direction, bytes))
    }
}

impl Actor for Link {
    type Context = SyncContext<Self>;
}

impl Handler<SendControl> for Link {
    type Result = Result<()>;

    fn handle(&mut self, SendControl(message): SendControl, _: &mut Self::Context) -> Result<()> {
        let bytes = control::encode(&message)?;
        // First, so that the trace is whole by the time that the peer sees a request end.
        self.record(message, Direction::Sent, bytes.len())?;
        self.channel.writer.send(bytes)
    }
}

impl Handler<ReceiveControl> for Link {
    type Result = Result<ControlMessage>;

    fn handle(&mut self, _: ReceiveControl, _: &mut Self::Context) -> Self::Result {
        loop {
            match control::receive(&mut self.channel, self.role.peer())? {
                (ControlMessage::Probe(bytes), _) if self.role == Role::Server => {
                    probe::answer(&self.channel, bytes)?
                }
                (message, bytes) => {
                    self.record(message, Direction::Received, bytes)?;
                    return Ok(message);
                }
            }
        }
    }
}

impl Handler<ReceiveQueries> for Link {
    type Result = Result<Vec<Query>>;

    fn handle(&mut self, limits: ReceiveQueries, _: &mut Self::Context) -> Self::Result {
        plaintext::receive_queries(&mut self.channel, limits.vocabulary, limits.context)
    }
}

impl Handler<SendBytes> for Link {
    type Result = Result<()>;

    fn handle(&mut self, SendBytes(bytes): SendBytes, _: &mut Self::Context) -> Result<()> {
        self.channel.writer.send(bytes)
    }
}

impl Handler<SendPrefix> for Link {
    type Result = Result<()>;

    fn handle(&mut self, SendPrefix(tokens): SendPrefix, _: &mut Self::Context) -> Result<()> {
        let bytes: Vec<u8> = tokens.into_iter().flat_map(u32::to_le_bytes).collect();
        self.trace(Direction::Sent, bytes.len())?;
        self.channel.writer.send(bytes)
    }
}

impl Handler<ReceivePrefix> for Link {
    type Result = Result<Vec<u32>>;

    fn handle(&mut self, prefix: ReceivePrefix, _: &mut Self::Context) -> Self::Result {
        let bytes = self
            .channel
            .reader
            .receive(prefix.count * size_of::<u32>())?;
        self.trace(Direction::Received, bytes.len())?;
        let tokens = bytes.as_chunks().0.iter().map(|&id| u32::from_le_bytes(id));
        let tokens: Vec<u32> = tokens.collect();
        match tokens.iter().all(|&id| (id as usize) < prefix.vocabulary) {
            true => Ok(tokens),
            false => Err(Error::Protocol(
                "a public prefix with an unknown token".into(),
            )),
        }
    }
}
