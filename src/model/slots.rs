//! Records which token each slot of the KV cache holds. Positions and attention masks follow from
//! this record, and only the client has it.

use std::ops::Range;

use super::Architecture;

/// Every row that the decoder was ever fed, as a forest. A row sees its ancestors and itself, so a
/// rejected draft or a padding row dies by having no descendant, and a KV cache is never rolled
/// back within a request.
///
/// Where an encoder reads the prompts, a root stands for a whole prompt, and holds the start token.
#[derive(Clone)]
pub struct Slots {
    slots: Vec<Slot>,
    /// What the encoder reads, if there is one.
    encoder_prompts: Option<Vec<EncoderPrompt>>,
}

#[derive(Clone)]
struct Slot {
    token: u32,
    position: usize,
    parent: Option<usize>,
    /// The number of the prompt that it answers, if an encoder reads that.
    source: usize,
}

#[derive(Clone)]
struct EncoderPrompt {
    tokens: Vec<u32>,
    /// Its rows among all of the encoder's, with its padding.
    rows: Range<usize>,
    /// The first slot that answers it.
    first_slot: usize,
}

/// The rows that a text is filled up to. The default adds none.
#[derive(Clone, Copy, Default)]
pub struct Padding {
    pub encoder: usize,
    pub decoder: usize,
}

/// The inputs of one pass. The encoder's rows are those of the prompts that no pass has read yet.
pub struct PassInputs {
    pub encoder: StackInputs,
    pub decoder: StackInputs,
}

/// The inputs of the decoder or of the encoder.
#[derive(Default)]
pub struct StackInputs {
    pub tokens: Vec<u32>,
    /// The position of every slot that the rows can reach. Their own come last.
    pub positions: Vec<u32>,
    /// For each of the decoder's rows, whether it sees each slot up to its own.
    pub visible: Vec<Vec<bool>>,
    /// The encoder's rows that each row sees: the encoder counts those of the pass, the decoder
    /// all.
    pub reads: Vec<Range<usize>>,
}

