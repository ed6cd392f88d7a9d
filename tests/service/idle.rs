//! Idle connections give way to clients that wait.

use std::thread;

use crate::clients::{connect, entry};
use crate::common::{generate, request};
use crate::relay::{Fault, Relay, UP};
use crate::service::{Files, PROMPT, Service, ask, mid_text};

#[test]
fn an_idle_client_gives_way_and_is_served_on_its_next_request() {
    let mut service = Service::start("--max-connections 1 --idle-grace 1");
    service.options.reconnects = 3;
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
