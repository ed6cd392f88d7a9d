//! Results: text and result lines for standard output, and the closing summary.

use std::borrow::Cow;
use std::io::{self, IsTerminal, Write};
use std::ops::ControlFlow;

use post_runtime::{Completion, Error, Result};
use serde::Serialize;

/// Standard output. After a write has failed, it takes no more.
pub struct Output<W> {
    sink: W,
    is_terminal: bool,
    failure: Option<io::Error>,
}

impl Output<io::Stdout> {
    pub fn stdout() -> Self {
        Output::new(io::stdout(), io::stdout().is_terminal())
    }
}

impl<W: Write> Output<W> {
    fn new(sink: W, is_terminal: bool) -> Self {
        Output {
            sink,
            is_terminal,
            failure: None,
        }
    }

    /// Writes text at once.
    pub fn text(&mut self, text: &str) {
        if self.failure.is_none() {
            let text = if self.is_terminal {
                escape_controls(text)
            } else {
                text.into()
            };
            let written = self.sink.write_all(text.as_bytes());
            self.failure = written.and_then(|()| self.sink.flush()).err();
        }
    }

    /// Writes a result line.
    pub fn json(&mut self, result: &impl Serialize) {
        match serde_json::to_string(result) {
            Ok(line) => self.text(&(line + "\n")),
            Err(cause) => self.failure = Some(cause.into()),
        }
    }

    /// Whether more output is of any use.
    pub fn flow(&self) -> ControlFlow<()> {
        match self.failure {
            None => ControlFlow::Continue(()),
            Some(_) => ControlFlow::Break(()),
        }
    }

    /// Reports a failed write. A reader that has had enough, such as `head`, is no failure.
    pub fn finish(self) -> Result<()> {
        match self.failure {
            Some(cause) if cause.kind() != io::ErrorKind::BrokenPipe => Err(Error::System(
                format!("cannot write to standard output ({cause}); check where it is redirected"),
            )),
            _ => Ok(()),
        }
    }
}

/// Writes a whole result to standard output.
pub fn print(text: &str) -> Result<()> {
    let mut output = Output::stdout();
    output.text(text);
    output.finish()
}

/// Escapes the characters that could control a terminal, in a way that keeps JSON valid.
pub fn escape_controls(text: &str) -> Cow<'_, str> {
    let is_command = |letter: char| letter.is_control() && !matches!(letter, '\n' | '\t');
    if !text.contains(is_command) {
        return text.into();
    }
    let spell = |letter: char| match letter {
        _ if is_command(letter) => format!("\\u{:04x}", u32::from(letter)),
        _ => letter.to_string(),
    };
    text.chars().map(spell).collect()
}

/// One line on what a request gave and cost, preprocessing included.
pub fn summary(completion: &Completion) -> String {
    let tokens = completion.tokens.len();
    let seconds = completion.seconds.total;
    let megabytes = (completion.bytes.sent + completion.bytes.received) as f64 / 1e6;
    let download = match completion.download_bytes {
        0 => String::new(),
        bytes => format!(
            " ({:.1} MB of that a one-time download)",
            bytes as f64 / 1e6
        ),
    };
    let alpha = completion.alpha().map(|alpha| format!("α {alpha:.2}"));
    format!(
        "{} in {}, {}, {:.2} s a token ({seconds:.1} s in all), {megabytes:.1} MB{download}, {} flights",
        count(tokens, "token"),
        count(completion.steps, "step"),
        alpha.unwrap_or_else(|| "no drafts (so no α)".into()),
        seconds / tokens.max(1) as f64,
        completion.flights,
    )
}

/// How much of a prompt needed no secure prefill.
pub fn prompt_summary(completion: &Completion) -> String {
    format!(
        "{}, of which {} in the clear and {} cached",
        count(completion.prompt_tokens, "prompt token"),
        completion.public_tokens,
        completion.cached_tokens,
    )
}

/// A number and its noun, such as "1 step" or "2 steps".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "é\t\x1b[2J\r\u{9b}\x7f\n";

    fn written(is_terminal: bool, write: impl Fn(&mut Output<Vec<u8>>)) -> String {
        let mut output = Output::new(Vec::new(), is_terminal);
        write(&mut output);
        String::from_utf8(output.sink).unwrap()
    }

    #[test]
    fn only_a_terminal_gets_control_characters_spelled_out() {
        assert_eq!(written(false, |output| output.text(HOSTILE)), HOSTILE);
        assert_eq!(
            written(true, |output| output.text(HOSTILE)),
            "é\t\\u001b[2J\\u000d\\u009b\\u007f\n"
        );
    }

    #[test]
    fn a_result_line_means_the_same_on_a_terminal() {
        let line = written(true, |output| output.json(&HOSTILE));
        assert!(!line.strip_suffix('\n').unwrap().contains(char::is_control));
        assert_eq!(serde_json::from_str::<String>(&line).unwrap(), HOSTILE);
    }

    #[test]
    fn a_closed_pipe_cancels_quietly() {
        let (reader, writer) = io::pipe().unwrap();
        let mut output = Output::new(writer, false);
        output.text("a");
        assert!(output.flow().is_continue());
        drop(reader);
        output.text("b");
        assert!(output.flow().is_break());
        assert!(output.finish().is_ok());
    }

    #[test]
    fn a_full_disk_is_an_error() {
        let mut room = [0; 1];
        let mut output = Output::new(&mut room[..], false);
        output.text("ab");
        assert!(output.flow().is_break());
        assert!(matches!(output.finish(), Err(Error::System(_))));
    }
}
