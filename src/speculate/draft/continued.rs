//! Starting a new text on the slots of an old one.

use super::DraftState;

impl DraftState {
    /// Goes on with `prompt`, whose first `shared` tokens are in the first `kept` slots, and adds
    /// `rows` slots for the rest and its padding. Kept slots that followed the shared tokens die, as
    /// rejected drafts do.
    ///
    /// Returns `None`, with nothing changed, if those slots do not hold those tokens.
    pub fn continue_with(
        &mut self,
        prompt: &[u32],
        [shared, kept, rows]: [usize; 3],
    ) -> Option<()> {
        let (old, new) = prompt.split_at(shared);
        // The root's text lacks the drafts that the last step accepted.
        let (settled, accepted) = old.split_at(shared.min(self.text_len));
        let last = (self.slots.ancestors(self.root)).nth(self.text_len - settled.len())?;
        let slot =
            (accepted.iter()).try_fold(last, |slot, &token| self.slots.child(slot, token))?;
        if self.slots.text(slot) != old || !(slot + 1..=self.slots.len()).contains(&kept) {
            return None;
        }
        self.slots.truncate(kept);
        self.cache.truncate(kept);
        (self.root, self.text_len) = (self.slots.push_padded(Some(slot), new, rows), prompt.len());
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Architecture, Padding};
    use crate::speculate::DraftModel;

    #[test]
    fn new_rows_see_the_shared_tokens_and_nothing_else_of_the_old_text() {
        let model =
            Architecture::from_config("", &serde_json::json!({"model_type": "gpt2"})).unwrap();
        let padding = Padding {
            encoder: 0,
            decoder: 4,
        };
        // Slots: the prompt's 1 2, padding, its 3, and the drafts 4 5.
        let old = || {
            let mut state =
                DraftState::new(DraftModel::default(), &model, [&[1, 2, 3], &[]], padding);
            state.slots.push(4, 3);
            state.slots.push(5, 4);
            state
        };
        for (prompt, kept, seen) in [
            (&[1, 9][..], 6, &[0, 7][..]),
            (&[1, 2, 3, 9], 6, &[0, 1, 3, 7]),
            (&[1, 2, 3, 4, 9], 6, &[0, 1, 3, 4, 7]),
            (&[1, 2, 9], 2, &[0, 1, 3]),
        ] {
            let mut state = old();
            state
                .continue_with(prompt, [prompt.len() - 1, kept, 2])
                .unwrap();
            let rows = state.slots.pass_inputs(kept..kept + 2, &model).decoder;
            let visible = |row: usize| -> Vec<usize> {
                let slots = 0..rows.visible[row].len();
                slots.filter(|&slot| rows.visible[row][slot]).collect()
            };
            assert_eq!((visible(0), visible(1)), (vec![kept], seen.to_vec()));
            assert_eq!(rows.own_positions(), [0, prompt.len() as u32 - 1]);
        }
        assert!(old().continue_with(&[1, 7, 9], [2, 6, 2]).is_none());
        assert!(old().continue_with(&[1, 2, 3, 5, 9], [4, 6, 2]).is_none());
        assert!(old().continue_with(&[1, 2, 3, 9], [3, 3, 2]).is_none());
    }
}
