//! Implements the paper's baseline, which divides and compares on every entry and then selects.
//!
//! - Input: shares of γ + 1 rows of logits in base two; the client's drafts, with q and r for each.
//! - Output: for the client, the number of drafts that are accepted and the row after them.
//! - Method: a softmax of every row, p / q for every entry by Gilboa's method, V comparisons with
//!   r for each draft, and only then a 1-of-V OT.

use crate::Result;
use crate::mpc::{
    Cost, Format, Gilboa, Inverse, OneOfN, Party, Scale, Shares, Softmax, extend, extend_cost,
    is_negative, is_negative_cost,
};
use crate::net::Role;
use crate::speculate::Draft;

/// Weights, in a ring that holds their sum over a vocabulary.
const WEIGHTS: Format = Format::bounded(21, 12);
const PROBABILITY: Format = Format::bounded(0, 24);
/// The client's 1/q, which is capped to fit.
const RECIPROCAL: Format = Format { bits: 28, frac: 8 };
const RATIO: Format = Format::bounded(20, 12);
const DIVIDEND_BITS: u32 = RATIO.bits + DIVISION.dropped;

/// The public shape of the baseline.
#[derive(Clone, Copy)]
pub struct Naive {
    pub vocabulary: usize,
    pub drafts: usize,
}

impl Naive {
    /// The server's `drafts` and `noise` are empty, and its result means nothing.
    pub async fn run(
        self,
        party: &Party,
        logits: &Shares,
        drafts: &[Draft],
        noise: &[f64],
    ) -> Result<usize> {
        let (runs, scale, tested) = (self.runs(), self.scale(), self.drafts * self.vocabulary);
        let dead = vec![false; if party.is_client() { logits.len() } else { 0 }];
        let weights = softmax().run(party, logits, &runs, &dead, WEIGHTS).await?;
        let totals = weights.sums(runs);
        let (weights, inverses) = futures::try_join!(
            extend(party, weights, scale.ring_bits()),
            inverse().run(party, &totals)
        )?;
        let p = scale.run(party, &weights, &inverses).await?;
        let p = extend(party, p, DIVIDEND_BITS).await?;

        let reciprocal =
            |q: &f64| RECIPROCAL.encode(q.recip().min(f64::from(RECIPROCAL.whole()).exp2() - 1.0));
        let q = drafts.iter().flat_map(|draft| &draft.q);
        let reciprocals: Vec<u64> = q.map(reciprocal).collect();
        let factors = match party.is_client() {
            true => &reciprocals,
            false => &p.values[..tested],
        };
        let mut margins = DIVISION.run(party, factors).await?;
        for (at, (margin, reciprocal)) in margins.iter_mut().zip(reciprocals).enumerate() {
            let own = p.values[at].wrapping_mul(reciprocal) >> DIVISION.dropped;
            *margin = margin
                .wrapping_add(own)
                .wrapping_sub(RATIO.encode(noise[at / self.vocabulary]));
        }
        let rejected = is_negative(party, &margins, RATIO.bits).await?;

        let [entry, row] = self.choices();
        if !party.is_client() {
            entry.send(party, rejected).await?;
            return row.send(party, p.values).await.map(|()| 0);
        }
        let tokens: Vec<usize> = drafts.iter().map(|draft| draft.token as usize).collect();
        let peer = entry.receive(party, &tokens).await?;
        let is_accepted = |&draft: &usize| {
            (rejected[draft * self.vocabulary + tokens[draft]] ^ peer[draft]) & 1 == 0
        };
        let accepted = (0..self.drafts).take_while(is_accepted).count();
        row.receive(party, &[accepted]).await.map(|_| accepted)
    }

    pub fn cost(self) -> Cost {
        let (runs, scale, tested) = (self.runs(), self.scale(), self.drafts * self.vocabulary);
        let [entry, row] = self.choices();
        let all = tested + self.vocabulary;
        softmax()
            .cost(&runs, WEIGHTS)
            .then(
                extend_cost(all, WEIGHTS.bits, scale.ring_bits())
                    .beside(inverse().cost(runs.len())),
            )
            .then(scale.cost(runs.len()))
            .then(extend_cost(all, PROBABILITY.bits, DIVIDEND_BITS))
            .then(DIVISION.cost(tested))
            .then(is_negative_cost(tested, RATIO.bits))
            .then(entry.cost())
            .then(row.cost())
    }

    fn runs(self) -> Vec<usize> {
        vec![self.vocabulary; self.drafts + 1]
    }

    fn scale(self) -> Scale {
        Scale {
            width: self.vocabulary,
            product_frac: WEIGHTS.frac + inverse().output().frac,
            output: PROBABILITY,
        }
    }

    fn choices(self) -> [OneOfN; 2] {
        let entry = OneOfN {
            tables: self.drafts,
            entries: self.vocabulary,
            span: 1,
            bits: 1,
        };
        let row = OneOfN {
            tables: 1,
            entries: self.drafts + 1,
            span: self.vocabulary,
            bits: PROBABILITY.bits,
        };
        [entry, row]
    }
}

const DIVISION: Gilboa = Gilboa {
    receiver: Role::Client,
    factor_bits: RECIPROCAL.bits,
    span: 1,
    dropped: PROBABILITY.frac + RECIPROCAL.frac - RATIO.frac,
    bits: RATIO.bits,
};

fn softmax() -> Softmax {
    Softmax::new(-96..96, 7)
}

fn inverse() -> Inverse {
    Inverse::new(1, 1.0, 0..21, PROBABILITY.whole() + WEIGHTS.frac)
}
