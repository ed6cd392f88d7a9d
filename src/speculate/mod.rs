//! Speculative decoding: drafting, the rules of acceptance, and their secure verification.

mod acceptance;
mod active_request;
mod cache_use;
mod completion;
pub mod cost_model;
mod draft;
mod draft_shape;
mod estimate;
mod event;
mod penalties;
mod prompt_lookup;
mod request;
mod request_shape;
mod sampling;
mod timing_pad;
mod transcript;
mod verify;

pub use acceptance::AcceptanceRule;
pub use active_request::ActiveRequest;
pub use cache_use::{CacheHit, CacheRequest, CacheReuse, Prefill};
pub use completion::{Bytes, Completion, Seconds};
pub use draft::{Draft, DraftModel, DraftState};
pub use draft_shape::{DraftLength, DraftShape};
pub use estimate::{Estimate, RequestCost};
pub use event::Event;
pub use penalties::Penalties;
pub use request::{Disclosure, MIN_STEP_TEMPERATURE, Request};
pub use request_shape::{MAX_PADDING, RequestShape, usable_context};
pub use sampling::{Purpose, Sampling, softmax};
pub use timing_pad::time_padded_on_slots;
pub use transcript::{FinishReason, Origin, Piece, Transcript};
pub use verify::Verifier;
