//! Real T5 and Llama-shaped models. `cargo bench --bench fidelity` does more.

#![cfg(test)]

mod common;

use common::fidelity::{Case, FLAN_T5, Fidelity, checked, flan_t5_cases, smollm2_cases};
use common::{PATIENCE, quiet, serve};
use post_runtime::{Client, ClientOptions, Disclosure, DraftLength};

#[test]
fn flan_t5_has_the_distributions_of_float32() {
    check(FLAN_T5, None, &flan_t5_cases()[0]);
}

#[test]
#[ignore = "needs SMOLLM2 to name the model, as .ci/llama does"]
fn smollm2_has_the_distributions_of_float32() {
    let name = std::env::var("SMOLLM2").unwrap();
    check(&name, Some(&name), &smollm2_cases(&name)[0]);
}

fn check(model: &str, drafter: Option<&str>, case: &Case) {
    // With copying off, a client that got no drafter would fail.
    let mut options = ClientOptions::default();
    (options.public_model, options.copying) = (drafter.map(String::from), false);
    (options.draft_length, options.timeout) = (DraftLength::Chain(3), PATIENCE);
    let address = serve(model, Disclosure::Rows, None);
    let mut fidelity = Fidelity::default();
    fidelity.run_case(
        &mut Client::connect(&address, options, &quiet()).unwrap(),
        case,
    );
    assert_eq!(fidelity.tokens, case.tokens.len());
    fidelity.assert_kept();

    // Whole distributions, on odd input.
    let report = checked(model, &["0000 ---- ÿÿ ))))".into()]);
    assert!(report.divergence() > 0.0);
    report.verdict().unwrap();
}
