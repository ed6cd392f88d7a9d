//! The same command goes on from what `kill -9` leaves while the drafter's folder is written.

use std::fs;
use std::sync::Arc;

use post_runtime::{Observer, Progress, align};

use crate::common::process::stdout;
use crate::fixture::Fixture;

/// A whole run, with the checkpoint put back that it removes last of all.
fn killed_at_the_end() -> Fixture {
    let fixture = Fixture::new();
    let [checkpoint, copy] = ["out.work/checkpoint", "copy"].map(|name| fixture.path(name));
    let paths = (checkpoint.clone(), copy.clone());
    let observer: Observer = Arc::new(move |progress| {
        if matches!(progress, Progress::Align { stage: "training", done, total } if done == total) {
            fs::copy(&paths.0, &paths.1).unwrap();
        }
    });
    align(&fixture.options("out"), &observer).unwrap();
    fs::rename(copy, checkpoint).unwrap();
    fixture
}

fn assert_finishes(fixture: &Fixture, flags: &str, weights: &[u8]) {
    assert!(stdout(fixture.align(flags)).contains("(0 new)"));
    assert!(fixture.read("out/model.safetensors") == weights);
    assert!(!fixture.has("out.work/checkpoint") && !fixture.has(".align-out"));
}

/// The error may come after lines of progress.
fn assert_refused(fixture: &Fixture, flags: &str, words: &str) {
    let output = fixture.align(flags);
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(stderr.contains(words), "{stderr}");
    assert_eq!(output.status.code(), Some(2));
}

#[test]
fn a_run_that_had_written_its_drafter_finishes() {
    let fixture = killed_at_the_end();
    fs::create_dir(fixture.path(".align-out")).unwrap();
    assert_finishes(&fixture, "", &fixture.read("out/model.safetensors"));
}

#[test]
fn a_checkpoint_lets_no_other_drafter_replace_that_one() {
    let fixture = killed_at_the_end();
    let weights = fixture.read("out/model.safetensors");
    assert_refused(&fixture, "--top-k-only", "add --overwrite");
    assert!(fixture.read("out/model.safetensors") == weights);
}

#[test]
fn a_half_written_drafter_is_cleared_away() {
    let fixture = killed_at_the_end();
    let weights = fixture.read("out/model.safetensors");
    fs::remove_dir_all(fixture.path("out")).unwrap();
    fs::create_dir_all(fixture.path(".align-out/new")).unwrap();
    fs::write(fixture.path(".align-out/new/.config.json.partial"), "{").unwrap();
    assert_finishes(&fixture, "", &weights);
    assert!(!fixture.has("out/.config.json.partial"));
}

#[test]
fn a_drafter_that_was_being_replaced_comes_back() {
    let fixture = killed_at_the_end();
    let weights = fixture.read("out/model.safetensors");
    fs::create_dir_all(fixture.path(".align-out/new")).unwrap();
    fs::rename(fixture.path("out"), fixture.path(".align-out/old")).unwrap();
    assert_refused(&fixture, "--overwrite --learning-rate 1e30", "diverged");
    assert!(fixture.read("out/model.safetensors") == weights);
    assert_finishes(&fixture, "--overwrite", &weights);
}
