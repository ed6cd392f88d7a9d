//! Reads and writes `alignment.json`, which says how a drafter was aligned and what it gained. The
//! format is released, so its field names must stay.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::score::Score;
use crate::model::loader::{FileLimit, write_file};
use crate::text::abridged;
use crate::{Error, Result};

pub const FILE: &str = "alignment.json";
pub const VERSION: u32 = 1;
/// Room for the curve of a run of six million steps.
const LIMIT: FileLimit = FileLimit {
    bytes: 8 << 20,
    values: 1 << 18,
};

#[derive(Debug, Serialize, Deserialize)]
pub struct AlignmentRecord {
    pub version: u32,
    /// Its name, or the address of its server.
    pub private_model: String,
    /// The drafter that training began with.
    pub public_model: String,
    pub settings: Value,
    pub prompts: Split,
    pub tokens: Split,
    /// For greedy decoding, on the held-out prompts.
    pub alpha: Change,
    pub alpha_temperature_1: Change,
    pub curve: Vec<Point>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Split {
    pub training: usize,
    pub held_out: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Change {
    pub before: f64,
    pub after: f64,
    /// Of the difference, paired and clustered by prompt.
    pub standard_error: f64,
    pub positions: usize,
}

/// A measurement after training on so many tokens.
#[derive(Debug, Serialize, Deserialize)]
pub struct Point {
    pub tokens: usize,
    pub alpha: f64,
    pub alpha_temperature_1: f64,
}

impl AlignmentRecord {
    /// Reads the file, or the one in a folder.
    pub fn read(path: &Path) -> Result<Self> {
        let inside = path.join(FILE);
        let path = if path.is_dir() { &inside } else { path };
        let refuse = |cause: String| {
            Error::Input(format!(
                "{} is not a record of alignment that this release reads ({}); name a folder that `align` wrote",
                path.display(),
                abridged(&cause)
            ))
        };
        let text = LIMIT.read_text(path)?;
        LIMIT.check_json(path, text.as_bytes())?;
        let json: Value = text
            .parse::<Value>()
            .map_err(|cause| refuse(cause.to_string()))?;
        if json["version"] != VERSION {
            return Err(refuse(format!("its version is {}", json["version"])));
        }
        let record = Self::deserialize(json).map_err(|cause| refuse(cause.to_string()))?;
        // An estimate of α can come out a little over 1.
        let is_ratio = |alpha| (0.0..=2.0).contains(&alpha);
        let is_sound = |point: &Point| is_ratio(point.alpha) && is_ratio(point.alpha_temperature_1);
        let curve = &record.curve;
        let advances = curve.len() > 1 && curve.is_sorted_by(|a, b| a.tokens < b.tokens);
        if !advances || !curve.iter().all(is_sound) {
            return Err(refuse("its curve is impossible".into()));
        }
        Ok(record)
    }

    pub fn write(&self, folder: &Path) -> Result<()> {
        let json = serde_json::to_string_pretty(self).unwrap_or_default();
        write_file(&folder.join(FILE), (json + "\n").as_bytes())
    }
}

impl Change {
    pub fn new(before: &Score, after: &Score) -> Self {
        Self {
            before: before.alpha(),
            after: after.alpha(),
            standard_error: after.minus(before).standard_error(),
            positions: after.positions(),
        }
    }
}
