use super::*;
use crate::Request;
use crate::mpc::testing::{Shared, assert_uniform, run, with_parties};
use crate::preprocessing::ideal;
use crate::speculate::sampling::Purpose;
use crate::speculate::{Draft, DraftShape, Sampling, Transcript};
use crate::text::Tokenizer;

const VOCABULARY: usize = 5;
const CHAIN: DraftShape = DraftShape::chain(3);
const TREE: DraftShape = DraftShape {
    drafts: 5,
    depth: 2,
};

/// A model that looks at the last token only.
fn logits_after(token: u32) -> [f32; VOCABULARY] {
    let mut logits = [1.2, 0.6, 0.0, -0.5, -1.3];
    logits.rotate_right(token as usize);
    logits
}

/// A drafter that likes best what the model likes least.
fn poor_logits_after(token: u32) -> [f32; VOCABULARY] {
    logits_after(token).map(|logit| -0.5 * logit)
}

fn transcript(request: &Request) -> Transcript {
    let tokenizer = Tokenizer::from_json(Tokenizer::MINIMAL);
    Transcript::new(request, vec![0], tokenizer.unwrap(), usize::MAX, Vec::new())
}

fn verifier(
    level: Disclosure,
    vocabulary: usize,
    draft_shape: DraftShape,
    greedy: bool,
) -> Verifier {
    Verifier::for_logits(
        level,
        RequestShape::new(1, draft_shape, level, greedy),
        vocabulary,
        7,
    )
}

/// Verifies `steps` steps securely. `deal` gives each step's drafts and the model's logits.
fn verify(
    verifier: Verifier,
    request: &Request,
    steps: usize,
    deal: impl Fn(&Transcript, &Sampling) -> (Vec<Draft>, Vec<f32>) + Sync,
) -> Transcript {
    let sampling = Sampling::new(request).unwrap();
    let factor = if verifier.shape.sampled {
        sampling.factor()
    } else {
        1.0
    };
    let (to_server, from_client) = crossbeam::channel::bounded(1);
    let [client, _] = with_parties(ideal::pools(Vec::new(), 1), |party| {
        let mut transcript = transcript(request);
        let mut expected = Cost::default();
        for _ in 0..steps {
            party
                .pool()
                .expect(verifier.costs().into_iter().map(|cost| cost.demand));
            expected = verifier.costs().into_iter().fold(expected, Cost::then);
            if party.is_client() {
                let (drafts, logits) = deal(&transcript, &sampling);
                let logits: Vec<f64> = logits
                    .iter()
                    .map(|&logit| factor * f64::from(logit))
                    .collect();
                let Shared([own, other]) = Shared::new(&logits, verifier.format);
                to_server.send(other).unwrap();
                verifier
                    .run(
                        party,
                        own,
                        Some(AcceptanceRule::new(&sampling, &drafts, &mut transcript)),
                    )
                    .unwrap();
            } else {
                verifier
                    .run(party, from_client.recv().unwrap(), None)
                    .unwrap();
            }
        }
        assert!(party.pool().is_used_up() && party.clock() == expected.clock());
        transcript
    });
    client
}

/// A step of poor drafts, and the model's logits on them. A tree's drafts are arbitrary.
fn deal(
    draft_shape: DraftShape,
    transcript: &Transcript,
    sampling: &Sampling,
) -> (Vec<Draft>, Vec<f32>) {
    let (mut drafts, mut tokens) = (
        Vec::new(),
        vec![transcript.tokens()[transcript.text_len() - 1]],
    );
    for row in 0..draft_shape.drafts {
        let draft = if draft_shape.is_tree() {
            let token = ((transcript.text_len() + 2 * row) % VOCABULARY) as u32;
            Draft {
                token,
                parent: [0, 0, 0, 2, 2][row],
                q: Vec::new(),
            }
        } else {
            let q = sampling.distribution(&poor_logits_after(tokens[row]));
            Draft {
                token: sampling.draw(&q, transcript.text_len() + row, Purpose::Draft),
                parent: row,
                q,
            }
        };
        tokens.push(draft.token);
        drafts.push(draft);
    }
    (drafts, tokens.into_iter().flat_map(logits_after).collect())
}

