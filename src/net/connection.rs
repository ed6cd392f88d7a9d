//! One TCP connection, split into channels.

use std::net::Shutdown;
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::bounded;
use parking_lot::Mutex;

use super::frame::CHANNELS;
use super::meter::Meter;
use super::preamble::{ClientPreamble, ServerPreamble};
use super::send_queue::SendQueue;
use super::state::{ConnectionState, QUEUED_FRAMES};
use super::{Channel, Direction, Refusal, Traffic, Transport, io_threads};
use crate::{Error, Result};

/// How long a peer has to read a close frame and disconnect: over the longest emulated round trip.
pub const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);

/// An open connection. Dropping it ends every channel.
pub struct Connection(Arc<ConnectionState>);

/// A way to watch or end a connection from any thread.
#[derive(Clone)]
pub struct ConnectionHandle(Arc<ConnectionState>);

/// The streams that share a connection, most urgent first.
pub struct Channels {
    pub control: Channel,
    pub online: Channel,
    pub ot: Channel,
    pub he: Channel,
}

impl Connection {
    /// Starts the channels.
    pub fn open(transport: Transport) -> Result<(Self, Channels)> {
        let (running, reading) = bounded(0);
        let state = Arc::new(ConnectionState {
            send_queue: SendQueue::new(transport.max_payload),
            role: transport.role,
            socket: transport.socket.clone(),
            meter: Meter::default(),
            receive_queues: Mutex::default(),
            unread: Default::default(),
            reading,
        });
        for (direction, sender) in [
            (Direction::Sent, transport.role),
            (Direction::Received, transport.role.peer()),
        ] {
            let preamble = [ClientPreamble::SIZE, ServerPreamble::SIZE][sender as usize];
            state.meter.add(direction, Some((0, preamble)));
        }
        let [control, online, ot, he] = std::array::from_fn(|index| {
            let (queue, payloads) = bounded(QUEUED_FRAMES);
            state.receive_queues.lock().push(queue);
            Channel::new(index, &state, payloads)
        });
        let connection = Self(state);
        io_threads::start(&connection.0, transport, running)?;
        let channels = Channels {
            control,
            online,
            ot,
            he,
        };
        Ok((connection, channels))
    }

    pub fn traffic(&self) -> Traffic {
        self.0.meter.total()
    }

    pub fn is_loopback(&self) -> bool {
        let peer = self.0.socket.peer_addr();
        peer.is_ok_and(|peer| peer.ip().is_loopback())
    }

    pub fn handle(&self) -> ConnectionHandle {
        ConnectionHandle(self.0.clone())
    }
}

impl ConnectionHandle {
    /// Ends the connection and wakes all who wait on it. They get the first cause given.
    pub fn close(&self, cause: Error) {
        self.0.close(cause);
    }

    /// Ends the connection and tells the client why. Returns [`Self::failure`].
    pub fn refuse(&self, refusal: Refusal) -> Error {
        self.0.refuse(refusal);
        self.failure()
    }

    /// Lets the client read why its connection ended, then ends the threads.
    pub fn wait_for_close(&self) {
        // Whether or not the client closed in time, the socket goes down.
        let _ = self.0.reading.recv_timeout(CLOSE_TIMEOUT);
        let _ = self.0.socket.shutdown(Shutdown::Both);
    }

    pub fn is_open(&self) -> bool {
        self.0.send_queue.failure().is_none()
    }

    /// Fails once the connection has ended.
    pub fn check_open(&self) -> Result<()> {
        self.0.send_queue.failure().map_or(Ok(()), Err)
    }

    /// Why the connection ended.
    pub fn failure(&self) -> Error {
        self.0.failure()
    }

    /// What this server told the client when it ended the connection.
    pub fn refusal(&self) -> Option<Refusal> {
        self.0.send_queue.refusal()
    }

    /// The traffic since the last call, on any handle.
    pub fn take_traffic(&self) -> Traffic {
        self.0.meter.take()
    }

    pub fn traffic_by_channel(&self) -> [Traffic; CHANNELS] {
        self.0.meter.by_channel()
    }

    /// The bytes so far, in both directions.
    pub fn total_bytes(&self) -> u64 {
        let channels = self.traffic_by_channel().into_iter();
        channels
            .map(|traffic| traffic.sent + traffic.received)
            .sum()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.0.close(self.0.failure());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::WINDOW;

    #[test]
    fn an_unread_channel_does_not_hold_up_another() {
        for network in [None, "10000,1".parse().ok()] {
            let [(client, near), (_server, mut far)] = Connection::loopback(network).unwrap();
            let bulk: Vec<u8> = (0..2 * WINDOW + 5).map(|i| (i % 251) as u8).collect();
            near.he.writer.send(bulk.clone()).unwrap();
            near.online.writer.send(vec![1, 2, 3]).unwrap();
            assert_eq!(far.online.reader.receive(3).unwrap(), [1, 2, 3]);
            assert!(far.he.reader.receive(bulk.len()).unwrap() == bulk);
            let frames = 2 * WINDOW / (1 << 16) + 2;
            assert_eq!(
                client.traffic().sent,
                (ClientPreamble::SIZE + bulk.len() + 3 + 8 * frames) as u64
            );
        }
    }

    #[test]
    fn a_waiting_reader_learns_that_the_peer_left() {
        let [(_client, mut near), server] = Connection::loopback(None).unwrap();
        drop(server);
        let error = near.ot.reader.receive(1).unwrap_err();
        assert!(
            error.to_string().contains("the server went away"),
            "{error}"
        );
    }
}
