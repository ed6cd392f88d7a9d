//! Attention on shares against attention on floats.

use super::*;
use crate::mpc::testing::{Shared, assert_close, uniform, with_parties};
use crate::preprocessing::ideal;

const ROWS: usize = 12;
const HEADS: usize = 4;
const HEAD_WIDTH: usize = 8;
/// Four queries, two keys and two values.
const WIDTH: usize = 8 * HEAD_WIDTH;

/// Every third slot is hidden from the rows after it.
fn sees(row: usize, slot: usize) -> bool {
    slot == row || slot % 3 != 1
}

fn plain(x: &[f64]) -> Vec<f64> {
    let part = |row: usize, part: usize| &x[row * WIDTH + part * HEAD_WIDTH..][..HEAD_WIDTH];
    let mut means = Vec::new();
    for (row, head) in (0..ROWS).flat_map(|row| (0..HEADS).map(move |head| (row, head))) {
        let slots = || (0..=row).filter(|&slot| sees(row, slot));
        let weight = |slot: usize| {
            let pairs = part(row, head).iter().zip(part(slot, 4 + head / 2));
            pairs.map(|(q, k)| q * k).sum::<f64>().exp2()
        };
        let total: f64 = slots().map(weight).sum();
        let term = |slot: usize, dim: usize| weight(slot) * part(slot, 6 + head / 2)[dim] / total;
        means.extend((0..HEAD_WIDTH).map(|dim| slots().map(|slot| term(slot, dim)).sum::<f64>()));
    }
    means
}

#[test]
fn narrow_and_wide_rows_give_their_means_in_a_wide_ring_within_ten_rounds() {
    let softmax = Softmax::new(-40..40, 10);
    let (narrow, wide) = (Format::bounded(3, 14), Attention::score_input(softmax));
    let mode = AttentionMode {
        fills: true,
        is_bulk: false,
    };
    for (input, ring, flights) in [
        (narrow, 0, 10),
        (narrow, 52, 10),
        (wide, 52, 10),
        (narrow, 64, 11),
    ] {
        let plan = Attention::new(0, [HEADS, 2, HEAD_WIDTH], softmax, 3, input).with_ring(ring);
        let cost = plan.cost(AttentionSpan::Causal, 0..ROWS, mode);
        assert!(plan.fits());
        assert_eq!(cost.clock().flights(), flights);
        let x = Shared::new(&uniform(ROWS * WIDTH, -2.0..2.0), input);
        let y = with_parties(ideal::pools(vec![plan.spec], 7), |party| {
            let row = |row: usize| (0..=row).map(|slot| sees(row, slot)).collect();
            let visible: Vec<Vec<bool>> =
                (0..ROWS).filter(|_| party.is_client()).map(row).collect();
            let mask = AttentionMask {
                span: AttentionSpan::Causal,
                first: 0,
                mode,
                visible: &visible,
                bias: None,
            };
            party.pool().expect([cost.demand.clone()]);
            let y = party.run(plan.run(party, &KvCache::default(), &x.of(party), ROWS, mask));
            assert_eq!(party.clock(), cost.clock());
            assert!(party.pool().is_used_up());
            y.unwrap()
        });
        assert_eq!(y[0].format, plan.output().with_bits(ring.max(19)));
        assert_close(&Shared(y).open(), &plain(&x.open()), 1.5e-3);
    }
}
