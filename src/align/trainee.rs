//! A drafter whose weights can change, and their gradients.

use candle_core::{Device, Tensor, Var};
use rayon::prelude::*;

use super::lesson::{Lesson, Pair, Reference};
use crate::model::PlainModel;
use crate::model::plain::Parameters;
use crate::{Error, Result};

pub struct Trainee {
    /// The tensors that are trained.
    pub variables: Parameters,
    /// Both have those tensors' storage, but only passes of the first are recorded.
    tracked: PlainModel,
    pub model: PlainModel,
}

impl Trainee {
    /// Trains the parameters whose names are `chosen`, and leaves `given` as it is.
    pub fn new(given: &PlainModel, chosen: impl Fn(&str) -> bool) -> Result<Self> {
        let (mut variables, mut views) = (Parameters::new(), Parameters::new());
        for (name, tensor) in given.parameters() {
            if chosen(name) && !given.is_score_bias(name) {
                let variable = Var::from_tensor(tensor)?;
                views.insert(name.clone(), variable.as_detached_tensor());
                variables.insert(name.clone(), variable.into_inner());
            }
        }
        Ok(Self {
            tracked: given.with_parameters(&variables),
            model: given.with_parameters(&views),
            variables,
        })
    }

    /// The gradient of each variable in turn. `loss` adds a position's gradient at the logits.
    pub fn gradients(
        &self,
        lesson: &Lesson,
        reference: &Reference,
        loss: impl Fn(Pair, &mut [f32]) + Sync,
    ) -> Result<Vec<Tensor>> {
        let features = self.tracked.features(&lesson.slots, &lesson.predicting)?;
        let (head, fixed_head) = (self.tracked.head(), self.model.head());
        let logits = features.detach().matmul(&fixed_head.t()?)?;
        let mut at_logits = vec![0.0; logits.elem_count()];
        let rows = at_logits.par_chunks_mut(logits.dim(1)?);
        lesson.compare(&logits, reference, rows, loss)?;
        let at_logits = Tensor::from_vec(at_logits, logits.shape(), &Device::Cpu)?;
        drop(logits);

        // This has the loss's gradients. Through the logits, candle would copy them several times,
        // and work out the head's gradient even when it is not wanted.
        let mut stand_in = (&features * at_logits.matmul(fixed_head)?)?.sum_all()?;
        if head.is_variable() {
            let at_head = at_logits.t()?.matmul(&features.detach())?;
            stand_in = (stand_in + (head * at_head)?.sum_all()?)?;
        }
        let mut gradients = stand_in.backward()?;
        let gradient = |(name, variable): (&String, &Tensor)| {
            let gradient = gradients.remove(variable).ok_or_else(|| {
                Error::System(format!("{name} got no gradient; please report this"))
            })?;
            // Or it would keep the whole pass alive.
            Ok(gradient.detach())
        };
        self.variables.iter().map(gradient).collect()
    }
}
