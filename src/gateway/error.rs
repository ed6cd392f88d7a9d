//! Errors, in OpenAI's shape.

use hyper::StatusCode;
use serde_json::{Value, json};

use crate::{Error, ErrorCode};

/// What a caller is told. It has no `Debug`, as its message may quote the request.
pub struct ApiError {
    pub status: StatusCode,
    pub code: &'static str,
    param: Option<String>,
    message: String,
    /// What was generated before the error, and is right.
    text: Option<String>,
}

pub type ApiResult<T> = Result<T, ApiError>;

impl ApiError {
    pub fn new(status: StatusCode, code: &'static str, message: impl Into<String>) -> Self {
        Self {
            status,
            code,
            param: None,
            text: None,
            message: message.into(),
        }
    }

    /// A 400 whose message begins with the parameter's name.
    pub fn of(param: &str, code: &'static str, complaint: impl std::fmt::Display) -> Self {
        Self::new(
            StatusCode::BAD_REQUEST,
            code,
            format!("'{param}' {complaint}"),
        )
        .about(param)
    }

    pub fn invalid(param: &str, complaint: impl std::fmt::Display) -> Self {
        Self::of(param, "invalid_value", complaint)
    }

    pub fn unsupported(param: &str, complaint: impl std::fmt::Display) -> Self {
        Self::of(param, "unsupported_parameter", complaint)
    }

    /// For an error of the library. If it is about bad input, the prompt in `param` is to blame.
    pub fn of_request(param: &str, cause: Error) -> Self {
        let code = match cause.code() {
            _ if !matches!(cause, Error::Input(_)) => return cause.into(),
            ErrorCode::ContextLengthExceeded => "context_length_exceeded",
            ErrorCode::RequestTooCostly => "request_too_costly",
            ErrorCode::UnusablePrefix => "unusable_prefix",
            _ => "invalid_value",
        };
        // A caller can ask the operator about a setting, and knows nothing of the library's fields.
        let cause = (cause.to_string())
            .replace("`max_request_bytes`", "client.max_request_gb")
            .replace("`public_prefix`", "client.public_system");
        Self::of(param, code, format_args!("cannot be used: {cause}"))
    }

    pub fn too_large(limit: impl std::fmt::Display) -> Self {
        let message = format!("the body is over the limit of {limit}; shorten it");
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, "request_too_large", message)
    }

    /// Not a server's error, which callers would try again, at the same cost and to the same end.
    pub fn overflow(cause: &Error, text: &str) -> Self {
        let message = (cause.to_string())
            .replace("`headroom`", "model.headroom")
            .replace("`calibration`", "model.calibration");
        Self {
            text: Some(text.into()),
            ..Self::new(StatusCode::UNPROCESSABLE_ENTITY, "overflow", message)
        }
    }

    pub fn internal(message: impl Into<String>) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal_error", message)
    }

    pub fn about(self, param: &str) -> Self {
        let param = Some(param.into());
        Self { param, ..self }
    }

    pub fn to_json(&self) -> Value {
        let kind = match self.status {
            StatusCode::TOO_MANY_REQUESTS => "rate_limit_error",
            status if status.is_server_error() => "server_error",
            _ => "invalid_request_error",
        };
        let mut json = json!({"error": {"message": self.message, "type": kind, "param": self.param, "code": self.code}});
        if let Some(text) = &self.text {
            json["error"]["text"] = text.as_str().into();
        }
        json
    }
}

/// For what goes wrong after a request has passed its checks, and so is not the caller's fault.
impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let (status, code) = match error {
            _ if error.code() == crate::ErrorCode::QuotaExceeded => {
                (StatusCode::TOO_MANY_REQUESTS, "insufficient_quota")
            }
            Error::Connection(_) => (StatusCode::SERVICE_UNAVAILABLE, "server_unavailable"),
            Error::Refused(_) | Error::Protocol(_) => (StatusCode::BAD_GATEWAY, "server_refused"),
            _ => return Self::internal(error.to_string()),
        };
        let message = (error.to_string()).replace("`access.token`", "access.token_file");
        Self::new(status, code, message)
    }
}
