//! Which slots a request keeps, on records alone.

use super::*;
use crate::model::Architecture;
use crate::text::Tokenizer;
use crate::{Disclosure, Request};

const CONTEXT: usize = 256;

/// A connection's record, with prompts padded to 4.
struct Connection {
    caches: PrefixCaches,
    limits: CacheLimits,
    reuse: CacheReuse,
}

impl Connection {
    fn new(reuse: CacheReuse, caches: usize, other_slots: usize) -> Self {
        let limits = CacheLimits {
            caches,
            other_slots,
            context: CONTEXT,
        };
        Self {
            caches: PrefixCaches::default(),
            limits,
            reuse,
        }
    }

    /// Runs a request whose `answer` takes `step_slots`. Returns its shape and its cached tokens.
    fn run(
        &mut self,
        prompt: &[u32],
        (answer, step_slots): (&[u32], usize),
        edit: impl FnOnce(&mut ActiveRequest),
    ) -> (RequestShape, usize) {
        let config = serde_json::json!({"model_type": "gpt2"});
        let model = Architecture::from_config("", &config).unwrap();
        let tokenizer = Tokenizer::from_json(Tokenizer::MINIMAL).unwrap();
        let new = |tokens| {
            ActiveRequest::new(
                &Request::default(),
                tokens,
                &model,
                tokenizer.clone(),
                CONTEXT,
            )
            .unwrap()
        };
        let mut request = new(prompt.to_vec());
        (request.pad_to, request.cache.reuse) = (4, self.reuse);
        edit(&mut request);
        self.caches.plan(&mut request, self.limits);
        let (shape, cached) = request.begin(Disclosure::Step, false);
        request.take_step(new([prompt, answer].concat()).transcript, false);
        self.caches.record(
            &request,
            shape.first_slot() + shape.prompt_rows + step_slots,
        );
        (shape, cached)
    }

    /// The kept slots, the new rows and the cached tokens of a request with a short answer.
    fn ask(&mut self, prompt: &[u32]) -> [usize; 3] {
        let (shape, cached) = self.run(prompt, (&[90, 91, 92], 10), |_| {});
        [shape.kept_slots, shape.prompt_rows, cached]
    }
}

fn text(shared: u32, rest: &[u32]) -> Vec<u32> {
    (0..shared).chain(rest.iter().copied()).collect()
}

#[test]
fn a_cut_is_rounded_down_and_never_takes_the_last_token_of_either_prompt() {
    for (first, second, expected) in [
        (text(14, &[]), text(11, &[50, 51]), [8, 8, 8]),
        (text(14, &[]), text(12, &[50]), [12, 4, 12]),
        (text(12, &[]), text(12, &[]), [8, 4, 8]),
        (text(14, &[]), text(12, &[]), [8, 4, 8]),
        (text(14, &[]), text(3, &[50]), [0, 4, 0]),
    ] {
        let mut connection = Connection::new(CacheReuse::Prefix, 1, 0);
        connection.ask(&first);
        assert_eq!(connection.ask(&second), expected);
    }
}

#[test]
fn a_prompt_that_leaves_within_an_answer_keeps_all_of_its_slots() {
    for step_slots in [3, 10, 25] {
        let mut connection = Connection::new(CacheReuse::Prefix, 1, 0);
        connection.run(&text(6, &[]), (&[90, 91, 92], step_slots), |_| {});
        let all = 8 + step_slots;
        assert_eq!(connection.ask(&text(6, &[90, 50])), [all, 4, 7]);
        // Behind a later prefill, the cut is at the start of that one.
        assert_eq!(connection.ask(&text(6, &[60])), [all, 4, 6]);
        assert_eq!(connection.ask(&text(5, &[60])), [4, 4, 4]);
    }
}

#[test]
fn tokens_that_were_cut_off_are_not_found_again() {
    let mut connection = Connection::new(CacheReuse::Prefix, 1, 0);
    connection.ask(&text(20, &[]));
    assert_eq!(connection.ask(&text(9, &[50, 51, 52, 53, 54])), [8, 8, 8]);
    assert_eq!(connection.ask(&text(20, &[])), [8, 12, 8]);
    assert_eq!(connection.ask(&text(7, &[50])), [4, 4, 4]);
}

