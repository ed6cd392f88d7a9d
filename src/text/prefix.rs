//! Finds the tokens of a text that no continuation can change.
//!
//! Each stage of a tokenizer leaves some of the text's end open. An added token may begin there,
//! the normalizer may join the last character to the next, the pre-tokenizer may move the last
//! borders between words, and the last word's tokens may merge with what follows.

use std::ops::Range;

use serde_json::Value;
use tokenizers::{
    AddedToken, Model, ModelWrapper, NormalizedString, Normalizer, OffsetReferential, OffsetType,
    PreTokenizer, Result, Tokenizer,
};
use unicode_segmentation::UnicodeSegmentation;

use super::vocabulary::Vocabulary;

/// How far back a normalizer's pattern is taken to reach, in a text without spaces.
const PATTERN_BYTES: usize = 64;

/// What a tokenizer's stages can do to the end of a text.
pub struct PrefixRules {
    /// Each with the spelling by which it is matched.
    added: Vec<(AddedToken, String)>,
    normalizer: NormalizerContext,
    words: WordPattern,
    vocabulary: Vocabulary,
}

/// The tokens of a text's start, without any that a post-processor adds.
pub struct Prefix {
    pub stable: Vec<u32>,
    /// The tokens after those. A continuation may divide their text otherwise.
    open: Vec<u32>,
}

/// What a normalizer looks at to replace a character.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum NormalizerContext {
    Character,
    Grapheme,
    Word,
}

/// The regular expression by which a pre-tokenizer finds words.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum WordPattern {
    None,
    Gpt2,
    Custom,
}

/// An added token, or a piece that the pre-tokenizer has cut.
struct Word {
    bytes: Range<usize>,
    tokens: Vec<u32>,
    is_added: bool,
}

impl PrefixRules {
    pub fn new(tokenizer: &Tokenizer) -> Result<Self> {
        let added = tokenizer.get_added_tokens_decoder().into_values();
        let added = added.map(|token| {
            let spelling = match token.normalized {
                true => normalize(tokenizer, &token.content)?,
                false => token.content.clone(),
            };
            Ok((token, spelling))
        });
        Ok(Self {
            added: added.collect::<Result<_>>()?,
            normalizer: NormalizerContext::of(&serde_json::to_value(tokenizer.get_normalizer())?),
            words: WordPattern::of(&serde_json::to_value(tokenizer.get_pre_tokenizer())?),
            vocabulary: Vocabulary::new(tokenizer.get_model().get_vocab().into_keys()),
        })
    }

    pub fn prefix(&self, tokenizer: &Tokenizer, text: &str) -> Result<Prefix> {
        let (all, before_added) = (words(tokenizer, text)?, self.before_added(tokenizer, text)?);
        let head = self.before_added(tokenizer, self.normalizer.settled(text))?;
        let head = &text[..head.len().min(before_added.len())];
        let shorter = (head.len() < text.len()).then(|| words(tokenizer, head));
        let shorter = shorter.transpose()?;
        let head_words = shorter.as_ref().unwrap_or(&all);
        let mut stable = tokens(head_words);
        let open = stable.split_off(self.stable_tokens(tokenizer, head, head_words));

        // These are matched before all else, so nothing up to one depends on what follows it.
        let is_final = |word: &Word| {
            let added = tokenizer.get_added_vocabulary().get_added_tokens_decoder();
            let is_raw = |id| added.get(id).is_some_and(|token| !token.normalized);
            word.is_added && word.bytes.start < before_added.len() && word.tokens.iter().all(is_raw)
        };
        let closed = tokens(&all[..all.iter().rposition(is_final).map_or(0, |at| at + 1)]);
        // The head may end inside an added token, which it then spells out.
        let agreed = (stable.iter().zip(tokens(&all)))
            .take_while(|(ours, theirs)| *ours == theirs)
            .count();
        if agreed == stable.len() && agreed >= closed.len() {
            return Ok(Prefix { stable, open });
        }
        stable.truncate(agreed);
        Ok(Prefix {
            stable: std::cmp::max_by_key(stable, closed, Vec::len),
            open: Vec::new(),
        })
    }

