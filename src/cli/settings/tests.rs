use std::path::Path;

use super::*;
use crate::cli::{assert_refused, command};

type Variables<'a> = &'a [(&'a str, &'a str)];

fn load(file: impl AsRef<[u8]>, variables: Variables, flags: &str) -> Result<Settings> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("post.toml");
    std::fs::write(&path, file).unwrap();
    let start = ["post-runtime", "--config", path.to_str().unwrap()];
    let line = command::parse(start.into_iter().chain(flags.split_whitespace())).unwrap();
    let variables = variables.iter().map(|(k, v)| (k.into(), v.into()));
    Settings::load(&line.flags, variables)
}

#[test]
fn the_defaults_are_those_of_the_interface() {
    let settings = load("", &[("POST_PORT", "1"), ("POST__ROLE", "")], "").unwrap();
    assert_eq!((settings.role, settings.json), (Role::Local, false));
    assert_eq!(settings.listen, "127.0.0.1:7400");
    assert_eq!(settings.server.private_model, "openai-community/gpt2");
    assert_eq!(settings.server.disclosure.to_string(), "step");
    assert_eq!(
        settings.client.draft_length,
        post_runtime::DraftLength::Auto
    );
    assert_eq!(settings.client.pad_to, 8);
    assert_eq!(settings.request.max_tokens, 32);
    assert_eq!(settings.request.temperature, 0.0);
    assert_eq!(settings.service.limits, post_runtime::Limits::default());
    assert_eq!(settings.service.reconnects, settings.client.reconnects);
}

#[test]
fn each_layer_overrides_those_below() {
    let file = "[generation]\nmax_tokens = 1\nseed = 1\ntop_k = 1\nstop = ['a', 'b', 'c']";
    let variables = [
        ("POST__GENERATION__SEED", "2"),
        ("POST__GENERATION__TOP_K", "2"),
    ];
    let flags = "--temperature 1 --top-k 3 --stop -x --stop 1 --json";
    let Settings { request, json, .. } = load(file, &variables, flags).unwrap();
    assert_eq!(
        (request.max_tokens, request.seed, request.top_k, json),
        (1, Some(2), Some(3), true)
    );
    assert_eq!(request.stop, ["-x", "1"]);
}

#[test]
fn text_that_looks_like_a_number_stays_text() {
    let variables = [
        ("POST__MODEL__PRIVATE", "007"),
        ("POST__GENERATION__STOP", "1.10"),
    ];
    let settings = load("model.public = '1e3'", &variables, "").unwrap();
    assert_eq!(settings.server.private_model, "007");
    assert_eq!(settings.client.public_model.unwrap(), "1e3");
    assert_eq!(settings.request.stop, ["1.10"]);
}

#[test]
fn an_unknown_key_names_the_nearest() {
    for (file, nearest) in [
        ("[generation]\ntemprature = 1", "generation.temperature"),
        ("[generation]\nmax-tokens = 1", "generation.max_tokens"),
        ("[sever]\nlisten = 'a:1'", "server.listen"),
        ("[client]\nseed = 1", "generation.seed"),
        ("private_model = 'a'", "model.private"),
        ("model = 'a'", "model.p"),
        ("[outptu]", "output."),
    ] {
        let words = format!("post.toml is not a setting; the nearest one is {nearest}");
        assert_refused(load(file, &[], ""), &words);
    }
    let variables = [("POST__CLIENT__DRAFT_LENGHT", "1")];
    assert_refused(load("", &variables, ""), "is POST__CLIENT__DRAFT_LENGTH");
}

#[test]
fn a_bad_value_names_its_key_and_origin() {
    for file in [
        "generation.max_tokens = 1.5",
        "generation.max_tokens = true",
        "generation.temperature = nan",
        "generation.stop = [1]",
        "model.private = 1.10",
        "output.json = 'maybe'",
    ] {
        let key = file.split(' ').next().unwrap();
        assert_refused(load(file, &[], ""), &format!("{key} (from "));
        assert_refused(load(file, &[], ""), "post.toml)");
    }
    for flags in [
        "--temperature -1",
        "--temperature -inf",
        "--temperature 0,7",
        "--max-tokens -3",
        "--draft-length 1000000",
        "--draft-length many",
        "--pad-to 0",
        "--pad-steps 0",
        "--pad-steps 1025",
        "--network fast",
        "--disclosure all",
        "--role proxy",
        "--allow-host http://a --role gateway",
        "--reuse-cache maybe --role gateway",
        "--cached-chats 0 --role gateway",
        "--cached-chats 65 --role gateway",
        "--max-request-gb 0",
        "--max-request-gb nan",
        "--max-request-gb 2GB",
        "--log-level loud",
        "--log-format xml",
        "--max-connections 0 --role server",
        "--max-frame 65537 --role server",
        "--link-timeout 0 --role client",
        "--connect host --role client",
        "--connect http://host:1 --role client",
        "--listen :7400 --role server",
    ] {
        let flag = flags.split(' ').next().unwrap();
        assert_refused(load("", &[], flags), &format!("(from {flag})"));
    }
    let variables = [("POST__CPU__THREADS", "yes")];
    let words = "cpu.threads (from POST__CPU__THREADS) must be a whole number";
    assert_refused(load("", &variables, ""), words);
}

