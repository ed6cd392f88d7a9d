//! The role `server`, and the signals and monitoring that a gateway shares with it.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use post_runtime::{Error, Monitor, Result, Server};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use super::console::Console;
use super::credentials::Credentials;
use super::roles::{bind, create_trace};
use super::settings::{SERVER_METRICS, Settings};

/// How often to look for a signal, and after how many looks to read the credentials again.
const TICK: Duration = Duration::from_millis(50);
const TICKS_PER_RELOAD: usize = 20;

/// A signal sets the flag. One that finds it set ends the process at once, which is what should
/// happen while the model loads, and at a second signal.
pub struct Signals(Arc<AtomicBool>);

/// Serves clients until a signal comes and the running requests have ended.
pub fn run(mut settings: Settings, console: &Console) -> Result<()> {
    let mut credentials = Credentials::read(&settings.service, &mut settings.server)?;
    // Before the port opens. A name that does not resolve is for `bind` to report.
    for address in settings.listen.to_socket_addrs().into_iter().flatten() {
        settings.server.access.permit(address.ip())?;
    }
    let (listener, address) = bind(&settings.listen, "--listen")?;
    let signals = Signals::watch()?;
    let monitor = start_monitor(settings.service.metrics.as_deref(), SERVER_METRICS)?;
    settings.server.limits = settings.service.limits;
    settings.server.trace = create_trace(&settings)?;

    let server = Server::load(settings.server, &console.observer())?;
    if let Some(monitor) = monitor {
        monitor.watch(&server);
    }
    let (reloading, draining) = (server.clone(), server.clone());
    signals.supervise(
        move || credentials.reload(&reloading),
        move || draining.drain(),
    )?;
    announce(address, console);
    server.serve(listener)?;
    tracing::info!("stopped");
    Ok(())
}

impl Signals {
    pub fn watch() -> Result<Self> {
        let stop = Arc::new(AtomicBool::new(true));
        for signal in [SIGTERM, SIGINT] {
            flag::register_conditional_shutdown(signal, 0, stop.clone()).map_err(signal_error)?;
            flag::register(signal, stop.clone()).map_err(signal_error)?;
        }
        Ok(Self(stop))
    }

    /// From now on, calls `reload` every second, and `drain` at the first signal.
    pub fn supervise(
        self,
        mut reload: impl FnMut() + Send + 'static,
        drain: impl FnOnce() + Send + 'static,
    ) -> Result<()> {
        self.0.store(false, SeqCst);
        let supervise = move || {
            for tick in (0..TICKS_PER_RELOAD).cycle() {
                std::thread::sleep(TICK);
                if self.0.load(SeqCst) {
                    tracing::info!("draining; a second signal stops the process at once");
                    return drain();
                }
                if tick == 0 {
                    reload();
                }
            }
        };
        let supervisor = std::thread::Builder::new().name("supervisor".into());
        supervisor.spawn(supervise).map(drop).map_err(signal_error)
    }
}

/// Scripts wait for this line.
pub fn announce(address: SocketAddr, console: &Console) {
    console.clear();
    console.line(&format!("listening on {address}"));
}

pub fn start_monitor(chosen: Option<&str>, default: &str) -> Result<Option<Monitor>> {
    if chosen == Some("off") {
        return Ok(None);
    }
    match bind(chosen.unwrap_or(default), "--metrics-listen") {
        Ok((listener, address)) => {
            tracing::info!("metrics on {address}");
            Monitor::start(listener).map(Some)
        }
        // A second server on one machine should not fail over a port that nobody asked for.
        Err(cause) if chosen.is_none() => {
            tracing::warn!("serving no metrics: {cause}");
            Ok(None)
        }
        Err(cause) => Err(cause),
    }
}

fn signal_error(cause: std::io::Error) -> Error {
    Error::System(format!(
        "cannot watch for signals ({cause}); raise the limit on processes"
    ))
}
