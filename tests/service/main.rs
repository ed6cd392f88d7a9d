//! The server as a service: access, limits, faults, life cycle and metrics.

#![cfg(test)]
#![cfg(target_os = "linux")]

mod access;
mod clients;
#[path = "../common/mod.rs"]
mod common;
mod faults;
mod idle;
mod life_cycle;
mod limits;
mod memory;
mod public_prefix;
mod relay;
mod service;