    /// A lower bound on the tokens of any text that begins with `text`.
    pub fn fewest_tokens(&self, tokenizer: &Tokenizer, text: &str) -> Result<usize> {
        let Prefix { stable, open } = self.prefix(tokenizer, text)?;
        let model = tokenizer.get_model();
        let rest = match is_plain_bpe(model) || matches!(model, ModelWrapper::Unigram(_)) {
            true => (self.vocabulary).fewest_tokens(&spellings(model, &open).concat()),
            false => 0,
        };
        Ok(stable.len() + rest)
    }

    /// `text` without the end that could become part of an added token.
    fn before_added<'a>(&self, tokenizer: &Tokenizer, text: &'a str) -> Result<&'a str> {
        let any = |test: fn(&AddedToken) -> bool| self.added.iter().any(|(token, _)| test(token));
        let normalizes = tokenizer.get_normalizer().is_some() && any(|token| token.normalized);
        let longest = self.added.iter().map(|(_, spelling)| spelling.len()).max();
        let mut head = text;
        for (at, _) in text.char_indices().rev().take(longest.unwrap_or(0)) {
            let normalized = normalizes.then(|| normalize(tokenizer, &text[at..]));
            let normalized = normalized.transpose()?;
            let begins = |(token, spelling): &(AddedToken, String)| {
                let end = normalized.as_deref().filter(|_| token.normalized);
                let rest = spelling.strip_prefix(end.unwrap_or(&text[at..]));
                rest.is_some_and(|rest| !rest.is_empty() || token.single_word)
            };
            if self.added.iter().any(begins) {
                head = &text[..at];
            }
        }
        Ok(match (any(|token| token.lstrip), normalizes) {
            (true, _) => head.trim_end(),
            // A normalizer may put a space before such a token's spelling.
            (false, true) => head.strip_suffix(' ').unwrap_or(head),
            (false, false) => head,
        })
    }

    /// How many of the tokens of `words` the pre-tokenizer and the model leave as they are.
    fn stable_tokens(&self, tokenizer: &Tokenizer, text: &str, words: &[Word]) -> usize {
        let count = |words: &[Word]| words.iter().map(|word| word.tokens.len()).sum::<usize>();
        let Some(last) = words.last().filter(|word| !word.is_added) else {
            return count(words);
        };
        let spelling = |word: &Word| text.get(word.bytes.clone()).unwrap_or_default();
        let segment = words.iter().rev().take_while(|word| !word.is_added);
        let open = self.words.open_words(segment.map(spelling));
        let may_split = self.words != WordPattern::None
            && spelling(last).ends_with(|end: char| end.is_whitespace() || end.is_numeric());
        let model = tokenizer.get_model();
        // Such a token comes from a lookup of the whole word, and merges may not lead to it.
        let is_whole =
            matches!(model, ModelWrapper::BPE(bpe) if bpe.ignore_merges) && last.tokens.len() == 1;
        let within = match open == 1 && is_plain_bpe(model) && !may_split && !is_whole {
            true => (self.vocabulary).closed_tokens(&spellings(model, &last.tokens)),
            false => 0,
        };
        count(&words[..words.len() - open]) + within
    }
}

impl NormalizerContext {
    fn of(normalizer: &Value) -> Self {
        let pattern = normalizer["pattern"]["String"].as_str();
        match normalizer["type"].as_str() {
            Some("Sequence") => {
                (steps(&normalizer["normalizers"]).map(Self::of).max()).unwrap_or(Self::Character)
            }
            None | Some("Prepend" | "Lowercase" | "ByteLevel" | "Nmt") => Self::Character,
            Some("Replace") if pattern.is_some_and(|text| text.chars().count() == 1) => {
                Self::Character
            }
            Some("NFC" | "NFD" | "NFKC" | "NFKD" | "StripAccents") => Self::Grapheme,
            Some(_) => Self::Word,
        }
    }

    /// `text` without the end that may be normalized otherwise if more follows.
    fn settled(self, text: &str) -> &str {
        let end = match self {
            Self::Character => text.len(),
            // Nothing combines with a line break.
            Self::Grapheme if text.ends_with('\n') => text.len(),
            Self::Grapheme => (text.grapheme_indices(true).next_back()).map_or(0, |(at, _)| at),
            Self::Word => {
                let least = text.floor_char_boundary(text.len().saturating_sub(PATTERN_BYTES));
                let word = least + text[least..].rfind(char::is_whitespace).unwrap_or(0);
                text[..word].trim_end().len()
            }
        };
        &text[..end]
    }
}

