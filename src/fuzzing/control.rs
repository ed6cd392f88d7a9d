//! What each party does with the other's control messages, without a connection.

use crate::client::{ClientTerms, DraftPolicy, ServerInfo};
use crate::control::{ControlMessage, Hello};
use crate::model::dry_run;
use crate::model::plain::{Answers, Query};
use crate::speculate::cost_model::StepCost;
use crate::speculate::{DraftShape, Verifier};
use crate::text::Tokenizer;

/// Takes a JSON array of the messages, and returns the flights of the request's first passes if all
/// are accepted. No input may make it panic.
pub fn fuzz_control(input: &[u8]) -> Option<u64> {
    let (mut hello, order, queries, answers): (Hello, ControlMessage, Vec<Query>, Answers) =
        serde_json::from_slice(input).ok()?;
    // Tokenizers are another crate's to parse.
    hello.tokenizer = Tokenizer::MINIMAL.into();
    let terms = ClientTerms::new(&crate::ClientOptions::default(), &hello, true);
    let server = ServerInfo::new(&hello, terms, || {
        Ok(DraftPolicy::Fixed(DraftShape::chain(0)))
    })
    .ok()?;
    let (circuit, vocabulary) = (&server.circuit, hello.architecture.vocabulary());
    if (queries.iter()).all(|query| query.is_valid(vocabulary, server.context)) {
        let batch = &queries[..Query::batch(&queries)];
        std::hint::black_box(batch.iter().any(|query| query.admits(&answers, vocabulary)));
    }
    let ControlMessage::Begin(shape) = order else {
        return None;
    };
    let mut costs = Verifier::new(server.level, shape, circuit).ok()?.costs();
    for pass in shape.passes(server.context).take(2) {
        costs.extend(
            dry_run(circuit, pass)
                .ok()?
                .into_iter()
                .map(|(_, cost)| cost),
        );
    }
    Some(StepCost::of(costs, &circuit.attention_specs(), shape.kept_slots).flights)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_number_in_a_control_message_is_served_or_refused() {
        let seed = include_str!("../../fuzz/seeds/control/request.json");
        assert!(fuzz_control(seed.as_bytes()).is_some());
        let in_number = |byte: u8| byte.is_ascii_digit() || b"-.e".contains(&byte);
        let mut outcomes = [0; 2];
        for start in 1..seed.len() {
            let length = seed[start..]
                .bytes()
                .take_while(|&byte| in_number(byte))
                .count();
            if length == 0 || !seed[..start].ends_with([':', '[', ',']) {
                continue;
            }
            let edges = [1, 2, 5, 12, 31, 32, 63].map(|bits| 1i128 << bits);
            for number in edges
                .into_iter()
                .flat_map(|edge| [edge - 2, edge, 2 * edge - 1, -edge])
            {
                let changed = format!("{}{number}{}", &seed[..start], &seed[start + length..]);
                outcomes[usize::from(fuzz_control(changed.as_bytes()).is_some())] += 1;
            }
        }
        assert!(outcomes.iter().all(|&count| count > 100), "{outcomes:?}");
    }
}
