//! From logits to a distribution, and from a distribution to a token.

use std::f64::consts::LN_2;
use std::hint::black_box;

use super::transcript::Logprobs;
use super::{Penalties, Request};
use crate::Result;
use crate::crypto::Prg;
use crate::model::plain::likeliest;

/// Hotter than this, every distribution is uniform to a part in a million. It keeps numbers finite.
const MAX_TEMPERATURE: f64 = 1e9;

/// The client's secret rules of sampling. Drafts and verified tokens follow the same ones.
#[derive(Clone)]
pub struct Sampling {
    temperature: f64,
    top_k: Option<usize>,
    top_p: Option<f64>,
    seed: u128,
    /// They need every row, and apply to the private model's only: any drafts keep the output exact.
    pub penalties: Penalties,
}

/// What noise is for. Each position has its own for each purpose.
#[derive(Clone, Copy)]
pub enum Purpose {
    Draft,
    Accept,
    Final,
}

impl Sampling {
    pub fn new(request: &Request) -> Result<Self> {
        let seed = match request.seed {
            Some(seed) => seed.into(),
            None => Prg::from_os()?.block(),
        };
        Ok(Self {
            temperature: request.temperature.min(MAX_TEMPERATURE),
            top_k: request.top_k,
            top_p: request.top_p.filter(|&top_p| top_p < 1.0),
            seed,
            penalties: Penalties::default(),
        })
    }

    pub fn is_greedy(&self) -> bool {
        self.temperature == 0.0
    }

    /// What turns logits into tempered ones in base two.
    pub fn factor(&self) -> f64 {
        1.0 / (self.temperature * LN_2)
    }

    /// The probabilities to sample from. Greedy decoding puts all on the first likeliest token.
    ///
    /// Every sampler does the costly parts, needed or not, so that none takes longer than another.
    pub fn distribution(&self, logits: &[f32]) -> Vec<f64> {
        let ranked = likeliest(logits, logits.len());
        let mut weights = black_box(softmax(
            logits,
            if self.is_greedy() {
                1.0
            } else {
                self.temperature
            },
        ));
        self.truncate(&mut weights, &ranked);
        normalised(weights)
    }

    /// Draws by Gumbel-max, so that a small change to the weights rarely changes the token.
    pub fn draw(&self, weights: &[f64], position: usize, purpose: Purpose) -> u32 {
        let noise = self.noise(position, purpose, weights.len());
        argmax(
            weights
                .iter()
                .zip(noise)
                .map(|(weight, noise)| weight / -noise.ln()),
        ) as u32
    }

    /// Scores on the scale of logits, whose greatest is the final draw at `position` from `weights`.
    pub fn perturbed(&self, weights: &[f64], position: usize) -> Vec<f32> {
        let score = |(weight, noise): (&f64, f64)| (self.temperature * weight.ln() + noise) as f32;
        let noise = self.gumbel(position, weights.len());
        weights.iter().zip(noise).map(score).collect()
    }

    /// The noise of the final draw at `position`, on the scale of logits.
    pub fn gumbel(&self, position: usize, count: usize) -> Vec<f64> {
        let noise = self.noise(position, Purpose::Final, count).into_iter();
        noise
            .map(|noise| -self.temperature * (-noise.ln()).ln())
            .collect()
    }

    /// `count` numbers that are uniform strictly between 0 and 1.
    pub fn noise(&self, position: usize, purpose: Purpose, count: usize) -> Vec<f64> {
        let context = [
            &self.seed.to_le_bytes()[..],
            &(position as u64).to_le_bytes(),
            &[purpose as u8],
        ]
        .concat();
        let mut key = [0; 16];
        key.copy_from_slice(&blake3::derive_key("post-runtime sampling noise", &context)[..16]);
        let words = Prg::from_seed(u128::from_le_bytes(key)).words(count);
        words
            .into_iter()
            .map(|word| ((word >> 12) as f64 + 0.5) / (1u64 << 52) as f64)
            .collect()
    }

