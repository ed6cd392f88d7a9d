//! Writes the aligned drafter's folder atomically: it appears whole or not at all.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::record::FILE as RECORD;
use super::staging::Staging;
use crate::model::loader::{SAVED_FILES, hash_file, unwritable};
use crate::{Error, Result};

pub struct OutputDir {
    path: PathBuf,
    overwrite: bool,
}

impl OutputDir {
    pub fn new(path: &Path, overwrite: bool) -> Result<Self> {
        // A link stays, and the folder that it leads to is replaced.
        let mut path: PathBuf = path.components().collect();
        let is_indirect = path.is_symlink() || path.file_name().is_none();
        if is_indirect {
            path = path.canonicalize().map_err(|cause| {
                Error::Input(format!("`out` leads nowhere ({cause}); name a new folder"))
            })?;
        }
        Ok(Self { path, overwrite })
    }

    /// A path next to the folder, with `ending` added to its name.
    pub fn beside(&self, ending: &str) -> PathBuf {
        let mut name = self.path.file_name().unwrap_or_default().to_owned();
        name.push(ending);
        self.path.with_file_name(name)
    }

    /// Checks that the folder can be made, and that making it would not take `work` along.
    pub fn prepare(&self, work: &Path) -> Result<()> {
        let [work, path] = [work, &self.path].map(|path| std::path::absolute(path).ok());
        if work
            .zip(path)
            .is_some_and(|(work, path)| work.starts_with(path))
        {
            return Err(Error::Input(
                "`work` is inside `out`, where answers would be handed out with the drafter; choose another".into(),
            ));
        }
        Staging::create(&self.path).map(drop).map_err(|cause| {
            Error::Input(format!(
                "cannot write {} ({cause}); choose another `out`",
                self.path.display()
            ))
        })
    }

    /// Has `write` fill a new folder, which then takes this one's place.
    pub fn publish(&self, write: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
        let failed = |cause| unwritable(&self.path, cause);
        let staging = Staging::create(&self.path).map_err(failed)?;
        write(&staging.new_folder())?;
        let is_same = |file: &&str| {
            let hash = |folder: &Path| hash_file(&folder.join(file)).ok();
            hash(&self.path).is_some_and(|old| Some(old) == hash(&staging.new_folder()))
        };
        // Something may have come since the run began.
        self.check(!self.overwrite && SAVED_FILES.iter().all(is_same))?;
        staging.replace_target().map_err(failed)
    }

    /// Only an empty folder is ever replaced, or one with nothing but a run's files: on request, or
    /// by the same drafter. A bad folder should not cost a run to find out.
    pub fn check(&self, may_be_the_same: bool) -> Result<()> {
        let refuse = |why: &str| Err(Error::Input(format!("{} {why}", self.path.display())));
        let names: Vec<_> = match fs::read_dir(&self.path) {
            Ok(entries) => entries.flatten().map(|entry| entry.file_name()).collect(),
            Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(()),
            Err(cause) => {
                return refuse(&format!(
                    "cannot be the drafter's folder ({cause}); choose another `out`"
                ));
            }
        };
        let is_ours = names.iter().any(|name| name == RECORD)
            && names
                .iter()
                .all(|name| name == RECORD || SAVED_FILES.iter().any(|ours| name == ours));
        match (names.is_empty(), is_ours, self.overwrite || may_be_the_same) {
            (true, ..) | (_, true, true) => Ok(()),
            (_, true, false) => {
                refuse("already holds an aligned drafter; choose another `out`, or add `overwrite`")
            }
            (_, false, _) => {
                refuse("already holds files that `align` did not write; choose another `out`")
            }
        }
    }
}
