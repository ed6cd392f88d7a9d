//! Runs a model in float32, in the clear: for drafts, calibration and alignment, and as the tests'
//! reference.

mod answer;
mod attention;
mod fused;
mod pass;
mod query;
mod rank;
mod vector;

pub use super::loader::Parameters;
pub use answer::{QueryOutput, stable_hash};
pub use fused::with_values;
pub use pass::PlainKvCache;
pub(super) use pass::{PlainPass, activate, rope};
pub use query::{Answers, Position, Query, count_tokens};
pub use rank::{likeliest, top};
pub use vector::{add_scaled, dot, softmax_in_place, sum};

use std::collections::BTreeMap;

use candle_core::{Device, Tensor};

use super::graph::{Graph, LinearInput, LinearOutput};
use super::{Architecture, Model, Slots};
use crate::{Error, Observer, Progress, Result};

/// Where a pass finds its weights: in memory, or on disk.
pub trait Tensors {
    fn tensor(&self, name: &str, shape: &[usize]) -> Result<Tensor>;
}

/// A model's weights in memory. Clones share them.
#[derive(Clone)]
pub struct PlainModel {
    pub architecture: Architecture,
    graph: Graph,
    parameters: Parameters,
}

impl PlainModel {
    pub fn load(model: &Model, observer: &Observer) -> Result<Self> {
        let (graph, mut parameters) = (model.architecture.graph(), Parameters::new());
        let shapes: BTreeMap<_, _> = graph.tensors().into_iter().collect();
        for (name, shape) in &shapes {
            parameters.insert(name.clone(), model.tensor(name, shape)?);
            observer(Progress::Load {
                model: model.name.clone(),
                done: parameters.len(),
                total: shapes.len(),
            });
        }
        Ok(Self {
            architecture: model.architecture.clone(),
            graph,
            parameters,
        })
    }

    /// Feeds the slots that `cache` has not seen, and returns the logits of the last `predicting`.
    pub fn forward(
        &self,
        cache: &mut PlainKvCache,
        slots: &Slots,
        predicting: usize,
    ) -> Result<Vec<Vec<f32>>> {
        let last: Vec<usize> = (slots.len() - predicting..slots.len()).collect();
        let hidden_states = self.run(Some(cache), slots, &last)?;
        Ok(hidden_states.matmul(&self.lm_head().t()?)?.to_vec2()?)
    }

    /// The final hidden state at each of the slots `predicting`. It can be differentiated.
    pub fn hidden_states(&self, slots: &Slots, predicting: &[usize]) -> Result<Tensor> {
        self.run(None, slots, predicting)
    }

    /// What each matrix between the embeddings and the LM head multiplies, by the matrix's name.
    pub fn matrix_inputs(&self, slots: &Slots) -> Result<Parameters> {
        let inputs = slots.pass_inputs(0..slots.len(), &self.architecture);
        let mut pass = PlainPass::new(&self.graph, &self.parameters, None, inputs, &[0]);
        pass.matrix_inputs = Some(Parameters::new());
        self.graph.forward(&mut pass)?;
        Ok(pass.matrix_inputs.unwrap_or_default())
    }

    /// The matrix, vocabulary × hidden size, that turns hidden states into logits.
    pub fn lm_head(&self) -> &Tensor {
        &self.parameters[&format!("{}.weight", self.graph.lm_head().name())]
    }

    /// Every tensor, once.
    pub fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    /// The same model with some tensors replaced.
    pub fn with_parameters(&self, parameters: &Parameters) -> Self {
        let mut copy = self.clone();
        copy.parameters.extend(parameters.clone());
        copy
    }

    /// Whether the matrices within blocks have a row for each output.
    pub fn is_transposed(&self) -> bool {
        self.graph.transposed
    }

    /// Whether this parameter has a row for each token, as the embedding and the LM head do.
    pub fn is_token_table(&self, name: &str) -> bool {
        self.graph.linears.iter().any(|node| {
            (node.from == LinearInput::Tokens || node.to == LinearOutput::Logits)
                && name.strip_suffix(".weight") == Some(node.name())
        })
    }

    /// Whether this parameter is a bias on scores, which gets no gradient.
    pub fn is_score_bias(&self, name: &str) -> bool {
        let mut biases = self.graph.stacks.iter().flat_map(|stack| &stack.bias);
        biases.any(|node| name.strip_suffix(".weight") == Some(&node.name))
    }

    /// The hidden states of `predicting`, which are among the slots that `cache` has not seen.
    fn run(
        &self,
        mut cache: Option<&mut PlainKvCache>,
        slots: &Slots,
        predicting: &[usize],
    ) -> Result<Tensor> {
        let first = cache.as_mut().map_or(0, |cache| cache.advance(slots.len()));
        let inputs = slots.pass_inputs(first..slots.len(), &self.architecture);
        let predicting: Vec<usize> = predicting.iter().map(|slot| slot - first).collect();
        let mut pass = PlainPass::new(&self.graph, &self.parameters, cache, inputs, &predicting);
        let hidden_states = self.graph.forward(&mut pass)?;
        hidden_states
            .ok_or_else(|| Error::System("a model gave no logits; please report this".into()))
    }
}

impl Tensors for Parameters {
    fn tensor(&self, name: &str, _: &[usize]) -> Result<Tensor> {
        Ok(self[name].clone())
    }
}

impl Tensors for Model {
    fn tensor(&self, name: &str, shape: &[usize]) -> Result<Tensor> {
        let values = self.values(name, shape)?;
        Ok(Tensor::from_vec(values, shape, &Device::Cpu)?)
    }
}

impl From<candle_core::Error> for Error {
    fn from(cause: candle_core::Error) -> Self {
        Error::System(format!(
            "the plain model failed ({cause}); please report this"
        ))
    }
}
