//! Public prefixes, reused prefixes and estimates, through the real protocols.

#![cfg(test)]

mod common;

use std::ops::ControlFlow;
use std::sync::{Arc, Mutex};

use common::fidelity::Fidelity;
use common::reference::Reference;
use common::tiny::{Saved, Tiny};
use common::variants::Variant;
use common::{LEVELS, client_options, generate, quiet, request, serve};
use post_runtime::{
    CacheReuse, Client, ClientOptions, Completion, Disclosure, ErrorCode, Observer, Progress,
    Request, Trace,
};
use tempfile::NamedTempFile;

const DOCUMENT: &str = "thequickbrownfoxjumpsoverthelaxdog";

fn prefixed(prefix: &str, prompt: &str, max_tokens: usize) -> Request {
    let mut request = request(prompt, max_tokens);
    request.public_prefix = prefix.into();
    request
}

fn connect(
    address: &str,
    drafter: &Saved,
    drafts: usize,
    edit: impl FnOnce(&mut ClientOptions),
) -> Client {
    let mut options = client_options(drafter.path(), drafts);
    edit(&mut options);
    Client::connect(address, options, &quiet()).unwrap()
}

fn reusing(options: &mut ClientOptions) {
    options.reuse_cache = CacheReuse::Prefix;
}

fn traffic(completion: &Completion) -> f64 {
    (completion.bytes.sent + completion.bytes.received) as f64
}

/// The server's trace of `requests` on one connection.
fn traced(model: &Saved, drafter: &Saved, requests: &[Request]) -> (Vec<Completion>, String) {
    let file = NamedTempFile::new().unwrap();
    let trace = Trace::create(file.path()).unwrap();
    let address = serve(model.path(), Disclosure::Step, Some(trace));
    let mut client = connect(&address, drafter, 3, |options| {
        reusing(options);
        options.pad_steps = 4;
    });
    let completions = requests.iter().map(|one| generate(&mut client, one));
    (
        completions.collect(),
        std::fs::read_to_string(file.path()).unwrap(),
    )
}

#[test]
fn either_kind_of_prefix_keeps_the_distributions_of_transformers() {
    let variants = Variant::all().into_iter();
    for variant in variants.filter(|variant| !variant.name.starts_with("t5")) {
        let (saved, prompt) = (variant.save(), variant.prompt_text());
        let address = serve(saved.path(), Disclosure::Rows, None);
        let mut client = connect(&address, &saved, 4, reusing);
        let mut ask = |prefix: usize, text: &str, max_tokens| {
            let mut request = prefixed(&text[..prefix], &text[prefix..], max_tokens);
            request.logprobs = Some(variant.logprobs[0].len());
            generate(&mut client, &request)
        };
        let public = ask(5, &prompt, variant.tokens.len());
        // Other keys take the slots after the cut, and then the first ones take them again.
        ask(5, &[&prompt[..14], "abcabcabc"].concat(), 1);
        let reused = ask(5, &prompt, variant.tokens.len());
        for (completion, cached) in [(public, 0), (reused, 8)] {
            let mut fidelity = Fidelity::default();
            assert_eq!(completion.tokens, variant.tokens, "{}", variant.name);
            assert_eq!(
                (completion.public_tokens, completion.cached_tokens),
                (5, cached)
            );
            fidelity.compare(&variant.logprobs, &completion);
            fidelity.assert_kept();
        }
    }
}

#[test]
fn questions_on_one_document_get_their_own_texts_at_every_level() {
    let (tiny, mut fidelity) = (Tiny::default(), Fidelity::default());
    let (model, poor) = (tiny.save(), tiny.other().save());
    let reference = Reference::load(model.path());
    for (level, public) in LEVELS
        .into_iter()
        .flat_map(|level| [(level, 0), (level, 10)])
    {
        let mut client = connect(&serve(model.path(), level, None), &poor, 3, reusing);
        let mut cached = Vec::new();
        for question in ["abcde", "fgh", "fghijklmno", "a"] {
            let text = [DOCUMENT, question].concat();
            let mut request = prefixed(&text[..public], &text[public..], 6);
            request.logprobs = (level == Disclosure::Rows).then_some(24);
            let completion = generate(&mut client, &request);
            fidelity.add(&reference, &tiny.encode(&text), &completion);
            cached.push(completion.public_tokens + completion.cached_tokens);
        }
        // The third continues the second prompt, so it keeps all of that.
        let cut = if public == 0 { 32 } else { 34 };
        assert_eq!(cached[..2], [public, cut]);
        assert!(cached[2] >= 37 && cached[3] == cut, "{cached:?}");
    }
    fidelity.assert_kept();
}

