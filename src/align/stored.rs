//! Reads and writes the files of answers and checkpoints. Each has a line of JSON with the format's
//! version, then little-endian floats, then a CRC-32 of both.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use crate::model::loader::{NewFile, unreadable};
use crate::{Error, Result};

const VERSION: u32 = 1;
/// The answers to one query take 4 MB at most, and a history 2 KB for each measurement.
const MAX_HEADER_BYTES: u64 = 64 << 20;

/// A file that is being written.
pub struct Writer<'a> {
    file: NewFile<'a>,
    checksum: crc32fast::Hasher,
}

#[derive(Serialize, Deserialize)]
struct StoredHeader<T> {
    version: u32,
    contents: Option<T>,
}

impl<'a> Writer<'a> {
    pub fn create(path: &'a Path, contents: &impl Serialize) -> Result<Self> {
        let mut writer = Self {
            file: NewFile::create(path)?,
            checksum: Default::default(),
        };
        let (version, contents) = (VERSION, Some(contents));
        writer.write(&json(&StoredHeader { version, contents }))?;
        writer.write(b"\n")?;
        Ok(writer)
    }

    pub fn floats(&mut self, values: &[f32]) -> Result<()> {
        let bytes: Vec<_> = values.iter().map(|value| value.to_le_bytes()).collect();
        self.write(bytes.as_flattened())
    }

    pub fn finish(mut self) -> Result<()> {
        self.file.write(&self.checksum.finalize().to_le_bytes())?;
        self.file.finish()
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.checksum.update(bytes);
        self.file.write(bytes)
    }
}

/// `most_floats` says how many floats a file with these contents can have.
pub fn read<T: DeserializeOwned>(
    path: &Path,
    most_floats: impl FnOnce(&T) -> usize,
) -> Result<(T, Vec<f32>)> {
    let failed = |cause| unreadable(path, cause);
    let (mut file, mut line) = (
        BufReader::new(File::open(path).map_err(failed)?),
        Vec::new(),
    );
    ((&mut file)
        .take(MAX_HEADER_BYTES)
        .read_until(b'\n', &mut line))
    .map_err(failed)?;
    let StoredHeader::<IgnoredAny> { version, .. } =
        serde_json::from_slice(&line).map_err(|_| damaged(path))?;
    if version != VERSION {
        return Err(Error::Input(format!(
            "{} has format {version}, and this release reads {VERSION}; use the release that wrote it, or another `work`",
            path.display()
        )));
    }
    let header = serde_json::from_slice::<StoredHeader<T>>(&line).ok();
    let contents = (header.and_then(|header| header.contents)).ok_or_else(|| damaged(path))?;

    let size = file.get_ref().metadata().map_err(failed)?.len();
    // The checksum takes as much as a float.
    if size.saturating_sub(line.len() as u64 + 4) / 4 > most_floats(&contents) as u64 {
        return Err(damaged(path));
    }
    let (mut bytes, mut checksum) = (Vec::new(), crc32fast::Hasher::new());
    file.read_to_end(&mut bytes).map_err(failed)?;
    let (floats, expected) = bytes.split_last_chunk().ok_or_else(|| damaged(path))?;
    checksum.update(&line);
    checksum.update(floats);
    if checksum.finalize().to_le_bytes() != *expected {
        return Err(damaged(path));
    }
    let floats = floats.as_chunks().0.iter().copied();
    Ok((contents, floats.map(f32::from_le_bytes).collect()))
}

pub fn damaged(path: &Path) -> Error {
    Error::Input(format!(
        "{} is damaged; delete it, and it will be made again",
        path.display()
    ))
}

/// A file name that stands for `value`.
pub fn digest(value: &impl Serialize) -> String {
    blake3::hash(&json(value)).to_hex()[..32].into()
}

/// Only a map with keys that are not text can fail, and nothing here has one.
fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap_or_default()
}
