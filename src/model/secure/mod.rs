//! Runs a model on secret shares, so that the server sees no token and the client no weight.

mod circuit;
mod dry;
mod encode;
mod execute;
mod fold;
mod forward;
mod headroom;
mod hint;
mod kv_caches;
mod lm_head;
mod load;
mod memory;
mod named_fracs;
mod program;
mod proven;
mod public_prefix;
mod quantise;

pub use circuit::Circuit;
pub use dry::dry_run;
pub use execute::{ModelHalf, SecretInputs};
pub use forward::{Lookahead, SecureModel, uncertain_start};
pub use headroom::Headroom;
pub use hint::ClientHint;
pub use kv_caches::{CacheStart, MAX_CACHES};
pub use lm_head::{MAX_LOGIT_FACTOR, logit_format};
pub use load::PrivateModel;
pub use program::Pass;
