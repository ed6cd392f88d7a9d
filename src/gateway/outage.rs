//! Whether the server can be reached, as the worker last found it.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

use crate::{Error, Result};

/// How long a new request waits for a server that has stopped answering.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Outage(watch::Sender<Option<Failure>>);

/// Why the last try to reach the server failed.
pub struct Failure {
    pub cause: Error,
    /// Whether it took long, as with a frozen server. A quick try is made again for each request.
    pub is_slow: bool,
}

impl Outage {
    pub fn set(&self, failure: Option<Failure>) {
        self.0.send_replace(failure);
    }

    pub fn cause(&self) -> Option<Error> {
        (self.0.borrow().as_ref()).map(|failure| failure.cause.clone())
    }

    pub fn is_slow(&self) -> bool {
        is_slow(&self.0.borrow())
    }

    /// Fails unless a slow outage ends soon. The worker keeps trying to connect meanwhile.
    pub async fn wait_briefly(&self) -> Result<()> {
        let mut outage = self.0.subscribe();
        let has_ended = timeout(PATIENCE, outage.wait_for(|failure| !is_slow(failure)));
        match has_ended.await.is_ok() {
            true => Ok(()),
            false => self.cause().map_or(Ok(()), Err),
        }
    }
}

fn is_slow(failure: &Option<Failure>) -> bool {
    failure.as_ref().is_some_and(|failure| failure.is_slow)
}