impl WordPattern {
    fn of(pre_tokenizer: &Value) -> Self {
        match pre_tokenizer["type"].as_str() {
            Some("Sequence") => {
                (steps(&pre_tokenizer["pretokenizers"]).map(Self::of).max()).unwrap_or(Self::None)
            }
            Some("ByteLevel") if pre_tokenizer["use_regex"] == true => Self::Gpt2,
            Some("Split") => Self::Custom,
            _ => Self::None,
        }
    }

    /// How many of the last words may yet be joined or cut otherwise. `words` runs backwards.
    fn open_words<'a>(self, mut words: impl Iterator<Item = &'a str>) -> usize {
        let (Some(last), Some(previous)) = (words.next(), words.next()) else {
            return 1;
        };
        let (Some(before), Some(after)) = (previous.chars().next_back(), last.chars().next())
        else {
            return 2;
        };
        let class = |c: char| (c.is_whitespace(), c.is_numeric(), c.is_ascii_punctuation());
        match self {
            Self::None => 1,
            // "'" and "r" become one word if "e" follows.
            Self::Gpt2 => 1 + usize::from(before == '\'' && ["r", "v", "l"].contains(&last)),
            // Some patterns group digits from the right.
            Self::Custom if before.is_numeric() && after.is_numeric() => {
                let numbers = words.take_while(|word| word.ends_with(char::is_numeric));
                2 + numbers.count()
            }
            // Others join "\n" and " " before "\n", letters by the next one's case, or a
            // contraction to its word.
            Self::Custom => {
                1 + usize::from(class(before) == class(after) || [before, after].contains(&'\''))
            }
        }
    }
}

fn steps(sequence: &Value) -> impl Iterator<Item = &Value> {
    sequence.as_array().into_iter().flatten()
}

fn normalize(tokenizer: &Tokenizer, text: &str) -> Result<String> {
    let mut text = NormalizedString::from(text);
    if let Some(normalizer) = tokenizer.get_normalizer() {
        normalizer.normalize(&mut text)?;
    }
    Ok(text.get().into())
}

/// The stages of the library's `encode`, which does not tell added tokens from words.
fn words(tokenizer: &Tokenizer, text: &str) -> Result<Vec<Word>> {
    let added = tokenizer.get_added_vocabulary();
    let mut pieces = added.extract_and_normalize(tokenizer.get_normalizer(), text);
    if let Some(pre_tokenizer) = tokenizer.get_pre_tokenizer() {
        pre_tokenizer.pre_tokenize(&mut pieces)?;
    }
    let pieces = pieces.get_splits(OffsetReferential::Original, OffsetType::Byte);
    let words = pieces.into_iter().map(|(piece, (start, end), added)| {
        let tokens = match added {
            Some(tokens) => tokens.clone(),
            None => tokenizer.get_model().tokenize(piece)?,
        };
        Ok(Word {
            bytes: start..end,
            tokens: tokens.iter().map(|token| token.id).collect(),
            is_added: added.is_some(),
        })
    });
    words.collect()
}

fn tokens(words: &[Word]) -> Vec<u32> {
    let tokens = words.iter().flat_map(|word| &word.tokens);
    tokens.copied().collect()
}

/// A token that stands for a byte of a rare character, such as `<0x0A>`, merges with nothing. It is
/// spelled as a byte that no entry has.
fn spellings(model: &ModelWrapper, tokens: &[u32]) -> Vec<Vec<u8>> {
    let has_bytes = matches!(model, ModelWrapper::BPE(bpe) if bpe.byte_fallback);
    let spelling = |&token: &u32| match model.id_to_token(token).unwrap_or_default().as_bytes() {
        [b'<', b'0', b'x', _, _, b'>'] if has_bytes => vec![0xff],
        spelling => spelling.to_vec(),
    };
    tokens.iter().map(spelling).collect()
}

/// Whether a merged token is spelled as its parts are, wherever it stands in a word.
fn is_plain_bpe(model: &ModelWrapper) -> bool {
    let is_empty = |affix: &Option<String>| affix.as_ref().is_none_or(String::is_empty);
    matches!(model, ModelWrapper::BPE(bpe)
        if is_empty(&bpe.continuing_subword_prefix) && is_empty(&bpe.end_of_word_suffix))
}
