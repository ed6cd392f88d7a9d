//! The library's way in: a server and a client.

mod client;
mod download;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod inquirer;
mod policy;
mod server;

pub use client::{Client, ClientOptions};
pub(crate) use client::{Offer, Report, Task};
pub use inquirer::Inquirer;
pub(crate) use server::check_limit;
pub use server::{Limits, Monitor, Server, ServerOptions};
