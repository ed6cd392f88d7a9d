//! Public prefixes: their cache, their limits and their counts.

use std::ops::ControlFlow;

use post_runtime::{Client, ErrorCode, Request};

use crate::clients::{connect, entry, usage};
use crate::common::{generate, quiet, request};
use crate::relay::{DOWN, Fault, Relay};
use crate::service::{Files, PROMPT, Service, assert_error};

const PREFIX: &str = "mnopqrstuvwxmnopqrst";

fn prefixed() -> Request {
    let mut request = request(PROMPT, 3);
    request.public_prefix = PREFIX.into();
    request
}

/// Runs a request, and returns whether the server had to compute its prefix.
fn is_computed(service: &Service, client: &mut Client) -> bool {
    let counts =
        || ["public_tokens_total", "public_cache_hits_total"].map(|one| service.metric(one));
    let before = counts();
    let completion = generate(client, &prefixed());
    assert_eq!(
        completion.text,
        service.expected(&format!("{PREFIX}{PROMPT}"), 3)
    );
    let growth = [counts()[0] - before[0], counts()[1] - before[1]];
    assert!(
        [[completion.public_tokens as f64, 0.0], [0.0, 1.0]].contains(&growth),
        "{growth:?}"
    );
    growth[0] > 0.0
}

#[test]
fn a_cached_prefix_serves_only_the_client_that_declared_it() {
    let files = Files::new();
    let clients = files.write("clients", entry("one", "") + &entry("other", ""));
    let service = Service::start(&format!("--clients {clients} --log-level trace"));
    let computed = ["one", "one", "other", "other"]
        .map(|name| is_computed(&service, &mut connect(&service, name).unwrap()));
    assert_eq!(computed, [true, false, true, false]);
    assert!(!service.log().contains(PREFIX));
}

#[test]
fn with_no_access_tokens_it_serves_only_its_connection() {
    let service = Service::start("");
    // The server has not checked the access token that these two show.
    let [mut first, mut second] = [(); 2].map(|()| connect(&service, "same").unwrap());
    assert!(is_computed(&service, &mut first));
    assert!(!is_computed(&service, &mut first));
    assert!(is_computed(&service, &mut second));
    assert!(service.metric("public_cache_bytes") > 0.0);
    drop((first, second));
    service.await_metric("public_cache_bytes", 0);
}

#[test]
fn with_no_cache_it_is_computed_each_time() {
    let service = Service::start("--max-public-cache 0");
    let mut client = service.connect().unwrap();
    assert!(is_computed(&service, &mut client) && is_computed(&service, &mut client));
}

#[test]
fn computed_tokens_count_against_the_quota() {
    let files = Files::new();
    let clients = entry("ample", "rows_per_day = 99") + &entry("short", "rows_per_day = 20");
    let (clients, path) = (files.write("clients", clients), files.path("usage"));
    let service = Service::start(&format!("--clients {clients} --usage-file {path}"));
    let mut ample = connect(&service, "ample").unwrap();
    let public = [(); 2].map(|()| generate(&mut ample, &prefixed()).public_tokens)[0];
    let lines = usage(&files, 2);
    assert_eq!(
        [&lines[0]["public_tokens"], &lines[1]["public_tokens"]],
        [public, 0]
    );
    service.await_metric("client_public_tokens_total{client=\"ample\"", public);
    let counted = std::fs::read_to_string(files.path("clients.quota")).unwrap();
    let rows: u64 = lines
        .iter()
        .map(|line| line["rows"].as_u64().unwrap())
        .sum();
    assert!(
        counted.contains(&format!("\"ample\":{}", rows + public as u64)),
        "{counted}"
    );

    let mut short = connect(&service, "short").unwrap();
    assert_error(
        short.generate(&prefixed(), |_| ControlFlow::Continue(())),
        "quota",
    );
    assert_eq!(service.metric("public_tokens_total"), public as f64);
}

#[test]
fn a_prefix_is_not_computed_for_a_request_that_can_never_fit() {
    let service = Service::start("--max-memory 50");
    let mut client = service.connect().unwrap();
    let refusal = client.generate(&prefixed(), |_| ControlFlow::Continue(()));
    assert_error(refusal, "limits.memory_mib is 50");
    assert_eq!(service.metric("public_tokens_total"), 0.0);
}

#[test]
fn a_prefix_over_the_limit_is_refused_by_either_side() {
    let service = Service::start("--max-public-tokens 10");
    let relay = Relay::once(
        &service.address,
        DOWN,
        Fault::Rewrite(|_, bytes| {
            let old = b"max_public_tokens\":10";
            if let Some(at) = bytes.windows(old.len()).position(|part| part == old) {
                bytes[at + old.len() - 2] = b'5';
            }
        }),
    );
    for (address, refusals) in [(&service.address, 0), (&relay.address, 1)] {
        let mut client = Client::connect(address, service.options.clone(), &quiet()).unwrap();
        let refusal = client.generate(&prefixed(), |_| ControlFlow::Continue(()));
        assert_eq!(
            refusal.map(drop).unwrap_err().code(),
            ErrorCode::UnusablePrefix
        );
        service.await_refusals("public_tokens", refusals);
    }
    assert_eq!(service.metric("public_tokens_total"), 0.0);
}
