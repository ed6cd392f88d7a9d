//! The batched pass and its gradients, against the drafting pass and finite differences; stored
//! files; and a server's own checks on queries.

use std::collections::BTreeSet;
use std::net::TcpListener;
use std::sync::Arc;

use candle_core::Tensor;

use super::adam::edit;
use super::batch::{Batch, Distributions, TeacherInfo};
use super::student::Student;
use super::{loss, stored};
use crate::client::PlaintextClient;
use crate::model::plain::{Position, Query, top};
use crate::model::tests::open;
use crate::model::tests::tiny::Tiny;
use crate::model::tests::variants::Variant;
use crate::model::{Padding, PlainKvCache, PlainModel, Slots};
use crate::speculate::softmax;
use crate::{ClientOptions, Observer, Server, ServerOptions};

fn load(tiny: &Tiny) -> PlainModel {
    open(tiny.save().path()).1
}

fn query(prompt: &[u32], temperatures: &[f32], max_tokens: usize) -> Query {
    Query {
        prompt: prompt.into(),
        temperatures: temperatures.into(),
        seed: 7,
        max_tokens,
        top_k: 3,
    }
}

/// The distribution after `text`, which starts with a prompt this long, by the pass that drafts.
fn next(model: &PlainModel, text: &[u32], prompt: usize) -> Vec<f64> {
    let mut slots = Slots::new(&model.architecture);
    slots.push_text(&text[..prompt], &text[prompt..], Padding::default());
    let logits = model.forward(&mut PlainKvCache::default(), &slots, 1);
    softmax(&logits.unwrap().concat(), 1.0)
}

#[test]
fn a_batch_answers_as_one_text_at_a_time_does() {
    let tiny = |end_token| Tiny {
        width: 40,
        end_token,
        ..Tiny::default()
    };
    check_answers(|end_token| load(&tiny(end_token)));
    for name in ["llama-grouped", "t5-uneven"] {
        let variant = |end_token| Variant::named(name).with("eos_token_id", end_token);
        check_answers(|end_token| open(variant(end_token).save().path()).1);
    }
}

fn check_answers(ending_with: impl Fn(Option<u32>) -> PlainModel) {
    let prompts: [&[u32]; 3] = [&[1, 2, 3], &[4], &[9, 8, 7, 6, 0]];
    let queries = prompts.map(|prompt| query(prompt, &[0.0, 0.5, 1.0, 1.0], 20));
    let endless = ending_with(None).answer(&queries, &|_| Ok(())).unwrap();
    let end_token = Some(endless[0].answers[3][10].token);
    let (model, end) = (ending_with(end_token), end_token.as_ref());
    let outputs = model.answer(&queries, &|_| Ok(())).unwrap();
    let mut lengths = BTreeSet::new();
    for (query, output) in queries.iter().zip(&outputs) {
        assert!(query.admits(&output.answers, 24));
        for answer in &output.answers {
            let mut text = query.prompt.clone();
            for position in answer {
                assert!(text[query.prompt.len()..].last() != end);
                let p = next(&model, &text, query.prompt.len());
                let drawn = (position.token, position.probability);
                for &(token, probability) in position.top.iter().chain([&drawn]) {
                    assert!((p[token as usize] - f64::from(probability)).abs() < 1e-4);
                }
                let last = f64::from(position.top[2].1);
                assert!(p.iter().filter(|&&p| p > last + 1e-4).count() <= 2);
                text.push(position.token);
            }
            assert!(answer.len() == 20 || text.last() == end);
            lengths.insert(answer.len());
        }
        assert!(output.answers[0].iter().all(|at| at.token == at.top[0].0));
    }
    assert!(lengths.len() > 2, "{lengths:?}");
}

#[test]
fn sampled_answers_follow_the_distribution() {
    let model = load(&Tiny::default());
    let queries: Vec<Query> = (0..32)
        .map(|seed| Query {
            seed,
            ..query(&[1, 2], &[1.0; 128], 1)
        })
        .collect();
    let mut counts = [0.0; 24];
    for output in model.answer(&queries, &|_| Ok(())).unwrap() {
        for answer in output.answers {
            counts[answer[0].token as usize] += 1.0;
        }
    }
    for (count, p) in counts.iter().zip(next(&model, &[1, 2], 2)) {
        assert!((count - 4096.0 * p).abs() < 4.0 * (4096.0 * p).sqrt() + 1.0);
    }
}

#[test]
fn every_parameter_gets_the_gradient_that_finite_differences_give() {
    let [private, given] = [1, 2].map(|seed| {
        load(&Tiny {
            seed,
            ..Tiny::default()
        })
    });
    // Embeddings, two blocks of six layers with a bias each, and the last norm.
    check_gradients(&private, &given, 2 + 2 * 12 + 2);
    let named = |name| open(Variant::named(name).save().path()).1;
    check_gradients(&named("llama"), &named("llama-grouped"), 1 + 2 * 9 + 1);
    // Each stack has two blocks and a final norm.
    check_gradients(&named("t5"), &named("t5-gated"), 2 + 2 * (9 + 14) + 2);
}

