//! Standard error: one progress bar at a time, and whole lines that keep clear of it.
//!
//! Redrawing a bar erases the line that the cursor is on. So while streamed text may be on the
//! same screen, there is no bar: the text itself shows the progress.

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use indicatif::{DecimalBytes, HumanDuration, ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use post_runtime::{Observer, Progress};

use super::output::{count, escape_controls};
use super::prefill_lines::PrefillLines;

const BYTES: &str = "{bar:20} {decimal_bytes}/{decimal_total_bytes}, {eta} left  {wide_msg}";
const PERCENT: &str = "{bar:20} {percent}% {wide_msg}";
const COUNT: &str = "{bar:20} {pos}/{len} {wide_msg}";
const SPINNER: &str = "{spinner} {elapsed}  {wide_msg}";
const TICK: Duration = Duration::from_millis(120);

/// A handle to standard error, for any thread.
#[derive(Clone)]
pub struct Console(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    is_terminal: bool,
    /// Whether standard output may reach the same screen, directly or through a pipe.
    shares_screen: bool,
    /// Whether streamed text has the cursor.
    is_streaming: bool,
    max_tokens: usize,
    bar: Option<(&'static str, ProgressBar)>,
    last_announced: String,
    stage: Option<Stage>,
    /// When the request began, and its lines.
    prefill: Option<(Instant, PrefillLines)>,
    has_noted_unused_prefix: bool,
}

/// A stage of alignment, timed from its first progress report.
struct Stage {
    name: &'static str,
    total: usize,
    start: (Instant, usize),
    /// The tenths that were done at its last line, if there is no terminal for a bar.
    announced: Option<usize>,
}

impl Console {
    pub fn stderr() -> Console {
        let is_terminal = io::stderr().is_terminal();
        Console(Arc::new(Mutex::new(State {
            is_terminal,
            shares_screen: is_terminal && !stdout_is_file(),
            ..State::default()
        })))
    }

    /// Shows the library's reports.
    pub fn observer(&self) -> Observer {
        let state = self.0.clone();
        Arc::new(move |progress| state.lock().report(progress))
    }

    /// Prints a line. Messages can hold a peer's text, so control characters are escaped.
    pub fn line(&self, line: &str) {
        self.0.lock().line(line);
    }

    /// Shows that a request has begun.
    pub fn begin_request(&self, max_tokens: usize) {
        let mut state = self.0.lock();
        state.max_tokens = max_tokens;
        state.prefill = Some((Instant::now(), PrefillLines::default()));
        state.draw(SPINNER, "reading the prompt".into(), 0, 0);
    }

    /// Keeps bars off the screen until [`Console::clear`], if text is about to appear there.
    pub fn hide_bars_for_text(&self) {
        let mut state = self.0.lock();
        if state.shares_screen {
            state.remove_bar();
            state.is_streaming = true;
        }
    }

    /// Removes the bar. Any streamed text must have ended its line.
    pub fn clear(&self) {
        let mut state = self.0.lock();
        state.remove_bar();
        state.is_streaming = false;
    }
}

impl State {
    fn report(&mut self, progress: Progress) {
        match progress {
            Progress::Download { file, done, total } if self.is_terminal => {
                self.draw(BYTES, file, done as usize, total as usize);
            }
            Progress::Download { file, total, .. } if file != self.last_announced => {
                self.line(&format!("downloading {file} ({})", DecimalBytes(total)));
                self.last_announced = file;
            }
            Progress::Load { model, done, total } => {
                self.draw(COUNT, format!("loading {model}"), done, total);
            }
            Progress::NoDrafter => self.line(
                "no known drafter, so drafts are only copied from the context; for more speed, name one with --public-model",
            ),
            Progress::Setup => self.draw(SPINNER, "setting up keys".into(), 0, 0),
            Progress::PublicPrefix { tokens } => {
                let message = format!("the server is reading {}", count(tokens, "public token"));
                self.draw(SPINNER, message, 0, 0);
            }
            Progress::PrefixUnused if !self.has_noted_unused_prefix => {
                self.has_noted_unused_prefix = true;
                self.line(
                    "a public prefix cannot help a model with an encoder, such as T5, so it stays secret and nothing goes in the clear",
                );
            }
            Progress::Prefill { bytes_done, bytes_left, seconds_left } => {
                self.show_prefill(bytes_done, bytes_left, seconds_left);
            }
            Progress::Step { steps, tokens } => {
                let message = format!("tokens in {}", count(steps, "step"));
                self.draw(COUNT, message, tokens, self.max_tokens);
            }
            Progress::Experiment { name, done, total } if self.is_terminal => {
                self.draw(COUNT, format!("measuring {name}"), done, total);
            }
            Progress::Experiment { name, .. } if name != self.last_announced => {
                self.line(&format!("measuring {name}"));
                self.last_announced = name.into();
            }
            Progress::Align { stage, done, total } => self.advance(stage, done, total),
            _ => {}
        }
    }

    fn show_prefill(&mut self, done: u64, left: u64, seconds_left: f64) {
        let time = HumanDuration(Duration::try_from_secs_f64(seconds_left).unwrap_or_default());
        let rest = format!("{} and {time} left", DecimalBytes(left));
        if self.is_terminal {
            let message = format!("of the prompt, {rest}");
            self.draw(PERCENT, message, done as usize, (done + left) as usize);
        } else if let Some((start, lines)) = &mut self.prefill
            && lines.takes(start.elapsed(), done, left, seconds_left)
        {
            let percent = 100 * done / (done + left);
            self.line(&format!("reading the prompt: {percent}%, {rest}"));
        }
    }

    /// Shows the time left, going by the pace of this run alone: it may have resumed another.
    fn advance(&mut self, name: &'static str, done: usize, total: usize) {
        self.stage
            .take_if(|stage| (stage.name, stage.total) != (name, total));
        let stage = self.stage.get_or_insert(Stage {
            name,
            total,
            start: (Instant::now(), done),
            announced: None,
        });
        let since = done.saturating_sub(stage.start.1);
        let left = match (since, total.saturating_sub(done)) {
            (0, _) | (_, 0) => String::new(),
            (since, left) => {
                let time = stage.start.0.elapsed().mul_f64(left as f64 / since as f64);
                format!(", {} left", HumanDuration(time))
            }
        };
        let tenths = Some(10 * done / total.max(1));
        if self.is_terminal {
            self.draw(COUNT, format!("{name}{left}"), done, total);
        } else if std::mem::replace(&mut stage.announced, tenths) != tenths {
            self.line(&format!("{name}: {done}/{total}{left}"));
        }
    }

    fn draw(&mut self, template: &'static str, message: String, done: usize, total: usize) {
        if !self.is_terminal || self.is_streaming {
            return;
        }
        let (done, total) = (done as u64, total as u64);
        let message = escape_controls(&message).into_owned();
        match &self.bar {
            Some((shown, bar)) if *shown == template && done >= bar.position() => {
                bar.update(|state| {
                    state.set_len(total);
                    state.set_pos(done);
                });
                bar.set_message(message);
            }
            _ => {
                self.remove_bar();
                let style = ProgressStyle::with_template(template);
                let bar = ProgressBar::new(total)
                    .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
                    .with_position(done)
                    .with_message(message);
                bar.enable_steady_tick(TICK);
                self.bar = Some((template, bar));
            }
        }
    }

    fn remove_bar(&mut self) {
        if let Some((_, bar)) = self.bar.take() {
            // This waits for the ticking thread, which could otherwise draw once more.
            bar.disable_steady_tick();
            bar.finish_and_clear();
        }
    }

    fn line(&self, line: &str) {
        let start = if self.is_streaming { "\n" } else { "" };
        let line = format!("{start}{}\n", escape_controls(line));
        // With standard error gone, there is nobody left to tell.
        let print = || drop(io::stderr().write_all(line.as_bytes()));
        match &self.bar {
            Some((_, bar)) => bar.suspend(print),
            None => print(),
        }
    }
}

#[cfg(unix)]
fn stdout_is_file() -> bool {
    use std::os::fd::AsFd;

    let file = io::stdout().as_fd().try_clone_to_owned();
    file.and_then(|file| std::fs::File::from(file).metadata())
        .is_ok_and(|about| about.is_file())
}

#[cfg(not(unix))]
fn stdout_is_file() -> bool {
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_templates_are_valid() {
        for template in [BYTES, PERCENT, COUNT, SPINNER] {
            assert!(ProgressStyle::with_template(template).is_ok());
        }
    }

    #[test]
    fn no_bar_is_drawn_over_streamed_text() {
        let console = Console(Arc::new(Mutex::new(State {
            is_terminal: true,
            shares_screen: true,
            ..State::default()
        })));
        let draws = || {
            console.observer()(Progress::Setup);
            console.0.lock().bar.is_some()
        };
        assert!(draws());
        console.hide_bars_for_text();
        assert!(!draws());
        console.clear();
        assert!(draws());
        console.clear();
    }
}
