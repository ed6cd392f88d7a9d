//! The real binary as a gateway, and just enough HTTP to call it.

// The benchmark uses a part of this, and a failed `unwrap` here is a failed test.
#![allow(dead_code, clippy::unwrap_used)]

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Child;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::common::PATIENCE;
use crate::common::process::command;

/// A gateway's process, which is killed when this is dropped.
pub struct Gateway {
    pub address: String,
    metrics: String,
    child: Child,
}

impl Gateway {
    pub fn start(arguments: &[&str]) -> Self {
        let ports = ["--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"];
        let mut command = command(&["--role", "gateway"]);
        let mut child = command.args(ports).args(arguments).spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap())
            .lines()
            .map_while(Result::ok);
        let [metrics, address] = ["metrics on ", "listening on "].map(|words| {
            let found = lines.find_map(|line| Some(line.split_once(words)?.1.to_owned()));
            found.expect("the gateway did not start")
        });
        std::thread::spawn(move || lines.for_each(drop));
        Self {
            address,
            metrics,
            child,
        }
    }

    /// The lines of the reply's body, as they come.
    pub fn post(
        &self,
        path: &str,
        key: &str,
        body: &Value,
    ) -> impl Iterator<Item = String> + use<> {
        call(
            &self.address,
            &format!("POST {path}"),
            key,
            &body.to_string(),
        )
    }

    /// The status and the JSON of a reply that is not streamed.
    pub fn ask(&self, path: &str, body: &str) -> (u16, Value) {
        let (status, lines) = send(&self.address, &format!("POST {path}"), "", body);
        (status, lines.collect::<String>().parse().unwrap())
    }

    pub fn metric(&self, series: &str) -> f64 {
        let mut lines = call(&self.metrics, "GET /metrics", "", "");
        let value =
            lines.find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok());
        value.unwrap()
    }

    pub fn wait_until_stocked(&self) {
        self.wait_for("post_gateway_stocked", 1.0);
    }

    pub fn wait_for(&self, series: &str, value: f64) {
        let start = Instant::now();
        while self.metric(series) != value {
            assert!(start.elapsed() < PATIENCE, "{series} is not {value}");
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn call(address: &str, line: &str, key: &str, body: &str) -> impl Iterator<Item = String> + use<> {
    let (status, lines) = send(address, line, key, body);
    assert_eq!(status, 200, "{:?}", lines.last());
    lines
}

/// In HTTP/1.0 a body is never cut into chunks.
fn send(
    address: &str,
    line: &str,
    key: &str,
    body: &str,
) -> (u16, impl Iterator<Item = String> + use<>) {
    let mut socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let length = body.len();
    let head = format!(
        "{line} HTTP/1.0\r\nHost: localhost\r\nAuthorization: Bearer {key}\r\nContent-Length: {length}"
    );
    socket
        .write_all(format!("{head}\r\n\r\n{body}").as_bytes())
        .unwrap();
    let mut lines = BufReader::new(socket).lines().map(Result::unwrap);
    let status = lines.next().unwrap();
    let status = status.split(' ').nth(1).unwrap().parse().unwrap();
    (status, lines.skip_while(|line| !line.is_empty()).skip(1))
}
