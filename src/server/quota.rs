//! The rows that named clients have run today.
//!
//! Rows are on disk before they run, so no crash forgets any. The file is read again under a lock
//! for each change, so servers that share it share the quotas.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use crate::cache::PartialFile;
use crate::{Error, Result};

const VERSION: u64 = 1;
/// Room for some hundred thousand clients.
const MAX_BYTES: u64 = 16 << 20;

/// The file in which the rows are counted.
pub struct QuotaFile(PathBuf);

#[derive(Serialize, Deserialize)]
struct Counts {
    version: u64,
    /// In UTC, as 2026-01-31.
    day: String,
    rows: BTreeMap<String, u64>,
}

#[derive(Deserialize)]
struct Versioned {
    version: u64,
}

impl QuotaFile {
    pub fn new(path: &Path) -> Self {
        Self(path.into())
    }

    /// Proves that the file can be read and written.
    pub fn check(&self) -> Result<()> {
        self.update(today(), |_| true).map(drop)
    }

    /// Whether a client has `rows` left today, out of `limit`.
    pub fn has_left(&self, client: &str, rows: u64, limit: u64) -> Result<bool> {
        let counts = self.read(today()).map_err(|cause| self.failed(cause))?;
        let used = counts.rows.get(client).copied().unwrap_or(0);
        Ok(used.saturating_add(rows) <= limit)
    }

    /// Counts `rows`, unless they would pass the `limit`. Returns whether they may run.
    pub fn spend(&self, client: &str, rows: u64, limit: u64) -> Result<bool> {
        self.spend_on(today(), client, rows, limit)
    }

    fn spend_on(&self, day: Date, client: &str, rows: u64, limit: u64) -> Result<bool> {
        self.update(day, |counts| {
            let used = counts.rows.entry(client.into()).or_default();
            *used = used.saturating_add(rows);
            *used <= limit
        })
    }

    /// Writes the counts if `change` says so, and returns whether it did.
    fn update(&self, day: Date, change: impl FnOnce(&mut Counts) -> bool) -> Result<bool> {
        let update = || {
            // The file itself is replaced, so the lock is on another.
            let mut options = File::options();
            let lock =
                (options.append(true).create(true)).open(self.0.with_added_extension("lock"))?;
            lock.lock()?;
            let mut counts = self.read(day)?;
            if !change(&mut counts) {
                return Ok(false);
            }
            let mut file = PartialFile::create(&self.0, File::options())?;
            file.write_all(&serde_json::to_vec(&counts)?)?;
            file.finish(&self.0).map(|_| true)
        };
        update().map_err(|cause| self.failed(cause))
    }

    fn read(&self, day: Date) -> io::Result<Counts> {
        let none = Counts {
            version: VERSION,
            day: day.to_string(),
            rows: BTreeMap::new(),
        };
        let mut bytes = Vec::new();
        match self.0.metadata() {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(none),
            Ok(about) if !about.is_file() => return Err(io::Error::other("it is no regular file")),
            _ => File::open(&self.0)?
                .take(MAX_BYTES)
                .read_to_end(&mut bytes)?,
        };
        let damaged = || io::Error::other("it is damaged, or is some other file");
        let Versioned { version } = serde_json::from_slice(&bytes).map_err(|_| damaged())?;
        if version != VERSION {
            return Err(io::Error::other(format!(
                "it has version {version}, and this release reads version {VERSION}"
            )));
        }
        let counts: Counts = serde_json::from_slice(&bytes).map_err(|_| damaged())?;
        let counted: Date = counts.day.parse().map_err(|_| damaged())?;
        // Another server's clock may have passed midnight already.
        let is_current = counted == day || day.tomorrow().is_ok_and(|next| counted == next);
        Ok(if is_current { counts } else { none })
    }

    fn failed(&self, cause: io::Error) -> Error {
        Error::System(format!(
            "cannot count quotas in {} ({cause}); name a file on a writable disk with `quota_file`, which counts from zero if it is new",
            self.0.display()
        ))
    }
}

fn today() -> Date {
    jiff::tz::Offset::UTC
        .to_datetime(jiff::Timestamp::now())
        .date()
}

#[cfg(test)]
mod tests {
    use jiff::civil::date;

    use super::*;

    #[test]
    fn a_count_ends_with_its_day_and_a_slow_clock_does_not_reset_it() {
        let folder = tempfile::tempdir().unwrap();
        let file = QuotaFile::new(&folder.path().join("quota"));
        for (day, client, rows, is_granted) in [
            (1, "a", 7, true),
            (1, "a", 4, false),
            (1, "b", 10, true),
            (1, "a", 3, true),
            (2, "a", 10, true),
            (1, "a", 1, false),
            (2, "a", u64::MAX, false),
        ] {
            let spent = file.spend_on(date(2030, 1, day), client, rows, 10);
            assert_eq!(spent.unwrap(), is_granted, "{day} {client} {rows}");
        }
    }

    #[test]
    fn servers_that_share_the_file_never_grant_more_than_the_quota() {
        let folder = tempfile::tempdir().unwrap();
        let spend_all = || {
            let file = QuotaFile::new(&folder.path().join("quota"));
            let is_granted = |_: &u32| file.spend_on(date(2030, 1, 1), "a", 1, 30).unwrap();
            (0..20).filter(is_granted).count()
        };
        let granted = std::thread::scope(|scope| {
            let threads = [(); 3].map(|()| scope.spawn(spend_all));
            threads.map(|thread| thread.join().unwrap())
        });
        assert_eq!(granted.iter().sum::<usize>(), 30);
    }
}