#[test]
fn a_thread_count_out_of_range_names_its_origin() {
    for flags in ["--threads 0", "--threads 1025"] {
        assert_refused(
            load("", &[], flags).unwrap().start_threads(),
            "(from --threads)",
        );
    }
}

#[test]
fn a_gateway_has_its_own_address_and_refuses_flags_that_it_would_ignore() {
    let listen =
        |file, flags| load(file, &[], &format!("--role gateway {flags}")).map(|all| all.listen);
    assert_eq!(
        listen("server.listen = 'a:1'", "").unwrap(),
        "127.0.0.1:8000"
    );
    assert_eq!(listen("gateway.listen = 'b:2'", "").unwrap(), "b:2");
    assert_eq!(
        listen("gateway.listen = 'b:2'", "--listen c:3").unwrap(),
        "c:3"
    );
    assert_refused(
        listen("", "--connect a:1 --disclosure rows"),
        "with --connect",
    );
    assert_refused(listen("", "--token-file a"), "without --connect");
}

#[test]
fn only_a_gateway_reuses_the_cache_unasked() {
    use CacheReuse::{Continued, Off, Prefix};
    for (file, flags, reuse) in [
        ("", "--role local", Off),
        ("gateway.reuse_cache = true", "--role client", Off),
        ("generation.reuse_cache = true", "--role client", Continued),
        ("", "--reuse-cache prefix", Prefix),
        ("", "--role gateway", Continued),
        ("gateway.reuse_cache = false", "--role gateway", Off),
        ("gateway.reuse_cache = 'prefix'", "--role gateway", Prefix),
        (
            "gateway.reuse_cache = 'prefix'",
            "--role gateway --reuse-cache 0",
            Off,
        ),
    ] {
        let Settings {
            role,
            client,
            gateway,
            ..
        } = load(file, &[], flags).unwrap();
        assert_eq!(client.reuse_cache, reuse, "{file} {flags}");
        let chosen = (gateway.reuse_cache, gateway.reuse_prefix);
        assert!(role != Role::Gateway || chosen == (reuse != Off, reuse == Prefix));
    }
    let flags = "--role gateway --reuse-cache false --cached-chats 2";
    assert_refused(load("", &[], flags), "no effect");
}

#[test]
fn the_later_source_chooses_between_a_prefix_and_its_file() {
    let file = "generation.public_prefix = 'text'";
    let variables = [("POST__GENERATION__PUBLIC_PREFIX_FILE", "file")];
    let chosen = |flags| {
        let settings = load(file, &variables, flags)?;
        Ok((settings.request.public_prefix, settings.public_prefix_file))
    };
    assert_eq!(chosen("").unwrap(), ("".into(), Some("file".into())));
    let long = "a".repeat(2 * MAX_VALUE_BYTES);
    let flag = format!("--public-prefix {long}");
    assert_eq!(chosen(&flag).unwrap(), (long, None));
    assert_refused(
        chosen("--public-prefix a --public-prefix-file b"),
        "leave one out",
    );
}

#[test]
fn one_file_can_serve_both_parties() {
    let file = "role = 'server'\nserver.listen = '[::1]:1'\nclient.connect = 'host:1'\n[log]";
    assert_eq!(load(file, &[], "").unwrap().role, Role::Server);
    assert_eq!(load(file, &[], "--role client").unwrap().role, Role::Client);
    assert_refused(load(file, &[], "--json"), "does not apply");
}

#[test]
fn a_file_may_state_its_version() {
    assert!(load("version = 1", &[], "").is_ok());
    assert!(load("version = '1'", &[], "").is_ok());
    assert_refused(load("version = 2\nnew = 1", &[], ""), "upgrade");
    assert_refused(load("version = 'one'", &[], ""), "version = 1");
}

#[test]
fn broken_toml_names_its_line() {
    assert_refused(load("\nrole = local\n", &[], ""), "post.toml, line 2");
}

#[test]
fn a_file_from_windows_reads_the_same() {
    let text = "\u{feff}[generation]\r\n\r\nstop = ['''é\r\n''']".encode_utf16();
    let file: Vec<u8> = text.flat_map(u16::to_le_bytes).collect();
    assert_eq!(load(file, &[], "").unwrap().request.stop, ["é\n"]);
}

#[test]
fn every_example_loads() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("configs");
    let examples: Vec<_> = folder.read_dir().unwrap().collect();
    assert!(!examples.is_empty());
    for example in examples {
        let path = example.unwrap().path();
        if let Err(error) = load(std::fs::read(&path).unwrap(), &[], "") {
            panic!("{}: {error}", path.display());
        }
    }
}

#[test]
fn every_setting_is_read_and_documented() {
    let usage = include_str!("../../../docs/usage.md");
    for Setting { name, flag, .. } in SETTINGS {
        assert_refused(load(format!("{name} = [[]]"), &[], ""), name);
        assert!(usage.contains(&format!("`{name}`")), "{name}");
        assert!(usage.contains(&format!("`--{flag}")), "{flag}");
    }
}

#[test]
fn every_default_in_the_help_is_a_valid_value() {
    for setting in SETTINGS
        .iter()
        .filter(|one| !one.shown_default().is_empty())
    {
        let (name, default) = (setting.name, setting.shown_default());
        let settings = load(format!("{name} = '{default}'"), &[], "").unwrap();
        assert_eq!((setting.show)(&settings), default);
    }
}
