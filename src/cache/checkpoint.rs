//! Identifies a checkpoint by its contents, without reading it at every start.
//!
//! The hash is remembered with the files' inodes, sizes and times of change, and holds while those
//! do. A checkpoint that was only copied or touched is hashed again, and keeps its cache and hint.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rayon::prelude::*;

use super::blobs::{BlobWriter, Blobs, Key};
use super::folder::LockedFolder;
use super::os;
use crate::{Error, Result};

pub const FILE: &str = "checkpoint";
/// A file's times are this coarse at most, so a change within it may not show in them.
const TIME_RESOLUTION: Duration = Duration::from_secs(2);

/// A checkpoint's files, as they were at one moment.
#[derive(PartialEq, Eq)]
pub struct Checkpoint<'a> {
    paths: &'a [PathBuf],
    /// Each file's size, inode and time of change.
    stamps: Vec<(u64, (u64, SystemTime))>,
}

impl<'a> Checkpoint<'a> {
    pub fn new(paths: &'a [PathBuf]) -> Result<Self> {
        let stamp = |path: &PathBuf| {
            let about = path.metadata().map_err(|cause| unreadable(path, cause))?;
            Ok((about.len(), os::last_change(&about)))
        };
        let stamps = paths.iter().map(stamp).collect::<Result<_>>()?;
        Ok(Self { paths, stamps })
    }

    /// Each file's hash. It is remembered in the folder `path`, if that is `locked`.
    pub fn hashes(&self, path: &Path, locked: Option<&LockedFolder>) -> Result<Vec<Key>> {
        let stamps = serde_json::to_vec(&self.stamps);
        let key = blake3::hash(&stamps.unwrap_or_default()).into();
        if let Ok(known) = Blobs::open(&path.join(FILE), &key) {
            return Ok(known.contents);
        }
        let is_settled = (self.stamps.iter())
            .all(|(_, (_, changed))| changed.elapsed().is_ok_and(|age| age > TIME_RESOLUTION));
        let hash = |path: &PathBuf| hash_file(path).map(Key::from);
        let hashes: Vec<Key> = self.paths.par_iter().map(hash).collect::<Result<_>>()?;
        self.check_unchanged()?;
        let writer = BlobWriter::new(locked.filter(|_| is_settled), FILE);
        Ok(writer.finish(&key, hashes)?.contents)
    }

    /// Fails if what has been read since may be a mix of two checkpoints.
    pub fn check_unchanged(&self) -> Result<()> {
        if Self::new(self.paths)? == *self {
            return Ok(());
        }
        Err(Error::Input(
            "the model's files changed while they were read; start again once they are complete"
                .into(),
        ))
    }
}

pub fn hash_file(path: &Path) -> Result<blake3::Hash> {
    let mut hasher = blake3::Hasher::new();
    let hash = File::open(path).and_then(|file| Ok(hasher.update_reader(file)?.finalize()));
    hash.map_err(|cause| unreadable(path, cause))
}

pub fn unreadable(path: &Path, cause: io::Error) -> Error {
    Error::Input(format!(
        "cannot read {} ({cause}); check the file and its permissions",
        path.display()
    ))
}
