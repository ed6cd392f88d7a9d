//! Wraps the `tokenizers` library, so that a faulty tokenizer gives an error and not a panic.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};

use serde::Deserialize;
use tokenizers::{DecoderWrapper, Encoding, Token};

use super::prefix::PrefixRules;
use super::{abridged, json};
use crate::{Error, ErrorCode, Result};

/// A prompt may have this many bytes for each token of its limit. Only text that the tokenizer
/// drops comes near it, and tokenizing takes some 200 bytes of memory for each.
const MAX_BYTES_A_TOKEN: usize = 256;
/// A limit counts as at least this many tokens where it sets a number of bytes.
const LEAST_LIMIT: usize = 1024;
/// The bytes of one added token, and of all. The automaton that finds them takes far more.
const MAX_ADDED_BYTES: [usize; 2] = [2048, 4 << 20];

/// A model's tokenizer. Clones share one copy.
#[derive(Clone)]
pub struct Tokenizer {
    inner: Arc<tokenizers::Tokenizer>,
    len: usize,
    /// The model has no embedding for the ids from here on.
    embedded: usize,
    prefix_rules: Arc<OnceLock<Option<PrefixRules>>>,
}

impl Tokenizer {
    /// The JSON of a tokenizer of two tokens, for models whose text does not matter.
    pub const MINIMAL: &str =
        r#"{"version": "1.0", "model": {"type": "BPE", "vocab": {"a": 0, "b": 1}, "merges": []}}"#;

    /// The most that a `tokenizer.json` may hold. Llama 3's has about a third of each.
    pub const MAX_JSON_BYTES: usize = 48 << 20;
    pub const MAX_JSON_VALUES: usize = 3 << 20;

    /// Parses the contents of a `tokenizer.json`, which may come from the peer.
    pub fn from_json(json: &str) -> Result<Tokenizer> {
        let parse = || {
            check_json(json)?;
            let mut inner: tokenizers::Tokenizer = json.parse()?;
            inner.with_padding(None).with_truncation(None)?;
            let highest = inner.get_vocab(true).into_values().max();
            Ok(Tokenizer {
                len: highest.ok_or("it has no tokens")? as usize + 1,
                embedded: usize::MAX,
                inner: Arc::new(inner),
                prefix_rules: Arc::default(),
            })
        };
        contain(parse).map_err(|cause| {
            let cause = abridged(&cause.to_string());
            Error::Input(format!(
                "the model's tokenizer is not valid ({cause}); replace its tokenizer.json"
            ))
        })
    }

    /// For a model that embeds `count` tokens. A text with any other token is then an error.
    pub fn for_embedding(mut self, count: usize) -> Tokenizer {
        self.embedded = count;
        self
    }

    /// Recognises special tokens in the text, and adds only those that the tokenizer calls for.
    pub fn encode(&self, text: &str) -> Result<Vec<u32>> {
        self.encode_with(text, true)
    }

    /// A chat template writes its own start and end tokens, so its text needs none added.
    pub fn encode_with(&self, text: &str, adds_ends: bool) -> Result<Vec<u32>> {
        let encoding = contain(|| self.inner.encode_fast(text, adds_ends));
        self.known(encoding.map_err(|_| cannot_encode())?.get_ids().to_vec())
    }

    /// The same as [`Self::encode_with`], or `None` if that has over `limit` tokens. The work
    /// depends on the limit, and not on how far the text goes beyond it.
    pub fn encode_at_most(
        &self,
        text: &str,
        adds_ends: bool,
        limit: usize,
    ) -> Result<Option<Vec<u32>>> {
        let most_bytes = limit.max(LEAST_LIMIT).saturating_mul(MAX_BYTES_A_TOKEN);
        // Twice as much as prose of that many tokens has.
        let mut bytes = most_bytes / 32;
        while bytes < text.len() {
            let (rules, start) = (
                self.prefix_rules()?,
                &text[..text.floor_char_boundary(bytes)],
            );
            let fewest = contain(|| rules.fewest_tokens(&self.inner, start));
            let fewest = fewest.map_err(|_| cannot_encode())?;
            if fewest > limit {
                return Ok(None);
            }
            if bytes >= most_bytes {
                return Err(Error::Input(format!(
                    "the prompt has {} bytes, and a context of {limit} tokens allows {most_bytes}; shorten it",
                    text.len()
                ))
                .with_code(ErrorCode::ContextLengthExceeded));
            }
            // A little more than it takes at this rate.
            let needed = (bytes / (fewest + 1) + 1).saturating_mul(limit + limit / 8);
            bytes = needed.max(bytes + bytes / 2).min(most_bytes);
        }
        Ok(Some(self.encode_with(text, adds_ends)?).filter(|tokens| tokens.len() <= limit))
    }

