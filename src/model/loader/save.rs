//! Writes files atomically, so that a crash or a full disk leaves no half of one.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use crate::cache::PartialFile;
use crate::{Error, Result};

/// The files of a model that this program saves, and that a server can offer.
pub const SAVED_FILES: [&str; 3] = ["config.json", "tokenizer.json", "model.safetensors"];

/// A file that takes its place only when it is finished. One writer at a time may have a path.
pub struct NewFile<'a> {
    path: &'a Path,
    writer: BufWriter<PartialFile>,
}

impl<'a> NewFile<'a> {
    pub fn create(path: &'a Path) -> Result<Self> {
        let file = PartialFile::create(path, File::options());
        let writer = BufWriter::new(file.map_err(|cause| unwritable(path, cause))?);
        Ok(Self { path, writer })
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let written = self.writer.write_all(bytes);
        written.map_err(|cause| unwritable(self.path, cause))
    }

    pub fn finish(self) -> Result<()> {
        let finish = || self.writer.into_inner()?.finish(self.path).map(drop);
        finish().map_err(|cause| unwritable(self.path, cause))
    }
}

pub fn write_file(path: &Path, bytes: &[u8]) -> Result<()> {
    let mut file = NewFile::create(path)?;
    file.write(bytes)?;
    file.finish()
}

/// Creates a folder and opens the file whose lock guards it.
pub fn folder_lock(folder: &Path) -> io::Result<File> {
    std::fs::create_dir_all(folder)?;
    File::create(folder.join(".lock"))
}

pub fn unwritable(path: &Path, cause: io::Error) -> Error {
    Error::System(format!(
        "cannot write {} ({cause}); free some space or choose another folder, then run the command again",
        path.display()
    ))
}
