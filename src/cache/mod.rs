//! The large files that outlast a process: a server's encoded weights and hint, and the hints that
//! a client has downloaded.
//!
//! Each can be made again, so a file that fails its checks is replaced, and what cannot be written
//! is kept in memory.

mod blobs;
mod checkpoint;
mod client_hint;
mod counter;
mod folder;
mod hint_file;
mod memory;
mod os;
mod partial;
mod root;
mod server_hint;
#[cfg(test)]
#[cfg(unix)]
mod tests;
mod weights;

pub use checkpoint::{hash_file, unreadable};
pub use client_hint::{client_hint, has_client_hint};
pub use counter::RowCounter;
pub use hint_file::PublicHint;
pub use partial::PartialFile;
pub use root::Cache;
pub use server_hint::ServerHint;
pub use weights::CachedModel;
