//! What crosses the online channel, on real preprocessing, when every row of a pass is the same.

use std::collections::HashSet;
use std::sync::Arc;

use super::pair;
use crate::device::Cpu;
use crate::model::tests::open;
use crate::model::tests::tiny::Tiny;
use crate::model::tests::variants::Variant;
use crate::model::{Padding, Pass, PrivateModel, Slots};
use crate::mpc::ReceivedLog;
use crate::net::pack::mask;

/// Equal values differ by their rounding, in the bits below these.
const ROUNDING_BITS: u32 = 6;

#[test]
fn messages_and_openings_look_uniform_and_no_mask_repeats() {
    let [llama, gated, relu] =
        ["llama-grouped", "t5-gated", "t5"].map(|name| Variant::named(name).save());
    let (mut pieces, mut masked) = (HashSet::new(), HashSet::new());
    for saved in [Tiny::default().save(), llama, gated, relu] {
        let model = PrivateModel::load(
            &open(saved.path()).0,
            Default::default(),
            Arc::new(Cpu::new()),
            &(Arc::new(|_| {}) as _),
        );
        let model = Arc::new(model.unwrap());
        for [client, server] in [listen(&model), listen(&model)] {
            for message in client.messages.iter().chain(&server.messages) {
                // The last byte may be filled up with zeros.
                let message = &message[..message.len().saturating_sub(1)];
                assert_balanced(
                    message.iter().map(|byte| byte.count_ones()).sum(),
                    8 * message.len(),
                );
                assert!(
                    message
                        .as_chunks::<12>()
                        .0
                        .iter()
                        .all(|&piece| pieces.insert(piece))
                );
            }
            for (width, values) in &server.openings {
                for bit in 0..*width {
                    assert_balanced(
                        values.iter().map(|value| (value >> bit & 1) as u32).sum(),
                        values.len(),
                    );
                }
                // The wide openings are queries, keys, values and weights.
                let upper =
                    |pair: &[u64; 2]| pair.map(|value| (value & mask(*width)) >> ROUNDING_BITS);
                let mut pairs = values.as_chunks().0.iter().map(upper);
                assert!(*width < 32 || pairs.all(|pair| masked.insert(pair)));
            }
        }
    }
    assert!(pieces.len() > 1_000_000 && masked.len() > 50_000);
}

/// Two requests on one connection, whose rows all hold one token at one position.
fn listen(model: &Arc<PrivateModel>) -> [ReceivedLog; 2] {
    let architecture = &model.circuit.architecture;
    let encoder_rows = 40 * usize::from(architecture.has_encoder());
    let mut slots = Slots::new(architecture);
    let padding = Padding {
        encoder: encoder_rows,
        decoder: 48,
    };
    slots.push_text(&[0], &[], padding);
    let passes = [0, 24].map(|first| Pass {
        encoder_rows,
        first,
        rows: 24,
        predicting: 24,
        tempered: true,
        is_headless_step: false,
    });
    let received_log = pair::run_both(None, Some(model), |own| {
        for _ in 0..2 {
            own.run_passes(model, &slots, &passes, |_| {})?;
        }
        Ok(own.party.received_log.take())
    });
    received_log.unwrap()
}

/// Uniform bits stray further once in 10^12 tries.
#[track_caller]
fn assert_balanced(ones: u32, bits: usize) {
    let excess = (f64::from(ones) - bits as f64 / 2.0).abs();
    assert!(excess <= 3.8 * (bits as f64).sqrt(), "{ones} of {bits}");
}