/// Pearson's statistic of a long text's pairs of tokens against the model.
fn misfit(
    level: Disclosure,
    draft_shape: DraftShape,
    temperature: f64,
    tamper: fn(&mut Draft),
) -> f64 {
    let request = Request {
        temperature,
        seed: Some(3),
        max_tokens: usize::MAX,
        ..Request::default()
    };
    let verifier = verifier(level, VOCABULARY, draft_shape, false);
    let transcript = verify(verifier, &request, 1500, |transcript, sampling| {
        let (mut drafts, logits) = deal(draft_shape, transcript, sampling);
        drafts.iter_mut().for_each(tamper);
        if level == Disclosure::Token {
            drafts.iter_mut().for_each(|draft| draft.q.clear());
        }
        (drafts, logits)
    });
    let (accepted, rejections) = (transcript.accepted, transcript.rejections);
    // At `token` a draft stands only if it is the very sample, and these do not aim at that.
    let least = if level == Disclosure::Token { 100 } else { 500 };
    assert!(
        accepted > least && rejections > 500,
        "{level}, {draft_shape}: {accepted} accepted, {rejections} rejected"
    );

    let mut seen = [[0.0; VOCABULARY]; VOCABULARY];
    transcript
        .tokens()
        .windows(2)
        .for_each(|pair| seen[pair[0] as usize][pair[1] as usize] += 1.0);
    let row = |(last, seen): (u32, &[f64; VOCABULARY])| {
        let weights = logits_after(last).map(|logit| (f64::from(logit) / temperature).exp());
        let scale = seen.iter().sum::<f64>() / weights.iter().sum::<f64>();
        seen.iter()
            .zip(weights)
            .map(|(seen, weight)| (seen - scale * weight).powi(2) / (scale * weight))
            .sum::<f64>()
    };
    (0..).zip(&seen).map(row).sum()
}

/// χ² with 20 degrees of freedom passes this one time in 10,000.
const LIMIT: f64 = 52.4;

#[test]
fn a_poor_drafter_leaves_the_distribution_that_of_the_model() {
    for (level, draft_shape) in [
        (Disclosure::Step, CHAIN),
        (Disclosure::Rows, CHAIN),
        (Disclosure::Rows, TREE),
        (Disclosure::Token, CHAIN),
        (Disclosure::Token, TREE),
    ] {
        for temperature in [0.7, 1.0] {
            let misfit = misfit(level, draft_shape, temperature, |_| {});
            assert!(
                misfit < LIMIT,
                "{level}, {draft_shape} at {temperature}: {misfit}"
            );
        }
    }
}

#[test]
fn the_fit_fails_when_the_resampling_is_wrong() {
    // Acceptance is untouched, but a rejected draft is replaced from p, not from max(0, p − q).
    let forget_q = |draft: &mut Draft| {
        let token = draft.token as usize;
        draft
            .q
            .iter_mut()
            .enumerate()
            .filter(|(other, _)| *other != token)
            .for_each(|(_, q)| *q = 0.0);
    };
    for level in [Disclosure::Step, Disclosure::Rows] {
        assert!(misfit(level, CHAIN, 1.0, forget_q) > LIMIT);
    }
}

/// Whether a draft of token 0 stands, if the client's r·q is `threshold`.
fn stands(logits: &[f32], temperature: f64, threshold: f64) -> bool {
    verify_one(logits, temperature, threshold).accepted == 1
}

fn verify_one(logits: &[f32], temperature: f64, threshold: f64) -> Transcript {
    let request = Request {
        temperature,
        seed: Some(1),
        ..Request::default()
    };
    let verifier = verifier(
        Disclosure::Step,
        logits.len(),
        DraftShape::chain(1),
        temperature == 0.0,
    );
    verify(verifier, &request, 1, |transcript, sampling| {
        let mut q = vec![0.0; logits.len()];
        q[0] = threshold / sampling.noise(transcript.text_len(), Purpose::Accept, 1)[0];
        (
            vec![Draft {
                token: 0,
                parent: 0,
                q,
            }],
            logits.repeat(2),
        )
    })
}

#[test]
fn a_draft_at_the_edge_of_acceptance_gets_the_verdict_of_exact_arithmetic() {
    // With p ≈ q ≈ 1, all of the residual is on a token whose probability is 1e-30.
    for (logits, p) in [([30.0, -39.0], 1.0), ([0.5, 0.5], 0.5)] {
        let wrong = |(threshold, token): (f64, u32)| {
            let first = |_: &_| verify_one(&logits, 1.0, threshold).generated()[0] != token;
            (0..100).filter(first).count()
        };
        let cases = [(p * (1.0 - 1e-6), 0), (p * (1.0 + 1e-6), 1)];
        assert_eq!(cases.map(wrong), [0, 0], "{logits:?}");
    }
}

