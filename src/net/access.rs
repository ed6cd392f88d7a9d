//! Who may connect, and the rule that nothing leaves loopback unprotected.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use subtle::{Choice, ConstantTimeEq};
use zeroize::Zeroizing;

use super::{TlsIdentity, TlsTrust};
use crate::{Error, Result};

const DIGEST_CONTEXT: &str = "post-runtime access token, version 1";
const HASH_CONTEXT: &str = "post-runtime access token hash, version 1";
const HASH_PREFIX: &str = "post1:";

/// A secret that admits a client. Only its digest is kept and sent, so its length shows nowhere.
#[derive(Clone)]
pub struct AccessToken(pub(super) Zeroizing<[u8; 32]>);

/// What a server may keep in place of an access token. It is a hash of the digest that a client
/// sends, so whoever reads it cannot connect with it. Two are compared in constant time.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct TokenHash(blake3::Hash);

/// What a proxy or a service mesh provides in this program's place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Proxy {
    /// There is none.
    #[default]
    Nothing,
    /// It encrypts the traffic and proves the server's identity.
    Tls,
    /// It admits only trusted clients.
    Tokens,
    /// It does both.
    Both,
}

/// How a server protects its connections.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ServerAccess {
    /// With it, the server speaks only TLS.
    pub identity: Option<TlsIdentity>,
    /// A client needs one of these. `None` admits all, and an empty list nobody.
    pub tokens: Option<Vec<AccessToken>>,
    /// What the server may do without beyond loopback.
    pub proxy: Proxy,
}

/// How a client protects its connections.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ClientAccess {
    /// With it, the client speaks only TLS.
    pub trust: Option<TlsTrust>,
    /// What the client shows the server.
    pub token: Option<AccessToken>,
    /// What the client may do without beyond loopback.
    pub proxy: Proxy,
}

impl ServerAccess {
    /// Checks that a server may listen on `address`.
    pub fn permit(&self, address: IpAddr) -> Result<()> {
        let has_tls = self.identity.is_some() || matches!(self.proxy, Proxy::Tls | Proxy::Both);
        let has_tokens = self.tokens.is_some() || matches!(self.proxy, Proxy::Tokens | Proxy::Both);
        let (missing, options, proxy) = match (has_tls, has_tokens) {
            _ if is_loopback(address) => return Ok(()),
            (true, true) => return Ok(()),
            (false, true) => ("TLS", "`access.identity`", "tls"),
            (true, false) => ("access tokens", "`access.tokens`", "tokens"),
            (false, false) => (
                "TLS and access tokens",
                "`access.identity` and `access.tokens`",
                "both",
            ),
        };
        Err(Error::Input(format!(
            "a server on {address}, which is beyond loopback, needs {missing}; give {options}, or `access.proxy` {proxy} if a proxy or mesh does that"
        )))
    }

    /// Takes the same time whichever token matches, and however nearly.
    pub(crate) fn admits(&self, shown: &AccessToken) -> bool {
        self.tokens.as_ref().is_none_or(|tokens| {
            let matches = tokens.iter().map(|token| token.0.ct_eq(&*shown.0));
            matches.fold(Choice::from(0), |any, one| any | one).into()
        })
    }
}

impl ClientAccess {
    /// Checks that a client may connect to `address`.
    pub(crate) fn permit(&self, address: IpAddr) -> Result<()> {
        let has_tls = self.trust.is_some() || matches!(self.proxy, Proxy::Tls | Proxy::Both);
        if has_tls || is_loopback(address) {
            return Ok(());
        }
        Err(Error::Input(format!(
            "a connection to {address}, which is beyond loopback, needs TLS; give `access.trust`, or `access.proxy` tls if a proxy or mesh does that"
        )))
    }
}

fn is_loopback(address: IpAddr) -> bool {
    address.to_canonical().is_loopback()
}

impl AccessToken {
    /// What a [`NamedClient`](crate::NamedClient) is known by.
    pub fn hash(&self) -> TokenHash {
        TokenHash(blake3::derive_key(HASH_CONTEXT, &*self.0).into())
    }

    /// Takes the same time however nearly the two match.
    pub(crate) fn is(&self, other: &Self) -> bool {
        self.0.ct_eq(&*other.0).into()
    }
}

impl FromStr for AccessToken {
    type Err = Error;

    /// Takes only visible ASCII, so that two tokens that look alike are alike.
    fn from_str(text: &str) -> Result<Self> {
        if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Error::Input(
                "an access token must be visible ASCII without spaces; make one with `openssl rand -hex 32`".into(),
            ));
        }
        let digest = blake3::derive_key(DIGEST_CONTEXT, text.as_bytes());
        Ok(Self(digest.into()))
    }
}

impl fmt::Debug for AccessToken {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("AccessToken(..)")
    }
}

impl FromStr for TokenHash {
    type Err = Error;

    /// The prefix keeps an access token, or some other hash of one, from being taken for this.
    fn from_str(text: &str) -> Result<Self> {
        let hash = (text.strip_prefix(HASH_PREFIX)).and_then(|digits| digits.parse().ok());
        hash.map(Self).ok_or_else(|| {
            Error::Input(format!(
                "an access token's hash is {HASH_PREFIX} and 64 hexadecimal digits; make one with `post-runtime hash-token`"
            ))
        })
    }
}

impl fmt::Display for TokenHash {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{HASH_PREFIX}{}", self.0)
    }
}

/// A weak access token could be guessed from it.
impl fmt::Debug for TokenHash {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("TokenHash(..)")
    }
}

impl FromStr for Proxy {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "nothing" => Ok(Self::Nothing),
            "tls" => Ok(Self::Tls),
            "tokens" => Ok(Self::Tokens),
            "both" => Ok(Self::Both),
            _ => Err(Error::Input(format!(
                "{text:?} is not what a proxy provides; use nothing, tls, tokens or both"
            ))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn beyond_loopback_nothing_may_be_missing() {
        let token: AccessToken = "abc".parse().unwrap();
        for (address, proxy, has_tokens, server_may, client_may) in [
            ("127.0.0.2", Proxy::Nothing, false, true, true),
            ("::ffff:127.0.0.1", Proxy::Nothing, false, true, true),
            ("::", Proxy::Nothing, true, false, false),
            ("0.0.0.0", Proxy::Tls, false, false, true),
            ("192.0.2.1", Proxy::Tokens, true, false, false),
            ("192.0.2.1", Proxy::Tls, true, true, true),
            ("192.0.2.1", Proxy::Both, false, true, true),
        ] {
            let address = address.parse().unwrap();
            let server = ServerAccess {
                identity: None,
                tokens: has_tokens.then(|| vec![token.clone()]),
                proxy,
            };
            let client = ClientAccess {
                proxy,
                ..Default::default()
            };
            assert_eq!(server.permit(address).is_ok(), server_may, "{address}");
            assert_eq!(client.permit(address).is_ok(), client_may, "{address}");
        }
    }
}
