//! Finds where a vocabulary's entries could lie in a word that may go on, whatever the merges are.

use std::collections::HashMap;

/// Lookups that are remembered while a word is read.
const REMEMBERED: usize = 256;

/// The spellings of a model's tokens.
pub struct Vocabulary {
    /// Sorted.
    entries: Vec<String>,
    longest: usize,
}

impl Vocabulary {
    pub fn new(entries: impl IntoIterator<Item = String>) -> Self {
        let mut entries: Vec<_> = entries.into_iter().collect();
        entries.sort_unstable();
        let longest = entries.iter().map(String::len).max().unwrap_or(0);
        Self { entries, longest }
    }

    /// How many of a word's `tokens` lie before the last border that no entry can span. No merge
    /// crosses that border, so what follows it cannot change them.
    pub fn closed_tokens(&self, tokens: &[Vec<u8>]) -> usize {
        let word = tokens.concat();
        let (mut reaches, mut border, mut closed) = (self.reaches(&word), 0, 0);
        for (token, count) in tokens.iter().zip(1..) {
            border += token.len();
            if reaches.by_ref().take(token.len()).last() <= Some(border) {
                closed = count;
            }
        }
        closed
    }

    /// A lower bound on the tokens of any text that begins with `text`.
    pub fn fewest_tokens(&self, text: &[u8]) -> usize {
        let (mut covered, mut count) = (0, 0);
        for (at, reach) in self.reaches(text).enumerate() {
            if at == covered {
                (covered, count) = (reach.max(at + 1), count + 1);
            }
        }
        count
    }

    /// For each byte, the furthest end of an entry that starts there or earlier.
    fn reaches(&self, word: &[u8]) -> impl Iterator<Item = usize> {
        // Long entries, which are slow to find, are mostly met in runs such as "----".
        let (mut known, mut reach) = (HashMap::new(), 0);
        (0..word.len()).map(move |at| {
            if known.len() == REMEMBERED {
                known.clear();
            }
            let rest = &word[at..word.len().min(at + self.longest)];
            let length = known
                .entry(rest)
                .or_insert_with(|| self.longest_entry(rest));
            reach = usize::max(reach, at + *length);
            reach
        })
    }

    /// The length of the longest entry that `rest` begins with, or one more than its own if it
    /// begins an entry.
    fn longest_entry(&self, rest: &[u8]) -> usize {
        let (mut entries, mut longest) = (self.entries.as_slice(), 0);
        for (at, byte) in rest.iter().enumerate() {
            let start = entries.partition_point(|entry| entry.as_bytes().get(at) < Some(byte));
            entries = &entries[start..];
            let end = entries.partition_point(|entry| entry.as_bytes().get(at) == Some(byte));
            entries = &entries[..end];
            match entries.first() {
                None => return longest,
                Some(entry) if entry.len() == at + 1 => longest = at + 1,
                Some(_) => {}
            }
        }
        match entries.last() {
            Some(entry) if entry.len() > rest.len() => rest.len() + 1,
            _ => longest,
        }
    }
}
