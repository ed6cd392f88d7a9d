//! Changes to the logits before a token is drawn, as OpenAI's API defines them.

use std::collections::HashSet;

/// The default changes nothing.
#[derive(Clone, Default)]
pub struct Penalties {
    /// Taken from each token that has been generated.
    pub presence: f32,
    /// Taken from a token for each time that it has been generated.
    pub frequency: f32,
    /// Added to these tokens.
    pub bias: Vec<(u32, f32)>,
}

impl Penalties {
    /// Does the same work whatever the two penalties are.
    pub fn apply(&self, logits: &[f32], generated: &[u32]) -> Vec<f32> {
        let (mut logits, mut seen) = (logits.to_vec(), HashSet::new());
        let penalties = generated.iter().map(|&token| {
            let is_new = f32::from(seen.insert(token));
            (token, -self.frequency - self.presence * is_new)
        });
        for (token, change) in penalties.chain(self.bias.iter().copied()) {
            if let Some(logit) = logits.get_mut(token as usize) {
                *logit += change;
            }
        }
        logits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn presence_counts_once_and_frequency_each_time() {
        let penalties = Penalties {
            presence: 1.0,
            frequency: 0.25,
            bias: vec![(3, 2.0), (99, 1.0)],
        };
        let logits = penalties.apply(&[0.0; 4], &[1, 2, 1]);
        assert_eq!(logits, [0.0, -1.5, -1.25, 2.0]);
    }
}
