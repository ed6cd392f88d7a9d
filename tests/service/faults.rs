//! Broken links and peers. After each, the next client is served.

use std::net::TcpListener;
use std::time::Duration;

use post_runtime::Error;

use crate::common::{generate, request};
use crate::relay::{DOWN, Fault, Relay, TRICKLE_TIME, UP};
use crate::service::{Files, PROMPT, Service, ask, assert_error, exchange};

const TOKENS: usize = 6;

/// Runs a request for each place of a fault: through the handshake, then over all the rest.
fn sweep(service: &Service, early: &[u64], fault: fn(u64) -> Fault) {
    let expected = service.expected(PROMPT, TOKENS);
    let bytes = ask(&service.address, &service.options, TOKENS)
        .1
        .unwrap()
        .bytes;
    for (direction, total) in [(UP, bytes.sent), (DOWN, bytes.received)] {
        let late = [total / 7, total / 2, total - 3000, total - 1];
        for &at in early.iter().chain(&late) {
            let relay = Relay::once(&service.address, direction, fault(at));
            let (streamed, result) = ask(&relay.address, &service.options, TOKENS);
            assert!(expected.starts_with(&streamed), "{direction} {at}");
            match result {
                // Only a fault that comes after the last token can go unreported.
                Ok(completion) => assert!(
                    at > total / 2 && completion.text == expected,
                    "{direction} {at}"
                ),
                Err(error) => assert!(
                    matches!(error, Error::Connection(_) | Error::Refused(_)),
                    "{direction} {at}: {error}"
                ),
            }
        }
    }
    service.await_metric("connections{", 0);
    service.assert_serves();
}

#[test]
fn a_cut_anywhere_is_an_error() {
    sweep(
        &Service::start(""),
        &[0, 3, 24, 25, 27, 63, 64, 70, 200, 5000],
        Fault::Cut,
    );
    sweep(
        &Service::start_guarded(&Files::new(), ""),
        &[0, 100, 400, 1400],
        Fault::Cut,
    );
}

#[test]
fn a_corrupted_byte_is_an_error() {
    let service = Service::start("");
    sweep(
        &service,
        &[0, 5, 9, 22, 25, 26, 27, 40, 64, 65, 66, 70, 5000],
        Fault::Flip,
    );
    assert!(service.metric("refusals_total{reason=\"corrupt\"") >= 8.0);
}

#[test]
fn a_corrupted_byte_is_an_error_under_tls() {
    // A record whose length has grown is found out only when its rest fails to come in time.
    let mut service = Service::start_guarded(&Files::new(), "--link-timeout 20");
    service.options.timeout = Duration::from_secs(20);
    sweep(&service, &[0, 20, 5000, 50_000], Fault::Flip);
}

#[test]
fn what_is_not_a_client_is_turned_away() {
    let service = Service::start("");
    let mut noise = [0; 5000];
    blake3::Hasher::new().finalize_xof().fill(&mut noise);
    exchange(&service.address, &noise);
    service.await_log("is not a post-runtime client");
    for method in ["GET", "POST"] {
        let reply = exchange(
            &service.address,
            format!("{method} /metrics HTTP/1.1\r\n\r\n").as_bytes(),
        );
        assert!(
            reply.starts_with("HTTP/1.1 400") && reply.contains("--metrics-listen"),
            "{reply}"
        );
    }
    assert!(exchange(&service.address, b"POST\x63\0\0\0").starts_with("POST\x04\0\0\0"));
    service.await_refusals("protocol", 4);
    assert_error(ask(&service.metrics, &service.options, 1).1, "speaks HTTP");
    service.assert_serves();
}

#[test]
fn a_huge_length_and_a_coefficient_out_of_range_break_the_protocol() {
    fn spoil<const LANE: u8>(lane: Option<u8>, bytes: &mut [u8]) {
        if lane == Some(LANE) {
            bytes.fill(0xff);
        }
    }
    let service = Service::start("");
    for (direction, fault, words) in [
        (
            UP,
            Fault::Rewrite(spoil::<0>),
            "this client broke the protocol",
        ),
        (
            UP,
            Fault::Rewrite(spoil::<3>),
            "this client broke the protocol",
        ),
        (
            DOWN,
            Fault::Rewrite(spoil::<0>),
            "a control message of 4294967295 bytes",
        ),
    ] {
        let relay = Relay::once(&service.address, direction, fault);
        assert_error(ask(&relay.address, &service.options, 1).1, words);
    }
    service.await_log("a control message of 4294967295 bytes");
    service.await_log("a coefficient out of range");
    service.assert_serves();
}

#[test]
fn both_parties_notice_a_stall() {
    let service = Service::start("--link-timeout 5");
    let mut options = service.options.clone();
    options.timeout = Duration::from_secs(5);
    let relay = Relay::once(&service.address, UP, Fault::Stall(100_000));
    assert_error(
        ask(&relay.address, &options, TOKENS).1,
        "the server was silent for 5 s",
    );
    service.await_refusals("silent", 1);
    service.await_metric("connections{", 0);
    service.assert_serves();

    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = mute.local_addr().unwrap().to_string();
    assert_error(
        ask(&address, &options, 1).1,
        "did not complete the handshake (within 5 s)",
    );
}

#[test]
fn a_long_pause_and_a_slow_link_are_no_stall_and_change_no_count() {
    let mut service = Service::start("--link-timeout 5");
    service.options.timeout = Duration::from_secs(5);
    let mut pausing = service.connect().unwrap();
    assert!(TRICKLE_TIME > 2 * service.options.timeout);
    let relay = Relay::once(&service.address, UP, Fault::Trickle(100_000));
    let slow = ask(&relay.address, &service.options, TOKENS).1.unwrap();
    let paused = generate(&mut pausing, &request(PROMPT, TOKENS));
    let prompt = ask(&service.address, &service.options, TOKENS).1.unwrap();
    for completion in [slow, paused] {
        assert_eq!(
            (&completion.text, completion.bytes),
            (&prompt.text, prompt.bytes)
        );
    }
}

/// This is also what a record whose length was damaged looks like, as keep-alives fill it.
#[test]
fn a_tls_record_that_never_ends_is_a_stall() {
    let service = Service::start_guarded(&Files::new(), "--link-timeout 5");
    let relay = Relay::once(&service.address, UP, Fault::Trickle(30_000));
    assert_error(
        ask(&relay.address, &service.options, TOKENS).1,
        "the client was silent for 5 s",
    );
}

#[test]
fn a_client_of_the_last_protocol_is_told_this_version() {
    let service = Service::start("");
    let reply = exchange(&service.address, b"POST\x03\0\0\0");
    assert!(reply.starts_with("POST\x04\0\0\0"), "{reply:?}");
    service.await_log(
        "client speaks protocol version 3 and this server speaks version 4; run the same release",
    );
    service.assert_serves();
}
