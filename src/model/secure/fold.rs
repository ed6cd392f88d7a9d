//! Folds the affine part of RMSNorm or LayerNorm, LayerNorm's subtraction of the mean, and the
//! calibration's gains into the neighbouring matrices, where they cost nothing in a secure pass.

use std::iter::repeat_n;

use rayon::prelude::*;

use crate::Result;
use crate::model::Model;
use crate::model::calibrate::Gains;
use crate::model::graph::{Graph, LinearInput, LinearNode, LinearOutput};
use crate::model::plain::{add_scaled, dot};
use crate::mpc::{CHECKSUMS, COEFFICIENT_FRAC, coefficients};

/// A matrix in float32, with a run of `inputs` weights for each output.
pub struct Folded {
    pub weights: Vec<f32>,
    pub bias: Vec<f32>,
}

impl Folded {
    /// Adds the outputs by which a [`Checksum`](crate::mpc::Checksum) finds wraps in the others.
    pub fn add_checksums(&mut self, inputs: usize) {
        let (outputs, unit) = (self.bias.len(), f64::from(COEFFICIENT_FRAC).exp2());
        let checksum = |coefficients: &[u64]| {
            let (mut run, mut bias) = (vec![0.0; inputs], 0.0);
            let outputs = self.weights.chunks(inputs).zip(&self.bias);
            for ((weights, own), &coefficient) in outputs.zip(coefficients) {
                let coefficient = coefficient as i64 as f64 / unit;
                add_scaled(&mut run, coefficient as f32, weights);
                bias += coefficient * f64::from(*own);
            }
            (run, bias as f32)
        };
        let checksums: Vec<_> = coefficients(outputs)
            .par_chunks(outputs)
            .map(checksum)
            .collect();
        for (run, bias) in checksums {
            self.weights.extend(run);
            self.bias.push(bias);
        }
    }
}

/// A matrix with all that is linear around it folded in.
pub fn fold(model: &Model, graph: &Graph, gains: &Gains, node: &LinearNode) -> Result<Folded> {
    let Folded {
        mut weights,
        mut bias,
    } = read(model, graph, node)?;
    let mut factors = vec![input_factor(graph, gains, node) as f32; node.inputs];
    if let LinearInput::Norm(norm) = node.from {
        let [gain, offset] = norm_vectors(model, graph, norm)?;
        (factors.iter_mut().zip(gain)).for_each(|(factor, gain)| *factor *= gain);
        let runs = weights.par_chunks(node.inputs).zip(&mut bias);
        runs.for_each(|(run, bias)| *bias += dot(run, &offset));
    }
    let runs = weights.par_chunks_mut(node.inputs).zip(&mut bias);
    runs.zip(output_factors(graph, gains, node))
        .for_each(|((run, bias), scale)| {
            (run.iter_mut().zip(&factors)).for_each(|(weight, factor)| *weight *= factor * scale);
            *bias *= scale;
        });
    // A softmax takes the mean off the logits, and LayerNorm off the residual stream.
    if node.to == LinearOutput::Logits
        || (graph.is_layer_norm && matches!(node.to, LinearOutput::Residual(_)))
    {
        subtract_mean_run(&mut weights, node.inputs);
        subtract_mean_run(&mut bias, 1);
    }
    Ok(Folded { weights, bias })
}

/// A table of tokens, less their mean, which the logits must not have. For an embedding that mean
/// is the bias.
pub fn fold_table(model: &Model, graph: &Graph, name: &str, tokens: usize) -> Result<Folded> {
    let width = graph.hidden_size;
    let mut weights = model.weight(name, &[tokens, width])?;
    let mut bias = subtract_mean_run(&mut weights, width);
    if graph.is_layer_norm {
        subtract_mean_run(&mut bias, 1);
        let mut table = Vec::with_capacity(tokens * (width + 1));
        for run in weights.chunks_mut(width) {
            let mean = subtract_mean_run(run, 1);
            table.extend(run.iter().chain(&mean));
        }
        weights = table;
    }
    Ok(Folded { weights, bias })
}

