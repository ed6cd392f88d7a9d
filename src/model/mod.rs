//! Language models: their files, and each architecture written once over [`Ops`](ops::Ops).

mod architecture;
mod calibrate;
mod circuit;
mod dry;
mod encode;
pub mod files;
mod gpt2;
mod graph;
mod head;
mod ops;
pub mod plain;
mod scales;
mod secure;
mod slots;
#[cfg(test)]
mod tests;

pub use architecture::{Architecture, Model};
pub use circuit::Circuit;
pub use dry::dry_run;
pub use encode::PrivateModel;
pub use head::{MAX_LOGIT_FACTOR, logit_format};
pub use ops::Pass;
pub use plain::{PlainCache, PlainModel};
pub use scales::Scales;
pub use secure::{Inputs, SecureModel};
pub use slots::{Rows, Slots};
