//! The messages of the control channel: a 32-bit length, then JSON. They hold public facts only,
//! or the prompts that a client has chosen to ask in the clear.

pub mod hint;
pub mod plaintext;
pub mod probe;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::model::{Architecture, Fingerprint, Scales};
use crate::net::{Channel, Role};
use crate::speculate::{Disclosure, RequestShape, usable_context};
use crate::text::ChatFormat;
use crate::{Error, Result};
use hint::HintName;
use plaintext::{OfferedDrafter, QueryAllowance};

const LENGTH_BYTES: usize = 4;
/// The longest message from the client, and from the server, whose hello holds a tokenizer.
const MAX_LENGTH: [usize; 2] = [1 << 10, 64 << 20];

/// The server's first message: all that the client is told about the model.
#[derive(Serialize, Deserialize)]
pub struct Hello {
    pub architecture: Architecture,
    pub scales: Scales,
    /// The operator's name for these weights.
    pub label: String,
    pub fingerprint: Fingerprint,
    /// The one-time download. Replicas may have different ones for the same model.
    pub hint: HintName,
    pub tokenizer: String,
    pub chat: ChatFormat,
    pub disclosure: Disclosure,
    /// The public model that the server suggests.
    pub drafter: Option<String>,
    /// A drafter that the server hands out, which goes before the one that it suggests.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offer: Option<OfferedDrafter>,
    /// The plaintext queries that it answers, if any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub queries: Option<QueryAllowance>,
    /// The server's limits on a text's positions and on the rows that a step verifies.
    pub max_context: usize,
    pub max_step_rows: usize,
    /// The longest public prefix that it computes.
    #[serde(default)]
    pub max_public_tokens: usize,
    /// The memory that a connection's KV caches may take, besides the one in use.
    #[serde(default)]
    pub max_cached_bytes: usize,
    /// How far both parties order preprocessing ahead, in bytes of pooled correlations.
    #[serde(rename = "horizon")]
    pub lookahead: usize,
    /// Picks the connection's hash functions, and hides nothing. In hex, to keep its size fixed.
    pub public_seed: String,
}

/// What follows the hello.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ControlMessage {
    /// From the client, between requests: send this many bytes, to be timed.
    Probe(usize),
    /// From the client, between requests: start on the next one's preprocessing.
    #[serde(rename = "stock")]
    Precompute,
    /// From the client, between requests: answer the batch of plaintext queries that follows.
    Ask,
    /// From the client, between requests: send a piece of one of the offered drafter's files.
    Fetch { file: usize, offset: u64 },
    /// From the client, between requests: send the piece of the hint at this offset.
    FetchHint(u64),
    /// From the client: it has the hint, so it counts as idle again.
    HintFetched,
    /// From the client: run the prefill and the first step.
    Begin(RequestShape),
    /// From the client: run one more step.
    Step,
    /// From the client: the request is over. From the server: and all its traffic is sent.
    End,
    /// From the client: as `End`, but the next request may continue this one's KV cache.
    Keep,
}

impl Hello {
    /// The positions that a text may have on this connection.
    pub fn context(&self) -> usize {
        usable_context(&self.architecture).min(self.max_context)
    }

    /// A digest of what decides the meaning of a request.
    pub fn digest(&self) -> blake3::Hash {
        let parts = (
            &self.architecture,
            &self.scales,
            &self.label,
            self.fingerprint,
            self.max_step_rows,
            &self.tokenizer,
            &self.chat,
            self.disclosure,
            self.context(),
        );
        blake3::hash(&serde_json::to_vec(&parts).unwrap_or_default())
    }
}

pub fn send(channel: &Channel, message: &impl Serialize) -> Result<()> {
    channel.writer.send(encode(message)?)
}

/// A message as it goes on the wire.
pub fn encode(message: &impl Serialize) -> Result<Vec<u8>> {
    let json = serde_json::to_vec(message).map_err(|cause| {
        Error::System(format!(
            "cannot encode a message ({cause}); please report this"
        ))
    })?;
    Ok([&(json.len() as u32).to_le_bytes()[..], &json].concat())
}

/// Waits for a message from `sender`, and returns it with its bytes.
pub fn receive<T: DeserializeOwned>(channel: &mut Channel, sender: Role) -> Result<(T, usize)> {
    receive_at_most(channel, MAX_LENGTH[sender as usize])
}

fn receive_at_most<T: DeserializeOwned>(channel: &mut Channel, most: usize) -> Result<(T, usize)> {
    let length = channel
        .reader
        .receive(LENGTH_BYTES)?
        .iter()
        .rev()
        .fold(0, |length, &byte| length << 8 | usize::from(byte));
    if length > most {
        return Err(Error::Protocol(format!(
            "a control message of {length} bytes"
        )));
    }
    let json = channel.reader.receive(length)?;
    let message = serde_json::from_slice(&json)
        .map_err(|_| Error::Protocol("a malformed control message".into()))?;
    Ok((message, LENGTH_BYTES + length))
}
