//! Shortens what an error quotes from a file.

/// The bytes that stay of each end.
const KEPT: usize = 150;

/// `text` without its middle, if it is long. A parser gives the place of a fault at the end.
pub fn abridged(text: &str) -> String {
    if text.len() <= 2 * KEPT {
        return text.into();
    }
    let [start, end] = [KEPT, text.len() - KEPT].map(|at| text.floor_char_boundary(at));
    format!("{}…{}", &text[..start], &text[end..])
}
