//! The `post-runtime` command.

#[allow(unsafe_code)]
mod allocator;
mod cli;

use std::process::ExitCode;

fn main() -> ExitCode {
    allocator::tune();
    post_runtime::sandbox_main().unwrap_or_else(cli::main)
}