fn check_gradients(private: &PlainModel, given: &PlainModel, parameters: usize) {
    let queries = [query(&[1, 2, 3], &[0.0, 1.0], 4), query(&[4], &[1.0], 5)];
    let mut batch = Batch::new(&given.architecture);
    for (query, output) in queries
        .iter()
        .zip(private.answer(&queries, &|_| Ok(())).unwrap())
    {
        batch.push(query, &output).unwrap();
    }
    let teacher_info = TeacherInfo {
        vocabulary: 24,
        lm_head: Some(private.lm_head().clone()),
    };
    let student = Student::new(given, |_| true).unwrap();
    let gradients = student.gradients(&batch, &teacher_info, |pair, row| {
        loss::gradient(pair, 1.0, row)
    });

    let loss = || {
        let at = |&slot: &usize| {
            let text = batch.slots.text(slot);
            let prompt = if text[0] == 1 { 3 } else { 1 };
            let [p, q] = [private, &student.model].map(|model| next(model, &text, prompt));
            p.iter().zip(q).map(|(p, q)| -p * q.ln()).sum::<f64>()
        };
        batch.predicting.iter().map(at).sum::<f64>()
    };
    assert_eq!(student.variables.len(), parameters);
    for ((name, variable), gradient) in student.variables.iter().zip(gradients.unwrap()) {
        let gradient = values(&gradient);
        let length = gradient
            .iter()
            .map(|value| value * value)
            .sum::<f32>()
            .sqrt();
        assert!(length > 0.01, "{name}");
        // Along the gradient, and along a direction that owes it nothing.
        let along: Vec<f32> = gradient.iter().map(|value| value / length).collect();
        let wave = |at: usize| (at as f32 * 2.4).sin() / (gradient.len() as f32).sqrt();
        for direction in [along, (0..gradient.len()).map(wave).collect()] {
            let shift = |by: f32| {
                let add = |all: &mut [f32]| {
                    all.iter_mut()
                        .zip(&direction)
                        .for_each(|(x, d)| *x += by * d)
                };
                edit(variable, add).unwrap();
                loss()
            };
            // A steep loss also bends sharply.
            let step = (0.1 / length).min(0.005);
            let [above, below, _] = [step, -2.0 * step, step].map(shift);
            let slope: f32 = gradient.iter().zip(&direction).map(|(g, d)| g * d).sum();
            let error = ((above - below) as f32 / (2.0 * step) - slope).abs();
            assert!(error < 0.003 * length + 0.003, "{name}: {error} in {slope}");
        }
    }
}

#[test]
fn the_remaining_probability_keeps_a_right_drafter_from_being_sharpened() {
    let p = vec![0.3, 0.05, 0.25, 0.1, 0.2, 0.1];
    let position = Position {
        token: 0,
        probability: p[0],
        top: top(&p, 2),
    };
    let gradient = |q: &[f32]| {
        let (position, q, mut row) = (&position, q.into(), [0.0; 6]);
        loss::gradient(
            Distributions {
                position,
                p: None,
                q,
            },
            1.0,
            &mut row,
        );
        row
    };
    assert!(gradient(&p).iter().all(|slope| slope.abs() < 1e-6));
    // How the remainder is divided is not known, so it is no fault.
    assert!(
        gradient(&[0.3, 0.1, 0.25, 0.05, 0.2, 0.1])
            .iter()
            .all(|slope| slope.abs() < 1e-6)
    );
    let sharp = gradient(&[0.48, 0.02, 0.4, 0.02, 0.04, 0.04]);
    assert!(
        sharp
            .iter()
            .enumerate()
            .all(|(token, &slope)| (slope > 0.0) == [0, 2].contains(&token))
    );
}

#[test]
fn a_stored_file_that_was_changed_or_is_newer_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("file");
    let mut writer = stored::Writer::create(&path, &[3]).unwrap();
    writer.floats(&[1.5, -2.0]).unwrap();
    writer.finish().unwrap();
    assert_eq!(stored::read(&path, |_| 2).unwrap(), ([3], vec![1.5, -2.0]));

    let whole = std::fs::read(&path).unwrap();
    let refusal = |bytes: &[u8]| {
        std::fs::write(&path, bytes).unwrap();
        stored::read::<[u8; 1]>(&path, |_| 2)
            .unwrap_err()
            .to_string()
    };
    for at in 0..whole.len() {
        assert!(refusal(&whole[..at]).contains("is damaged"));
        let mut changed = whole.clone();
        changed[at] ^= 0x40;
        assert!(refusal(&changed).contains("is damaged"));
    }
    assert!(refusal(br#"{"version": 2}"#).contains("has format 2"));
}

#[test]
fn a_server_holds_to_its_limits_when_a_client_does_not() {
    let saved = Tiny::default().save();
    let [closed, open] = [0, 30].map(|query_tokens| {
        let options = ServerOptions {
            private_model: saved.path().into(),
            query_tokens,
            query_top_k: 3,
            ..ServerOptions::default()
        };
        let server = Server::load(options, &(Arc::new(|_| {}) as Observer)).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        std::thread::spawn(move || server.serve(listener));
        address
    });
    let ask = |address: &str, query: &Query| {
        let mut client = PlaintextClient::connect(address, &ClientOptions::default()).unwrap();
        client.ask(std::slice::from_ref(query)).map(drop)
    };
    let fair = query(&[1, 2], &[0.0, 1.0], 10);
    let wide = Query {
        top_k: 4,
        ..fair.clone()
    };
    ask(&open, &fair).unwrap();
    for (address, query, words) in [
        (&closed, &fair, "no plaintext queries"),
        (&open, &wide, "queries.top_k is 3"),
        (&open, &fair, "only 10 tokens left"),
        (&open, &query(&[24], &[0.0], 1), "broke the protocol"),
        (&open, &query(&[1; 64], &[0.0], 1), "broke the protocol"),
    ] {
        let refusal = ask(address, query).unwrap_err().to_string();
        assert!(refusal.contains(words), "{refusal}");
    }
    ask(&open, &query(&[1], &[0.0], 10)).unwrap();
}

fn values(tensor: &Tensor) -> Vec<f32> {
    tensor.flatten_all().unwrap().to_vec1().unwrap()
}
