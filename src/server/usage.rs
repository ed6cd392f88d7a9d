//! The usage file: a line of JSON for each request, with nothing but what the server sees anyway.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use serde::Serialize;

use crate::metrics::Usage;
use crate::{Error, Result};

const VERSION: u32 = 1;

/// It is opened for each line, so that it can be moved away while the server runs.
pub struct UsageFile(Mutex<PathBuf>);

#[derive(Serialize)]
struct Line<'a> {
    version: u32,
    client: Option<&'a str>,
    time: String,
    #[serde(flatten)]
    usage: Usage,
}

impl UsageFile {
    /// Proves that the file can be written.
    pub fn open(path: &Path) -> Result<Self> {
        let file = Self(path.to_owned().into());
        file.append(Vec::new()).map(|()| file)
    }

    pub fn record(&self, client: Option<&str>, usage: Usage) -> Result<()> {
        let line = Line {
            version: VERSION,
            client,
            time: format!("{:.3}", jiff::Timestamp::now()),
            usage,
        };
        let mut bytes = serde_json::to_vec(&line).unwrap_or_default();
        bytes.push(b'\n');
        self.append(bytes)
    }

    fn append(&self, mut bytes: Vec<u8>) -> Result<()> {
        let path = self.0.lock();
        let mut append = || {
            let mut file = (File::options().read(true).append(true).create(true)).open(&*path)?;
            // Half a line, as a full disk leaves it, must not spoil the next one.
            if !ends_with_line(&mut file)? {
                bytes.insert(0, b'\n');
            }
            file.write_all(&bytes)
        };
        append().map_err(|cause| {
            Error::System(format!(
                "cannot record usage in {} ({cause}); check the disk, or name another file with `usage_file`",
                path.display()
            ))
        })
    }
}

fn ends_with_line(file: &mut File) -> io::Result<bool> {
    let (about, mut last) = (file.metadata()?, *b"\n");
    if about.is_file() && about.len() > 0 {
        file.seek(SeekFrom::End(-1))?;
        file.read_exact(&mut last)?;
    }
    Ok(last == *b"\n")
}
