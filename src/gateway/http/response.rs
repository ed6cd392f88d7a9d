//! Responses: files, JSON, and server-sent events.

use std::convert::Infallible;
use std::time::Duration;

use futures::{StreamExt, stream};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::StatusCode;
use hyper::body::{Bytes, Frame};
use hyper::header::{self, HeaderValue};
use serde_json::Value;
use tokio::time::timeout;

use crate::gateway::error::{ApiError, ApiResult};
use crate::gateway::queue::RequestHandle;
use crate::gateway::reply::Reply;
use crate::speculate::Event;

/// Well under the time after which callers and proxies give up on a silent stream.
const KEEP_ALIVE: Duration = Duration::from_secs(2);
/// The page may load and call nothing but this gateway, and may turn no text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

type Body = UnsyncBoxBody<Bytes, Infallible>;
pub type Response = hyper::Response<Body>;

pub fn file(kind: &'static str, content: impl Into<Bytes>) -> Response {
    with_headers(kind, Full::new(content.into()).boxed_unsync())
}

pub fn json(value: &Value) -> Response {
    file("application/json", value.to_string())
}

pub fn failure(failure: &ApiError) -> Response {
    let mut response = json(&failure.to_json());
    *response.status_mut() = failure.status;
    let (name, value) = match failure.status {
        StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, "Bearer"),
        StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
            (header::RETRY_AFTER, "5")
        }
        _ => return response,
    };
    (response.headers_mut()).insert(name, HeaderValue::from_static(value));
    response
}

/// Keeps `guard` until the body has been sent.
pub fn holding(response: Response, guard: impl Send + 'static) -> Response {
    let hold = move |frame| {
        let _ = &guard;
        frame
    };
    response.map(|body| body.map_frame(hold).boxed_unsync())
}

/// Waits for the whole text.
pub async fn whole(mut handle: RequestHandle, mut reply: Reply) -> ApiResult<Response> {
    while !reply.is_over() {
        reply.take_in(next(&mut handle).await?)?;
    }
    Ok(json(&reply.whole()))
}

/// Holds the head back until there is something to send, so that an early failure has its status.
pub async fn events(mut handle: RequestHandle, mut reply: Reply) -> ApiResult<Response> {
    let first = next_events(&mut handle, &mut reply).await?;
    let running = (!reply.is_over()).then_some((handle, reply));
    let rest = stream::unfold(running, async |running| {
        let (mut handle, mut reply) = running?;
        Some(match next_events(&mut handle, &mut reply).await {
            Ok(events) => (events, (!reply.is_over()).then_some((handle, reply))),
            Err(failure) => (event(&failure.to_json()), None),
        })
    });
    let frames = (stream::iter([first]).chain(rest)).map(|text| Ok(Frame::data(text.into())));
    let body = StreamBody::new(frames).boxed_unsync();
    Ok(with_headers("text/event-stream; charset=utf-8", body))
}

/// Never empty: an event with nothing to show counts as a keep-alive.
async fn next_events(handle: &mut RequestHandle, reply: &mut Reply) -> ApiResult<String> {
    let mut events = String::new();
    if let Ok(arrived) = timeout(KEEP_ALIVE, next(handle)).await {
        events.extend(reply.take_in(arrived?)?.iter().map(event));
    }
    if reply.is_over() {
        events += "data: [DONE]\n\n";
    } else if events.is_empty() {
        events += ": keep-alive\n\n";
    }
    Ok(events)
}

async fn next(handle: &mut RequestHandle) -> ApiResult<Event> {
    let stopped = || ApiError::internal("the gateway's worker stopped; please report this");
    handle.events.recv().await.ok_or_else(stopped)
}

/// JSON escapes line breaks, so no text can end an event.
fn event(value: &Value) -> String {
    format!("data: {value}\n\n")
}

fn with_headers(kind: &'static str, body: Body) -> Response {
    let mut response = Response::new(body);
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CACHE_CONTROL, "no-store"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // Or nginx would hold a stream back.
        (header::HeaderName::from_static("x-accel-buffering"), "no"),
    ];
    (response.headers_mut())
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
