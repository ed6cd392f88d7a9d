//! Cryptographic building blocks. None of them does I/O: they make and take messages.

pub mod he;
pub mod hint;
pub mod ot;

mod cipher;
mod prg;
mod punctured;
mod secret;

pub use cipher::Cipher;
pub use prg::Prg;
pub use punctured::{Lane, PuncturedTrees};
pub use secret::Secret;
