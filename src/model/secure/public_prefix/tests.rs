use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::*;
use crate::Observer;
use crate::cache::Cache;
use crate::device::Cpu;
use crate::model::plain::PlainPass;
use crate::model::tests::open;
use crate::model::tests::tiny::Tiny;
use crate::model::tests::variants::Variant;
use crate::model::{Model, Padding, PlainKvCache, PlainModel, Slots};

fn private(model: &Model) -> PrivateModel {
    let quiet: Observer = Arc::new(|_| {});
    PrivateModel::load_from(
        &Cache::disabled(),
        model,
        Default::default(),
        Arc::new(Cpu::new()),
        &quiet,
    )
    .unwrap()
}

fn tokens(count: usize) -> Vec<u32> {
    (0..count as u32)
        .map(|at| (at * at / 7 + at) % 24)
        .collect()
}

/// The largest error among any layer's keys or values, in root mean square and relative to theirs.
fn error(private: &PrivateModel, plain: &PlainModel, tokens: &[u32]) -> f64 {
    let kv = private.public_kv(tokens, &|| Ok(())).unwrap();
    assert_eq!(kv.slots, tokens.len());
    assert_eq!(kv.bytes(), private.public_kv_bytes(tokens.len()));

    let (graph, mut slots) = (plain.architecture.graph(), Slots::new(&plain.architecture));
    slots.push_text(tokens, &[], Padding::default());
    let inputs = slots.pass_inputs(0..slots.len(), &plain.architecture);
    let mut cache = PlainKvCache::for_batches(0);
    let mut pass = PlainPass::new(&graph, plain.parameters(), Some(&mut cache), inputs, &[0]);
    graph.forward(&mut pass).unwrap();

    let mut worst = 0.0;
    for (layer, node) in graph.attention.iter().enumerate() {
        let rows = pass.cross_kv(layer, 2 * node.kv_width()).unwrap();
        let rows = rows.reshape((tokens.len(), 2, node.kv_heads, node.head_dim));
        let parts = rows.unwrap().permute((1, 2, 0, 3)).unwrap();
        for (part, frac) in [ACTIVATION_FRAC, VALUE_FRAC].into_iter().enumerate() {
            let scale = private.gains.attention[layer][part + 1] * f64::from(1 << frac);
            let expected = with_values(&parts.get(part).unwrap(), <[f32]>::to_vec).unwrap();
            let (mut errors, mut sizes) = (0.0, 0.0);
            for (&ours, theirs) in kv.layers[layer][part].iter().zip(expected) {
                errors += (f64::from(ours) - scale * f64::from(theirs)).powi(2);
                sizes += (scale * f64::from(theirs)).powi(2);
            }
            worst = f64::max(worst, (errors / sizes).sqrt());
        }
    }
    worst
}

#[test]
fn keys_and_values_are_those_of_the_plain_pass_in_every_family() {
    let long = Tiny {
        context: 700,
        layers: 3,
        ..Tiny::default()
    };
    let outliers = long.save_edited(|_, tensors| {
        for name in ["wte", "wpe", "h.0.attn.c_attn", "h.0.mlp.c_fc"] {
            tensors.get_mut(&format!("{name}.weight")).unwrap().1[21] = 40.0;
        }
    });
    let mut models = vec![("gpt2", long.save()), ("outliers", outliers)];
    for name in [
        "llama-grouped",
        "llama-biases",
        "llama-head-dim",
        "llama-yarn",
        "mistral-window",
    ] {
        let variant = Variant::named(name).with("max_position_embeddings", 700);
        models.push((name, variant.save()));
    }
    let wide = Variant::named("mistral").with("max_position_embeddings", 700);
    models.push(("a wide window", wide.with("sliding_window", 200).save()));
    for (name, saved) in models {
        let (model, plain) = open(saved.path());
        let private = private(&model);
        for count in [1, 9, CHUNK_ROWS + SCORE_ROWS + 3] {
            let error = error(&private, &plain, &tokens(count));
            println!("{name}, {count} tokens: {error:.1e}");
            assert!(error < 2e-3, "{name}, {count} tokens: {error}");
        }
    }
}

#[test]
fn a_key_or_a_value_beyond_its_bound_is_an_overflow() {
    let large_keys = Tiny::default().save_edited(|_, tensors| {
        tensors.get_mut("h.1.attn.c_attn.bias").unwrap().1[16] = 20.0;
    });
    let narrowings: [fn(&mut PrivateModel); 2] = [
        |model| model.scales.attention_inputs[1] = 0,
        |model| model.scales.attention[1].values = 0,
    ];
    for narrow in narrowings {
        let mut private = private(&open(large_keys.path()).0);
        private.public_kv(&tokens(30), &|| Ok(())).unwrap();
        narrow(&mut private);
        let error = private.public_kv(&tokens(30), &|| Ok(())).err().unwrap();
        assert_eq!(error.code(), ErrorCode::Overflow);
        assert!(error.to_string().contains("overflow"));
    }
}

#[test]
fn it_stops_when_told_to_and_refuses_what_it_cannot_read() {
    let gpt2 = private(&open(Tiny::default().save().path()).0);
    let calls = AtomicUsize::new(0);
    let stopped = gpt2.public_kv(
        &tokens(9),
        &|| match calls.fetch_add(1, Ordering::Relaxed) {
            0..3 => Ok(()),
            _ => Err(Error::Connection("gone".into())),
        },
    );
    assert_eq!(stopped.err().unwrap().to_string(), "gone");
    assert_eq!(calls.into_inner(), 4);
    assert_eq!(gpt2.public_kv(&[], &|| Ok(())).unwrap().bytes(), 0);

    let t5 = private(&open(Variant::named("t5").save().path()).0);
    for (model, tokens) in [(&gpt2, tokens(65)), (&gpt2, vec![24]), (&t5, vec![1])] {
        let error = model.public_kv(&tokens, &|| Ok(())).err().unwrap();
        assert_eq!(error.code(), ErrorCode::UnusablePrefix);
    }
}

fn check_real(name: &str) {
    let (model, plain) = open(name);
    let text = include_str!("../../calibrate/calibration.txt").repeat(8);
    let tokens = &model.tokenizer.encode(&text).unwrap()[..CHUNK_ROWS + 20];
    let error = error(&private(&model), &plain, tokens);
    println!("{name}: {error:.1e}");
    assert!(error < 2e-3, "{error}");
}

#[test]
fn gpt2_has_the_keys_and_values_of_its_plain_pass() {
    check_real("openai-community/gpt2");
}

#[test]
#[ignore = "needs SMOLLM2 to name the model, as .ci/llama does"]
fn smollm2_has_the_keys_and_values_of_its_plain_pass() {
    check_real(&std::env::var("SMOLLM2").unwrap());
}
