//! Builds the errors for a model's files, so that they read alike in every format.

use std::fmt::Display;
use std::path::Path;

pub use crate::cache::unreadable;
use crate::text::abridged;
use crate::{Error, Result};

/// A file in the hub's cache is a link to a blob, which would be linked again if it stayed.
pub const FETCH_AGAIN: &str = "delete the model's folder and download or copy it again";

pub fn damaged(path: &Path, cause: impl Display) -> Error {
    Error::Input(format!(
        "{} is damaged ({}); {FETCH_AGAIN}",
        path.display(),
        abridged(&cause.to_string())
    ))
}

/// `excess` names the limit.
pub fn too_large(path: &Path, excess: impl Display) -> Error {
    Error::Input(format!(
        "{} is too large (it has {excess}, which is the limit); check that it is the right file",
        path.display()
    ))
}

pub fn cut_short(path: &Path, size: u64, needed: u64) -> Error {
    Error::Input(format!(
        "{} is cut short ({size} bytes of at least {needed}); {FETCH_AGAIN}",
        path.display()
    ))
}

pub fn check_shape(path: &Path, name: &str, stored: &[usize], wanted: &[usize]) -> Result<()> {
    if stored == wanted {
        return Ok(());
    }
    Err(Error::Input(format!(
        "the tensor {name} in {} has the shape {} instead of {wanted:?}; \
         check that the weights belong to the model's configuration",
        path.display(),
        abridged(&format!("{stored:?}"))
    )))
}

pub fn check_finite(path: &Path, name: &str, values: &[f32]) -> Result<()> {
    if values.iter().all(|value| value.is_finite()) {
        return Ok(());
    }
    Err(Error::Input(format!(
        "the tensor {name} in {} holds NaN or infinity; use an undamaged checkpoint",
        path.display()
    )))
}
