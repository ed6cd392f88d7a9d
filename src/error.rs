//! The crate's one error type, and the codes that callers match on.

use std::fmt;
use std::ops::RangeInclusive;

/// What went wrong, as a sentence that gives the cause and the way out.
///
/// The sentence names options as their fields are spelled, in backticks, such as `max_tokens`. Its
/// wording may change, so match on [`Error::code`]. A variant's string may end in that code, in
/// square brackets, which `Display` leaves out.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The user's request, settings or files are at fault.
    #[error("{}", self.parts().0)]
    Input(String),
    /// The peer could not be reached, or went away.
    #[error("{}", self.parts().0)]
    Connection(String),
    /// The server does not admit this client or its request, or is not trusted. Trying again will
    /// not help.
    #[error("{}", self.parts().0)]
    Refused(String),
    /// The peer sent something that the protocol does not allow.
    #[error("the peer broke the protocol ({0}); check that both sides run the same release")]
    Protocol(String),
    /// This machine failed: its disk, memory, device or network.
    #[error("{}", self.parts().0)]
    System(String),
}

/// A result with this crate's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The cause of an [`Error`], under a name that never changes. It displays in snake case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorCode {
    /// Any [`Error::Input`] with no code of its own.
    InvalidInput,
    /// Any [`Error::Connection`] with no code of its own.
    ConnectionFailed,
    /// Any [`Error::Refused`] with no code of its own.
    Refused,
    /// An [`Error::Protocol`].
    ProtocolViolation,
    /// Any [`Error::System`] with no code of its own.
    SystemFailure,
    /// The prompt is longer than the model or the server allows.
    ContextLengthExceeded,
    /// The request needs more than the server's disclosure level gives.
    DisclosureTooLow,
    /// The model's family, or a setting in its configuration, cannot be served.
    UnsupportedModel,
    /// No drafter is known for the private model, or the named one does not suit it.
    UnusableDrafter,
    /// The server has no room for another connection or request. A later try may succeed.
    ServerBusy,
    /// The server is shutting down. Another replica, or a later try, may succeed.
    ServerDraining,
    /// The access token is missing or wrong.
    Unauthorized,
    /// The server's limits on plaintext queries do not allow these.
    QueryLimit,
    /// The peer speaks another version of the wire protocol.
    VersionMismatch,
    /// After a reconnection the server has another model, or other limits.
    ModelChanged,
    /// The prompt alone would cost more traffic than the client's own limit.
    RequestTooCostly,
    /// The public prefix cannot be used with this prompt, model or server.
    UnusablePrefix,
    /// A value left its fixed-point range, so the text cannot go on.
    Overflow,
    /// The client has used all its rows for the day.
    QuotaExceeded,
    /// The request needs more memory than the server has for all its connections.
    MemoryLimit,
    /// The server closed an idle connection for another client. Connect again only with a request,
    /// or two idle clients would displace each other in turn.
    Displaced,
}

impl Error {
    /// The cause, for a program to match on.
    pub fn code(&self) -> ErrorCode {
        self.parts().1
    }

    /// Released programs build and match the variants, so a code has no field but their string.
    pub(crate) fn with_code(mut self, code: ErrorCode) -> Self {
        if let Self::Input(text)
        | Self::Connection(text)
        | Self::Refused(text)
        | Self::System(text) = &mut self
        {
            *text += &format!(" [{code}]");
        }
        self
    }

    fn parts(&self) -> (&str, ErrorCode) {
        let (text, general) = match self {
            Self::Input(text) => (text, ErrorCode::InvalidInput),
            Self::Connection(text) => (text, ErrorCode::ConnectionFailed),
            Self::Refused(text) => (text, ErrorCode::Refused),
            Self::Protocol(text) => return (text, ErrorCode::ProtocolViolation),
            Self::System(text) => (text, ErrorCode::SystemFailure),
        };
        let coded = || {
            let (sentence, code) = text.strip_suffix(']')?.rsplit_once(" [")?;
            Some((sentence, serde_json::from_value(code.into()).ok()?))
        };
        coded().unwrap_or((text, general))
    }
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        serde::Serialize::serialize(self, formatter)
    }
}

pub fn check_limit(what: &str, value: u64, range: RangeInclusive<u64>) -> Result<()> {
    if range.contains(&value) {
        return Ok(());
    }
    let (least, most) = range.into_inner();
    Err(Error::Input(format!(
        "a limit of {value} {what} cannot be used; choose {least} to {most}"
    )))
}
