//! What the integration tests share.

// Each test binary uses a part of this, and a failed `unwrap` here is a failed test.
#![allow(dead_code, clippy::unwrap_used)]

pub mod fidelity;
pub mod process;
pub mod reference;
pub mod tiny;
pub mod variants;

use std::net::TcpListener;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use post_runtime::{
    Client, ClientOptions, Completion, Disclosure, DraftLength, Observer, Request, Server,
    ServerOptions, Trace,
};

pub const LEVELS: [Disclosure; 3] = [Disclosure::Step, Disclosure::Rows, Disclosure::Token];
/// So long that no keep-alive is sent and nothing times out, however slow the machine.
pub const PATIENCE: Duration = Duration::from_secs(900);

pub fn quiet() -> Observer {
    Arc::new(|_| {})
}

/// Serves `model` on a thread of this process, and returns its address.
pub fn serve(model: &str, level: Disclosure, trace: Option<Trace>) -> String {
    let mut options = ServerOptions::default();
    (options.private_model, options.disclosure, options.trace) = (model.into(), level, trace);
    options.limits.timeout = PATIENCE;
    options.limits.handshake_time = PATIENCE;
    let server = Server::load(options, &quiet()).unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || server.serve(listener));
    address
}

/// Copying is off, so that the drafts are the drafter's alone.
pub fn client_options(drafter: &str, drafts: usize) -> ClientOptions {
    let mut options = ClientOptions::default();
    options.copying = false;
    (options.public_model, options.draft_length) =
        (Some(drafter.into()), DraftLength::Chain(drafts));
    options.timeout = PATIENCE;
    options
}

pub fn connect(address: &str, drafter: &str, drafts: usize) -> Client {
    Client::connect(address, client_options(drafter, drafts), &quiet()).unwrap()
}

/// A client that drafts as `--draft-length length` does.
pub fn connect_with(address: &str, drafter: &str, length: &str) -> Client {
    let mut options = client_options(drafter, 0);
    options.draft_length = length.parse().unwrap();
    Client::connect(address, options, &quiet()).unwrap()
}

pub fn request(prompt: &str, max_tokens: usize) -> Request {
    let mut request = Request::default();
    (request.prompt, request.max_tokens) = (prompt.into(), max_tokens);
    request
}

/// Also checks that the streamed pieces make up the text.
pub fn generate(client: &mut Client, request: &Request) -> Completion {
    let mut streamed = String::new();
    let completion = client.generate(request, |text| {
        streamed += text;
        ControlFlow::Continue(())
    });
    let completion = completion.unwrap();
    assert_eq!(streamed, completion.text);
    completion
}
