//! Both ends of a connection in one process, for benchmarks and tests.

use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use super::{Channels, ClientHandshake, Connection, MAX_PAYLOAD, Network, ServerHandshake};
use crate::{Error, Result};

/// Neither end can die without the other.
const TIMEOUT: Duration = Duration::from_secs(3600);

impl Connection {
    /// The client's and the server's end of one loopback connection.
    pub fn loopback(network: Option<Network>) -> Result<[(Self, Channels); 2]> {
        let failed = |cause: std::io::Error| {
            Error::System(format!(
                "cannot connect over loopback ({cause}); check this machine's network"
            ))
        };
        let listener = TcpListener::bind("127.0.0.1:0").map_err(failed)?;
        let near = TcpStream::connect(listener.local_addr().map_err(failed)?).map_err(failed)?;
        let far = listener.accept().map_err(failed)?.0;
        let server = ServerHandshake {
            access: &Default::default(),
            is_named: &|_| false,
            max_payload: MAX_PAYLOAD,
            handshake: TIMEOUT,
            timeout: TIMEOUT,
        };
        let client = ClientHandshake {
            address: "",
            access: &Default::default(),
            network,
            handshake: TIMEOUT,
            timeout: TIMEOUT,
        };
        std::thread::scope(|scope| {
            let server = scope.spawn(|| server.run(far.into()).map_err(|(_, cause)| cause));
            let client = Self::open(client.run(near)?)?;
            let stopped = |_| Error::System("a handshake failed; please report this".into());
            Ok([client, Self::open(server.join().map_err(stopped)??)?])
        })
    }
}
