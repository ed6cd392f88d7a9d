//! Keeps answers between runs. Each query has a file, named after it and the private model, so a
//! run finds all that earlier ones asked and never takes another model's answers for its own.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use super::stored::{self, Writer};
use crate::model::loader::folder_lock;
use crate::model::plain::{Query, QueryOutput};
use crate::{Error, Result};

/// No supported model has wider hidden states.
const MAX_HIDDEN_SIZE: usize = 1 << 14;

/// A work folder, which no other run can use meanwhile.
pub struct WorkDir {
    folder: PathBuf,
    _lock: File,
}

/// One private model's answers in the work folder.
pub struct AnswerCache {
    folder: PathBuf,
    teacher: String,
    vocabulary: usize,
}

impl WorkDir {
    pub fn open(folder: &Path) -> Result<Self> {
        let shown = folder.display();
        let lock =
            std::fs::create_dir_all(folder.join("answers")).and_then(|()| folder_lock(folder));
        let lock = lock.map_err(|cause| {
            Error::Input(format!(
                "cannot write in {shown} ({cause}); choose another `out` or `work`"
            ))
        })?;
        // A file system that has no locks is no reason to stop.
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(Error::Input(format!(
                "another run is using {shown}; wait for it, or choose another `out` or `work`"
            )));
        }
        Ok(Self {
            folder: folder.into(),
            _lock: lock,
        })
    }

    pub fn answer_cache(&self, teacher: String, vocabulary: usize) -> AnswerCache {
        AnswerCache {
            folder: self.folder.join("answers"),
            teacher,
            vocabulary,
        }
    }
}

/// Where a work folder has its checkpoint, from a run's first evaluation until it has ended.
pub fn checkpoint_path(work: &Path) -> PathBuf {
    work.join("checkpoint")
}

impl AnswerCache {
    pub fn name(&self, query: &Query) -> String {
        stored::digest(&(&self.teacher, query))
    }

    pub fn has(&self, query: &Query) -> bool {
        self.path(query).exists()
    }

    pub fn put(&self, query: &Query, output: &QueryOutput) -> Result<()> {
        let path = self.path(query);
        let mut writer = Writer::create(&path, &output.answers)?;
        writer.floats(&output.hidden_states)?;
        writer.finish()
    }

    pub fn get(&self, query: &Query) -> Result<QueryOutput> {
        let path = self.path(query);
        let (answers, hidden_states) = stored::read(&path, |_| query.cost() * MAX_HIDDEN_SIZE)?;
        if !query.admits(&answers, self.vocabulary) {
            return Err(stored::damaged(&path));
        }
        Ok(QueryOutput {
            answers,
            hidden_states,
        })
    }

    fn path(&self, query: &Query) -> PathBuf {
        self.folder.join(self.name(query))
    }
}
