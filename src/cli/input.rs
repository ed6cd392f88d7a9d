//! Text files as people save them. Every file that the user writes is read here.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use post_runtime::{Error, Result};

/// The most that is read of a kind of file. It stops a wrong path from filling the memory.
#[derive(Clone, Copy)]
pub struct SizeLimit {
    pub mib: usize,
    /// What messages call that kind.
    pub of: &'static str,
}

/// Parsers take a hundred times a file's size.
const SMALL_FILE: SizeLimit = SizeLimit {
    mib: 1,
    of: "settings, credentials or a template",
};

impl SizeLimit {
    /// The complaint about an input of this many bytes, if it is too large.
    pub fn complaint(self, bytes: usize) -> Option<String> {
        let Self { mib, of } = self;
        (bytes > mib << 20).then(|| format!("is over {mib} MiB, which is the limit for {of}"))
    }
}

/// A decoded file, with no byte-order mark and with `\n` at the ends of its lines.
pub struct TextFile {
    /// What messages call it.
    pub name: String,
    pub text: String,
}

impl TextFile {
    /// Reads any file but one of prompts.
    pub fn read(path: &Path) -> Result<TextFile> {
        Self::read_within(path, SMALL_FILE)
    }

    /// Reads UTF-8, or UTF-16 with a byte-order mark. `-` is standard input.
    pub fn read_within(path: &Path, limit: SizeLimit) -> Result<TextFile> {
        let (name, bytes) = if is_stdin(path) {
            ("standard input".to_owned(), read_start(io::stdin(), limit))
        } else {
            let bytes = File::open(path).and_then(|file| read_start(file, limit));
            (path.display().to_string(), bytes)
        };
        let bytes = bytes.map_err(|cause| {
            Error::Input(format!("cannot read {name} ({cause}); check the path"))
        })?;
        match limit.complaint(bytes.len()) {
            Some(complaint) => Err(Error::Input(format!(
                "{name} {complaint}; shorten it, or check the path"
            ))),
            None => Self::decode(name, bytes),
        }
    }

    /// Guesses no encoding: a wrong guess would silently change a prompt.
    pub fn decode(name: String, bytes: impl Into<Vec<u8>>) -> Result<TextFile> {
        let bytes = bytes.into();
        let (mut text, problem) = match &bytes[..] {
            [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
            [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
            _ => utf8(bytes),
        };
        // In place, as a file of prompts can be large.
        text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
        if text.contains('\r') {
            let mut last = ' ';
            text.retain(|letter| (std::mem::replace(&mut last, letter), letter) != ('\r', '\n'));
            text = text.replace('\r', "\n");
        }

        let nul = "has a NUL, as binary files, UTF-32 and UTF-16 with no byte-order mark do";
        let problem = match text.find('\0') {
            Some(offset) => Some((offset, nul)),
            None => problem.map(|cause| (text.len(), cause)),
        };
        if let Some((offset, cause)) = problem {
            let line = text[..offset].matches('\n').count() + 1;
            return Err(Error::Input(format!(
                "{name}, line {line}: the text {cause}; save the file as UTF-8"
            )));
        }
        Ok(TextFile { name, text })
    }
}

/// Whether this path stands for standard input.
pub fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Stops one byte past the limit.
fn read_start(source: impl Read, limit: SizeLimit) -> io::Result<Vec<u8>> {
    let (mut bytes, most) = (Vec::new(), (limit.mib as u64) << 20);
    source.take(most + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The text up to its first invalid byte, and what is wrong there.
type Decoded = (String, Option<&'static str>);

fn utf8(bytes: Vec<u8>) -> Decoded {
    match String::from_utf8(bytes) {
        Ok(text) => (text, None),
        Err(cause) => {
            let valid = &cause.as_bytes()[..cause.utf8_error().valid_up_to()];
            let problem = "is not UTF-8 (it may be in a legacy code page)";
            (String::from_utf8_lossy(valid).into(), Some(problem))
        }
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Decoded {
    let units = bytes.as_chunks().0.iter().copied().map(unit);
    let letters = char::decode_utf16(units).map_while(|letter| letter.ok());
    let text: String = letters.collect();
    let is_truncated = 2 * text.encode_utf16().count() < bytes.len();
    (
        text,
        is_truncated.then_some("is UTF-16 with half a character"),
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::assert_refused;

    fn decode(bytes: &[u8]) -> Result<String> {
        TextFile::decode("f".into(), bytes).map(|file| file.text)
    }

    fn wide(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    }

    #[test]
    fn marks_and_line_ends_make_no_difference() {
        let plain = "café\n\n🩺\n";
        for end in ["\n", "\r\n", "\r"] {
            let text = plain.replace('\n', end);
            let marked = format!("\u{feff}{text}");
            let little = wide(&marked, u16::to_le_bytes);
            let big = wide(&marked, u16::to_be_bytes);
            for bytes in [text.as_bytes(), marked.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), plain);
            }
        }
    }

    #[test]
    fn an_unclear_encoding_names_the_line() {
        assert_refused(decode(b"a\r\ncaf\xe9"), "f, line 2: the text is not UTF-8");
        assert_refused(decode(&wide("aé", u16::to_le_bytes)), "no byte-order mark");
        assert_refused(decode(b"\xff\xfe\n\0a"), "line 2: the text is UTF-16");
        assert_refused(decode(b"\xff\xfe\x3d\xd8a\0"), "half a character");
    }

    #[test]
    fn a_wrong_path_is_bad_input() {
        let folder = tempfile::tempdir().unwrap();
        assert_refused(TextFile::read(folder.path()), "cannot read");
        assert_refused(TextFile::read(&folder.path().join("absent")), "absent");
        let endless = read_start(io::repeat(b'a'), SMALL_FILE).unwrap();
        assert!(SMALL_FILE.complaint(endless.len()).is_some());
        assert!(SMALL_FILE.complaint(endless.len() - 1).is_none());
    }
}
