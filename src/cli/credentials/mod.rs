//! Certificates, keys, access tokens and named clients, from their files.

mod clients;

use std::path::{Path, PathBuf};
use std::time::Duration;

use post_runtime::{
    AccessToken, ClientAccess, Error, Result, Server, ServerOptions, TlsIdentity, TlsTrust,
    TokenHash,
};

use super::input::{TextFile, is_stdin};
use super::locate;
use super::settings::Service;

/// Sixteen random hex digits hold 64 bits, which nobody guesses over a network.
const SHORT_ACCESS_TOKEN: usize = 16;
/// A changed file must stay the same for this long. One that is read while it is being written
/// would revoke the clients that it does not have yet.
const SETTLING_TIME: Duration = Duration::from_millis(200);

/// A server's files, which it reads again whenever they change.
pub struct Credentials {
    identity: Option<ReloadableFiles<2>>,
    tokens: Option<ReloadableFiles<1>>,
    clients: Option<ReloadableFiles<1>>,
}

/// Files that are read together, and a digest of what they last held.
struct ReloadableFiles<const N: usize> {
    paths: [PathBuf; N],
    digest: Option<blake3::Hash>,
}

impl Credentials {
    /// Reads the files for the first time, into `options`.
    pub fn read(settings: &Service, options: &mut ServerOptions) -> Result<Self> {
        let mut identity = match (&settings.tls_cert, &settings.tls_key) {
            (Some(chain), Some(key)) => Some(ReloadableFiles::new([chain, key])),
            (None, None) => None,
            _ => {
                return Err(Error::Input(
                    "TLS needs both --tls-cert and --tls-key; give the other one too".into(),
                ));
            }
        };
        let token_file = settings.token_file.as_ref();
        let mut tokens = token_file.map(|path| ReloadableFiles::new([path]));
        let access = &mut options.access;
        access.proxy = settings.proxy;
        if let Some(files) = identity.as_mut().and_then(ReloadableFiles::changes) {
            access.identity = Some(parse_identity(&files?)?);
        }
        if let Some(files) = tokens.as_mut().and_then(ReloadableFiles::changes) {
            access.tokens = Some(require_access_tokens(&files?[0])?);
        }
        let clients_file = settings.clients_file.as_ref();
        let mut clients = clients_file.map(|path| ReloadableFiles::new([path]));
        if let Some(files) = clients.as_mut().and_then(ReloadableFiles::changes) {
            let [file] = files?;
            let named = clients::parse(&file)?;
            if named.is_empty() && tokens.is_none() {
                return Err(Error::Input(format!(
                    "{} has no client; add a [[client]] with a name and a token",
                    file.name
                )));
            }
            access.tokens.get_or_insert_default();
            options.clients = Some(named);
        }
        if let Some(path) = clients_file.filter(|path| !is_stream(path)) {
            (options.quota_file).get_or_insert_with(|| path.with_added_extension("quota"));
        }
        Ok(Self {
            identity,
            tokens,
            clients,
        })
    }

    /// An invalid file changes nothing. A file with no access tokens admits nobody.
    pub fn reload(&mut self, server: &Server) {
        let log = |what: &str, result: Result<()>| match result {
            Ok(()) => tracing::info!("reloaded {what}"),
            Err(cause) => tracing::warn!("keeping {what} in use: {cause}"),
        };
        if let Some(files) = self.identity.as_mut().and_then(ReloadableFiles::changes) {
            let identity = files.and_then(|files| parse_identity(&files));
            let reloaded = identity.map(|new| server.set_identity(new));
            log("the certificate", reloaded);
        }
        if let Some(files) = self.tokens.as_mut().and_then(ReloadableFiles::changes) {
            let tokens = files.and_then(|[file]| parse_access_tokens(&file));
            let reloaded = tokens.map(|new| server.set_tokens(new));
            log("the access tokens", reloaded);
        }
        if let Some(files) = self.clients.as_mut().and_then(ReloadableFiles::changes) {
            let clients = files.and_then(|[file]| clients::parse(&file));
            log(
                "the clients",
                clients.and_then(|new| server.set_clients(new)),
            );
        }
    }
}