    /// The tokens with which every text that begins with `text` begins. They include a start token
    /// if `adds_ends`, and never an appended end token. All of `text` is tokenized, so bound it
    /// first. An unusual pre-tokenizer may look further ahead than this allows for, so check the
    /// whole text's tokens against these.
    pub fn stable_prefix(&self, text: &str, adds_ends: bool) -> Result<Vec<u32>> {
        let rules = self.prefix_rules()?;
        let find = || {
            let word = Encoding::from_tokens(vec![Token::new(0, String::new(), (0, 0))], 0);
            let framed = self.inner.post_process(word, None, adds_ends)?;
            let is_added = framed.get_special_tokens_mask().iter();
            let start = &framed.get_ids()[..is_added.take_while(|&&flag| flag == 1).count()];
            Ok([start, &rules.prefix(&self.inner, text)?.stable].concat())
        };
        self.known(contain(find).map_err(|_| cannot_encode())?)
    }

    /// The highest id that has an embedding, plus one. A model's own vocabulary may be padded
    /// beyond it.
    pub fn len(&self) -> usize {
        self.len.min(self.embedded)
    }

    /// The id of the token with this spelling, if it has an embedding.
    pub fn id(&self, spelling: &str) -> Option<u32> {
        (self.inner.token_to_id(spelling)).filter(|&id| (id as usize) < self.len())
    }

    /// Whether this has every token that `other` embeds, under the same id, and embeds no token
    /// that `other` does not know. It may lack tokens that were added at the end.
    pub fn same_tokens(&self, other: &Tokenizer) -> bool {
        let [own, others] = [self, other].map(|tokenizer| {
            let mut tokens = tokenizer.inner.get_vocab(true);
            tokens.retain(|_, id| (*id as usize) < self.len());
            tokens
        });
        let added = other.inner.get_added_tokens_decoder();
        (self.len()..other.len()).all(|id| added.contains_key(&(id as u32))) && own == others
    }

    /// The text of these tokens, special ones included.
    pub fn decode(&self, tokens: &[u32]) -> Result<String> {
        contain(|| self.inner.decode(tokens, false)).map_err(|_| {
            Error::Input(
                "the model's tokenizer cannot decode its own tokens; replace its tokenizer.json"
                    .into(),
            )
        })
    }

    fn prefix_rules(&self) -> Result<&PrefixRules> {
        let make = || contain(|| PrefixRules::new(&self.inner)).ok();
        let rules = self.prefix_rules.get_or_init(make);
        rules.as_ref().ok_or_else(cannot_encode)
    }

    /// A tokenizer can add start and end tokens that it does not have.
    fn known(&self, tokens: Vec<u32>) -> Result<Vec<u32>> {
        if tokens.iter().any(|&id| id as usize >= self.len) {
            return Err(Error::Input(
                "the model's tokenizer adds a token beyond its vocabulary; replace its tokenizer.json".into(),
            ));
        }
        // The error may be logged, so it does not say which.
        if tokens.iter().any(|&id| id as usize >= self.embedded) {
            return Err(Error::Input(format!(
                "the prompt has a token with no embedding, since the tokenizer has {} tokens and the model embeds {}; \
                 remove the added token, such as one for padding, from the prompt",
                self.len, self.embedded
            )));
        }
        Ok(tokens)
    }

    /// The token as the vocabulary spells it.
    pub(super) fn spelling(&self, token: u32) -> Option<String> {
        self.inner.id_to_token(token)
    }

    pub fn decoder(&self) -> Option<&DecoderWrapper> {
        self.inner.get_decoder()
    }
}

impl fmt::Debug for Tokenizer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Tokenizer({} tokens)", self.len)
    }
}

/// Rules out what would take the library too much memory, and broken syntax, on which it panics in
/// some places.
fn check_json(json: &str) -> tokenizers::Result<()> {
    #[derive(Deserialize)]
    struct File {
        #[serde(default)]
        added_tokens: Vec<AddedToken>,
    }
    #[derive(Deserialize)]
    struct AddedToken {
        content: String,
    }

    if json.len() > Tokenizer::MAX_JSON_BYTES {
        return Err(format!("it has over {} MiB", Tokenizer::MAX_JSON_BYTES >> 20).into());
    }
    json::check_size(json.as_bytes(), Tokenizer::MAX_JSON_VALUES)
        .map_err(|excess| format!("it has {excess}"))?;
    let File { added_tokens } = serde_json::from_str(json)?;
    let sizes = added_tokens.iter().map(|token| token.content.len());
    let [one, all] = MAX_ADDED_BYTES;
    if sizes.clone().any(|size| size > one) || sizes.sum::<usize>() > all {
        return Err(format!("its added tokens may have {one} bytes each, and {all} in all").into());
    }
    Ok(())
}

/// The cause is left out because it may quote the prompt.
fn cannot_encode() -> Error {
    Error::Input(
        "the model's tokenizer cannot encode the prompt; \
         remove unusual characters, or replace its tokenizer.json"
            .into(),
    )
}

/// The library trusts a tokenizer's parts to agree, and panics where they do not.
fn contain<T>(work: impl FnOnce() -> tokenizers::Result<T>) -> tokenizers::Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err("its parts disagree".into()))
}
