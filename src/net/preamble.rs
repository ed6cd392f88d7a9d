//! The first bytes each way: a magic word, the protocol version, a body and a CRC-32.
//!
//! The magic word and the version keep their offsets in every release, so that any two releases
//! can tell that they differ.

use std::io::{self, Read};
use std::ops::RangeInclusive;
use std::time::Duration;

use super::frame::PAYLOAD_LIMITS;
use super::{Network, Refusal};

/// Changes with every change to any message.
pub const PROTOCOL_VERSION: u32 = 4;
/// The seconds of silence after which a party may give its peer up.
pub const TIMEOUTS: RangeInclusive<u64> = 1..=86_400;

const MAGIC: [u8; 4] = *b"POST";
/// The magic word, the version and the CRC.
const ENVELOPE: usize = 12;
const HTTP_STARTS: [&[u8]; 7] = [
    b"GET ",
    b"POST ",
    b"HEAD ",
    b"PUT ",
    b"OPTIONS ",
    b"PRI * ",
    b"HTTP/",
];

/// The client's preamble.
pub struct ClientPreamble {
    /// The link that both sides are to emulate.
    pub network: Option<Network>,
    pub timeout: Duration,
    /// The access token's digest, or zeros.
    pub token: [u8; 32],
}

/// The server's preamble.
pub struct ServerPreamble {
    pub timeout: Duration,
    pub max_payload: usize,
    pub refusal: Option<Refusal>,
}

/// Why no preamble was read.
#[derive(Debug)]
pub enum PreambleError {
    Io(io::Error),
    Http,
    Foreign,
    Version(u32),
    Corrupt,
    /// Intact, but with a value out of range.
    Impossible,
}

impl ClientPreamble {
    pub const SIZE: usize = ENVELOPE + 52;

    pub fn encode(&self) -> Vec<u8> {
        let (mbps, delay_ms) = self
            .network
            .map_or((0.0, 0.0), |link| (link.mbps, link.delay_ms));
        seal(&[
            &mbps.to_le_bytes(),
            &delay_ms.to_le_bytes(),
            &(self.timeout.as_secs() as u32).to_le_bytes(),
            &self.token,
        ])
    }

    pub fn read(source: &mut impl Read) -> Result<Self, PreambleError> {
        let body = &mut &open(source, Self::SIZE)?[..];
        let mbps = f64::from_le_bytes(take(body)?);
        let network = Network::new(mbps, f64::from_le_bytes(take(body)?));
        if network.is_none() && mbps != 0.0 {
            return Err(PreambleError::Impossible);
        }
        Ok(Self {
            network,
            timeout: take_timeout(body)?,
            token: take(body)?,
        })
    }
}

impl ServerPreamble {
    pub const SIZE: usize = ENVELOPE + 8 + Refusal::SIZE;

    pub fn encode(&self) -> Vec<u8> {
        seal(&[
            &(self.timeout.as_secs() as u32).to_le_bytes(),
            &(self.max_payload as u32).to_le_bytes(),
            &self.refusal.map(Refusal::encode).unwrap_or_default(),
        ])
    }

    pub fn read(source: &mut impl Read) -> Result<Self, PreambleError> {
        let body = &mut &open(source, Self::SIZE)?[..];
        let timeout = take_timeout(body)?;
        let max_payload = u32::from_le_bytes(take(body)?) as usize;
        if !PAYLOAD_LIMITS.contains(&max_payload) {
            return Err(PreambleError::Impossible);
        }
        let refusal = match take(body)? {
            [0, 0, 0, 0, 0] => None,
            bytes => Some(Refusal::decode(bytes).ok_or(PreambleError::Impossible)?),
        };
        Ok(Self {
            timeout,
            max_payload,
            refusal,
        })
    }
}

fn seal(body: &[&[u8]]) -> Vec<u8> {
    let mut bytes = [&MAGIC[..], &PROTOCOL_VERSION.to_le_bytes(), &body.concat()].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

/// Checks the envelope of a preamble of `size` bytes, and returns its body.
fn open(source: &mut impl Read, size: usize) -> Result<Vec<u8>, PreambleError> {
    let start @ [_, _, _, _, version @ ..]: [u8; 8] = take(source)?;
    let version = u32::from_le_bytes(version);
    if HTTP_STARTS.iter().any(|word| start.starts_with(word)) {
        return Err(PreambleError::Http);
    } else if !start.starts_with(&MAGIC) {
        return Err(PreambleError::Foreign);
    } else if version != PROTOCOL_VERSION {
        return Err(PreambleError::Version(version));
    }
    let mut body = vec![0; size - ENVELOPE];
    source.read_exact(&mut body).map_err(PreambleError::Io)?;
    if !seal(&[&body]).ends_with(&take::<4>(source)?) {
        return Err(PreambleError::Corrupt);
    }
    Ok(body)
}

fn take_timeout(body: &mut &[u8]) -> Result<Duration, PreambleError> {
    Some(u32::from_le_bytes(take(body)?).into())
        .filter(|seconds| TIMEOUTS.contains(seconds))
        .map(Duration::from_secs)
        .ok_or(PreambleError::Impossible)
}

fn take<const N: usize>(source: &mut impl Read) -> Result<[u8; N], PreambleError> {
    let mut bytes = [0; N];
    source.read_exact(&mut bytes).map_err(PreambleError::Io)?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_change_to_any_byte_is_noticed() {
        let timeout = Duration::from_secs(30);
        let greeting = ClientPreamble {
            network: "wan".parse().ok(),
            timeout,
            token: [9; 32],
        };
        let answer = ServerPreamble {
            timeout,
            max_payload: 1 << 14,
            refusal: None,
        };
        let is_read = |mut bytes: &[u8]| match bytes.len() {
            ClientPreamble::SIZE => ClientPreamble::read(&mut bytes).is_ok(),
            _ => ServerPreamble::read(&mut bytes).is_ok(),
        };
        for bytes in [greeting.encode(), answer.encode()] {
            assert!(is_read(&bytes));
            for (at, change) in (0..bytes.len()).flat_map(|at| (1..=255).map(move |by| (at, by))) {
                let mut damaged = bytes.clone();
                damaged[at] ^= change;
                assert!(!is_read(&damaged), "{at}");
            }
        }
    }
}
