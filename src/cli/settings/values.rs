//! How each type of field is read from a setting, with errors that name the key and its origin.
//!
//! The `config` crate's own conversions are too forgiving: they read -1.5 as 0 and "yes" as 1.

use std::fmt::Debug;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use config::ValueKind;
use post_runtime::{CacheReuse, DraftLength, Error, Result};
use tracing::level_filters::LevelFilter;

use crate::cli::locate;

const MAX_LIST_ENTRIES: usize = 1024;

/// A setting's value as the user gave it.
pub struct RawValue {
    pub kind: ValueKind,
    /// The key and where its value came from, as errors give them.
    pub origin: String,
    pub layer: Layer,
}

/// A source of settings. Each overrides those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Layer {
    Default,
    File,
    Variable,
    Flag,
}

impl RawValue {
    /// Refuses a value that is too large to use or to quote.
    pub fn check_size(&self, most_bytes: usize) -> Result<()> {
        let entries = match &self.kind {
            ValueKind::Array(all) => all.iter().map(|one| &one.kind).collect(),
            one => vec![one],
        };
        let is_long =
            |kind: &&ValueKind| matches!(kind, ValueKind::String(text) if text.len() > most_bytes);
        let excess = if entries.len() > MAX_LIST_ENTRIES {
            format!("{MAX_LIST_ENTRIES} entries, which is the limit for a list")
        } else if entries.iter().any(is_long) {
            format!("{most_bytes} bytes, which is the limit for this value")
        } else {
            return Ok(());
        };
        let origin = &self.origin;
        Err(Error::Input(format!(
            "{origin} has over {excess}; shorten it"
        )))
    }

    /// Applies `parse` to the value, which must be text that is not empty.
    pub fn parse<T>(&self, parse: impl Fn(&str) -> Result<T>) -> Result<T> {
        match &self.kind {
            ValueKind::String(text) if !text.is_empty() => self.blame(parse(text)),
            _ => Err(self.mismatch("some text (in quotes, in a file)")),
        }
    }

    /// Adds this value's origin to a failed check.
    pub fn blame<T>(&self, check: Result<T>) -> Result<T> {
        check.map_err(|error| locate(&self.origin, error))
    }

    /// The value as a scalar, whether a file gave it a type or a flag gave it as text.
    fn scalar(&self) -> String {
        match &self.kind {
            ValueKind::String(text) => text.trim().to_owned(),
            ValueKind::Float(number) => format!("{number:?}"),
            ValueKind::Array(_) => "this list".to_owned(),
            other => other.to_string(),
        }
    }

    fn whole<T: FromStr>(&self) -> Result<T> {
        let number = self.scalar().parse();
        number.map_err(|_| self.mismatch("a whole number (0 or more, within 64 bits)"))
    }

    fn mismatch(&self, expected: &str) -> Error {
        let found = match &self.kind {
            ValueKind::String(text) => format!("{text:?}"),
            _ => self.scalar(),
        };
        Error::Input(format!("{} must be {expected}, not {found}", self.origin))
    }
}

/// An amount of traffic, which the user gives in gigabytes.
#[derive(Clone, Copy, Debug)]
pub struct Traffic {
    pub bytes: u64,
}

/// A type that a setting's field may have.
pub trait Value: Sized + Debug {
    fn read(raw: &RawValue) -> Result<Self>;

    /// How the help shows a default. `Debug` suits numbers and variants without fields.
    fn show(&self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

/// A type that parses itself from text.
pub trait Word: FromStr<Err = Error> + Debug {}

/// Implements [`Value`] from a way to read each type and, optionally, a way to show it.
macro_rules! values {
    ($($type:ty: |$raw:ident| $read:expr $(, |$value:ident| $show:expr)?;)+) => {$(
        impl Value for $type {
            fn read($raw: &RawValue) -> Result<Self> {
                $read
            }

            $(fn show(&self) -> String {
                let $value = self;
                $show
            })?
        }
    )+};
}

values! {
    u64: |raw| raw.whole();
    usize: |raw| raw.whole();
    f64: |raw| raw.scalar().parse().map_err(|_| raw.mismatch("a number such as 0.7"));
    Duration: |raw| raw.whole().map(Duration::from_secs), |time| time.as_secs().to_string();
    String: |raw| raw.parse(|text| Ok(text.into())), |text| text.clone();
    PathBuf: |raw| raw.parse(|text| Ok(text.into())), |path| path.display().to_string();
    Vec<String>: |raw| texts(raw), |texts| texts.join(", ");
    bool: |raw| match (&raw.kind, &*raw.scalar().to_lowercase()) {
        (_, "true") | (ValueKind::String(_), "1") => Ok(true),
        (_, "false") | (ValueKind::String(_), "0") => Ok(false),
        _ => Err(raw.mismatch("true or false")),
    };
    DraftLength: |raw| match raw.kind {
        ValueKind::I64(number) => raw.blame(number.to_string().parse()),
        _ => raw.parse(str::parse),
    };
    LevelFilter: |raw| raw.parse(log_level);
    CacheReuse: |raw| match bool::read(raw) {
        Ok(true) => Ok(CacheReuse::Continued),
        Ok(false) => Ok(CacheReuse::Off),
        Err(_) => raw.scalar().to_lowercase().parse().map_err(|_| raw.mismatch("true, false or prefix")),
    }, |reuse| reuse.to_string();
    Traffic: |raw| match raw.scalar().parse::<f64>() {
        Ok(gigabytes) if gigabytes > 0.0 && gigabytes.is_finite() => {
            Ok(Traffic { bytes: (gigabytes * 1e9).ceil() as u64 })
        }
        _ => Err(raw.mismatch("a number of gigabytes above 0, such as 2.5")),
    };
}

impl<T: Word> Value for T {
    fn read(raw: &RawValue) -> Result<Self> {
        raw.parse(str::parse)
    }
}

impl<T: Value> Value for Option<T> {
    fn read(raw: &RawValue) -> Result<Self> {
        T::read(raw).map(Some)
    }

    fn show(&self) -> String {
        self.as_ref().map(T::show).unwrap_or_default()
    }
}

/// One text counts as a list of one.
fn texts(raw: &RawValue) -> Result<Vec<String>> {
    let text = |kind: &ValueKind| match kind {
        ValueKind::String(text) => Ok(text.clone()),
        _ => Err(raw.mismatch("a list of texts in quotes")),
    };
    match &raw.kind {
        ValueKind::Array(all) => all.iter().map(|one| text(&one.kind)).collect(),
        one => Ok(vec![text(one)?]),
    }
}

fn log_level(text: &str) -> Result<LevelFilter> {
    text.parse().map_err(|_| {
        Error::Input(format!(
            "{text:?} is not a log level; use off, error, warn, info, debug or trace"
        ))
    })
}