pub fn client(settings: &Service) -> Result<ClientAccess> {
    let mut access = ClientAccess::default();
    access.proxy = settings.proxy;
    if let Some(path) = &settings.tls_ca {
        let file = TextFile::read(path)?;
        let trust = TlsTrust::from_pem(&file.text);
        access.trust = Some(trust.map_err(|cause| locate(&file.name, cause))?);
    }
    if let Some(path) = &settings.token_file {
        access.token = access_tokens(path)?.into_iter().next();
    }
    Ok(access)
}

/// The hash of the access token that a client with this file sends.
pub fn hash(path: &Path) -> Result<TokenHash> {
    Ok(access_tokens(path)?[0].hash())
}

/// Reads the access tokens of a file, which must have at least one.
pub fn access_tokens(path: &Path) -> Result<Vec<AccessToken>> {
    require_access_tokens(&TextFile::read(path)?)
}

impl<const N: usize> ReloadableFiles<N> {
    fn new(paths: [&PathBuf; N]) -> Self {
        Self {
            paths: paths.map(PathBuf::clone),
            digest: None,
        }
    }

    /// The files, unless they hold what they did last time. Contents are compared, not dates,
    /// since Kubernetes updates a Secret by moving a link.
    fn changes(&mut self) -> Option<Result<[TextFile; N]>> {
        if self.digest.is_some() && self.paths.iter().any(|path| is_stream(path)) {
            return None;
        }
        let (files, digest) = self.read();
        if self.digest == Some(digest) {
            return None;
        }
        if self.digest.is_some() {
            std::thread::sleep(SETTLING_TIME);
            if self.read().1 != digest {
                return None;
            }
        }
        self.digest = Some(digest);
        let files: Result<Vec<_>> = files.into_iter().collect();
        files.map(|files| files.try_into().ok()).transpose()
    }

    fn read(&self) -> ([Result<TextFile>; N], blake3::Hash) {
        let files = self.paths.each_ref().map(|path| TextFile::read(path));
        let mut hasher = blake3::Hasher::new();
        for file in &files {
            hasher.update(file.as_ref().map_or(b"\0", |file| file.text.as_bytes()));
        }
        (files, hasher.finalize())
    }
}

/// Whether a second read would find nothing, or wait.
fn is_stream(path: &Path) -> bool {
    is_stdin(path) || path.metadata().is_ok_and(|about| !about.is_file())
}

fn parse_identity([chain, key]: &[TextFile; 2]) -> Result<TlsIdentity> {
    TlsIdentity::from_pem(&chain.text, &key.text)
        .map_err(|cause| locate(format_args!("{} and {}", chain.name, key.name), cause))
}

/// Errors name the line, never the access token.
fn parse_access_tokens(file: &TextFile) -> Result<Vec<AccessToken>> {
    // Files that were joined have a byte-order mark at the start of each part.
    let is_blank = |letter: char| letter.is_whitespace() || letter == '\u{feff}';
    let lines = file.text.lines().map(|line| line.trim_matches(is_blank));
    (1..)
        .zip(lines)
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
        .map(|(number, line)| parse_access_token(&format!("{}, line {number}", file.name), line))
        .collect()
}

fn parse_access_token(origin: &str, text: &str) -> Result<AccessToken> {
    let token = text.parse().map_err(|cause| locate(origin, cause))?;
    if text.len() < SHORT_ACCESS_TOKEN {
        tracing::warn!(
            "{origin}: this token is short enough to guess; make one with `openssl rand -hex 32`"
        );
    }
    Ok(token)
}

fn require_access_tokens(file: &TextFile) -> Result<Vec<AccessToken>> {
    let tokens = parse_access_tokens(file)?;
    if tokens.is_empty() {
        return Err(Error::Input(format!(
            "{} has no access token; make one with `openssl rand -hex 32`",
            file.name
        )));
    }
    Ok(tokens)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::assert_refused;

    fn read(bytes: &[u8]) -> Result<Vec<AccessToken>> {
        require_access_tokens(&TextFile::decode("tokens".into(), bytes)?)
    }

    #[test]
    fn a_bad_line_is_named_but_not_shown() {
        assert_refused(read(b"# none yet\n\n"), "tokens has no access token");
        let bad = b"first\r\n\r\nhidden words\r\n";
        assert_refused(read(bad), "tokens, line 3");
        assert!(!read(bad).unwrap_err().to_string().contains("hidden"));
    }
}
