//! Saves and restores the state of training, so that an interrupted run can resume.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::adam::{Adam, edit};
use super::score::Scores;
use super::stored::{self, Writer};
use super::student::Student;
use crate::Result;
use crate::model::plain::{Parameters, with_values};

/// All that training needs to go on.
pub struct TrainingState {
    pub history: History,
    pub student: Student,
    pub adam: Adam,
    /// The variables as they were at the best measurement.
    pub best: Parameters,
}

/// Checkpoints store this and its `Scores` by field name, so the names must stay.
#[derive(Serialize, Deserialize)]
pub struct History {
    /// A digest of the drafter, the answers and the settings.
    run: String,
    pub steps: usize,
    /// The tokens trained on before each measurement, and its scores. The first is the given
    /// drafter's.
    pub measurements: Vec<(usize, Scores)>,
    /// Which of those is the best.
    pub best: usize,
}

impl TrainingState {
    /// Goes on from the checkpoint at `path`, if there is one of this `run`.
    pub fn resume(path: &Path, run: String, student: Student) -> Result<Self> {
        let mut state = Self {
            history: History {
                run,
                steps: 0,
                measurements: Vec::new(),
                best: 0,
            },
            adam: Adam::new(&student.variables),
            best: Parameters::new(),
            student,
        };
        state.keep_as_best()?;
        if path.exists() {
            let size: usize = state.best.values().map(|one| one.elem_count()).sum();
            // Another run may have trained a larger drafter.
            let most_floats = |history: &History| match history.run == state.history.run {
                true => 4 * size,
                false => usize::MAX,
            };
            let (history, floats) = stored::read(path, most_floats)?;
            if history.run == state.history.run {
                if floats.len() != 4 * size || history.best >= history.measurements.len() {
                    return Err(stored::damaged(path));
                }
                state.history = history;
                state.restore(&floats)?;
            }
        }
        Ok(state)
    }

    pub fn keep_as_best(&mut self) -> Result<()> {
        for (name, variable) in &self.student.variables {
            self.best.insert(name.clone(), variable.detach().copy()?);
        }
        Ok(())
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        let mut writer = Writer::create(path, &self.history)?;
        for tensor in self.student.variables.values().chain(self.best.values()) {
            with_values(tensor, |values| writer.floats(values))??;
        }
        for moment in self.adam.moments.as_flattened() {
            writer.floats(moment)?;
        }
        writer.finish()
    }

    fn restore(&mut self, mut floats: &[f32]) -> Result<()> {
        let mut fill = |values: &mut [f32]| {
            values.copy_from_slice(&floats[..values.len()]);
            floats = &floats[values.len()..];
        };
        for tensor in self.student.variables.values().chain(self.best.values()) {
            edit(tensor, &mut fill)?;
        }
        for moment in self.adam.moments.as_flattened_mut() {
            fill(moment);
        }
        Ok(())
    }
}
