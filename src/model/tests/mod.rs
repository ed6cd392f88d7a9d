mod config;
mod real;
mod small;

use std::sync::Arc;

use super::*;
use crate::Observer;
use crate::device::Cpu;

#[allow(dead_code)]
#[path = "../../../tests/common/tiny.rs"]
pub mod tiny;
#[allow(dead_code)]
#[path = "../../../tests/common/variants.rs"]
pub mod variants;

fn quiet() -> Observer {
    Arc::new(|_| {})
}

pub fn open(name: &str) -> (Model, PlainModel) {
    let model = Model::open(name, &quiet()).unwrap();
    let plain = PlainModel::load(&model, &quiet()).unwrap();
    (model, plain)
}

fn private(model: &Model) -> Arc<PrivateModel> {
    Arc::new(
        PrivateModel::load(
            model,
            Default::default(),
            Arc::new(Cpu::portable()),
            &quiet(),
        )
        .unwrap(),
    )
}

/// Log-probabilities along an answer: from a padded prompt, and then with the cache.
fn logprobs(plain: &PlainModel, prompt: &[u32], answer: &[u32]) -> Vec<Vec<f64>> {
    let (mut slots, mut cache) = (Slots::new(&plain.architecture), PlainKvCache::default());
    let padding = Padding {
        encoder: prompt.len() + 3,
        decoder: prompt.len() + 3,
    };
    let last = slots.push_text(prompt, &[], padding);
    let mut rows = plain.forward(&mut cache, &slots, 1).unwrap();
    // A rejected draft.
    slots.push(prompt[0], last);
    slots.extend(answer, last);
    rows.extend(plain.forward(&mut cache, &slots, answer.len()).unwrap());
    let logprobs = |row: &Vec<f32>| {
        crate::speculate::softmax(row, 1.0)
            .iter()
            .map(|p| p.ln())
            .collect()
    };
    rows.iter().map(logprobs).collect()
}
