//! The folder in which an aligned drafter is written before it takes its place.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use crate::model::loader::folder_lock;

/// It lies beside its target, and is removed when dropped. Its name is fixed, so the next run finds
/// what a killed one left.
pub struct Staging<'a> {
    target: &'a Path,
    folder: PathBuf,
    _lock: File,
}

impl<'a> Staging<'a> {
    pub fn create(target: &'a Path) -> io::Result<Self> {
        let mut name = std::ffi::OsString::from(".align-");
        name.push(target.file_name().unwrap_or_default());
        let folder = target.with_file_name(name);
        let lock = folder_lock(&folder)?;
        // A file system that has no locks is no reason to stop.
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(io::Error::other("another run is writing it"));
        }
        let staging = Self {
            target,
            folder,
            _lock: lock,
        };
        staging.restore_old()?;
        for left in [staging.old_folder(), staging.new_folder()] {
            if left.exists() {
                fs::remove_dir_all(left)?;
            }
        }
        fs::create_dir(staging.new_folder())?;
        Ok(staging)
    }

    /// The empty folder to fill.
    pub fn new_folder(&self) -> PathBuf {
        self.folder.join("new")
    }

    pub fn replace_target(self) -> io::Result<()> {
        if self.target.exists() {
            fs::rename(self.target, self.old_folder())?;
        }
        fs::rename(self.new_folder(), self.target)
    }

    fn old_folder(&self) -> PathBuf {
        self.folder.join("old")
    }

    /// Undoes a replacement that ended between its two renames.
    fn restore_old(&self) -> io::Result<()> {
        if self.old_folder().exists() && self.new_folder().exists() && !self.target.exists() {
            fs::rename(self.old_folder(), self.target)?;
        }
        Ok(())
    }
}

impl Drop for Staging<'_> {
    fn drop(&mut self) {
        // What stays is dealt with by the next run.
        let _ = (self.restore_old()).and_then(|()| fs::remove_dir_all(&self.folder));
    }
}