    /// Top-k, then top-p among what is left, as `transformers` does.
    fn truncate(&self, weights: &mut [f64], ranked: &[usize]) {
        let top_k = if self.is_greedy() {
            Some(1)
        } else {
            self.top_k
        };
        let mut kept = top_k.unwrap_or(usize::MAX).min(ranked.len());
        if let Some(top_p) = self.top_p {
            let mut wanted = top_p
                * ranked[..kept]
                    .iter()
                    .map(|&token| weights[token])
                    .sum::<f64>();
            let enough = ranked[..kept].iter().position(|&token| {
                wanted -= weights[token];
                wanted <= 0.0
            });
            kept = enough.map_or(kept, |last| last + 1);
        }
        ranked[kept..]
            .iter()
            .for_each(|&token| weights[token] = 0.0);
    }
}

/// Those of the `chosen` token, and of the `count` likeliest.
pub fn logprobs(logits: &[f32], chosen: u32, count: usize) -> Logprobs {
    let best = logits.iter().copied().fold(f32::NEG_INFINITY, f32::max);
    let total = logits
        .iter()
        .map(|&logit| f64::from(logit - best).exp())
        .sum::<f64>()
        .ln() as f32;
    let of = |token: usize| logits[token] - best - total;
    let top = likeliest(logits, count).into_iter();
    Logprobs {
        chosen: of(chosen as usize),
        top: top.map(|token| (token as u32, of(token))).collect(),
    }
}

/// The probabilities of `logits` at a positive temperature.
pub fn softmax(logits: &[f32], temperature: f64) -> Vec<f64> {
    let best = logits.iter().copied().fold(f32::NEG_INFINITY, f32::max);
    normalised(
        logits
            .iter()
            .map(|&logit| (f64::from(logit - best) / temperature).exp())
            .collect(),
    )
}

fn normalised(mut weights: Vec<f64>) -> Vec<f64> {
    let total: f64 = weights.iter().sum();
    weights.iter_mut().for_each(|weight| *weight /= total);
    weights
}

fn argmax(values: impl Iterator<Item = f64>) -> usize {
    values
        .enumerate()
        .fold((0, f64::NEG_INFINITY), |best, next| {
            if next.1 > best.1 { next } else { best }
        })
        .0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mpc::testing::assert_close;

    #[test]
    fn temperature_top_k_and_top_p_shape_the_distribution() {
        let logits = [0.1f32, 0.4, 0.2, 0.3].map(f32::ln);
        for (temperature, top_k, top_p, expected) in [
            (0.0, None, None, [0.0, 1.0, 0.0, 0.0]),
            (1e-300, None, None, [0.0, 1.0, 0.0, 0.0]),
            (1.0, Some(4), Some(1.0), [1.0, 4.0, 2.0, 3.0]),
            (0.5, None, None, [1.0, 16.0, 4.0, 9.0]),
            (1.0, Some(2), None, [0.0, 4.0, 0.0, 3.0]),
            (1.0, None, Some(0.75), [0.0, 4.0, 2.0, 3.0]),
            (1.0, Some(3), Some(0.75), [0.0, 4.0, 0.0, 3.0]),
            (1.0, None, Some(1e-9), [0.0, 1.0, 0.0, 0.0]),
        ] {
            let sampling = Sampling {
                temperature,
                top_k,
                top_p,
                seed: 0,
                penalties: Penalties::default(),
            };
            assert_close(
                &sampling.distribution(&logits),
                &normalised(expected.into()),
                1e-6,
            );
        }
    }

    #[test]
    fn the_greatest_perturbed_score_is_the_final_draw() {
        let weights = [0.1, 0.4, 0.2, 0.3];
        for temperature in [0.3, 2.0] {
            let request = Request {
                temperature,
                seed: Some(1),
                ..Request::default()
            };
            let sampling = Sampling::new(&request).unwrap();
            for position in 0..100 {
                let scores = sampling.perturbed(&weights, position).into_iter();
                assert_eq!(
                    argmax(scores.map(f64::from)) as u32,
                    sampling.draw(&weights, position, Purpose::Final)
                );
            }
        }
    }

    #[test]
    fn logprobs_are_normalised_and_best_first() {
        let logits = [0.1f32, 0.4, 0.2, 0.3].map(|p| p.ln() + 50.0);
        let Logprobs { chosen, top } = logprobs(&logits, 0, 2);
        assert_eq!([top[0].0, top[1].0], [1, 3]);
        assert_close(
            &[top[0].1, top[1].1, chosen].map(|logprob| logprob.exp().into()),
            &[0.4, 0.3, 0.1],
            1e-5,
        );
    }
}
