//! The prompts of a run: from a flag, a text file or JSON Lines.

use std::fmt;
use std::path::Path;
use std::rc::Rc;

use post_runtime::{Error, Result};
use serde::Deserialize;

use super::input::{SizeLimit, TextFile, is_stdin};
use super::locate;
use super::settings::Flags;

/// Far beyond any context. The model's own limit is checked once its tokenizer is at hand.
const ONE_PROMPT: SizeLimit = SizeLimit {
    mib: 16,
    of: "a prompt in any context",
};
const ALL_PROMPTS: SizeLimit = SizeLimit {
    mib: 64,
    of: "a file of prompts",
};
const MAX_PROMPTS: usize = 1_000_000;

/// One prompt. It has no `Debug`, and no message quotes it.
pub struct Prompt {
    pub text: String,
    origin: Option<Origin>,
}

/// The file that a prompt came from, and its line if the file has several prompts.
struct Origin(Rc<str>, Option<u32>);

impl Prompt {
    /// Where it came from.
    pub fn name(&self) -> String {
        self.origin
            .as_ref()
            .map(Origin::to_string)
            .unwrap_or_default()
    }

    /// That, and its text.
    pub fn into_named(self) -> (String, String) {
        (self.name(), self.text)
    }

    /// Adds this prompt's origin to an error about bad input.
    pub fn blame<T>(&self, outcome: Result<T>) -> Result<T> {
        match &self.origin {
            Some(origin) => outcome.map_err(|error| locate(origin, error)),
            None => outcome,
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self(file, Some(line)) => write!(formatter, "{file}, line {line}"),
            Self(file, None) => formatter.write_str(file),
        }
    }
}

/// Reads all prompts, of which there is at least one.
pub fn read(flags: &Flags) -> Result<Vec<Prompt>> {
    if let Some(text) = flags.prompt() {
        let text = text.to_owned();
        Ok(vec![Prompt { text, origin: None }])
    } else if let Some(path) = &flags.prompt_file {
        Ok(vec![whole_file(TextFile::read_within(path, ONE_PROMPT)?)])
    } else if let Some(path) = &flags.prompts {
        from_json_lines(path)
    } else {
        Err(Error::Input(
            "there is no prompt; give --prompt TEXT, --prompt-file FILE or --prompts FILE".into(),
        ))
    }
}

/// Reads a public prefix. It keeps its last newline, which stands between it and the prompt.
pub fn public_prefix(path: &Path, flags: &Flags) -> Result<String> {
    let others = [&flags.config, &flags.prompt_file, &flags.prompts];
    if is_stdin(path) && others.into_iter().flatten().any(|other| is_stdin(other)) {
        return Err(Error::Input(
            "the public prefix cannot share standard input with prompts or settings; put one in a file".into(),
        ));
    }
    let TextFile { name, text } = TextFile::read_within(path, ONE_PROMPT)?;
    if text.is_empty() {
        return Err(Error::Input(format!(
            "{name} is empty; write the public prefix there, or leave out --public-prefix-file"
        )));
    }
    Ok(text)
}

pub fn from_json_lines(path: &Path) -> Result<Vec<Prompt>> {
    json_lines(&TextFile::read_within(path, ALL_PROMPTS)?)
}

/// Editors add blank lines and a last newline unasked, and those would change the continuation.
fn whole_file(TextFile { name, mut text }: TextFile) -> Prompt {
    let last = text.trim_end().len();
    let end = text[last..].find('\n').map_or(text.len(), |at| last + at);
    text.truncate(if last == 0 { 0 } else { end });
    let first = text.len() - text.trim_start().len();
    text.drain(..text[..first].rfind('\n').map_or(0, |at| at + 1));
    let origin = Some(Origin(name.into(), None));
    Prompt { text, origin }
}

