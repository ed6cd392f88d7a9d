use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use hf_hub::{HFClient, HFClientSync};
use parking_lot::Mutex;
use serde_json::Value;
use tempfile::TempDir;

use super::{assert_refused, floats};
use crate::model::files::{Checkpoint, hub::Hub, name::HubName, source::Source};
use crate::{Error, Observer, Progress, Result};

/// A hub on loopback with one sharded model, `test/tiny`, and an empty cache.
struct MockHub {
    client: HFClientSync,
    requests: Arc<Mutex<Vec<String>>>,
    reports: Arc<Mutex<Vec<Progress>>>,
    _cache: TempDir,
}

impl MockHub {
    fn start() -> MockHub {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let cache = TempDir::new().unwrap();
        let client = HFClient::builder()
            .endpoint(format!("http://{}", listener.local_addr().unwrap()))
            .token("test")
            .cache_dir(cache.path());
        let requests = Arc::<Mutex<Vec<String>>>::default();
        let log = requests.clone();
        std::thread::spawn(move || listener.incoming().for_each(|s| answer(s.unwrap(), &log)));
        MockHub {
            client: client.build_sync().unwrap(),
            requests,
            reports: Arc::default(),
            _cache: cache,
        }
    }

    fn source(&self, name: &str, offline: bool) -> Result<Source> {
        let reports = self.reports.clone();
        let observer: Observer = Arc::new(move |report| reports.lock().push(report));
        let parts = HubName::parse(name).unwrap();
        let hub = Hub::new(&self.client, parts, offline, &observer);
        Source::on_hub(name, parts.file, hub)
    }
}

fn answer(mut stream: TcpStream, log: &Mutex<Vec<String>>) {
    let lines = BufReader::new(&stream).lines().map(|line| line.unwrap());
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let path = head[0].split(' ').nth(1).unwrap();
    log.lock().push(path.to_owned());
    let file = path.rsplit('/').next().unwrap();
    let (status, body) = match file {
        _ if !path.starts_with("/test/tiny/") => (401, Vec::new()),
        "config.json" | "tokenizer.json" => (200, b"{}".into()),
        "model.safetensors.index.json" => (200, br#"{"weight_map": {"a": "one"}}"#.into()),
        "one" => (200, floats("a", [1.0, 2.0])),
        _ => (404, Vec::new()),
    };
    let (commit, length) = ("c".repeat(40), body.len());
    let mut reply = format!(
        "HTTP/1.1 {status} X\r\nConnection: close\r\nETag: \"{file}\"\r\n\
         X-Repo-Commit: {commit}\r\nContent-Length: {length}\r\n\r\n"
    )
    .into_bytes();
    if head[0].starts_with("GET") {
        reply.extend(body);
    }
    stream.write_all(&reply).unwrap();
}

#[test]
fn downloads_once_and_then_stays_off_the_network() {
    let hub = MockHub::start();
    let open = || Checkpoint::read(&hub.source("test/tiny", false).unwrap(), &|_| Ok(())).unwrap();
    assert_eq!(open().tensor("a", &[1, 2]).unwrap(), [1.0, 2.0]);
    assert!(matches!(
        hub.reports.lock().last().unwrap(),
        Progress::Download { file, done, total } if file == "test/tiny/one" && done == total
    ));

    hub.requests.lock().clear();
    hub.reports.lock().clear();
    assert_eq!(open().tokenizer_json().unwrap(), "{}");
    assert!(hub.requests.lock().is_empty() && hub.reports.lock().is_empty());
}

#[test]
fn an_unsupported_model_costs_only_its_config() {
    let hub = MockHub::start();
    let refuse = |_: &Value| Err(Error::Input("unsupported".into()));
    let source = hub.source("test/tiny", false).unwrap();
    assert_refused(Checkpoint::read(&source, &refuse), "unsupported");
    let requests = hub.requests.lock();
    assert!(requests.iter().all(|path| path.ends_with("config.json")));
}

#[test]
fn a_model_out_of_reach_is_bad_input() {
    let hub = MockHub::start();
    assert_refused(hub.source("test/tiny", true).map(drop), "HF_HUB_OFFLINE");
    assert!(hub.requests.lock().is_empty());
    assert_refused(hub.source("test/typo", false).map(drop), "check the name");
}
