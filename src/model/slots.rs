//! The client's secret record of what each slot of a cache holds.

use std::ops::Range;

/// Every row that was ever fed, as a forest. A row sees its ancestors and itself, so a rejected
/// draft or a padding row dies by having no descendant, and no cache is ever rolled back.
#[derive(Default)]
pub struct Slots(Vec<Slot>);

struct Slot {
    token: u32,
    position: usize,
    parent: Option<usize>,
}

/// The inputs of one pass.
pub struct Rows {
    pub tokens: Vec<u32>,
    pub positions: Vec<u32>,
    /// For each row, whether it sees each slot up to its own.
    pub visible: Vec<Vec<bool>>,
}

impl Slots {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Adds a token that follows `parent`, or starts a text, and returns its slot.
    pub fn push(&mut self, token: u32, parent: Option<usize>) -> usize {
        let position = parent.map_or(0, |parent| self.0[parent].position + 1);
        self.0.push(Slot {
            token,
            position,
            parent,
        });
        self.0.len() - 1
    }

    /// Adds a whole text, and returns the slot of its last token.
    pub fn push_text(&mut self, tokens: &[u32]) -> Option<usize> {
        tokens
            .iter()
            .fold(None, |parent, &token| Some(self.push(token, parent)))
    }

    /// The first slot that holds `token` and follows `parent`.
    pub fn child(&self, parent: usize, token: u32) -> Option<usize> {
        self.0
            .iter()
            .position(|slot| slot.parent == Some(parent) && slot.token == token)
    }

    /// The tokens from the start of a text down to `slot`.
    pub fn text(&self, slot: usize) -> Vec<u32> {
        let mut text: Vec<u32> = self
            .ancestors(slot)
            .map(|slot| self.0[slot].token)
            .collect();
        text.reverse();
        text
    }

    /// The rows of `slots`, for a model with this many tokens and positions.
    ///
    /// Rows beyond either get its last one. For the private model those are dummies past the end
    /// of the context. For a smaller drafter they only make the drafts worse.
    pub fn rows(&self, slots: Range<usize>, vocabulary: usize, context: usize) -> Rows {
        let visible = |slot: usize| {
            let mut visible = vec![false; slot + 1];
            self.ancestors(slot).for_each(|slot| visible[slot] = true);
            visible
        };
        let rows = &self.0[slots.clone()];
        Rows {
            tokens: rows
                .iter()
                .map(|row| row.token.min(vocabulary as u32 - 1))
                .collect(),
            positions: rows
                .iter()
                .map(|row| row.position.min(context - 1) as u32)
                .collect(),
            visible: slots.map(visible).collect(),
        }
    }

    /// A slot, its parent, and so on.
    pub fn ancestors(&self, slot: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(slot), |&slot| self.0[slot].parent)
    }
}
