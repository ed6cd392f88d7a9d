//! Language models: their files, their layers as a graph, and one pass over [`Ops`](ops::Ops).

mod architecture;
mod calibrate;
mod circuit;
mod dry;
mod encode;
mod family;
pub mod files;
mod fold;
mod graph;
mod head;
mod headroom;
mod observe;
mod ops;
pub mod plain;
mod positions;
mod program;
mod scales;
mod secure;
mod slots;
#[cfg(test)]
pub mod tests;
mod weights;

pub use architecture::Architecture;
pub use circuit::Circuit;
pub use dry::dry_run;
pub use encode::PrivateModel;
pub use head::{MAX_LOGIT_FACTOR, logit_format};
pub use headroom::Headroom;
pub use observe::Seen;
pub use plain::{PlainCache, PlainModel};
pub use program::Pass;
pub use scales::Scales;
pub use secure::{Inputs, SecureModel};
pub use slots::{Feed, Padding, Slots};
pub use weights::Model;
