//! The file of named clients. Its errors name the client and the key, and never show a value,
//! which might be an access token.

use config::{FileFormat, Format, Map, Value, ValueKind};
use post_runtime::{Error, NamedClient, Result};

use super::parse_access_token;
use crate::cli::input::TextFile;
use crate::cli::locate;

const VERSION: i64 = 1;
const KEYS: [&str; 6] = [
    "name",
    "token",
    "token_hash",
    "rows_per_day",
    "connections",
    "disclosure",
];

/// The keys of one `[[client]]` that have not been read yet.
struct ClientTable {
    origin: String,
    keys: Map<String, Value>,
}

pub fn parse(TextFile { name: file, text }: &TextFile) -> Result<Vec<NamedClient>> {
    let fail = |complaint: &str| Err(Error::Input(format!("{file} {complaint}")));
    // Files that were joined have a byte-order mark at the start of each part.
    let text = text.replace("\n\u{feff}", "\n");
    let mut top = match FileFormat::Toml.parse(None, &text) {
        Ok(top) => top,
        Err(cause) => {
            // The report's later lines quote the file.
            let report = cause.to_string();
            let position = (report.lines().next()).and_then(|line| line.split_once(" at "));
            let position = position.map_or(String::new(), |(_, place)| format!(" at {place}"));
            return fail(&format!(
                "is not valid TOML{position}; write each key once, as key = value, with text in straight quotes"
            ));
        }
    };
    match top.remove("version").map(|version| version.kind) {
        None | Some(ValueKind::I64(VERSION)) => {}
        Some(ValueKind::String(quoted)) if quoted == VERSION.to_string() => {}
        Some(_) => {
            return fail(&format!(
                "has another version than {VERSION}, which this release reads; correct it, or upgrade post-runtime"
            ));
        }
    }
    let layout = "must hold only clients; begin each with the line [[client]]";
    let tables = match top.remove("client").map(|clients| clients.kind) {
        None if top.is_empty() => Vec::new(),
        Some(ValueKind::Array(tables)) if top.is_empty() => tables,
        _ => return fail(layout),
    };
    let mut clients = Vec::new();
    for (number, table) in (1..).zip(tables) {
        let ValueKind::Table(keys) = table.kind else {
            return fail(layout);
        };
        let origin = format!("{file}, client {number}");
        clients.push(ClientTable { origin, keys }.read()?);
    }
    NamedClient::validate_all(&clients).map_err(|cause| locate(file, cause))?;
    Ok(clients)
}

impl ClientTable {
    fn read(mut self) -> Result<NamedClient> {
        if let Some(unknown) = self.keys.keys().find(|key| !KEYS.contains(&key.as_str())) {
            // A key that resembles none may be an access token in the wrong place.
            let is_near = |key: &&str| strsim::jaro_winkler(&unknown.to_lowercase(), key) > 0.7;
            let shown = match unknown.len() <= 24 && KEYS.iter().any(is_near) {
                true => format!("the key {unknown:?}"),
                false => "a key".into(),
            };
            return Err(self.complain(&format!("{shown} is unknown; use {}", KEYS.join(", "))));
        }
        let name = self.text("name")?.unwrap_or_default();
        let mut tokens = Vec::new();
        for token in self.texts("token")? {
            tokens.push(parse_access_token(&self.origin, &token)?.hash());
        }
        for hash in self.texts("token_hash")? {
            tokens.push(hash.parse().map_err(|cause| locate(&self.origin, cause))?);
        }
        let mut client = NamedClient::new(name, tokens);
        client.rows_per_day = self.whole("rows_per_day")?;
        client.connections = self.whole("connections")?.map(|count| count as usize);
        let level = self.text("disclosure")?.map(|level| level.parse());
        client.disclosure = (level.transpose())
            .map_err(|_| self.complain("disclosure must be \"step\", \"rows\" or \"token\""))?;
        Ok(client)
    }

    fn text(&mut self, key: &str) -> Result<Option<String>> {
        let value = self.keys.remove(key);
        value.map(|value| self.as_text(key, value)).transpose()
    }

    /// One text counts as a list of one.
    fn texts(&mut self, key: &str) -> Result<Vec<String>> {
        let values = match self.keys.remove(key) {
            Some(Value {
                kind: ValueKind::Array(values),
                ..
            }) => values,
            one => Vec::from_iter(one),
        };
        (values.into_iter().map(|value| self.as_text(key, value))).collect()
    }

    fn as_text(&self, key: &str, value: Value) -> Result<String> {
        match value.kind {
            ValueKind::String(text) => Ok(text),
            _ => Err(self.complain(&format!("{key} must be text in quotes"))),
        }
    }

    fn whole(&mut self, key: &str) -> Result<Option<u64>> {
        let number = match self.keys.remove(key).map(|value| value.kind) {
            None => return Ok(None),
            Some(ValueKind::I64(number)) => number.try_into().ok(),
            Some(ValueKind::String(quoted)) => quoted.trim().parse().ok(),
            Some(_) => None,
        };
        let complaint =
            format!("{key} must be a whole number, such as 100; leave it out for no limit");
        number.map(Some).ok_or_else(|| self.complain(&complaint))
    }

    fn complain(&self, complaint: &str) -> Error {
        Error::Input(format!("{}: {complaint}", self.origin))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::assert_refused;

    fn read(text: &str) -> Result<Vec<NamedClient>> {
        parse(&TextFile::decode("f".into(), text.as_bytes())?)
    }

    #[test]
    fn the_example_reads_as_it_says() {
        let clients = read(include_str!("../../../deploy/clients.example.toml")).unwrap();
        let limits = |one: &NamedClient| (one.rows_per_day, one.connections, one.tokens.len());
        assert_eq!(limits(&clients[0]), (Some(100_000), Some(2), 1));
        assert_eq!(limits(&clients[1]), (None, None, 2));
        assert_eq!(clients[0].disclosure.unwrap().to_string(), "rows");
    }

    #[test]
    fn a_mistake_is_named_and_no_access_token_is_shown() {
        let first = "[[client]]\nname = 'a'\ntoken = 'hidden-1'\n[[client]]\n";
        for (second, words) in [
            ("name = 'b'\ntoken = hidden-2", "not valid TOML at line 6"),
            (
                "name = 'b'\ntoken = 'hidden 2'",
                "client 2: an access token",
            ),
            ("name = 'b'\ntoken_hash = 'hidden-2'", "hash-token"),
            ("name = 'b'\ntoken = 'hidden-1'", "the same access token"),
            ("name = 'a'\ntoken = 'hidden-2'", "two clients are named"),
            (
                "name = \"b\\n\"\ntoken = 'hidden-2'",
                "client 2 needs a name",
            ),
            ("token = 'hidden-2'", "client 2 needs a name"),
            ("name = 'b'", "\"b\" has no access token"),
            ("hidden-2 = 'b'", "a key is unknown"),
            ("rows-per-day = 1", "\"rows-per-day\" is unknown"),
            ("rows_per_day = -1", "rows_per_day must be a whole number"),
            ("rows_per_day = 1.5", "rows_per_day must be a whole number"),
            ("name = 'b'\ntoken = 'x'\nconnections = 0", "at least one"),
            ("disclosure = 'hidden-2'", "disclosure must be"),
            ("[[clients]]", "begin each with the line [[client]]"),
        ] {
            let outcome = read(&format!("{first}{second}"));
            assert_refused(outcome.clone(), words);
            assert!(!outcome.unwrap_err().to_string().contains("hidden"));
        }
        assert_refused(read("version = 2"), "upgrade");
    }
}
