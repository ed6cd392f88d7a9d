//! What a request may take from the KV caches of earlier ones, and what it leaves for later ones.

use std::fmt;
use std::str::FromStr;

use crate::{Error, Result};

/// Which earlier work a request may reuse. The server learns whenever one does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CacheReuse {
    /// None. It is written `false`.
    #[default]
    Off,
    /// The whole KV cache of an earlier request whose text this one continues, as a chat's next
    /// turn does. It is written `true`.
    Continued,
    /// That, or as much of an earlier prompt as this one begins with. The server learns that
    /// length, rounded down as prompts are padded. It is written `prefix`.
    Prefix,
}

/// Which KV caches may serve a request.
#[derive(Clone, Copy, Default)]
pub struct CacheRequest {
    /// Unless it is off, the request's own cache is kept too.
    pub reuse: CacheReuse,
    /// A cache serves only the caller that filled it.
    pub caller: [u8; 32],
    /// To be continued, a cache that has a name must have this one.
    pub follows: Option<blake3::Hash>,
}

/// What a request takes over from an earlier one's KV cache. The default is nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CacheHit {
    /// The cache's number, and how many of its slots are kept. Both are public.
    pub cache: usize,
    pub slots: usize,
    /// How many of the prompt's first tokens those hold, which is secret.
    pub tokens: usize,
    /// Whether the new rows may hold earlier answers, whose length must not show.
    pub is_coarse: bool,
}

/// Where a prefill put a prompt's tokens. All but the last are in consecutive slots.
#[derive(Clone, Copy, Default)]
pub struct Prefill {
    pub first_slot: usize,
    /// The number of the token in that slot.
    pub first_token: usize,
    pub prompt_len: usize,
    /// The multiple that its rows were padded to, and whether that hid the length of answers.
    pub multiple: usize,
    pub is_coarse: bool,
}

impl FromStr for CacheReuse {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "false" => Ok(Self::Off),
            "true" => Ok(Self::Continued),
            "prefix" => Ok(Self::Prefix),
            _ => Err(Error::Input(format!(
                "{text:?} is not a way to reuse the KV cache; use true, false or prefix"
            ))),
        }
    }
}

impl fmt::Display for CacheReuse {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Off => "false",
            Self::Continued => "true",
            Self::Prefix => "prefix",
        })
    }
}
