//! Small random models: plain passes against `transformers`, and secure ones against plain ones.

use super::tiny::{Saved, Tiny};
use super::variants::Variant;
use super::*;
use crate::crypto::hint::HINT_ROWS;
use crate::mpc::testing::{Shared, assert_close, with_parties};
use crate::mpc::{Cost, has_overflowed_cost};
use crate::preprocessing::ideal;

/// Each pass's first slot, its rows, those with logits, and whether they are tempered.
type Passes = [(usize, usize, usize, bool); 4];

const SHORT_PASSES: Passes = [
    (0, 30, 0, false),
    (30, 33, 1, false),
    (63, 22, 0, false),
    (85, 5, 5, true),
];
/// The second has so many rows that it goes layer by layer.
const LAYERED_PASSES: Passes = [
    (0, 4, 0, false),
    (4, 70, 2, false),
    (74, 11, 0, false),
    (85, 5, 5, true),
];

#[test]
fn every_variant_matches_transformers_in_the_clear() {
    for variant in Variant::all() {
        println!("{}", variant.name);
        let (_, plain) = open(variant.save().path());
        let rows = logprobs(&plain, &variant.prompt, &variant.tokens[..9]);
        assert_close(&rows.concat(), &variant.logprobs.concat(), 2e-4);
    }
}

#[test]
fn secure_passes_match_plain_ones_and_cost_what_their_dry_runs_say() {
    for passes in [SHORT_PASSES, LAYERED_PASSES] {
        check_secure_passes(&Tiny::default().save(), passes, 5e-3);
    }
    for name in [
        "llama-grouped",
        "llama-biases",
        "mistral-window",
        "t5",
        "t5-uneven",
    ] {
        println!("{name}");
        for passes in [SHORT_PASSES, LAYERED_PASSES] {
            check_secure_passes(&Variant::named(name).save(), passes, 2e-2);
        }
    }
}

#[test]
fn scales_follow_values_that_are_a_thousand_times_smaller_or_larger() {
    for factor in [1e-3, 1e3] {
        // The same model, but for the sizes of its residual stream, its values and its queries.
        let saved = Tiny::default().save_edited(|config, tensors| {
            config["layer_norm_epsilon"] = f32::min(1.0, 1e-5 * factor * factor).into();
            for (name, (shape, values)) in tensors {
                let columns = shape[shape.len() - 1];
                for (at, value) in values.iter_mut().enumerate() {
                    *value *= match name.split('.').rev().nth(1).unwrap() {
                        "c_attn" => [factor, 1.0 / factor, factor][3 * (at % columns) / columns],
                        "c_proj" if name.ends_with("attn.c_proj.weight") => 1.0,
                        "c_proj" | "wte" | "wpe" => factor,
                        "ln_f" => 1.0 / factor,
                        _ => 1.0,
                    };
                }
            }
        });
        check_secure_passes(&saved, SHORT_PASSES, 1e-2);
    }
}

#[test]
fn a_block_keeps_to_its_flights() {
    let flights = |variant: Variant| {
        let private = private(&open(variant.save().path()).0);
        let pass = Pass {
            encoder_rows: 8 * usize::from(private.circuit.architecture.has_encoder()),
            first: 500,
            rows: 5,
            predicting: 5,
            tempered: false,
            is_headless_step: false,
        };
        let costs = dry_run(&private.circuit, pass).unwrap().into_iter();
        let all = costs.fold(Cost::default(), |all, (_, cost)| all.then(cost));
        all.clock().flights()
    };
    let block = |(name, layers)| {
        let [one, two] = [1, 2].map(|count| flights(Variant::named(name).with(layers, count)));
        two - one
    };
    let blocks = [
        ("llama", "num_hidden_layers"),
        ("t5-gated", "num_decoder_layers"),
        ("t5", "num_decoder_layers"),
    ];
    assert_eq!(blocks.map(block), [26, 38, 40]);
}

fn check_secure_passes(saved: &Saved, passes: Passes, tolerance: f64) {
    let (model, plain) = open(saved.path());
    let (private, architecture) = (private(&model), &model.architecture);
    let circuit = &private.circuit;

    // A padded prompt and a tree, over enough slots to cross tiles of triples and to widen the sums.
    let (mut slots, encoder_rows) = (
        Slots::new(architecture),
        70 * usize::from(architecture.has_encoder()),
    );
    let prompt: Vec<u32> = (0..encoder_rows.max(12) as u32 - 7)
        .map(|at| at * at % 23)
        .collect();
    let padding = Padding {
        encoder: encoder_rows,
        decoder: 7,
    };
    slots.push_text(&prompt, &[], padding);
    for slot in slots.len()..90 {
        slots.push(slot as u32 * 7 % 24, slot - 1 - slot % 3);
    }
    let passes = passes.map(|(first, rows, predicting, tempered)| Pass {
        encoder_rows,
        first,
        rows,
        predicting,
        tempered,
        is_headless_step: false,
    });
    let [client, server] = with_parties(ideal::pools(circuit.attention_specs(), 1), |party| {
        let mut secure = SecureModel::new(circuit.clone(), private.half(party.role()).unwrap());
        let mut expected = Cost::default();
        let logits = passes.map(|pass| {
            let costs = dry_run(circuit, pass).unwrap();
            expected = (costs.into_iter()).fold(expected.clone(), |all, (_, cost)| all.then(cost));
            let inputs = SecretInputs {
                rows: slots.pass_inputs(pass.first..pass.first + pass.rows, architecture),
                factor: 2.5,
            };
            let inputs = party.is_client().then_some(&inputs);
            secure
                .forward(party, pass, &Lookahead::default(), inputs, &|| {})
                .unwrap()
        });
        let test = has_overflowed_cost(90 + encoder_rows);
        party.pool().expect([test.demand.clone()]);
        let matters = vec![true; (90 + encoder_rows) * usize::from(party.is_client())];
        assert!(!secure.has_overflowed(party, &matters).unwrap());
        let expected = expected.then(test);
        assert!(party.pool().is_used_up() && party.clock() == expected.clock());
        logits
    });
    // Exactly those rows were counted against the hint's limit.
    let left = HINT_ROWS as usize - 90 - encoder_rows;
    assert!(private.spend_rows(left).is_ok() && private.health().is_ok());
    assert!(private.spend_rows(1).is_err() && private.health().is_err());

    let rows = plain
        .forward(&mut PlainKvCache::default(), &slots, 90)
        .unwrap();
    for ((pass, client), server) in passes.iter().zip(client).zip(server) {
        let (end, factor) = (
            pass.first + pass.rows,
            if pass.tempered { 2.5 } else { 1.0 },
        );
        let centred = |row: &Vec<f32>| {
            row.iter()
                .map(|x| factor * f64::from(x - row.iter().sum::<f32>() / 24.0))
                .collect::<Vec<_>>()
        };
        let expected: Vec<f64> = rows[end - pass.predicting..end]
            .iter()
            .flat_map(centred)
            .collect();
        let opened = client
            .zip(server)
            .map(|(client, server)| Shared([client, server]).open());
        assert_close(&opened.unwrap_or_default(), &expected, factor * tolerance);
    }
}
