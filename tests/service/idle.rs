//! Idle connections give way to clients that wait.

use std::process::Child;
use std::thread;
use std::time::Duration;

use crate::clients::{connect, entry};
use crate::common::process::{command, listening_address};
use crate::common::{generate, request};
use crate::relay::{Fault, Relay, UP};
use crate::service::{Files, PROMPT, Service, ask, exchange, mid_text};

#[test]
fn an_idle_client_gives_way_and_is_served_on_its_next_request() {
    let service = Service::start("--max-connections 1 --idle-grace 1");
    let (request, expected) = (request(PROMPT, 2), service.expected(PROMPT, 2));
    let mut first = service.connect().unwrap();
    assert_eq!(generate(&mut first, &request).text, expected);
    let mut second = service.connect().unwrap();
    assert_eq!(generate(&mut second, &request).text, expected);
    assert_eq!(generate(&mut first, &request).text, expected);
    service.await_refusals("displaced", 2);
}

#[test]
fn it_gives_way_at_a_server_with_no_queue() {
    let service = Service::start("--max-connections 1 --max-queue 0 --idle-grace 1");
    let _idle = service.connect().unwrap();
    crate::service::eventually(|| service.connect().is_ok(), || service.log());
    service.await_refusals("displaced", 1);
}

#[test]
fn a_running_request_never_gives_way() {
    let mut service = Service::start("--max-connections 1 --idle-grace 1 --queue-timeout 7");
    let relay = Relay::once(&service.address, UP, Fault::Stall(mid_text(&service)));
    service.options.reconnects = 0;
    thread::scope(|scope| {
        let running = scope.spawn(|| ask(&relay.address, &service.options, 24).1);
        relay.await_stall();
        let refusal = service.connect();
        relay.release();
        crate::service::assert_error(refusal, "busy");
        assert_eq!(
            running.join().unwrap().unwrap().text,
            service.expected(PROMPT, 24)
        );
    });
}

#[test]
fn a_client_at_its_own_limit_displaces_only_its_own_connection() {
    let files = Files::new();
    let clients = files.write(
        "clients",
        entry("one", "connections = 1") + &entry("other", ""),
    );
    let service = Service::start(&format!("--clients {clients} --idle-grace 1"));
    let mut idle = ["other", "one"].map(|name| connect(&service, name).unwrap());
    for client in &mut idle {
        generate(client, &request(PROMPT, 1));
    }
    let _newer = connect(&service, "one").unwrap();
    service.await_refusals("displaced", 1);
    generate(&mut idle[0], &request(PROMPT, 1));
}

/// It is killed when this is dropped.
struct Gateway(Child, String);

impl Gateway {
    fn start(service: &Service, flags: &str) -> Self {
        let flags = format!(
            "--role gateway --connect {} --listen 127.0.0.1:0 --metrics-listen off --link-timeout 900 --draft-length 0 {flags}",
            service.address
        );
        let mut child = command(&flags.split_whitespace().collect::<Vec<_>>())
            .spawn()
            .unwrap();
        let address = listening_address(&mut child);
        Self(child, address)
    }

    fn complete(&self) -> String {
        let body =
            format!(r#"{{"model":"any","prompt":"{PROMPT}","max_tokens":3,"temperature":0}}"#);
        let request = format!(
            "POST /v1/completions HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        exchange(&self.1, request.as_bytes())
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn two_gateways_share_one_permit_and_change_places_only_for_requests() {
    let service = Service::start("--max-connections 1 --idle-grace 1");
    let gateways = [(); 2].map(|()| Gateway::start(&service, ""));
    let expected = format!("\"text\":\"{}\"", service.expected(PROMPT, 3));
    for gateway in &gateways {
        let reply = gateway.complete();
        assert!(reply.contains(&expected), "{reply}");
    }
    // A gateway that came back by itself would have done so within this.
    thread::sleep(Duration::from_secs(4));
    assert_eq!(service.metric("admissions_total"), 4.0);
    assert_eq!(service.metric("connections{"), 1.0);
}

#[test]
fn a_gateway_reports_its_spent_quota_as_openai_does() {
    let files = Files::new();
    let clients = files.write("clients", entry("one", "rows_per_day = 1"));
    let service = Service::start(&format!("--clients {clients}"));
    let flags = format!(
        "--token-file {}",
        files.write("mine", "0123456789abcdef-one")
    );
    let reply = Gateway::start(&service, &flags).complete();
    assert!(
        reply.starts_with("HTTP/1.1 429") && reply.contains("insufficient_quota"),
        "{reply}"
    );
}
