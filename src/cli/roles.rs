//! What each role does. Each makes its cheap checks first, and only then loads a model.

use std::net::{SocketAddr, TcpListener};

use post_runtime::{Error, Result, Server, ServerOptions, Trace};

use super::batch::Batch;
use super::console::Console;
use super::credentials;
use super::settings::{Flags, Settings};

/// Has another process's model continue the prompts.
pub fn client(mut settings: Settings, flags: &Flags, console: &Console) -> Result<()> {
    let batch = Batch::read(&settings, flags)?;
    let address = settings.connect.take().ok_or_else(|| {
        Error::Input("a client needs a server; give its address with --connect HOST:PORT".into())
    })?;
    prepare_client(&mut settings)?;
    batch.run(&address, settings.client, console)
}

/// Runs the same server and client as the other roles, over loopback.
pub fn local(mut settings: Settings, flags: &Flags, console: &Console) -> Result<()> {
    let batch = Batch::read(&settings, flags)?;
    settings.request.validate_for(settings.server.disclosure)?;
    settings.client.trace = create_trace(&settings)?;
    let address = start_server(settings.server, console)?;
    batch.run(&address, settings.client, console)
}

/// Completes the options of a client on a network.
pub fn prepare_client(settings: &mut Settings) -> Result<()> {
    settings.client.access = credentials::client(&settings.service)?;
    settings.client.timeout = settings.service.limits.timeout;
    settings.client.reconnects = settings.service.reconnects;
    settings.client.trace = create_trace(settings)?;
    Ok(())
}

/// Serves on a thread of this process, and returns the address, which is on loopback.
pub fn start_server(options: ServerOptions, console: &Console) -> Result<String> {
    let (listener, address) = bind("127.0.0.1:0", "--listen")?;
    let server = Server::load(options, &console.observer())?;
    let serve = move || {
        if let Err(error) = server.serve(listener) {
            tracing::error!("{error}");
        }
    };
    let thread = std::thread::Builder::new().name("server".into());
    thread.spawn(serve).map_err(|cause| {
        Error::System(format!(
            "cannot start a thread ({cause}); raise the limit on processes"
        ))
    })?;
    Ok(address.to_string())
}

pub fn bind(address: &str, flag: &str) -> Result<(TcpListener, SocketAddr)> {
    let bound = TcpListener::bind(address);
    let bound = bound.and_then(|listener| listener.local_addr().map(|actual| (listener, actual)));
    bound.map_err(|cause| {
        Error::System(format!(
            "cannot listen on {address} ({cause}); choose another address with {flag}"
        ))
    })
}

pub fn create_trace(settings: &Settings) -> Result<Option<Trace>> {
    let path = settings.trace_file.as_deref();
    path.map(Trace::create).transpose()
}
