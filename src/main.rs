//! The `post-runtime` command.

#[allow(unsafe_code)]
mod allocator;
mod cli;

use std::process::ExitCode;

fn main() -> ExitCode {
    allocator::tune();
    // candle's own pool ignores --threads and spins while it waits, which is costly on shared cores.
    // Products of matrices do not use it.
    #[allow(unsafe_code)]
    // SAFETY: no other thread has started.
    unsafe {
        std::env::set_var("CANDLE_NUM_THREADS", "1");
    }
    post_runtime::sandbox_main().unwrap_or_else(cli::main)
}