fn json_lines(file: &TextFile) -> Result<Vec<Prompt>> {
    let (mut prompts, name) = (Vec::new(), Rc::<str>::from(&*file.name));
    for (line, number) in file.text.lines().zip(1..) {
        // Files joined with `cat` have byte-order marks in the middle.
        let line = line.trim_start_matches('\u{feff}');
        if line.trim().is_empty() {
            continue;
        }
        let origin = Origin(name.clone(), Some(number));
        if let Some(complaint) = ONE_PROMPT.complaint(line.len()) {
            return Err(Error::Input(format!("{origin} {complaint}; shorten it")));
        }
        if prompts.len() == MAX_PROMPTS {
            return Err(Error::Input(format!(
                "{name} has over {MAX_PROMPTS} prompts, which is the limit; split it"
            )));
        }
        let text = json_line(line).map_err(|cause| {
            Error::Input(format!(
                r#"{origin}: {cause}; write one object a line, such as {{"prompt": "Hello"}}"#
            ))
        })?;
        let origin = Some(origin);
        prompts.push(Prompt { text, origin });
    }
    if prompts.is_empty() {
        return Err(Error::Input(format!(
            r#"{name} has no prompts; add a line such as {{"prompt": "Hello"}}"#
        )));
    }
    Ok(prompts)
}

fn json_line(line: &str) -> std::result::Result<String, String> {
    // A struct, unlike a map, refuses a field that is given twice. It also builds nothing but the
    // string: other fields are skipped, however large or deep, and a list fails at its bracket.
    #[derive(Deserialize)]
    struct Line {
        prompt: Option<String>,
    }

    // For other JSON values, the parser's complaint would quote them.
    if !line.trim_start().starts_with('{') {
        return Err("this is not a JSON object".into());
    }
    let Line { prompt } = serde_json::from_str(line).map_err(|cause| {
        match cause.to_string().replace("line 1 column", "column") {
            cause if cause.starts_with("invalid type") => r#"the "prompt" is not a string"#.into(),
            cause => format!("this is not valid JSON ({cause})"),
        }
    })?;
    prompt.ok_or_else(|| r#"there is no "prompt""#.into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::assert_refused;

    fn file(text: &str) -> TextFile {
        TextFile::decode("f".into(), text.as_bytes()).unwrap()
    }

    #[test]
    fn a_prompt_file_loses_only_the_blank_lines_around_it() {
        for text in [" a\n\nb ", " a\n\nb \n", "\r\n a\r\n\r\nb \r\n \r\n\r\n"] {
            assert_eq!(whole_file(file(text)).text, " a\n\nb ");
        }
        assert_eq!(whole_file(file(" \n\n")).text, "");
    }

    #[test]
    fn json_lines_keep_prompts_exactly() {
        let text = "\n{\"id\": 1, \"prompt\": \"a\\r\\n\"}\r\n \n\u{feff}{\"prompt\": \"\\nb\"}";
        let prompts = json_lines(&file(text)).unwrap();
        let texts: Vec<_> = prompts.iter().map(|prompt| &prompt.text).collect();
        assert_eq!(texts, ["a\r\n", "\nb"]);
        let failed: Result<()> = Err(Error::Input("too long".into()));
        assert_refused(prompts[1].blame(failed), "f, line 4: too long");
    }

    #[test]
    fn a_bad_line_is_named_but_not_quoted() {
        for (line, cause) in [
            (r#""secret""#, "not a JSON object"),
            (r#"["secret"]"#, "not a JSON object"),
            (r#"{"prompt": "secret"#, "at column 18"),
            (r#"{"prompt": "secret"} {}"#, "trailing"),
            (r#"{"prompt": "a", "prompt": "secret"}"#, "duplicate"),
            (r#"{"prompt": ["secret"]}"#, "not a string"),
            (r#"{"text": "secret"}"#, r#"no "prompt""#),
        ] {
            let outcome = json_lines(&file(&format!("\n{line}"))).map(drop);
            assert!(!format!("{outcome:?}").contains("secret"));
            assert_refused(outcome.clone(), "f, line 2: ");
            assert_refused(outcome, cause);
        }
        assert_refused(json_lines(&file("\n")), "no prompts");
    }
}
