//! A server process with its log and its metrics, and clients of it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::ops::ControlFlow;
use std::process::Child;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use post_runtime::{Client, ClientOptions, Completion, Result, TlsTrust};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::common::process::command;
use crate::common::reference::Reference;
use crate::common::tiny::{Saved, Tiny};
use crate::common::{PATIENCE, client_options, quiet, request};

pub const PROMPT: &str = "abcde";
pub const TOKEN: &str = "0123456789abcdef-first";

/// It is killed when this is dropped.
pub struct Service {
    pub address: String,
    pub child: Child,
    pub model: Saved,
    /// Options with which a client is admitted, and never reconnects.
    pub options: ClientOptions,
    pub metrics: String,
    log: Arc<Mutex<String>>,
}

/// A folder for certificates, keys and tokens.
pub struct Files(TempDir);

impl Service {
    pub fn start(flags: &str) -> Self {
        Self::spawn(Tiny::default(), flags).ready()
    }

    /// With TLS and a token, in the files `server.crt`, `server.key` and `tokens`.
    pub fn start_guarded(files: &Files, flags: &str) -> Self {
        let trust = files.certify("server", "127.0.0.1");
        let tokens = files.write("tokens", format!("{TOKEN}\nanother-0123456789abcdef\n"));
        let [chain, key] = ["server.crt", "server.key"].map(|name| files.path(name));
        let mut service = Self::start(&format!(
            "--tls-cert {chain} --tls-key {key} --token-file {tokens} {flags}"
        ));
        service.options.access.trust = Some(trust);
        service.options.access.token = TOKEN.parse().ok();
        service
    }

    /// Waits only for the metrics port. Nothing times out unless `flags` say so.
    pub fn spawn(model: Tiny, flags: &str) -> Self {
        let model = model.save();
        let mut command = command(&["--role", "server", "--private-model", model.path()]);
        command.args(["--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"]);
        for limit in [
            "LINK__TIMEOUT",
            "LIMITS__HANDSHAKE",
            "LIMITS__QUEUE",
            "LIMITS__IDLE",
            "LIMITS__IDLE_GRACE",
            "LIMITS__DRAIN",
        ] {
            command.env(
                format!("POST__{limit}_SECONDS"),
                PATIENCE.as_secs().to_string(),
            );
        }
        let mut child = command.args(flags.split_whitespace()).spawn().unwrap();
        let log = Arc::<Mutex<String>>::default();
        let (lines, sink) = (
            BufReader::new(child.stderr.take().unwrap()).lines(),
            log.clone(),
        );
        std::thread::spawn(move || {
            for line in lines.map_while(std::io::Result::ok) {
                *sink.lock() += &(line + "\n");
            }
        });
        let mut options = client_options(model.path(), 2);
        options.reconnects = 0;
        let (address, metrics) = Default::default();
        let mut service = Self {
            address,
            child,
            model,
            options,
            metrics,
            log,
        };
        service.metrics = service.address_after("metrics on ");
        service
    }

    pub fn ready(mut self) -> Self {
        self.address = self.address_after("listening on ");
        self
    }

    pub fn log(&self) -> String {
        self.log.lock().clone()
    }

    #[track_caller]
    pub fn await_log(&self, words: &str) {
        eventually(|| self.log().contains(words), || self.log());
    }

    pub fn get(&self, path: &str) -> String {
        exchange(
            &self.metrics,
            format!("GET {path} HTTP/1.1\r\nHost: x\r\n\r\n").as_bytes(),
        )
    }

    /// The sum of the series that begin with `post_` and then `start`.
    #[track_caller]
    pub fn metric(&self, start: &str) -> f64 {
        let (text, start) = (self.get("/metrics"), format!("post_{start}"));
        let lines = text.lines().filter(|line| line.starts_with(&start));
        let values = lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
        values.reduce(|a, b| a + b).expect(&start)
    }

    #[track_caller]
    pub fn await_metric(&self, start: &str, value: usize) {
        let explain = || format!("{start} is {}\n{}", self.metric(start), self.log());
        eventually(|| self.metric(start) == value as f64, explain);
    }

    #[track_caller]
    pub fn await_refusals(&self, reason: &str, count: usize) {
        self.await_metric(&format!("refusals_total{{reason=\"{reason}\""), count);
    }

    pub fn threads(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/task", self.child.id()))
            .unwrap()
            .count()
    }

    pub fn connect(&self) -> Result<Client> {
        Client::connect(&self.address, self.options.clone(), &quiet())
    }

    /// The greedy text of the float model.
    pub fn expected(&self, prompt: &str, count: usize) -> String {
        let tiny = Tiny::default();
        tiny.decode(&Reference::load(self.model.path()).greedy(&tiny.encode(prompt), count))
    }

    #[track_caller]
    pub fn assert_serves(&self) {
        let (_, result) = ask(&self.address, &self.options, 3);
        assert_eq!(result.unwrap().text, self.expected(PROMPT, 3));
        assert!(!self.log().contains("panicked"), "{}", self.log());
    }

    fn address_after(&self, words: &str) -> String {
        self.await_log(words);
        let log = self.log();
        log.split(words)
            .nth(1)
            .unwrap()
            .split(['\n', '"'])
            .next()
            .unwrap()
            .into()
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Files {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }

    /// Replaces the file in one step, and returns its path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path("new"), contents).unwrap();
        std::fs::rename(self.path("new"), self.path(name)).unwrap();
        self.path(name)
    }

    /// Writes `NAME.crt` and `NAME.key`.
    pub fn certify(&self, name: &str, host: &str) -> TlsTrust {
        let made = rcgen::generate_simple_self_signed([host.into()]).unwrap();
        self.write(&format!("{name}.key"), made.signing_key.serialize_pem());
        self.write(&format!("{name}.crt"), made.cert.pem());
        TlsTrust::from_pem(&made.cert.pem()).unwrap()
    }
}

/// Connects and continues [`PROMPT`]. Returns what was streamed too.
pub fn ask(address: &str, options: &ClientOptions, tokens: usize) -> (String, Result<Completion>) {
    let mut streamed = String::new();
    let result = Client::connect(address, options.clone(), &quiet()).and_then(|mut client| {
        client.generate(&request(PROMPT, tokens), |text| {
            streamed += text;
            ControlFlow::Continue(())
        })
    });
    (streamed, result)
}

/// The bytes that a client has sent when a text of 24 tokens is under way: those of a shorter one.
pub fn mid_text(service: &Service) -> u64 {
    let (_, shorter) = ask(&service.address, &service.options, 9);
    shorter.unwrap().bytes.sent
}

/// Sends `bytes`, and reads until the server closes.
pub fn exchange(address: &str, bytes: &[u8]) -> String {
    let (mut socket, mut reply) = (TcpStream::connect(address).unwrap(), Vec::new());
    socket.set_read_timeout(Some(PATIENCE / 3)).unwrap();
    socket.write_all(bytes).unwrap();
    socket.read_to_end(&mut reply).unwrap();
    String::from_utf8_lossy(&reply).into()
}

pub fn signal(child: &Child, signal: Signal) {
    kill_process(Pid::from_child(child), signal).unwrap();
}

#[track_caller]
pub fn assert_error<T>(result: Result<T>, words: &str) {
    let error = result.map(drop).expect_err(words).to_string();
    assert!(error.contains(words), "{error}");
}

/// Gives up sooner than any timeout of a [`Service`] could make `is_so` true.
#[track_caller]
pub fn eventually(is_so: impl Fn() -> bool, explain: impl Fn() -> String) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < PATIENCE / 3, "{}", explain());
        std::thread::sleep(Duration::from_millis(20));
    }
}
