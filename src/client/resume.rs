//! Running a request to its end, and going on with its text after the connection is lost.
//!
//! Nothing of the old connection is used again: the new one makes its own keys and correlations,
//! and takes the text so far as its prompt.

use std::time::{Duration, Instant};

use crossbeam::channel::unbounded;

use super::Client;
use crate::actors::generation::Generate;
use crate::speculate::{ActiveRequest, Event};
use crate::{CacheReuse, Completion, Error, ErrorCode, Result};

/// The first try is at once, and each later one waits this much longer than the one before.
const PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

impl Client {
    /// Runs a request, and passes on its events on this thread.
    pub(crate) fn run(
        &mut self,
        mut request: ActiveRequest,
        on_event: &mut dyn FnMut(Event),
    ) -> Result<Completion> {
        request.stats.started_at = Some(Instant::now());
        // Giving way is no failure, so the return takes none of the tries, and no extra padding.
        if (self.loss()).is_some_and(|loss| loss.code() == ErrorCode::Displaced)
            && let Ok(client) = self.another()
            && client.server.digest == self.server.digest
        {
            *self = client;
        }
        self.has_new_cache = false;
        self.look_in_caches(&mut request);
        let allowed = self
            .server
            .check_cost(&request, self.options.max_request_bytes);
        if allowed.is_err() && request.cache.reuse == CacheReuse::Continued {
            // The refusal tells whether it had a hit, so it must cost the kept chats as much as a run.
            self.caches.keep_only(request.other_caches);
        }
        allowed?;
        request.draft_shape = self.server.draft_shape(&request)?;
        self.is_set_up = true;
        let (mut tries, mut download_bytes) = (0, 0);
        loop {
            let (sender, events) = unbounded();
            let answer = self.session.generation.send(Generate(request, sender));
            events.into_iter().for_each(&mut *on_event);
            let slots;
            (request, slots) = pollster::block_on(answer)?;
            request.stats.add_traffic(self.handle.take_traffic());
            download_bytes += std::mem::take(&mut self.download_bytes);
            let loss = match slots {
                Ok(slots) => {
                    self.caches.record(&request, slots);
                    self.has_new_cache = request.keeps_cache();
                    break;
                }
                // What an actor saw may only be an effect of what closed the connection.
                Err(Error::Connection(_)) => self.handle.failure(),
                Err(cause) => cause,
            };
            if !matches!(loss, Error::Connection(_)) {
                return Err(loss);
            }
            // To stay away in the midst of dummy steps would show that they are dummies.
            if request.has_ended() && request.is_padded() {
                break;
            }
            match self.reconnect(&loss, &mut tries, on_event) {
                Ok(()) => request.resume(),
                Err(_) if request.has_ended() => break,
                Err(cause) => return Err(cause),
            }
        }
        let mut completion = request.finish(self.server.fingerprint, on_event)?;
        completion.download_bytes = download_bytes;
        Ok(completion)
    }

    /// Gives a request what it can use of the connection's KV caches.
    pub(super) fn look_in_caches(&self, request: &mut ActiveRequest) {
        self.caches
            .plan(request, self.server.cache_limits(&self.options));
    }

    /// Replaces the connection. `tries` counts over the whole request, so that it must end.
    fn reconnect(
        &mut self,
        loss: &Error,
        tries: &mut usize,
        on_event: &mut dyn FnMut(Event),
    ) -> Result<()> {
        let (limit, mut outcome) = (self.options.reconnects, loss.clone());
        while *tries < limit {
            tracing::warn!("{outcome} (reconnecting, try {} of {limit})", *tries + 1);
            std::thread::sleep(LONGEST_PAUSE.min(PAUSE * *tries as u32));
            *tries += 1;
            let start = Instant::now();
            match self.another() {
                Ok(client) if client.server.digest == self.server.digest => {
                    *self = client;
                    return Ok(());
                }
                Ok(_) => {
                    return Err(Error::Refused(
                        "the connection was lost, and the server now has another model or other terms; run the request again".into(),
                    ).with_code(ErrorCode::ModelChanged));
                }
                Err(cause @ Error::Connection(_)) => {
                    on_event(Event::TryFailed(cause.clone(), start.elapsed()));
                    outcome = cause;
                }
                Err(cause) => return Err(cause),
            }
        }
        Err(match limit {
            0 => outcome,
            _ => Error::Connection(format!(
                "{loss} (reconnecting did not help; client.reconnects is {limit})"
            )),
        })
    }
}
