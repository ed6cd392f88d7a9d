//! Measures how closely the secure forward pass follows the float32 one.

use crate::bench::{Table, query};
use crate::model::plain::{Position, Query, likeliest};
use crate::model::{Model, Pass, PlainKvCache, PlainModel, Slots};
use crate::mpc::Shares;
use crate::speculate::{DraftShape, RequestShape, softmax, usable_context};
use crate::{Disclosure, Error, Result};

/// The most tokens of an answer, all of which one pass predicts.
const ANSWER_TOKENS: usize = 16;
/// The prompts that also go through the secure path.
pub const SECURE_PROMPTS: usize = 4;
/// A greedy token may change if it leads the next logit by no more than this.
const NEAR_TIE: f32 = 0.02;

/// A prompt and an answer to it, laid out for the passes of one request.
pub struct CheckCase {
    pub slots: Slots,
    pub passes: Vec<Pass>,
    /// In float32, for each token of the answer.
    pub logits: Vec<Vec<f32>>,
}

#[derive(Default)]
pub struct Fidelity {
    divergences: Vec<f64>,
    /// Positions whose best token changed, though it led by more than a near tie.
    pub changed: usize,
}

impl CheckCase {
    /// A case with a prompt of the user's, which must fit the context.
    pub fn given(model: &Model, plain: &PlainModel, prompt: &str, number: usize) -> Result<Self> {
        let prompt = query(model, prompt, ANSWER_TOKENS, 0)?.prompt;
        Self::new(model, plain, prompt, number)
    }

    /// A case with a built-in prompt, less as much of its end as leaves room for an answer.
    pub fn built_in(
        model: &Model,
        plain: &PlainModel,
        prompt: &str,
        number: usize,
    ) -> Result<Self> {
        let context = usable_context(&model.architecture);
        let mut prompt = model.tokenizer.encode(prompt)?;
        prompt.truncate(context - ANSWER_TOKENS.min(context / 2));
        if prompt.is_empty() {
            return Err(Error::Input(
                "the model's tokenizer knows nothing of a built-in prompt; give prompts of your own".into(),
            ));
        }
        Self::new(model, plain, prompt, number)
    }

    /// The answer is sampled, since such a text has more open positions than a greedy one.
    fn new(model: &Model, plain: &PlainModel, prompt: Vec<u32>, number: usize) -> Result<Self> {
        let query = Query {
            max_tokens: ANSWER_TOKENS.min(model.architecture.context() - prompt.len()),
            prompt,
            temperatures: vec![1.0],
            seed: number as u64,
            top_k: 1,
        };
        let outputs = plain.answer(std::slice::from_ref(&query), &|_| Ok(()))?;
        let token = |position: &Position| position.token;
        let mut answer: Vec<u32> = outputs[0].answers[0].iter().map(token).collect();
        answer.pop();

        let (architecture, draft_shape) = (&model.architecture, DraftShape::chain(answer.len()));
        let shape = RequestShape::new(query.prompt.len(), draft_shape, Disclosure::Rows, true)
            .for_model(architecture);
        let mut slots = Slots::new(architecture);
        slots.push_text(&query.prompt, &answer, shape.padding());
        let passes = shape.passes(usable_context(architecture));
        let logits = match number < SECURE_PROMPTS {
            true => plain.forward(&mut PlainKvCache::default(), &slots, answer.len() + 1)?,
            false => Vec::new(),
        };
        Ok(Self {
            passes: passes.take_while(|pass| pass.first < slots.len()).collect(),
            slots,
            logits,
        })
    }
}

impl Fidelity {
    /// Compares each row of float32's logits with that of the secure path's, once `opened`.
    pub fn add(&mut self, exact: &[Vec<f32>], opened: Shares) {
        let decode = |&logit: &u64| opened.format.decode(logit) as f32;
        for (exact, secure) in exact.iter().zip(opened.values.chunks(exact[0].len())) {
            self.add_row(exact, &secure.iter().map(decode).collect::<Vec<_>>());
        }
    }

    fn add_row(&mut self, exact: &[f32], secure: &[f32]) {
        let pairs = softmax(exact, 1.0).into_iter().zip(softmax(secure, 1.0));
        let terms = pairs
            .filter(|&(p, _)| p > 0.0)
            .map(|(p, q)| p * (p / q).ln());
        self.divergences.push(terms.sum());
        let top = likeliest(exact, 2);
        self.changed += usize::from(
            exact[top[0]] - exact[top[1]] > NEAR_TIE && likeliest(secure, 1)[0] != top[0],
        );
    }

    pub fn mean(&self) -> f64 {
        self.divergences.iter().sum::<f64>() / self.divergences.len() as f64
    }

    pub fn table(&self) -> Table {
        let method = format!(
            "Measured: the secure path against float32, along sampled answers to the first {SECURE_PROMPTS} prompts at most."
        );
        let header = "positions | mean KL | worst KL | greedy tokens changed";
        let mut table = Table::new("fidelity", method, header);
        let worst = self.divergences.iter().copied().fold(0.0, f64::max);
        let [mean, worst] = [self.mean(), worst].map(|divergence| format!("{divergence:.1e}"));
        let positions = self.divergences.len();
        table.push(&[&positions, &mean, &worst], [self.changed as f64]);
        table
    }
}
