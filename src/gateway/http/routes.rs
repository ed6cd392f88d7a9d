//! Which path does what.

use std::sync::Arc;

use hyper::body::Incoming;
use hyper::header::{ALLOW, HeaderValue};
use hyper::{Method, StatusCode};
use serde_json::json;

use super::idle::ConnectionPermit;
use super::response::{self, Response};
use super::{body, guard};
use crate::gateway::Shared;
use crate::gateway::error::{ApiError, ApiResult};
use crate::gateway::reply::Reply;
use crate::gateway::request::{self, Endpoint};

/// The page's paths, types and contents. They hold no secret, so they need no key.
const FILES: [[&str; 3]; 3] = [
    [
        "/",
        "text/html; charset=utf-8",
        include_str!("../page/index.html"),
    ],
    [
        "/page.css",
        "text/css; charset=utf-8",
        include_str!("../page/page.css"),
    ],
    [
        "/page.js",
        "text/javascript; charset=utf-8",
        include_str!("../page/page.js"),
    ],
];

/// It takes the body of either endpoint.
const ESTIMATE: &str = "/v1/estimate";

type Request = hyper::Request<Incoming>;

/// Logs nothing that the caller wrote, not even the path.
pub async fn answer(
    gateway: &Arc<Shared>,
    connection: &Arc<ConnectionPermit>,
    request: Request,
) -> Response {
    let path = request.uri().path();
    let takes_post = path == ESTIMATE || endpoint(path).is_some();
    let outcome = route(gateway, connection, request).await;
    connection.hold(0);
    let mut response = outcome.unwrap_or_else(|failure| {
        tracing::debug!(
            status = failure.status.as_u16(),
            code = failure.code,
            "refused a request"
        );
        response::failure(&failure)
    });
    if response.status() == StatusCode::METHOD_NOT_ALLOWED {
        let allowed = if takes_post { "POST" } else { "GET, HEAD" };
        (response.headers_mut()).insert(ALLOW, HeaderValue::from_static(allowed));
    }
    gateway.metrics.count_response(response.status().as_str());
    response
}

async fn route(
    gateway: &Arc<Shared>,
    connection: &Arc<ConnectionPermit>,
    request: Request,
) -> ApiResult<Response> {
    let (head, body) = request.into_parts();
    let (path, options) = (head.uri.path(), &gateway.options);
    guard::check_site(options, &head.headers)?;
    let expect = |method: Method| {
        if head.method == method || (head.method == Method::HEAD && method == Method::GET) {
            return Ok(());
        }
        let message = format!("this path takes {method}");
        Err(ApiError::new(
            StatusCode::METHOD_NOT_ALLOWED,
            "method_not_allowed",
            message,
        ))
    };
    if let Some([_, kind, content]) = FILES.into_iter().find(|[own, ..]| *own == path) {
        return expect(Method::GET).map(|()| response::file(kind, content));
    }
    let caller = guard::identify(options, &head.headers)?;
    if let Some(endpoint) = endpoint(path) {
        expect(Method::POST)?;
        let body = body::read(body, connection).await?;
        return generate(gateway, connection, endpoint, caller, body).await;
    }
    if path == ESTIMATE {
        expect(Method::POST)?;
        let (body, model) = (body::read(body, connection).await?, gateway.model());
        let estimate = parse(gateway, move || request::estimate(&model, caller, &body)).await?;
        return Ok(response::json(&json!(estimate)));
    }
    let model = gateway.model();
    let answer = match path.strip_prefix("/v1/models/") {
        None if path == "/v1/models" => json!({"object": "list", "data": [model.to_json()]}),
        Some(name) => model
            .check_name(&unescape(name))
            .map(|()| model.to_json())?,
        None => {
            let message = "there is no such path; use /v1/completions, /v1/chat/completions, /v1/estimate or /v1/models";
            return Err(ApiError::new(StatusCode::NOT_FOUND, "unknown_url", message));
        }
    };
    expect(Method::GET).map(|()| response::json(&answer))
}

fn endpoint(path: &str) -> Option<Endpoint> {
    match path {
        "/v1/completions" => Some(Endpoint::Completions),
        "/v1/chat/completions" => Some(Endpoint::Chat),
        _ => None,
    }
}

fn unescape(name: &str) -> String {
    percent_encoding::percent_decode_str(name)
        .decode_utf8_lossy()
        .into()
}

async fn generate(
    gateway: &Shared,
    connection: &Arc<ConnectionPermit>,
    endpoint: Endpoint,
    caller: usize,
    body: Vec<u8>,
) -> ApiResult<Response> {
    let (permit, busy) = (gateway.queue.reserve()?, connection.busy());
    gateway.outage.wait_briefly().await?;
    let model = gateway.model();
    // The permit goes along, so that a caller who hangs up holds it until this work is over.
    let read = move || {
        let (parsed, format) = request::read(&model, endpoint, caller, &body)?;
        Ok((permit, parsed, Reply::new(model, format)?))
    };
    let (permit, parsed, reply) = parse(gateway, read).await?;
    let handle = gateway.queue.join(permit, parsed);
    let response = if reply.is_streamed() {
        response::events(handle, reply).await?
    } else {
        response::whole(handle, reply).await?
    };
    Ok(response::holding(response, busy))
}

/// Runs `read` on another thread. Only a few do so at once, which bounds their memory.
async fn parse<T: Send + 'static>(
    gateway: &Shared,
    read: impl FnOnce() -> ApiResult<T> + Send + 'static,
) -> ApiResult<T> {
    let turn = gateway.parsers.clone().acquire_owned().await;
    let parsed = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        read()
    });
    let failed = |_| ApiError::internal("reading the request failed; please report this");
    parsed.await.map_err(failed)?
}
