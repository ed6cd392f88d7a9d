//! Reading a request's body, within limits on its size and time.

use std::time::Duration;

use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::Incoming;
use tokio::time::timeout;

use super::idle::ConnectionPermit;
use crate::gateway::error::{ApiError, ApiResult};

/// How long a caller may take over a request's head, or over its body.
pub const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// Over a hundred bytes for each position of a long context.
const MAX_BYTES: usize = 1 << 20;
/// Most callers read no reply until they have sent everything, so they would see only a reset.
const DISCARD_TIME: Duration = Duration::from_secs(1);

pub async fn read(mut body: Incoming, connection: &ConnectionPermit) -> ApiResult<Vec<u8>> {
    let Ok(bytes) = timeout(READ_TIMEOUT, collect(&mut body, connection)).await else {
        let seconds = READ_TIMEOUT.as_secs();
        return Err(ApiError::new(
            StatusCode::REQUEST_TIMEOUT,
            "request_timeout",
            format!("the body took over {seconds} s; send it again"),
        ));
    };
    if bytes.is_err() {
        connection.hold(0);
        let discard = async { while let Some(Ok(_)) = body.frame().await {} };
        let _ = timeout(DISCARD_TIME, discard).await;
    }
    bytes
}

async fn collect(body: &mut Incoming, connection: &ConnectionPermit) -> ApiResult<Vec<u8>> {
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|cause| {
            let message = format!("the body cannot be read ({cause}); send it again");
            ApiError::new(StatusCode::BAD_REQUEST, "invalid_body", message)
        })?;
        let data = frame.into_data().unwrap_or_default();
        if bytes.len() + data.len() > MAX_BYTES {
            return Err(ApiError::too_large(format_args!("{MAX_BYTES} bytes")));
        }
        bytes.extend_from_slice(&data);
        connection.hold(bytes.len());
    }
    Ok(bytes)
}