impl Slots {
    /// For this model, and for any that can draft for it.
    pub fn new(architecture: &Architecture) -> Self {
        Self {
            slots: Vec::new(),
            encoder_prompts: architecture.has_encoder().then(Vec::new),
        }
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// Adds a token that follows `parent`, and returns its slot.
    pub fn push(&mut self, token: u32, parent: usize) -> usize {
        let Slot {
            position, source, ..
        } = self.slots[parent];
        self.slots.push(Slot {
            token,
            position: position + 1,
            parent: Some(parent),
            source,
        });
        self.len() - 1
    }

    /// Adds `tokens` one after another, and returns the slot of the last.
    pub fn extend(&mut self, tokens: &[u32], parent: usize) -> usize {
        (tokens.iter()).fold(parent, |parent, &token| self.push(token, parent))
    }

    /// Adds a prompt, which is not empty. Returns the slot that predicts the token after it.
    pub fn push_prompt(&mut self, prompt: &[u32]) -> usize {
        self.push_text(prompt, &[], Padding::default())
    }

    /// The same with the answer so far, and with padding. That slot is the last.
    pub fn push_text(&mut self, prompt: &[u32], answer: &[u32], padding: Padding) -> usize {
        let mut known = prompt;
        if let Some(encoder_prompts) = &mut self.encoder_prompts {
            let start = encoder_prompts.last().map_or(0, |source| source.rows.end);
            encoder_prompts.push(EncoderPrompt {
                tokens: prompt.into(),
                rows: start..start + padding.encoder.max(prompt.len()),
                first_slot: self.slots.len(),
            });
            known = &prompt[..1];
        }
        self.push_padded(None, &[known, answer].concat(), padding.decoder)
    }

    /// Adds `tokens` after `parent`, filled up to `rows` rows, and returns the slot of the last.
    ///
    /// Padding goes before that last token. So the last row predicts, and all other tokens are in
    /// places that do not depend on how many there are, where a later request may cut the cache.
    pub fn push_padded(&mut self, mut parent: Option<usize>, tokens: &[u32], rows: usize) -> usize {
        for (&token, count) in tokens.iter().zip(1..) {
            if count == tokens.len() {
                let first = parent.and_then(|slot| self.ancestors(slot).last());
                let filler = first.map_or(token, |slot| self.slots[slot].token);
                self.push_roots(filler, rows.saturating_sub(count));
            }
            if let Some(parent) = parent {
                self.push(token, parent);
            } else {
                self.push_roots(token, 1);
            }
            parent = Some(self.len() - 1);
        }
        self.len() - 1
    }

    /// Drops all but the first slots.
    pub fn truncate(&mut self, slots: usize) {
        self.slots.truncate(slots);
    }

    /// Adds first rows of the latest prompt. They are fit for padding, as they stay in range.
    pub fn push_roots(&mut self, token: u32, count: usize) {
        let source = self.encoder_prompts.as_ref().map_or(0, |all| all.len() - 1);
        self.slots.extend((0..count).map(|_| Slot {
            token,
            position: 0,
            parent: None,
            source,
        }));
    }

    /// The first slot that holds `token` and follows `parent`.
    pub fn child(&self, parent: usize, token: u32) -> Option<usize> {
        (self.slots.iter()).position(|slot| slot.parent == Some(parent) && slot.token == token)
    }

    /// The prompt and the answer down to `slot`.
    pub fn text(&self, slot: usize) -> Vec<u32> {
        let tokens = self.ancestors(slot).map(|slot| self.slots[slot].token);
        let mut text: Vec<u32> = tokens.collect();
        text.reverse();
        if let Some(source) = self.source(slot) {
            text.splice(..1, source.tokens.iter().copied());
        }
        text
    }

    /// What a pass over `slots` feeds a model.
    ///
    /// Rows beyond its tokens or its positions get the last one. For the private model those are
    /// dummies past the end of the context. For a smaller drafter they only make the drafts worse.
    pub fn pass_inputs(&self, slots: Range<usize>, architecture: &Architecture) -> PassInputs {
        let info = architecture.info();
        let known = |token: u32| token.min(info.vocabulary as u32 - 1);
        let token = |slot: &Slot| {
            let start = info.start_token.filter(|_| slot.parent.is_none());
            known(start.unwrap_or(slot.token))
        };
        let visible = |slot: usize| {
            let mut visible = vec![false; slot + 1];
            let seen = self.ancestors(slot).take(info.window.unwrap_or(usize::MAX));
            seen.for_each(|slot| visible[slot] = true);
            visible
        };
        let read = |slot| {
            self.source(slot)
                .map(|source| source.read_at(source.rows.start))
        };
        let decoder = StackInputs {
            tokens: self.slots[slots.clone()].iter().map(token).collect(),
            positions: (self.slots[..slots.end].iter())
                .map(|slot| slot.position.min(info.context - 1) as u32)
                .collect(),
            visible: slots.clone().map(visible).collect(),
            reads: slots.clone().filter_map(read).collect(),
        };

        // Padding comes last, so that a row's position is its public place. It is a token that
        // calibration has tried, and sees only itself, so it stays in range.
        let filler = architecture.end_tokens().first().copied().unwrap_or(0);
        let mut encoder = StackInputs::default();
        let encoder_prompts = self.encoder_prompts.iter().flatten();
        for source in encoder_prompts.filter(|source| slots.contains(&source.first_slot)) {
            let read = source.read_at(encoder.tokens.len());
            for (position, row) in (0..source.rows.len()).zip(read.start..) {
                let token = source.tokens.get(position);
                encoder.tokens.push(known(*token.unwrap_or(&filler)));
                encoder.positions.push(position as u32);
                (encoder.reads).push(token.map_or(row..row + 1, |_| read.clone()));
            }
        }
        PassInputs { encoder, decoder }
    }

    /// For each row of the passes from slot `first` on, whether `slot` depends on it. The first
    /// pass has an encoder's rows before its own.
    pub fn rows_behind(&self, slot: usize, first: usize) -> Vec<bool> {
        let mut own = vec![false; self.len()];
        self.ancestors(slot).for_each(|slot| own[slot] = true);
        let encoder = self.source(slot).filter(|_| first == 0).into_iter();
        let encoder =
            encoder.flat_map(|prompt| (0..prompt.rows.len()).map(|row| row < prompt.tokens.len()));
        encoder.chain(own.drain(first..)).collect()
    }

    /// A slot, its parent, and so on.
    pub fn ancestors(&self, slot: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(slot), |&slot| self.slots[slot].parent)
    }

    fn source(&self, slot: usize) -> Option<&EncoderPrompt> {
        Some(&self.encoder_prompts.as_ref()?[self.slots[slot].source])
    }
}

impl EncoderPrompt {
    /// The rows of its tokens, if the first is `start`.
    fn read_at(&self, start: usize) -> Range<usize> {
        start..start + self.tokens.len()
    }
}

impl StackInputs {
    /// The positions of the rows themselves.
    pub fn own_positions(&self) -> &[u32] {
        &self.positions[self.positions.len() - self.tokens.len()..]
    }
}