#[test]
fn only_a_continuation_hits_without_prefix_reuse_and_never_on_the_answers_last_token() {
    let mut connection = Connection::new(CacheReuse::Continued, 1, 0);
    connection.ask(&text(14, &[]));
    assert_eq!(connection.ask(&text(13, &[50])), [0, 16, 0]);
    assert_eq!(connection.ask(&text(13, &[50, 90, 91, 92, 7])), [26, 4, 16]);
}

#[test]
fn another_caller_or_another_public_prefix_gets_nothing() {
    let edits: [fn(&mut ActiveRequest); 3] = [
        |request| request.cache.caller = [1; 32],
        |request| request.public_tokens = 2,
        |request| request.cache.reuse = CacheReuse::Off,
    ];
    for edit in edits {
        let mut connection = Connection::new(CacheReuse::Prefix, 1, 0);
        connection.ask(&text(14, &[]));
        let (shape, _) = connection.run(&text(14, &[]), (&[90], 1), edit);
        assert_eq!(shape.kept_slots, 0);
        assert_eq!(connection.ask(&text(14, &[])), [0, 16, 0]);
    }
}

#[test]
fn a_cut_before_earlier_answers_is_padded_coarsely() {
    let mut connection = Connection::new(CacheReuse::Prefix, 1, 0);
    connection.ask(&text(10, &[]));
    let edited = text(9, &[50, 90, 91, 92, 7]);
    let (shape, _) = connection.run(&edited, (&[90], 1), |request| request.has_history = true);
    assert_eq!([shape.kept_slots, shape.prompt_rows], [8, 64]);
    // A finer cut within those rows would show what their padding hid.
    assert_eq!(connection.ask(&edited), [8, 64, 8]);
}

#[test]
fn chats_take_turns_within_the_limits_and_a_cut_spares_its_source() {
    let turn =
        |chat: u32, turns: usize| text(8, &[&[chat][..], &[90, 91, 92, 7].repeat(turns)].concat());
    for (caches, other_slots, is_kept) in [(2, 100, true), (1, 100, false), (2, 21, false)] {
        let mut connection = Connection::new(CacheReuse::Prefix, caches, other_slots);
        connection.ask(&turn(50, 0));
        assert_eq!(connection.ask(&turn(60, 0)), [8, 4, 8]);
        for chat in [50, 60] {
            let expected = if is_kept { [22, 4, 11] } else { [8, 8, 8] };
            assert_eq!(connection.ask(&turn(chat, 1)), expected);
        }
    }
}

#[test]
fn a_chat_that_goes_on_from_another_chats_cache_is_padded_coarsely() {
    let [own, other] = [1, 2].map(|byte| blake3::Hash::from_bytes([byte; 32]));
    for (name, rows) in [(own, 8), (other, 64)] {
        let mut connection = Connection::new(CacheReuse::Prefix, 1, 0);
        connection.ask(&text(10, &[]));
        connection.caches.name_newest(name);
        let turn = text(10, &[90, 91, 92, 7, 8, 9, 7]);
        let (shape, _) = connection.run(&turn, (&[90], 1), |request| {
            (request.has_history, request.cache.follows) = (true, Some(own));
        });
        assert_eq!([shape.kept_slots, shape.prompt_rows], [22, rows]);
    }
}

#[test]
fn after_an_overflow_no_slot_of_a_step_is_kept() {
    let mut connection = Connection::new(CacheReuse::Prefix, 1, 0);
    connection.ask(&text(10, &[]));
    let follow_up = text(10, &[90, 91, 92, 7]);
    let (shape, _) = connection.run(&follow_up, (&[90], 1), |request| {
        request.has_overflowed = true;
    });
    assert_eq!(shape.kept_slots, 22);
    assert_eq!(connection.ask(&follow_up), [8, 8, 8]);
}

#[test]
fn a_request_that_overflowed_at_once_resumes_as_coarsely_as_any_other() {
    let mut connection = Connection::new(CacheReuse::Off, 1, 0);
    let (shape, _) = connection.run(&text(10, &[]), (&[90], 1), |request| {
        request.take_step(request.transcript.dummy(), true);
        request.count_step();
        request.resume();
    });
    assert_eq!(shape.prompt_rows, 64);
}
