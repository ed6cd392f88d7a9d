//! Measures JSON before it is parsed, since its values take many times its size in memory.

/// The longest string, in bytes as it is written. T5's table of normalizations has a third of it.
pub const MAX_STRING_BYTES: usize = 1 << 20;
/// An object takes over 600 bytes once parsed. A tokenizer has one for each added token.
const MAX_OBJECTS: usize = 1 << 17;

/// Says which limit `json` exceeds, if any. Its syntax is left to the parser.
pub fn check_size(json: &[u8], max_values: usize) -> Result<(), String> {
    let (mut values, mut objects, mut at) = (0, 0, 0);
    while let Some(&byte) = json.get(at) {
        at += 1;
        if byte == b'"' {
            let start = at;
            while let Some(&byte) = json.get(at).filter(|&&byte| byte != b'"') {
                at += 1 + usize::from(byte == b'\\');
            }
            if at - start > MAX_STRING_BYTES {
                return Err(format!("a string of over {MAX_STRING_BYTES} bytes"));
            }
            at += 1;
        }
        values += usize::from(matches!(byte, b',' | b'[' | b'{'));
        objects += usize::from(byte == b'{');
        if values > max_values {
            return Err(format!("over {max_values} JSON values"));
        }
        if objects > MAX_OBJECTS {
            return Err(format!("over {MAX_OBJECTS} JSON objects"));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_lies_outside_strings_counts() {
        let json = br#"{"a,[{\",": [1, 2], "\\": ",,,"}"#;
        assert_eq!(check_size(json, 4), Ok(()));
        assert_eq!(check_size(json, 3), Err("over 3 JSON values".into()));
        assert_eq!(check_size(br#""cut\"#, 0), Ok(()));
    }
}
