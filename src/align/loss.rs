//! The loss at one position, as its gradient at the drafter's logits.
//!
//! It is the cross-entropy of the drafter's q against the private model's p, plus the same between
//! both at temperature ⅓. The first serves sampling. The second looks only at the few tokens that
//! compete for first place, which is all that greedy decoding asks. Both are least where q = p.

use super::lesson::Pair;

/// Writes the gradient, times `weight`, to the start of `gradient`.
pub fn gradient(pair: Pair, weight: f32, gradient: &mut [f32]) {
    let (p, ceiling) = match &pair.p {
        Some(p) => (p, 1.0),
        None => (
            &completed(&pair),
            pair.position.top[pair.position.top.len() - 1].1,
        ),
    };
    cross_entropy(p, &pair.q, |probability| probability, weight, gradient);

    // A token outside the top k is known to be no likelier than the last one inside.
    let mut capped: Vec<f32> = p.iter().map(|p| p.min(ceiling)).collect();
    restore_top(&pair, &mut capped);
    let weight = weight
        * std::env::var("SHARP")
            .ok()
            .and_then(|x| x.parse().ok())
            .unwrap_or(1.0);
    cross_entropy(&capped, &pair.q, cube, weight, gradient);
}

/// The top k, with the remaining probability spread over the other tokens as the drafter has it.
/// Against this, cross-entropy has the gradient that it has with the remainder as one more entry.
fn completed(pair: &Pair) -> Vec<f32> {
    let (top, mut p) = (&pair.position.top, pair.q.clone());
    for &(token, _) in top {
        if let Some(entry) = p.get_mut(token as usize) {
            *entry = 0.0;
        }
    }
    let remainder = (1.0 - top.iter().map(|entry| entry.1).sum::<f32>()).max(0.0);
    let factor = remainder / total(&p, |q| q);
    p.iter_mut().for_each(|entry| *entry *= factor);
    restore_top(pair, &mut p);
    p
}

fn restore_top(pair: &Pair, p: &mut [f32]) {
    for &(token, probability) in &pair.position.top {
        if let Some(entry) = p.get_mut(token as usize) {
            *entry = probability;
        }
    }
}

/// Adds `weight` times the difference between q and p, each put through `bend` and normalised.
fn cross_entropy(
    p: &[f32],
    q: &[f32],
    bend: impl Fn(f32) -> f32 + Copy,
    weight: f32,
    gradient: &mut [f32],
) {
    let [p_factor, q_factor] = [p, q].map(|all| total(all, bend).recip());
    for ((gradient, &p), &q) in gradient.iter_mut().zip(p).zip(q) {
        *gradient += weight * (bend(q) * q_factor - bend(p) * p_factor);
    }
}

/// Flushes to zero what would be subnormal.
fn cube(probability: f32) -> f32 {
    let kept = if probability < 1e-9 { 0.0 } else { probability };
    kept * kept * kept
}

/// Never 0, so that it can be divided by.
fn total(values: &[f32], bend: impl Fn(f32) -> f32) -> f32 {
    let sum: f64 = values.iter().map(|&value| f64::from(bend(value))).sum();
    (sum as f32).max(1e-30)
}
