//! Additive shares and the online protocols on them.
//!
//! Both parties run the same function. It is `async` only so that protocols which are joined
//! share their flights; [`Party::run`] drives it. Each protocol comes with its [`Cost`], which
//! the tests hold to what it really sends and uses.
//!
//! Source: each protocol names its own. The code that runs them and counts their costs is our own.

mod activation;
mod argmax;
mod attention;
mod bias;
mod checksum;
mod compare;
mod cost;
mod digits;
mod exp;
mod extend;
mod gate;
mod gelu_silu;
mod gilboa;
mod inner_product;
mod inverse;
mod join;
mod kv_cache;
mod linear;
mod lookup;
mod maximum;
mod microbatch;
mod norm;
mod open;
mod or_reduce;
mod ot_1_of_n;
mod overflow;
mod party;
mod product;
mod product_sum;
mod quadratic;
mod rope;
mod rounds;
mod scale;
mod shares;
mod softmax;
mod square;
#[cfg(test)]
pub mod testing;
mod xor_product;

pub use activation::{Activation, Function};
pub use argmax::{argmax, argmax_cost};
pub use attention::{Attention, AttentionMask, AttentionMode, MAX_SLOTS, VALUE_FRAC};
pub use bias::Bias;
pub use checksum::{
    CHECKSUMS, COEFFICIENT_FRAC, Checksum, MAX_WRAP_BITS, UNCHECKED_BITS, coefficients,
};
pub use compare::{is_negative, is_negative_cost};
pub use cost::Cost;
pub use exp::{CELL_BITS, MANTISSA, cells, mantissas, mantissas_cost};
pub use extend::{extend, extend_cost};
pub use gilboa::Gilboa;
pub use inner_product::{share_key, share_key_cost};
pub use inverse::Inverse;
pub use join::join_all;
pub use kv_cache::KvCache;
pub use linear::{Linear, Weights};
pub use lookup::{IndexSet, one_hot, one_hot_cost};
pub use microbatch::microbatches;
pub use norm::Norm;
pub use open::{open_to_client, open_to_client_cost};
pub use or_reduce::OrReduce;
pub use ot_1_of_n::{OneOfN, stream, xor_into};
pub use overflow::{
    expect_bounded, expect_bounded_cost, has_overflowed, has_overflowed_cost, with_digests,
};
pub use party::Party;
#[cfg(test)]
pub use party::ReceivedLog;
pub use product::{select, select_cost};
pub use rope::Rope;
pub use scale::Scale;
pub use shares::{ACTIVATION_FRAC, Format, Shares, add_into, subtract_from};
pub use softmax::Softmax;
