//! Named clients, and who is behind a connection.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::net::Reason;
use crate::{AccessToken, Disclosure, Error, Result, ServerAccess, TokenHash};

const MAX_NAME_CHARS: usize = 64;

/// A client that a server knows by name, and what it may do.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NamedClient {
    /// What metrics, logs and the usage file call it. Its quota is counted under this name.
    pub name: String,
    /// Its access tokens. It has two while one replaces the other.
    pub tokens: Vec<TokenHash>,
    /// The rows that it may run in a day, which begins at midnight UTC.
    pub rows_per_day: Option<u64>,
    /// The connections that it may have at once.
    pub connections: Option<usize>,
    /// What it may learn, in place of the server's level.
    pub disclosure: Option<Disclosure>,
}

/// All who may connect. It is replaced as a whole, so that a handshake keeps the one it began with.
#[derive(Clone)]
pub struct AccessList {
    pub access: ServerAccess,
    clients: Vec<Arc<NamedClient>>,
}

/// Who is behind a connection.
pub struct ClientIdentity {
    token: AccessToken,
    /// The hash of its access token, if the server checks those.
    pub checked_token: Option<TokenHash>,
    pub name: Option<String>,
    pub disclosure: Option<Disclosure>,
    /// The list that it was last held to, and its entry there.
    current: Mutex<(Arc<AccessList>, Option<Arc<NamedClient>>)>,
}

impl NamedClient {
    /// A client with no limits of its own.
    pub fn new(name: impl Into<String>, tokens: Vec<TokenHash>) -> Self {
        Self {
            name: name.into(),
            tokens,
            rows_per_day: None,
            connections: None,
            disclosure: None,
        }
    }

    /// Checks each client, and that no two share a name or an access token.
    pub fn validate_all(clients: &[Self]) -> Result<()> {
        let (mut names, mut owners) = (HashSet::new(), HashMap::new());
        for (number, client) in (1..).zip(clients) {
            let name = &client.name;
            let mut earlier = (client.tokens.iter()).filter_map(|&hash| owners.insert(hash, name));
            let complaint = if !(1..=MAX_NAME_CHARS).contains(&name.chars().count())
                || name.contains(char::is_control)
                || name.trim() != name
            {
                format!(
                    "client {number} needs a name of 1 to {MAX_NAME_CHARS} characters, with no control character and no space at either end"
                )
            } else if !names.insert(name) {
                format!("two clients are named {name:?}; rename one, or list both tokens in one")
            } else if let Some(other) = earlier.find(|&other| other != name) {
                format!("{other:?} and {name:?} have the same access token; give each its own")
            } else if client.tokens.is_empty() {
                format!("{name:?} has no access token; give it a token or a token_hash")
            } else if client.connections == Some(0) {
                format!("{name:?} may have 0 connections; allow at least one, or remove the client")
            } else {
                continue;
            };
            return Err(Error::Input(complaint));
        }
        Ok(())
    }
}

impl AccessList {
    pub fn new(access: ServerAccess) -> Self {
        let clients = Vec::new();
        Self { access, clients }
    }

    /// From now on, a connection needs an access token.
    pub fn set_clients(&mut self, clients: Vec<NamedClient>) {
        self.access.tokens.get_or_insert_default();
        self.clients = clients.into_iter().map(Arc::new).collect();
    }

    /// Looks at every entry, so that the time does not tell which one matches.
    pub fn find(&self, token: &AccessToken) -> Option<Arc<NamedClient>> {
        let (hash, mut found) = (token.hash(), None);
        for client in &self.clients {
            if (client.tokens.iter()).fold(false, |any, one| any | (*one == hash)) {
                found = Some(client);
            }
        }
        found.cloned()
    }
}

impl ClientIdentity {
    /// A name goes before a plain access token, or a client could shed its limits.
    pub fn new(token: AccessToken, list: Arc<AccessList>) -> Self {
        let client = list.find(&token);
        Self {
            checked_token: list.access.tokens.is_some().then(|| token.hash()),
            token,
            name: client.as_ref().map(|client| client.name.clone()),
            disclosure: client.as_ref().and_then(|client| client.disclosure),
            current: (list, client).into(),
        }
    }

    /// Takes over its limits from a newer list, or says why its connection cannot stay.
    pub fn review(&self, list: &Arc<AccessList>) -> Option<Reason> {
        let mut current = self.current.lock();
        if Arc::ptr_eq(&current.0, list) {
            return None;
        }
        let client = list.find(&self.token);
        let terms = client
            .as_ref()
            .map(|client| (&client.name, client.disclosure));
        if client.is_none() && !list.access.admits(&self.token) {
            Some(Reason::Revoked)
        } else if terms != self.name.as_ref().map(|name| (name, self.disclosure)) {
            Some(Reason::Terms)
        } else {
            *current = (list.clone(), client);
            None
        }
    }

    /// Its entry in the list, if it has a name.
    pub fn named(&self) -> Option<Arc<NamedClient>> {
        self.current.lock().1.clone()
    }
}
