//! Rewrites what `transformers` allows in a template's source, and MiniJinja does not.

/// Makes all line breaks `\n`, and turns `generation` blocks into `with` blocks. They only mark
/// the assistant's words for training, so all that is left of them is their scope.
pub fn rewrite(source: &str) -> String {
    let source = source.replace("\r\n", "\n").replace('\r', "\n");
    let (mut rest, mut done, mut is_raw) = (source.as_str(), String::new(), false);
    while let Some(start) = rest.find('{') {
        done += &rest[..start];
        rest = &rest[start..];
        let word = rest.strip_prefix("{%").map(first_word);
        let length = match rest.as_bytes().get(1) {
            _ if is_raw && word != Some("endraw") => 1,
            Some(b'#') => rest.find("#}").map_or(rest.len(), |end| end + 2),
            Some(b'{') => tag_length(rest, "}}"),
            Some(b'%') => tag_length(rest, "%}"),
            _ => 1,
        };
        let tag;
        (tag, rest) = rest.split_at(length);
        match word {
            Some("generation" | "endgeneration") => done += &tag.replacen("generation", "with", 1),
            _ => done += tag,
        }
        is_raw = word == Some("raw") || is_raw && word != Some("endraw");
    }
    done + rest
}

fn first_word(tag: &str) -> &str {
    let tag = tag.strip_prefix(['-', '+']).unwrap_or(tag).trim_start();
    let mut words = tag.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
    words.next().unwrap_or_default()
}

/// The bytes up to and with the first `end` that is not in a string.
fn tag_length(text: &str, end: &str) -> usize {
    let (bytes, mut quote, mut at) = (text.as_bytes(), None, 2);
    while let Some(&byte) = bytes.get(at) {
        match (quote, byte) {
            (None, _) if bytes[at..].starts_with(end.as_bytes()) => return at + end.len(),
            (None, b'"' | b'\'') => quote = Some(byte),
            (Some(_), b'\\') => at += 1,
            (Some(open), _) if open == byte => quote = None,
            _ => {}
        }
        at += 1;
    }
    text.len()
}