#[test]
fn secret_endings_give_one_trace_even_if_one_merges_with_the_prefix() {
    // "ab" is one token, so a prefix that ends in "a" must not send that letter.
    let tiny = Tiny {
        letters: "abcdefghijklmnopqrstuvw".into(),
        padding: 1,
        ..Tiny::default()
    };
    let model = tiny.save();
    let file = format!("{}/tokenizer.json", model.path());
    let mut tokenizer: serde_json::Value = std::fs::read_to_string(&file).unwrap().parse().unwrap();
    tokenizer["model"]["vocab"]["ab"] = 23.into();
    tokenizer["model"]["merges"] = serde_json::json!([["a", "b"]]);
    std::fs::write(file, tokenizer.to_string()).unwrap();

    let [(merged, first), (apart, second)] = ["bcd", "cdefg"].map(|ending| {
        let (mut completions, trace) = traced(&model, &model, &[prefixed("hijklmna", ending, 3)]);
        (completions.remove(0), trace)
    });
    assert_eq!((merged.prompt_tokens, apart.prompt_tokens), (10, 13));
    assert_eq!((merged.public_tokens, apart.public_tokens), (7, 7));
    assert!(first == second && first.contains(r#""bytes":28"#));
    assert_eq!(merged.bytes, apart.bytes);
}

#[test]
fn a_prompt_that_leaves_within_an_answer_shows_nothing_of_its_acceptance() {
    let (model, poor) = (Tiny::default().save(), Tiny::default().other().save());
    let answer = traced(&model, &model, &[request(DOCUMENT, 4)])
        .0
        .remove(0)
        .text;
    let other = if answer[2..].starts_with('a') {
        "b"
    } else {
        "a"
    };
    let requests = [
        request(DOCUMENT, 4),
        request(&[DOCUMENT, &answer[..2], other].concat(), 2),
        request(&[&DOCUMENT[..20], "www"].concat(), 2),
    ];
    let [(lucky, first), (unlucky, second)] =
        [&model, &poor].map(|drafter| traced(&model, drafter, &requests));
    assert!(lucky[0].accepted > unlucky[0].accepted && first == second);
    for (lucky, unlucky) in lucky.iter().zip(&unlucky) {
        assert_eq!((&lucky.text, lucky.bytes), (&unlucky.text, unlucky.bytes));
    }
    assert_eq!([lucky[1].cached_tokens, lucky[2].cached_tokens], [36, 16]);
}

#[test]
fn chats_that_take_turns_each_keep_their_cache() {
    let tiny = Tiny::default();
    let (model, poor, mut fidelity) = (tiny.save(), tiny.other().save(), Fidelity::default());
    let address = serve(model.path(), Disclosure::Step, None);
    let reference = Reference::load(model.path());
    for (reuse, chats) in [
        (CacheReuse::Continued, 1),
        (CacheReuse::Continued, 3),
        (CacheReuse::Prefix, 3),
    ] {
        let mut client = connect(&address, &poor, 2, |options| {
            (options.reuse_cache, options.cached_chats) = (reuse, chats);
        });
        let mut texts = ["abcd", "defg", "fghij"].map(|own| [&DOCUMENT[..9], own].concat());
        for (turn, chat) in (0..9).map(|at| (at / 3, at % 3)) {
            let (text, before) = (&mut texts[chat], 6 * turn);
            let completion = generate(&mut client, &request(text, 4));
            fidelity.add(&reference, &tiny.encode(text), &completion);
            let is_kept = completion.cached_tokens == text.len() - 3;
            assert_eq!(is_kept, before > 0 && chats == 3, "{reuse} {turn} {chat}");
            *text += &[&completion.text, "qr"].concat();
        }
    }
    fidelity.assert_kept();
}

#[test]
fn an_encoder_keeps_the_prefix_secret_and_says_so() {
    let variant = Variant::named("t5");
    let (saved, prompt) = (variant.save(), variant.prompt_text());
    let said = Arc::new(Mutex::new(Vec::new()));
    let log = said.clone();
    let observer: Observer = Arc::new(move |progress| log.lock().unwrap().push(progress));
    let [(whole, first), (split, second)] = [0, 9].map(|prefix| {
        let file = NamedTempFile::new().unwrap();
        let address = serve(
            saved.path(),
            Disclosure::Step,
            Trace::create(file.path()).ok(),
        );
        let mut options = client_options(saved.path(), 2);
        reusing(&mut options);
        let mut client = Client::connect(&address, options, &observer).unwrap();
        let request = prefixed(&prompt[..prefix], &prompt[prefix..], 4);
        let completions = [(); 2].map(|()| generate(&mut client, &request));
        (
            completions[1].clone(),
            std::fs::read_to_string(file.path()).unwrap(),
        )
    });
    assert!(first == second && whole.tokens == split.tokens);
    assert_eq!((split.public_tokens, split.cached_tokens), (0, 0));
    let said = said.lock().unwrap();
    let notices = said
        .iter()
        .filter(|progress| matches!(progress, Progress::PrefixUnused));
    assert_eq!(notices.count(), 2);
}

#[test]
fn a_prefix_or_a_cost_that_cannot_be_is_refused_before_anything_is_sent() {
    let (model, file) = (Tiny::default().save(), NamedTempFile::new().unwrap());
    let address = serve(
        model.path(),
        Disclosure::Step,
        Trace::create(file.path()).ok(),
    );
    let free = connect(&address, &model, 0, |_| {});
    let cost = |text: &str| free.estimate(&request(text, 1)).unwrap().bytes;
    let mut client = connect(&address, &model, 0, |options| {
        options.max_request_bytes = Some(cost(DOCUMENT) - cost("a"));
    });
    for (request, code, words) in [
        (
            prefixed(&"a".repeat(64), "b", 1),
            ErrorCode::ContextLengthExceeded,
            "the public prefix",
        ),
        (
            prefixed(&"a".repeat(60), "bcde", 1),
            ErrorCode::ContextLengthExceeded,
            "64 tokens",
        ),
        (
            prefixed("abc", "", 1),
            ErrorCode::InvalidInput,
            "no secret token",
        ),
        (
            request(DOCUMENT, 1),
            ErrorCode::RequestTooCostly,
            "max_request_bytes",
        ),
    ] {
        let error = client
            .generate(&request, |_| ControlFlow::Continue(()))
            .err()
            .unwrap();
        assert!(
            error.code() == code && error.to_string().contains(words),
            "{error}"
        );
    }
    assert_eq!(std::fs::read_to_string(file.path()).unwrap(), "");
    // The same text is within the limit once most of it is public.
    assert_eq!(
        generate(&mut client, &prefixed(DOCUMENT, "a", 1))
            .tokens
            .len(),
        1
    );
}

#[test]
fn an_estimate_is_within_a_tenth_and_progress_counts_down_to_nothing() {
    let long = Tiny {
        context: 1400,
        layers: 1,
        ..Tiny::default()
    };
    let variants = ["llama-grouped", "t5-gated"].map(|name| (Variant::named(name).save(), 2));
    for (model, repeats) in variants.into_iter().chain([(long.save(), 31)]) {
        let said = Arc::new(Mutex::new(Vec::new()));
        let log = said.clone();
        let observer: Observer = Arc::new(move |progress| {
            if let Progress::Prefill {
                bytes_done,
                bytes_left,
                ..
            } = progress
            {
                log.lock()
                    .unwrap()
                    .push([bytes_done as f64, bytes_left as f64]);
            }
        });
        let (address, mut options) = (
            serve(model.path(), Disclosure::Token, None),
            client_options("", 0),
        );
        reusing(&mut options);
        let mut client = Client::connect(&address, options, &observer).unwrap();
        let text = DOCUMENT.repeat(repeats);
        for request in [
            request("abc", 50),
            prefixed(&text, "abcde", 30),
            request(&text, 2),
            request(&(text[..60].to_owned() + "www"), 20),
        ] {
            let estimate = client.estimate(&request).unwrap();
            said.lock().unwrap().clear();
            let completion = generate(&mut client, &request);
            assert_eq!(completion.tokens.len(), request.max_tokens);
            assert_eq!(estimate.prompt_tokens, completion.prompt_tokens);
            let ratio = estimate.bytes as f64 / traffic(&completion);
            assert!((0.9..1.1).contains(&ratio), "{estimate:?} {ratio}");
            let said = said.lock().unwrap();
            let ([_, whole], [done, left]) = (said[0], said[said.len() - 1]);
            assert!(
                left == 0.0 && whole > 0.0 && done > 0.0 && said.is_sorted_by(|a, b| a[1] >= b[1])
            );
        }
    }
}
