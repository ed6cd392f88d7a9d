//! Runs that must end in a clear error, and hand back no drafter.

use crate::common::process::stdout;
use crate::common::tiny::{LETTERS, Tiny};
use crate::fixture::{Fixture, prompts};

#[test]
fn bad_input_is_refused_before_any_answer_is_collected() {
    let fixture = Fixture::new();
    fixture.write_prompts("few.jsonl", &[prompts(0..15), prompts(0..15)].concat());
    fixture.write_prompts("long.jsonl", &["abc".into(), "a".repeat(64)]);
    fixture.write_prompts("huge.jsonl", &["abc".repeat(300_000)]);
    fixture.write_prompts("empty.jsonl", &[String::new()]);
    std::fs::write(fixture.path("bad.jsonl"), "{\"prompt\": \"a\"}\nabc\n").unwrap();
    let stranger = Tiny {
        letters: LETTERS.chars().rev().collect(),
        ..Tiny::default()
    };
    let stranger = stranger.save();
    for (flags, words) in [
        ("--prompts few.jsonl", "too few different prompts (15)"),
        ("--prompts long.jsonl", "line 2: the prompt has 64 tokens"),
        (
            "--prompts huge.jsonl",
            "line 1: the prompt has over 126 tokens",
        ),
        ("--prompts empty.jsonl", "line 1: the prompt is empty"),
        ("--prompts bad.jsonl", "bad.jsonl, line 2"),
        (
            &format!("--public-model {}", stranger.path()),
            "other tokens",
        ),
        ("--tokens 100", "at least 256"),
        ("--top-k 0", "--top-k cannot be 0"),
        ("--learning-rate nan", "a positive number"),
        ("--out train.jsonl", "choose another --out"),
        ("--work out/work", "--work is inside --out"),
    ] {
        fixture.assert_fails(flags, 2, words);
        assert!(!fixture.has("out.work"), "{flags}");
    }
}

#[test]
fn a_drafter_that_cannot_be_bettered_is_not_replaced() {
    let fixture = Fixture::with(&Tiny::default(), &Tiny::default());
    fixture.assert_fails("--tokens 4000", 1, "did not improve");
}

#[test]
fn a_loss_that_turns_nan_ends_the_run_and_keeps_the_answers() {
    let fixture = Fixture::new();
    fixture.assert_fails("--learning-rate 1e30", 2, "lower --learning-rate");
    assert!(stdout(fixture.align("")).contains("(0 new)"));
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_ends_the_run_and_keeps_the_answers() {
    let fixture = Fixture::new();
    std::fs::create_dir(fixture.path("out.work")).unwrap();
    let partial = fixture.path("out.work/.checkpoint.partial");
    std::os::unix::fs::symlink("/dev/full", partial).unwrap();
    fixture.assert_fails("", 1, "free some space");
    assert!(!fixture.has("out.work/checkpoint"));
    assert!(stdout(fixture.align("")).contains("(0 new)"));
}

#[test]
fn a_damaged_answer_is_named_and_then_asked_again() {
    let fixture = Fixture::new();
    stdout(fixture.align("--out first --work out.work"));
    let mut answers = std::fs::read_dir(fixture.path("out.work/answers")).unwrap();
    let answer = answers.next().unwrap().unwrap();
    let name = answer.file_name().into_string().unwrap();
    let file = std::fs::File::options()
        .write(true)
        .open(answer.path())
        .unwrap();
    for bytes in [1 << 36, 0, 1 << 36] {
        file.set_len(bytes).unwrap();
        fixture.assert_fails("", 2, &format!("{name} is damaged"));
    }
    std::fs::remove_file(answer.path()).unwrap();
    let printed = stdout(fixture.align(""));
    assert!(printed.contains("(16 new)"), "{printed}");
}
