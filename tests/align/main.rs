//! Alignment of tiny models: by their owner, through a server, and when things go wrong.

#![cfg(test)]

#[path = "../common/mod.rs"]
mod common;

mod failures;
mod fixture;
mod killed;
mod owner;
mod server;
