//! Llama, Mistral and T5 on small random checkpoints, through the real protocols.

#![cfg(test)]

mod common;

use std::net::TcpListener;

use common::fidelity::Fidelity;
use common::process::{assert_fails, run, stdout};
use common::variants::Variant;
use common::{LEVELS, PATIENCE, connect, connect_with, generate, quiet, request, serve};
use post_runtime::{Disclosure, Server, ServerOptions};
use serde_json::Value;

/// Each model with an unrelated one of its family, as a poor drafter.
const PAIRS: [[&str; 2]; 2] = [["llama-grouped", "mistral"], ["t5-uneven", "t5"]];

#[test]
fn every_variant_has_the_distributions_of_transformers() {
    for variant in Variant::all() {
        let saved = variant.save();
        let mut client = connect(
            &serve(saved.path(), Disclosure::Rows, None),
            saved.path(),
            4,
        );
        let mut request = request(&variant.prompt_text(), variant.tokens.len());
        request.logprobs = Some(variant.logprobs[0].len());
        let (completion, mut fidelity) = (generate(&mut client, &request), Fidelity::default());
        // The model drafts for itself, so every draft stands.
        assert_eq!(
            (&completion.tokens, completion.steps),
            (&variant.tokens, 2),
            "{}",
            variant.name
        );
        fidelity.compare(&variant.logprobs, &completion);
        fidelity.assert_kept();
    }
}

#[test]
fn rejected_drafts_leave_the_text_alone_at_every_level_and_shape() {
    for (pair, level) in PAIRS
        .into_iter()
        .flat_map(|pair| LEVELS.map(|level| (pair, level)))
    {
        let [model, poor] = pair.map(Variant::named);
        let (address, poor) = (serve(model.save().path(), level, None), poor.save());
        for length in ["0", "3", "6/3"] {
            let mut client = connect_with(&address, poor.path(), length);
            // A second request must find nothing of the first.
            generate(&mut client, &request("abc", 1));
            let completion = generate(&mut client, &request(&model.prompt_text(), 10));
            assert_eq!(completion.tokens, model.tokens, "{pair:?} {level} {length}");
            assert!(length == "0" || completion.rejections > 2);
        }
    }
}

#[test]
fn an_answer_goes_on_when_the_decoders_cache_is_rebuilt() {
    let [model, poor] = PAIRS[1].map(Variant::named);
    let (saved, poor) = (model.save(), poor.save());
    let mut options = ServerOptions::default();
    // It allows a cache of 4 × 35 slots, which five steps of 33 rows overfill.
    (options.private_model, options.limits.context) =
        (saved.path().into(), model.prompt.len() + 10);
    (options.limits.timeout, options.limits.handshake_time) = (PATIENCE, PATIENCE);
    let server = Server::load(options, &quiet()).unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || server.serve(listener));
    let completion = generate(
        &mut connect(&address, poor.path(), 32),
        &request(&model.prompt_text(), 99),
    );
    assert!(completion.steps > 5);
    assert_eq!(completion.tokens, model.tokens);
}

#[test]
fn with_no_drafter_it_copies_and_says_so() {
    for (name, temperature) in [("llama", "0"), ("t5", "0"), ("llama", "0.05")] {
        let model = Variant::named(name);
        let (saved, prompt) = (model.save(), model.prompt_text());
        let output = run(&[
            "--private-model",
            saved.path(),
            "--prompt",
            &prompt,
            "--max-tokens",
            "10",
            "--draft-length",
            "2",
            "--temperature",
            temperature,
            "--seed",
            "1",
            "--json",
        ]);
        assert!(String::from_utf8_lossy(&output.stderr).contains("only copied from the context"));
        let line: Value = stdout(output).parse().unwrap();
        // Both answers end in a loop.
        assert!(line["accepted"].as_u64() > Some(0), "{line}");
        assert!(temperature != "0" || line["tokens"] == Value::from(model.tokens));
    }
}

#[test]
fn a_drafter_of_the_other_kind_is_refused() {
    let [llama, t5] = ["llama", "t5"].map(|name| Variant::named(name).save());
    for [private, public] in [[&llama, &t5], [&t5, &llama]] {
        let models = [
            "--private-model",
            private.path(),
            "--public-model",
            public.path(),
        ];
        assert_fails(
            &run(&[&models[..], &["--prompt", "a"]].concat()),
            2,
            &["encoder"],
        );
    }
}

#[test]
fn check_reports_headroom_fidelity_and_costs() {
    let prompts = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(
        prompts.path(),
        "{\"prompt\": \"abcdefg\"}\n{\"prompt\": \"xxxx\"}",
    )
    .unwrap();
    for (name, layer) in [
        ("llama", "layers.1.input_layernorm"),
        ("t5", "decoder.block.1.layer.1.layer_norm"),
    ] {
        let saved = Variant::named(name).save();
        let path = prompts.path().to_str().unwrap();
        let report = stdout(run(&[
            "check",
            "--private-model",
            saved.path(),
            "--prompts",
            path,
        ]));
        for part in [
            "## headroom",
            layer,
            "## fidelity",
            " 32 |",
            "flights",
            "## memory",
            "The model fits",
        ] {
            assert!(report.contains(part), "{part} in {report}");
        }
        assert!(!report.contains("abcdefg"));
    }
}

#[test]
fn check_fails_a_model_that_overflows_on_the_given_prompts() {
    // Calibration strides past this position, which the answer to a prompt of 200 tokens reaches.
    let model = common::tiny::Tiny {
        context: 1000,
        ..Default::default()
    }
    .save_edited(|_, tensors| {
        tensors.get_mut("wpe.weight").unwrap().1[200 * 16] = 100.0;
    });
    let prompts = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(
        prompts.path(),
        format!("{{\"prompt\": \"{}\"}}", "abcd".repeat(50)),
    )
    .unwrap();
    let path = prompts.path().to_str().unwrap();
    let output = run(&["check", "--private-model", model.path(), "--prompts", path]);
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stdout).contains("The model does not fit"));
    assert!(String::from_utf8_lossy(&output.stderr).contains("overflow"));
}
