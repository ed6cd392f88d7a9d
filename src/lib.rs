//! Private text generation between two parties, made fast by speculative decoding.

mod actors;
mod align;
mod api;
mod bench;
mod crypto;
mod error;
mod gateway;
mod gpu;
mod metrics;
mod model;
mod mpc;
mod net;
mod progress;
mod simd;
mod speculate;
mod supply;
mod threads;

pub use actors::{Bytes, Completion, Seconds};
pub use align::{AlignOptions, Alignment, align};
#[cfg(fuzzing)]
#[doc(hidden)]
pub use api::fuzzing::fuzz_control;
pub use api::{Client, ClientOptions, Limits, Monitor, Server, ServerOptions};
#[cfg(feature = "kernels")]
#[doc(hidden)]
pub use bench::kernels::kernels;
pub use bench::{BenchOptions, BlockFamily, Experiment, ModelReport, Report, bench};
pub use error::{Error, Result};
#[doc(hidden)]
pub use gateway::sandbox_main;
pub use gateway::{ChatTemplate, Gateway, GatewayOptions};
pub use gpu::{GpuOptions, GpuReport};
pub use net::{
    AccessToken, ClientAccess, Network, Proxy, ServerAccess, TlsIdentity, TlsTrust, Trace,
};
pub use progress::{Observer, Progress};
pub use speculate::{Disclosure, DraftLength, FinishReason, Request};
pub use threads::set_threads;
