//! Speculative decoding: drafting, the rules of acceptance, and their secure verification.

mod copy;
mod draft;
pub mod forecast;
mod journal;
mod judge;
mod layout;
mod penalties;
mod quiet;
mod request;
mod sampling;
mod shape;
mod transcript;
mod verify;

pub use draft::{Draft, DraftModel, Drafting};
pub use journal::Journal;
pub use judge::Judge;
pub use layout::{Layout, MAX_PADDING, usable_context};
pub use penalties::Penalties;
pub use quiet::quietly_on_slots;
pub use request::{Disclosure, MIN_STEP_TEMPERATURE, Request};
pub use sampling::{Purpose, Sampling, softmax};
pub use shape::{DraftLength, Shape};
pub use transcript::{FinishReason, Origin, Piece, Transcript};
pub use verify::Verifier;
