//! Loads language models and runs them, in the clear or on secret shares.
//!
//! Each module depends only on those before it. `graph` describes a model's layers, `family` builds
//! a graph from `config.json`, `slots` makes a pass's inputs, `loader` reads the weights, `plain`
//! runs them in float32, `calibrate` finds fixed-point ranges, and `secure` runs them on shares.

mod calibrate;
mod family;
mod graph;
pub mod loader;
pub mod plain;
mod secure;
mod slots;
#[cfg(test)]
pub mod tests;

pub use calibrate::CalibrationOptions;
pub use calibrate::observe::ActivationStats;
pub use calibrate::scales::Scales;
pub use family::Architecture;
pub use loader::{Fingerprint, Model};
pub use plain::{PlainKvCache, PlainModel};
pub use secure::{
    CacheStart, Circuit, ClientHint, Headroom, Lookahead, MAX_CACHES, MAX_LOGIT_FACTOR, ModelHalf,
    Pass, PrivateModel, SecretInputs, SecureModel, dry_run, logit_format, uncertain_start,
};
pub use slots::{Padding, PassInputs, Slots};
