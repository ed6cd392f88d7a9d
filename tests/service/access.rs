//! TLS and access tokens.

use post_runtime::TlsTrust;

use crate::common::process::{assert_fails, run, stdout};
use crate::common::{generate, request};
use crate::service::{Files, PROMPT, Service, TOKEN, ask, assert_error};

#[test]
fn only_a_client_with_the_certificate_and_a_token_gets_a_place() {
    let files = Files::new();
    let service = Service::start_guarded(&files, "--log-level trace");
    let (trust, stranger) = (
        service.options.access.trust.clone(),
        files.certify("other", "127.0.0.1"),
    );
    let by_name = service.address.replace("127.0.0.1", "localhost");
    for (address, trust, token, words) in [
        (
            &service.address,
            trust.clone(),
            "0123456789abcdef-firsT",
            "token is missing or wrong",
        ),
        (
            &service.address,
            trust.clone(),
            "",
            "token is missing or wrong",
        ),
        (
            &service.address,
            Some(stranger),
            TOKEN,
            "certificate is not trusted",
        ),
        (&by_name, trust, TOKEN, "not valid for name"),
        (&service.address, None, TOKEN, "only one side uses TLS"),
    ] {
        let mut options = service.options.clone();
        (options.access.trust, options.access.token) = (trust, token.parse().ok());
        assert_error(ask(address, &options, 1).1, words);
    }
    service.await_refusals("token", 2);
    service.await_refusals("tls", 3);
    assert_eq!(service.metric("admissions_total"), 0.0);
    service.assert_serves();
    assert!(!service.log().contains("0123456789abcdef"));
    assert!(!format!("{:?}", service.options).contains("0123456789abcdef"));
}

#[test]
fn a_client_that_wants_tls_never_goes_without() {
    let service = Service::start("");
    let mut options = service.options.clone();
    options.access.trust = Some(Files::new().certify("other", "127.0.0.1"));
    assert_error(
        ask(&service.address, &options, 1).1,
        "only one side uses TLS",
    );
    service.assert_serves();
}

#[test]
fn an_authoritys_certificate_on_a_server_is_explained() {
    let (files, key) = (Files::new(), rcgen::KeyPair::generate().unwrap());
    let mut subject = rcgen::CertificateParams::new(["127.0.0.1".into()]).unwrap();
    subject.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    let pem = subject.self_signed(&key).unwrap().pem();
    let (chain, key) = (
        files.write("crt", &pem),
        files.write("key", key.serialize_pem()),
    );
    let mut service = Service::start(&format!("--tls-cert {chain} --tls-key {key}"));
    service.options.access.trust = TlsTrust::from_pem(&pem).ok();
    assert_error(service.connect(), "CA:FALSE");
}

#[test]
fn certificates_and_tokens_reload_and_only_revoked_connections_close() {
    let files = Files::new();
    let mut service = Service::start_guarded(&files, "");
    let mut early = service.connect().unwrap();

    files.write("server.crt", "half a file");
    service.await_log("keeping the certificate in use");
    service.assert_serves();

    let renewed = files.certify("server", "127.0.0.1");
    service.await_log("reloaded the certificate");
    assert_error(service.connect(), "certificate is not trusted");
    service.options.access.trust = Some(renewed);

    files.write("tokens", TOKEN);
    service.await_log("reloaded the access tokens");
    assert_eq!(
        generate(&mut early, &request(PROMPT, 2)).text,
        service.expected(PROMPT, 2)
    );

    files.write("tokens", "# all revoked\n");
    service.await_refusals("revoked", 1);
    let go_on = |_: &str| std::ops::ControlFlow::Continue(());
    assert_error(early.generate(&request(PROMPT, 2), go_on), "revoked");
    assert_error(service.connect(), "token is missing or wrong");
    files.write("tokens", "new\n");
    service.options.access.token = "new".parse().ok();
    crate::service::eventually(|| service.connect().is_ok(), || service.log());
    service.assert_serves();
}

#[test]
fn a_token_file_reads_the_same_however_it_was_saved() {
    let files = Files::new();
    let service = Service::start_guarded(&files, "");
    let windows = format!("\u{feff}# mine\r\n\r\n {TOKEN}\t\r\nunused-0123456789abcdef");
    let wide = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [TOKEN.into(), windows.into_bytes(), wide] {
        let (token, trusted) = (files.write("mine", bytes), files.path("server.crt"));
        let flags = format!(
            "--role client --connect {} --tls-ca {trusted} --token-file {token} --link-timeout 900 --prompt {PROMPT} --draft-length 0 --max-tokens 1",
            service.address
        );
        let output = run(&flags.split(' ').collect::<Vec<_>>());
        assert_eq!(stdout(output), service.expected(PROMPT, 1) + "\n");
    }
}

#[test]
fn a_server_that_lacks_protection_does_not_start() {
    let files = Files::new();
    for name in ["one", "two"] {
        files.certify(name, "localhost");
    }
    let [chain, key, other_key] = ["one.crt", "one.key", "two.key"].map(|name| files.path(name));
    let tokens = files.write("tokens", TOKEN);
    for (flags, words) in [
        (String::new(), "needs TLS and access tokens"),
        (format!("--token-file {tokens}"), "needs TLS;"),
        (
            format!("--tls-cert {chain} --tls-key {key}"),
            "needs access tokens",
        ),
        ("--proxy-provides tls".into(), "needs access tokens"),
        (
            format!("--tls-cert {chain}"),
            "both --tls-cert and --tls-key",
        ),
        (
            format!("--tls-cert {chain} --tls-key {other_key}"),
            "two.key: the certificate and the key",
        ),
        (
            format!("--tls-cert {key} --tls-key {chain}"),
            "no sound certificate",
        ),
    ] {
        let flags = format!("--role server --listen 0.0.0.0:0 --private-model ./none {flags}");
        assert_fails(
            &run(&flags.split_whitespace().collect::<Vec<_>>()),
            2,
            &[words],
        );
    }
}
