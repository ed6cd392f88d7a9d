//! The real binary, as a user runs it.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Output, Stdio};

/// A server process, which is killed when this is dropped.
pub struct ServerProcess {
    pub address: String,
    pub child: Child,
}

pub fn command(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_post-runtime"));
    command
        .args(arguments)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

pub fn run(arguments: &[&str]) -> Output {
    command(arguments).output().unwrap()
}

/// The standard output of a run that must succeed.
#[track_caller]
pub fn stdout(output: Output) -> String {
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

/// Checks for this exit status and for one line of error with all of `words`.
#[track_caller]
pub fn assert_fails(output: &Output, status: i32, words: &[&str]) {
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(status), "{stderr}");
    assert!(
        stderr.starts_with("error: ") && stderr.lines().count() == 1,
        "{stderr}"
    );
    assert!(words.iter().all(|word| stderr.contains(word)), "{stderr}");
}

/// Waits until a server or a gateway listens, and discards the rest of its log.
pub fn listening_address(child: &mut Child) -> String {
    let mut lines = BufReader::new(child.stderr.take().unwrap())
        .lines()
        .map_while(Result::ok);
    let address = lines.find_map(|line| line.strip_prefix("listening on ").map(String::from));
    std::thread::spawn(move || lines.for_each(drop));
    address.expect("the process did not start")
}

impl ServerProcess {
    /// Starts a server on a free port, and waits until it listens.
    pub fn start(arguments: &[&str]) -> Self {
        let mut child = command(&["--role", "server", "--listen", "127.0.0.1:0"])
            .args(arguments)
            .spawn()
            .unwrap();
        Self {
            address: listening_address(&mut child),
            child,
        }
    }

    /// A client of this server.
    pub fn client(&self, arguments: &[&str]) -> Command {
        let mut command = command(&["--role", "client", "--connect", &self.address]);
        command.args(arguments);
        command
    }
}

impl Drop for ServerProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
