//! The actor that owns the connection.

use actix::{Actor, Handler, Message, SyncContext};

use super::{Order, control, probe};
use crate::Result;
use crate::net::{Connection, Direction, Lane, Role, Trace};

/// Carries the orders that open and close each request and step, and answers probes.
pub struct Link {
    /// It closes when this actor stops.
    _connection: Connection,
    lane: Lane,
    role: Role,
    trace: Option<Trace>,
    step: usize,
}

#[derive(Message)]
#[rtype("Result<()>")]
pub struct Tell(pub Order);

/// Waits for the peer's next order.
#[derive(Message)]
#[rtype("Result<Order>")]
pub struct Listen;

impl Link {
    pub fn new(connection: Connection, lane: Lane, role: Role, trace: Option<Trace>) -> Self {
        Self {
            _connection: connection,
            lane,
            role,
            trace,
            step: 0,
        }
    }

    fn record(&mut self, order: Order, direction: Direction, bytes: usize) -> Result<()> {
        match order {
            Order::Begin(_) => self.step = 0,
            Order::Step => self.step += 1,
            Order::End | Order::Keep | Order::Stock | Order::Probe(_) => {}
        }
        self.trace
            .as_ref()
            .map_or(Ok(()), |trace| trace.record(self.step, direction, bytes))
    }
}

impl Actor for Link {
    type Context = SyncContext<Self>;
}

impl Handler<Tell> for Link {
    type Result = Result<()>;

    fn handle(&mut self, Tell(order): Tell, _: &mut Self::Context) -> Result<()> {
        let bytes = control::send(&self.lane, &order)?;
        self.record(order, Direction::Sent, bytes)
    }
}

impl Handler<Listen> for Link {
    type Result = Result<Order>;

    fn handle(&mut self, _: Listen, _: &mut Self::Context) -> Result<Order> {
        loop {
            match control::receive(&mut self.lane, self.role.peer())? {
                (Order::Probe(bytes), _) if self.role == Role::Server => {
                    probe::answer(&self.lane, bytes)?
                }
                (order, bytes) => {
                    return self
                        .record(order, Direction::Received, bytes)
                        .map(|()| order);
                }
            }
        }
    }
}
