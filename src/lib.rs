//! Private text generation between two parties, made fast by speculative decoding.
//!
//! A [`Client`] has a prompt that it cannot show, and a [`Server`] has a language model that it
//! cannot give away. They run the model together under secure two-party computation: every
//! activation, and the whole KV cache, is split into two random-looking *shares*, one for each
//! party. The client gets the model's own text. The server learns the padded length of the prompt
//! and the number of steps, and no token.
//!
//! A forward pass on shares spends most of its time waiting on the network, so it takes little
//! longer for several tokens than for one. The client therefore *drafts* tokens in the clear with a
//! small public model, and each *step* checks all of them against the private model in one pass.
//! Drafts change the speed and never the text. The method is POST (Li et al., ICML 2025).
//!
//! The server's [`Disclosure`] level says how much a client learns beyond the text. Both parties
//! must follow the protocol: it protects against a curious peer, not against one that cheats.
//!
//! # Example
//!
//! This runs both parties in one process. It downloads GPT-2 and its drafter.
//!
//! ```no_run
//! use std::{net::TcpListener, ops::ControlFlow, sync::Arc};
//!
//! use post_runtime::{Client, ClientOptions, Observer, Request, Server, ServerOptions};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let no_progress: Observer = Arc::new(|_| {});
//! let server = Server::load(ServerOptions::default(), &no_progress)?;
//! let listener = TcpListener::bind("127.0.0.1:0")?;
//! let address = listener.local_addr()?.to_string();
//! std::thread::spawn(move || server.serve(listener));
//!
//! let mut client = Client::connect(&address, ClientOptions::default(), &no_progress)?;
//! let mut request = Request::default();
//! request.prompt = "The doctor said".into();
//! let completion = client.generate(&request, |text| {
//!     print!("{text}");
//!     ControlFlow::Continue(())
//! })?;
//! println!("\n{} tokens in {} steps", completion.tokens.len(), completion.steps);
//! # Ok(())
//! # }
//! ```
//!
//! # Other entry points
//!
//! - [`Estimator`] tells what requests would cost, before anything is downloaded or sent.
//! - [`Gateway`] serves OpenAI's HTTP API over a [`Client`], and [`Monitor`] serves metrics.
//! - [`align()`] trains a drafter whose drafts are accepted more often.
//! - [`ModelReport`] tells whether a model can be served, and [`bench()`] measures its speed.
//! - Every failure is an [`Error`], with an [`ErrorCode`] to match on.

mod actors;
mod align;
mod bench;
mod cache;
mod check;
mod client;
mod control;
mod crypto;
mod device;
mod error;
#[cfg(any(test, fuzzing, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod gateway;
mod gpu;
mod metrics;
mod model;
mod mpc;
mod net;
mod preprocessing;
mod progress;
mod server;
mod simd;
mod speculate;
mod text;
mod threads;

pub use align::{AlignOptions, Alignment, align};
#[cfg(feature = "kernels")]
#[doc(hidden)]
pub use bench::kernels::kernels;
pub use bench::{BenchOptions, BlockFamily, Experiment, Report, bench};
pub use check::ModelReport;
pub use client::{Client, ClientOptions, Estimator};
pub use error::{Error, ErrorCode, Result};
#[cfg(fuzzing)]
#[doc(hidden)]
pub use fuzzing::fuzz_control;
pub use gateway::{ChatTemplate, Gateway, GatewayOptions};
pub use gpu::{GpuOptions, GpuReport};
pub use metrics::Monitor;
pub use model::Fingerprint;
pub use net::{
    AccessToken, ClientAccess, Network, Proxy, ServerAccess, TlsIdentity, TlsTrust, TokenHash,
    Trace,
};
pub use progress::{Observer, Progress};
pub use server::{Limits, NamedClient, Server, ServerOptions};
pub use speculate::{
    Bytes, CacheReuse, Completion, Disclosure, DraftLength, Estimate, FinishReason, Request,
    Seconds,
};
#[doc(hidden)]
pub use text::sandbox::sandbox_main;
pub use threads::set_threads;