/// The final norm's gain and bias as a diagonal matrix. For LayerNorm, one more output is their sum.
pub fn fold_gain(model: &Model, graph: &Graph) -> Result<Folded> {
    let ([gain, mut bias], width) = (
        norm_vectors(model, graph, graph.stacks[0].final_norm)?,
        graph.hidden_size,
    );
    let factor = graph.logit_factor.unwrap_or(1.0) as f32;
    let mut weights = vec![0.0; width * width];
    (weights.iter_mut().step_by(width + 1).zip(&gain)).for_each(|(weight, gain)| *weight = *gain);
    if graph.is_layer_norm {
        weights.extend(gain);
        bias.push(bias.iter().sum());
    }
    weights
        .iter_mut()
        .chain(&mut bias)
        .for_each(|value| *value *= factor);
    Ok(Folded { weights, bias })
}

/// A norm's gain and bias.
fn norm_vectors(model: &Model, graph: &Graph, norm: usize) -> Result<[Vec<f32>; 2]> {
    let vector = |part| {
        model.values(
            &format!("{}.{part}", graph.norms[norm].name),
            &[graph.hidden_size],
        )
    };
    let bias = graph.is_layer_norm.then(|| vector("bias")).transpose()?;
    Ok([
        vector("weight")?,
        bias.unwrap_or_else(|| vec![0.0; graph.hidden_size]),
    ])
}

/// Takes the mean of all runs of `length` off each, and returns it.
fn subtract_mean_run(values: &mut [f32], length: usize) -> Vec<f32> {
    let (mut sums, count) = (vec![0.0; length], (values.len() / length) as f64);
    for run in values.chunks(length) {
        (sums.iter_mut().zip(run)).for_each(|(sum, &value)| *sum += f64::from(value));
    }
    let means: Vec<f32> = sums.iter().map(|sum| (sum / count) as f32).collect();
    for run in values.chunks_mut(length) {
        (run.iter_mut().zip(&means)).for_each(|(value, mean)| *value -= mean);
    }
    means
}

/// The parts one after another, as they are in the checkpoint.
fn read(model: &Model, graph: &Graph, node: &LinearNode) -> Result<Folded> {
    // As many outputs at a time as a cache line holds of a part that is stored by input.
    const BAND: usize = 16;
    let (mut weights, mut bias) = (
        Vec::with_capacity(node.inputs * (node.outputs + CHECKSUMS)),
        Vec::new(),
    );
    for (name, outputs) in &node.parts {
        let (part, start) = (
            model.weight(name, &graph.stored_shape(node, *outputs))?,
            weights.len(),
        );
        weights.extend_from_slice(&part);
        if !graph.is_transposed(node) {
            let bands = weights[start..]
                .par_chunks_mut(BAND * node.inputs)
                .enumerate();
            bands.for_each(|(band, runs)| {
                for (input, values) in part.chunks(*outputs).enumerate() {
                    let runs = runs.chunks_mut(node.inputs).zip(&values[band * BAND..]);
                    runs.for_each(|(run, value)| run[input] = *value);
                }
            });
        }
        if node.has_bias {
            bias.extend(model.values(&format!("{name}.bias"), &[*outputs])?);
        }
    }
    bias.resize(node.outputs, 0.0);
    Ok(Folded { weights, bias })
}

/// What undoes the gain on the matrix's input.
fn input_factor(graph: &Graph, gains: &Gains, node: &LinearNode) -> f64 {
    match node.from {
        LinearInput::Attention(layer) => gains.attention[layer][2].recip(),
        LinearInput::Activation(at) => gains.activations[at].iter().product::<f64>().recip(),
        _ if node.to == LinearOutput::Logits => graph.logit_factor.unwrap_or(1.0),
        _ => 1.0,
    }
}

fn output_factors(graph: &Graph, gains: &Gains, node: &LinearNode) -> Vec<f32> {
    let runs: Vec<(f64, usize)> = match node.to {
        LinearOutput::Attention(layer) | LinearOutput::CrossKv(layer) => {
            let shape = graph.attention[layer];
            let widths = [shape.q_width(), shape.kv_width(), shape.kv_width()];
            let runs = gains.attention[layer].into_iter().zip(widths);
            runs.skip(usize::from(node.to == LinearOutput::CrossKv(layer)))
                .collect()
        }
        LinearOutput::Activation(at) => {
            (gains.activations[at].map(|gain| (gain, graph.activations[at].width))).into()
        }
        LinearOutput::Residual(_) | LinearOutput::Logits => vec![(1.0, node.outputs)],
    };
    let factors = runs
        .into_iter()
        .flat_map(|(gain, width)| repeat_n(gain as f32, width));
    factors.take(node.outputs).collect()
}
