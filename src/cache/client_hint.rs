//! The hints that a client has downloaded. Only the most recently used ones stay.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::folder::{
    LockedFolder, damaged, entries, open_private, report_unusable, report_unwritable,
};
use super::hint_file::{ENDING, HintWriter, file_name};
use super::memory::map;
use super::os;
use super::root::Cache;
use crate::device::Storage;
use crate::{Error, Result};

/// Enough for a few servers, or for replicas that share no cache.
pub(super) const KEPT: usize = 4;

/// The hint that has this `hash` and `size`, from the cache or else from `download`, which passes
/// all of it to its argument, in order.
pub fn client_hint(
    cache: &Cache,
    hash: &[u8; 32],
    size: usize,
    download: impl FnOnce(&mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>,
) -> Result<Storage> {
    let mut folder = None;
    if let Some(hints) = cache.takes(size).then(|| cache.hints()).flatten() {
        let (name, own) = (
            file_name(hash),
            hints.join(blake3::Hash::from(*hash).to_string()),
        );
        for path in places(cache, hash) {
            match open(&path, hash, size) {
                Ok(hint) => return Ok(hint),
                Err(cause) => report_unusable(&path, &cause),
            }
        }
        // Waiting for another process's download would show the server that the two share a cache.
        let locked = LockedFolder::try_lock(&own);
        if let Ok(None) = locked {
            tracing::warn!("another process is saving the same hint, so this one uses memory");
        }
        folder = (locked.inspect_err(|cause| report_unwritable(&own, cause))).unwrap_or(None);
        if let Some(folder) = &folder {
            // Another process may have finished it meanwhile.
            if let Ok(hint) = open(&own.join(&name), hash, size) {
                return Ok(hint);
            }
            folder.remove(|name| name.ends_with(ENDING));
            evict(&hints, size as u64);
        }
    }
    let mut writer = HintWriter::new(folder.as_ref(), size)?;
    download(&mut |part| writer.put(part))?;
    if writer.digests().hash != *hash {
        return Err(Error::Refused(
            "the server's hint does not match its hash; have the server restarted".into(),
        ));
    }
    Ok(writer.finish()?.bytes)
}

/// Whether [`client_hint`] is likely to need no download. It reads no file.
pub fn has_client_hint(cache: &Cache, hash: &[u8; 32], size: usize) -> bool {
    let is_whole = |path: PathBuf| {
        path.metadata()
            .is_ok_and(|about| about.len() == size as u64)
    };
    cache.takes(size) && places(cache, hash).any(is_whole)
}

/// Where a hint may be. A server on this machine has the very same file.
fn places(cache: &Cache, hash: &[u8; 32]) -> impl Iterator<Item = PathBuf> {
    let servers = cache.models().into_iter().flat_map(|path| entries(&path));
    let own = cache
        .hints()
        .map(|hints| hints.join(blake3::Hash::from(*hash).to_string()));
    servers
        .chain(own)
        .map(|folder| folder.join(file_name(hash)))
}

fn open(path: &Path, hash: &[u8; 32], size: usize) -> io::Result<Storage> {
    let (file, found) = open_private(path, false)?;
    let bytes = map(&file, 0..found)?;
    if found != size || blake3::hash(&bytes) != *hash {
        return Err(damaged());
    }
    // The time orders evictions, of which a read-only disk has none.
    let _ = file.set_modified(SystemTime::now());
    Ok(bytes)
}

/// Makes room for one more hint of `size` bytes, and removes what crashed downloads have left.
fn evict(hints: &Path, size: u64) {
    let describe = |folder: PathBuf| {
        let hash = blake3::Hash::from_hex(folder.file_name()?.as_encoded_bytes()).ok()?;
        let about = folder.join(file_name(hash.as_bytes())).metadata().ok();
        let used = about.as_ref().and_then(|about| about.modified().ok());
        Some((used, about.map_or(0, |about| about.len()), folder))
    };
    let mut found: Vec<_> = entries(hints).filter_map(describe).collect();
    found.sort();
    let free = || os::free_space(hints).unwrap_or(u64::MAX);
    let can_fit = free().saturating_add(found.iter().map(|(_, bytes, _)| bytes).sum()) >= size;
    for (newer, (used, _, path)) in found.iter().rev().enumerate().rev() {
        let is_unwanted = used.is_none() || newer + 1 >= KEPT || (can_fit && free() < size);
        // A folder that is locked has a download under way, as this client's own has.
        if is_unwanted && let Ok(Some(_folder)) = LockedFolder::try_lock(path) {
            let _ = fs::remove_dir_all(path);
        }
    }
}
