//! Values that leave their ranges: the text is right or the client is told, and the server is not.

#![cfg(test)]

mod common;

use std::net::TcpListener;
use std::ops::ControlFlow;

use common::fidelity::Fidelity;
use common::process::{run, stdout};
use common::reference::Reference;
use common::tiny::{Saved, Tensors, Tiny};
use common::variants::Variant;
use common::{
    LEVELS, PATIENCE, client_options, connect, connect_with, generate, quiet, request, serve,
};
use post_runtime::{
    CacheReuse, Client, Completion, Disclosure, ErrorCode, Request, Server, ServerOptions, Trace,
};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

/// A model whose one neuron fires on "@", which calibration has not seen.
const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/overflow");
/// A token of [`tiny`] that calibration does not draw.
const RARE: char = 'Q';
const WIDTH: usize = 16;

fn tiny() -> Tiny {
    Tiny {
        letters: ('!'..='~').chain('¡'..='¬').chain('®'..='ÿ').collect(),
        ..Tiny::default()
    }
}

/// A model whose dimensions 0 and 1 are equal but for the rare token, and 2 and 3 always. `edit` can then make
/// weights fire on their difference, which a norm makes about 4.
fn model(edit: impl FnOnce(&mut Tensors)) -> Saved {
    let rare = tiny().encode(&RARE.to_string())[0] as usize;
    tiny().save_edited(|_, tensors| {
        for (_, (_, values)) in tensors
            .iter_mut()
            .filter(|(name, _)| !name.contains("c_attn") && !name.contains("c_fc"))
        {
            values
                .chunks_mut(WIDTH)
                .for_each(|row| (row[1], row[3]) = (row[0], row[2]));
        }
        let row = &mut tensors.get_mut("wte.weight").unwrap().1[rare * WIDTH..][..WIDTH];
        row.fill(0.0);
        (row[0], row[1]) = (1.0, -1.0);
        edit(tensors);
    })
}

/// Makes an output of a matrix gain about `size` on the rare token.
fn fire(tensors: &mut Tensors, matrix: &str, output: usize, size: f32) {
    let (shape, values) = tensors.get_mut(&format!("{matrix}.weight")).unwrap();
    values[output] += size / 3.0;
    values[shape[1] + output] -= size / 3.0;
}

/// Makes a neuron exactly silent but for the rare token, and has it add about `size` to `outputs`.
fn fire_through_neuron(tensors: &mut Tensors, block: usize, outputs: &[usize], size: f32) {
    let mut own = |name: &str| {
        std::mem::take(&mut tensors.get_mut(&format!("h.{block}.mlp.{name}")).unwrap().1)
    };
    let [mut into, mut bias, mut back] =
        ["c_fc.weight", "c_fc.bias", "c_proj.weight"].map(&mut own);
    into.iter_mut()
        .step_by(4 * WIDTH)
        .for_each(|weight| *weight = 0.0);
    (into[0], into[4 * WIDTH], bias[0]) = (10.0, -10.0, -9.0);
    (outputs.iter().zip([1.0, -1.0].repeat(WIDTH)))
        .for_each(|(&output, sign)| back[output] = sign * size / 10.0);
    for (name, values) in [
        ("c_fc.weight", into),
        ("c_fc.bias", bias),
        ("c_proj.weight", back),
    ] {
        tensors.get_mut(&format!("h.{block}.mlp.{name}")).unwrap().1 = values;
    }
}

fn serve_with(model: &str, edit: impl FnOnce(&mut ServerOptions)) -> post_runtime::Result<String> {
    let mut options = ServerOptions::default();
    (options.private_model, options.disclosure) = (model.into(), Disclosure::Rows);
    (options.limits.timeout, options.limits.handshake_time) = (PATIENCE, PATIENCE);
    edit(&mut options);
    let server = Server::load(options, &quiet())?;
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || server.serve(listener));
    Ok(address)
}

/// The completion, or the text that came before an overflow.
fn attempt(client: &mut Client, request: &Request) -> Result<Completion, String> {
    let mut streamed = String::new();
    let outcome = client.generate(request, |text| {
        streamed += text;
        ControlFlow::Continue(())
    });
    outcome.map_err(|error| {
        assert_eq!(error.code(), ErrorCode::Overflow, "{error}");
        streamed
    })
}

