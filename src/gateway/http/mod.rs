//! Taking callers' connections.

mod body;
mod guard;
mod idle;
mod response;
mod routes;

use std::convert::Infallible;
use std::sync::Arc;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::Shared;
use crate::Result;
use crate::net::listener;
use body::READ_TIMEOUT;
use idle::{ConnectionPermit, IdleConnections};

const MAX_HEAD_BYTES: usize = 64 << 10;

pub fn serve(gateway: &Arc<Shared>, listener: std::net::TcpListener) -> Result<()> {
    let address = listener::prepare(&listener)?;
    gateway.options.permit(address)?;
    if !address.to_canonical().is_loopback() {
        tracing::warn!(
            "callers' texts and keys travel in plain HTTP; put a TLS proxy before the gateway"
        );
    }
    let (runtime, listener) = listener::with_runtime(listener)?;
    runtime.block_on(async {
        let mut connections = JoinSet::new();
        tokio::select! {
            () = accept(gateway, listener, &mut connections) => {}
            () = draining(gateway) => {}
        }
        if timeout(gateway.options.drain_time, connections.join_all())
            .await
            .is_err()
        {
            tracing::warn!("cut off the requests that outlasted limits.drain_seconds");
        }
        Ok(())
    })
}

async fn accept(gateway: &Arc<Shared>, listener: TcpListener, connections: &mut JoinSet<()>) {
    let idle = Arc::<IdleConnections>::default();
    loop {
        while connections.try_join_next().is_some() {}
        let socket = listener::accept(&listener).await;
        let permit = idle.admit().await;
        connections.spawn(serve_connection(gateway.clone(), socket, permit));
    }
}

/// When the caller hangs up, hyper drops the request's future or its body, and so its ticket.
async fn serve_connection(gateway: Arc<Shared>, socket: TcpStream, permit: Arc<ConnectionPermit>) {
    // Only speed depends on it.
    let _ = socket.set_nodelay(true);
    let answer = |request| {
        let (gateway, permit) = (gateway.clone(), permit.clone());
        async move { Ok::<_, Infallible>(routes::answer(&gateway, &permit, request).await) }
    };
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(READ_TIMEOUT)
        .max_buf_size(MAX_HEAD_BYTES)
        .serve_connection(TokioIo::new(socket), service_fn(answer));
    tokio::pin!(connection);
    let ended = tokio::select! {
        ended = &mut connection => ended,
        () = permit.displaced() => return,
        () = draining(&gateway) => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(cause) = ended {
        tracing::debug!("a caller's connection ended: {cause}");
    }
}

async fn draining(gateway: &Shared) {
    // The sender lives as long as the gateway.
    let _ = gateway.is_draining.subscribe().wait_for(|&is| is).await;
}