#[test]
fn the_sampled_test_errs_only_towards_rejection_and_by_little() {
    let spread = |count: usize, width: f32| {
        (1..count).map(move |token| width * (token as f32 / count as f32 - 0.5))
    };
    for (draft, width, temperature) in [
        (0.0, 0.0, 1.0),
        (9.0, 20.0, 1.0),
        (-20.0, 60.0, 0.7),
        (59.9, 120.0, 0.05),
        (3.0, 120.0, 50.0),
    ] {
        let logits: Vec<f32> = [draft].into_iter().chain(spread(20_000, width)).collect();
        let p = 1.0
            / logits
                .iter()
                .map(|&logit| (f64::from(logit - draft) / temperature).exp())
                .sum::<f64>();
        assert!(stands(&logits, temperature, 0.998 * p), "{draft}");
        assert!(!stands(&logits, temperature, 1.0001 * p), "{draft}");
    }
    assert!(!stands(&[-60.0, 60.0, 0.0], 0.05, 1e-12));
}

#[test]
fn one_likelier_token_rejects_a_draft_however_far_it_leads() {
    for lead in 1..=120 {
        let logits = [-60.0, lead as f32 - 60.0, -63.0];
        assert!(!stands(&logits, 1.0, 0.5), "{lead}");
    }
}

#[test]
fn a_token_is_drawn_with_the_noise_that_the_drafter_aims_at() {
    let request = Request {
        temperature: 1.0,
        seed: Some(2),
        max_tokens: usize::MAX,
        ..Request::default()
    };
    let [step, token] = [Disclosure::Step, Disclosure::Token].map(|level| {
        let verifier = verifier(level, VOCABULARY, DraftShape::chain(0), false);
        verify(verifier, &request, 40, |_, _| {
            (Vec::new(), logits_after(0).into())
        })
    });
    assert_eq!(step.tokens(), token.tokens());
}

#[test]
fn nothing_is_opened_about_drafts_after_the_first_that_fails() {
    let verifier = verifier(Disclosure::Step, 300, CHAIN, true);
    let cost = chain::costs(verifier).pop().unwrap();
    let [rejected, _] = run(cost, async |party| {
        let mut rejections = vec![0; 3 * 300];
        rejections[300 + 7] = u64::from(party.is_client());
        chain::rejected_so_far(verifier, party, &rejections).await
    });
    assert_eq!(rejected, [false, true, true]);
}

#[test]
fn the_greedy_test_sees_one_greater_logit_among_many() {
    let least = 5.0 + (-(greedy::FRAC as f32)).exp2();
    for (rival, expected) in [(least, false), (5.0, true), (63.0, false), (-63.0, true)] {
        let mut logits = vec![-60.0; 3000];
        (logits[0], logits[2999]) = (5.0, rival);
        assert_eq!(stands(&logits, 0.0, 0.5), expected, "{rival}");
    }
}

#[test]
fn a_greedy_tree_is_walked_alike_at_all_levels() {
    let request = Request {
        max_tokens: usize::MAX,
        ..Request::default()
    };
    let [step, rows, token] =
        [Disclosure::Step, Disclosure::Rows, Disclosure::Token].map(|level| {
            verify(
                verifier(level, VOCABULARY, TREE, true),
                &request,
                40,
                |transcript, sampling| {
                    // The best token moves with the position, so that every child has its turn.
                    let (drafts, logits) = deal(TREE, transcript, sampling);
                    let turn = |row: &[f32]| {
                        [
                            &row[transcript.text_len() % 3..],
                            &row[..transcript.text_len() % 3],
                        ]
                        .concat()
                    };
                    (drafts, logits.chunks(VOCABULARY).flat_map(turn).collect())
                },
            )
        });
    assert_eq!([step.tokens(), token.tokens()], [rows.tokens(); 2]);
    assert_eq!(token.accepted, rows.accepted);
    assert_eq!(
        (step.accepted, step.rejections),
        (rows.accepted, rows.rejections)
    );
    assert!(step.accepted > 15 && step.rejections > 5);
}

#[test]
fn what_the_client_takes_by_ot_is_a_fresh_share() {
    let verifier = verifier(Disclosure::Token, 300, CHAIN, true);
    let zeros = Shares {
        values: vec![0; 4 * 300],
        format: logits::opened_format(verifier),
    };
    let [logits, _] = run(logits::select_logits_cost(verifier, 300), async |party| {
        let tokens = party.is_client().then(|| vec![7; 300]);
        logits::select_logits(verifier, party, &zeros, &[2; 300], tokens).await
    });
    let [row, _] = run(step::row_choice(verifier).cost(), async |party| {
        token::select_row(verifier, party, zeros.clone(), 2).await
    });
    for taken in [logits, row.values] {
        assert_uniform(&taken, zeros.format.bits);
    }
}