#[test]
fn every_kind_of_value_is_right_or_an_error_however_far_it_goes() {
    type Site = fn(&mut Tensors, f32);
    let sites: [(&str, f32, Site); 9] = [
        ("activation", 1e3, |tensors, size| {
            fire(tensors, "h.0.mlp.c_fc", 3, 32.0 * size)
        }),
        ("negative activation", 1e3, |tensors, size| {
            fire(tensors, "h.1.mlp.c_fc", 3, -32.0 * size)
        }),
        ("query", 1e3, |tensors, size| {
            fire(tensors, "h.0.attn.c_attn", 1, 200.0 * size)
        }),
        ("key", 1e3, |tensors, size| {
            fire(tensors, "h.1.attn.c_attn", WIDTH + 1, 200.0 * size)
        }),
        ("value", 1e3, |tensors, size| {
            fire(tensors, "h.0.attn.c_attn", 2 * WIDTH + 1, 16.0 * size)
        }),
        ("residual", 1e4, |tensors, size| {
            fire_through_neuron(tensors, 0, &[5], 32.0 * size)
        }),
        ("last residual", 1e4, |tensors, size| {
            fire_through_neuron(tensors, 1, &[5], 32.0 * size)
        }),
        ("variance", 1e3, |tensors, size| {
            fire_through_neuron(tensors, 0, &Vec::from_iter(2..WIDTH), 12.0 * size)
        }),
        ("logits", 30.0, |tensors, size| {
            fire_through_neuron(tensors, 1, &[2, 3], 4.0);
            let gains = &mut tensors.get_mut("ln_f.weight").unwrap().1;
            (gains[2], gains[3]) = (60.0 * size, -60.0 * size);
        }),
    ];
    for (name, largest, site) in sites {
        let mut overflows = 0;
        for size in [2.0, 5.0, 30.0, 1e3, 1e4]
            .into_iter()
            .filter(|&size| size <= largest)
        {
            let saved = model(|tensors| site(tensors, size));
            let address = serve_with(saved.path(), |_| {})
                .unwrap_or_else(|error| panic!("{name} {size}: {error}"));
            let (mut client, reference) = (connect(&address, "", 0), Reference::load(saved.path()));
            for prompt in ["abc".into(), format!("abc{RARE}"), format!("a{RARE}bc")] {
                // Rounding on the two equal dimensions grows with these weights too.
                match attempt(&mut client, &request(&prompt, 1)) {
                    Ok(completion) if size < 100.0 || prompt != "abc" => {
                        let mut fidelity = Fidelity::default();
                        fidelity.add(&reference, &tiny().encode(&prompt), &completion);
                        assert_eq!(fidelity.wrong_tokens, 0, "{name} {size} {prompt}");
                    }
                    Ok(_) => {}
                    Err(text) => {
                        assert!(
                            text.is_empty() && (prompt != "abc" || size > 100.0),
                            "{name} {size} {prompt}"
                        );
                        overflows += 1;
                    }
                }
            }
            assert!(size < 30.0 || overflows > 0, "{name} {size}");
            overflows = 0;
        }
    }
}

#[test]
fn ranges_that_are_too_narrow_give_errors_and_never_other_text_in_every_family() {
    for name in ["llama-grouped", "llama-biases", "t5", "t5-gated"] {
        let variant = Variant::named(name);
        let (saved, text) = (variant.save(), Tiny::default().decode(&variant.tokens));
        let outcomes = [0.1, 0.2, 0.3, 0.5, 4.0].map(|headroom| {
            let address = serve_with(saved.path(), |options| options.headroom = headroom).unwrap();
            let request = request(&variant.prompt_text(), variant.tokens.len());
            let outcome = attempt(&mut connect(&address, "", 0), &request).map(|whole| whole.text);
            assert!(
                outcome
                    .as_ref()
                    .map_or_else(|part| text.starts_with(part), |whole| *whole == text),
                "{name}"
            );
            outcome.is_ok()
        });
        assert!(!outcomes[0] && outcomes[4], "{name} {outcomes:?}");
    }
}

/// It always drafts the rare token, or as a private model always says it.
fn fond_of_the_rare_token(tensors: &mut Tensors) {
    let bias = &mut tensors.get_mut("ln_f.bias").unwrap().1;
    (bias[0], bias[1]) = (6.0, -6.0);
}

#[test]
fn a_draft_that_overflows_and_is_rejected_changes_nothing() {
    let saved = model(|tensors| fire(tensors, "h.1.mlp.c_fc", 3, 3000.0));
    let (drafter, reference) = (model(fond_of_the_rare_token), Reference::load(saved.path()));
    for (level, length) in LEVELS
        .into_iter()
        .flat_map(|level| [(level, "3"), (level, "6/3")])
    {
        let mut client = connect_with(&serve(saved.path(), level, None), drafter.path(), length);
        let (completion, mut fidelity) = (
            generate(&mut client, &request("abcde", 6)),
            Fidelity::default(),
        );
        fidelity.add(&reference, &tiny().encode("abcde"), &completion);
        fidelity.assert_kept();
        assert!(
            completion.rejections >= 3 && !completion.text.contains(RARE),
            "{} {}",
            completion.text,
            completion.rejections
        );
        assert!(attempt(&mut client, &request(&format!("ab{RARE}"), 1)).is_err());
    }
}

