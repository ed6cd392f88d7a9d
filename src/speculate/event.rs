//! What a request reports while it runs.

use std::time::Duration;

use super::{Bytes, Completion, Piece, RequestShape};
use crate::{Error, Progress, Result};

/// A request's events come in order, and each token comes once, however often it reconnects.
pub enum Event {
    Progress(Progress),
    /// The server has been told this shape.
    Began(RequestShape),
    /// A try to restore a lost connection has failed, after this long.
    TryFailed(Error, Duration),
    /// A step's tokens, and all traffic since the request before.
    Step {
        pieces: Vec<Piece>,
        bytes: Bytes,
    },
    /// Text that was held back.
    Rest {
        text: String,
    },
    /// The result, as the last event for a reader on another thread.
    Finished(Result<Completion>),
}