#[test]
fn the_text_so_far_stays_and_the_server_sees_a_request_that_ends_there() {
    // Its first token is the rare one, whose row then overflows.
    let saved = model(|tensors| {
        fond_of_the_rare_token(tensors);
        fire(tensors, "h.0.mlp.c_fc", 3, 3000.0);
    });
    let poor = tiny().other().save();
    for (level, length, temperature) in [
        (LEVELS[0], "3", 0.0),
        (LEVELS[0], "3", 0.1),
        (LEVELS[0], "6/3", 0.0),
        (LEVELS[1], "3", 0.1),
        (LEVELS[2], "6/3", 0.1),
        (LEVELS[2], "0", 0.0),
    ] {
        // The first ends at its limit, before any row of its text has overflowed.
        let [(ended, first), (cut, second)] = [1, 9].map(|max_tokens| {
            let file = NamedTempFile::new().unwrap();
            let address = serve(saved.path(), level, Trace::create(file.path()).ok());
            let mut options = client_options(poor.path(), 0);
            (options.draft_length, options.pad_steps) = (length.parse().unwrap(), 4);
            options.reuse_cache = CacheReuse::Prefix;
            let mut client = Client::connect(&address, options, &quiet()).unwrap();
            let mut request = request("abcdefghijk", max_tokens);
            request.temperature = temperature;
            let outcome = attempt(&mut client, &request).map(|completion| completion.text);
            // The connection and the cached prompt serve the next request.
            (request.prompt, request.max_tokens) = ("abcdefghixyz".into(), 1);
            assert_eq!(generate(&mut client, &request).cached_tokens, 8);
            (outcome, std::fs::read_to_string(file.path()).unwrap())
        });
        assert_eq!((ended, cut), (Ok(RARE.to_string()), Err(RARE.to_string())));
        assert!(
            first == second && first.contains(r#""step":3"#),
            "{level} {length}"
        );
    }
}

#[test]
fn a_prompt_that_overflowed_is_not_taken_from_the_cache() {
    let saved = model(|tensors| fire(tensors, "h.0.mlp.c_fc", 3, 3000.0));
    let mut options = client_options("", 0);
    options.reuse_cache = CacheReuse::Prefix;
    let mut client = Client::connect(
        &serve(saved.path(), Disclosure::Step, None),
        options,
        &quiet(),
    )
    .unwrap();
    for ending in ["x", "y"] {
        assert!(
            attempt(
                &mut client,
                &request(&format!("ab{RARE}defghijk{ending}"), 2)
            )
            .is_err()
        );
    }
}

#[test]
fn the_command_fails_with_a_remedy_that_works_and_a_batch_goes_on() {
    let expected: Value = include_str!("fixtures/overflow/expected.json")
        .parse()
        .unwrap();
    let [ordinary, rare] = [0, 1].map(|case| &expected["cases"][case]);
    let prompts = NamedTempFile::new().unwrap();
    let lines = [rare, ordinary].map(|case| json!({"prompt": case["prompt"]}).to_string());
    std::fs::write(&prompts, lines.join("\n")).unwrap();
    let prompts = prompts.path().to_str().unwrap();
    let results = |more: &[&str]| {
        let base = [
            "--private-model",
            FIXTURE,
            "--prompts",
            prompts,
            "--max-tokens",
            "6",
            "--json",
        ];
        run(&[&base[..], &["--draft-length", "0"], more].concat())
    };
    let parsed =
        |text: &str| -> Vec<Value> { text.lines().map(|line| line.parse().unwrap()).collect() };

    let output = results(&[]);
    let (lines, errors) = (
        parsed(&String::from_utf8_lossy(&output.stdout)),
        String::from_utf8_lossy(&output.stderr),
    );
    assert_eq!(output.status.code(), Some(1), "{errors}");
    assert_eq!(lines[0], json!({"text": "", "error": "overflow"}));
    assert_eq!(lines[1]["tokens"], ordinary["tokens"]);
    for words in [
        "line 1: an overflow",
        "--headroom",
        "--calibration",
        "1 of 2 texts",
    ] {
        assert!(errors.contains(words), "{errors}");
    }
    for remedy in [["--calibration", prompts], ["--headroom", "16"]] {
        let mended = parsed(&stdout(results(&remedy)));
        assert_eq!(
            [&mended[0]["tokens"], &mended[1]["tokens"]],
            [&rare["tokens"], &ordinary["tokens"]]
        );
        assert_eq!(mended[1]["fingerprint"], lines[1]["fingerprint"]);
    }
}
