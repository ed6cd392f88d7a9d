//! Calibrates the private model, and quantises it to the integers that the server multiplies by.

use std::cell::Cell;
use std::f32::consts::LOG2_E;

use candle_core::Tensor;
use serde::{Deserialize, Serialize};

use super::Circuit;
use super::circuit::too_wide;
use super::fold::{Folded, fold, fold_gain, fold_table};
use super::lm_head::{HIDDEN, table_width};
use super::named_fracs::named_frac;
use super::proven::{Reach, greatest_output};
use super::quantise::{Magnitudes, Quantised};
use crate::crypto::hint::{HintPlan, MAX_TILE_WIDTH};
use crate::device::Storage;
use crate::model::calibrate::scales::MAX_BOUND;
use crate::model::calibrate::{Calibration, CalibrationOptions, Gains, calibrate};
use crate::model::graph::{LinearInput, LinearOutput};
use crate::model::plain::{Tensors, dot};
use crate::model::{Model, Scales};
use crate::mpc::MAX_WRAP_BITS;
use crate::{Error, Observer, Progress, Result};

/// The blobs of each matrix: its entries, its outliers and its bias.
const BLOBS_A_MATRIX: usize = 3;

/// All of an encoded model but its blobs. Only the scales are public.
#[derive(Serialize, Deserialize)]
pub struct Encoding {
    pub scales: Scales,
    pub gains: Gains,
    /// Each stack's bias on scores, in base two.
    pub tables: Vec<Vec<f32>>,
}

/// A model on disk, which reports each tensor that is read of it.
struct ReportingReader<'a> {
    model: &'a Model,
    observer: &'a Observer,
    done: Cell<usize>,
    total: usize,
}

/// Passes each blob to `put` as it is made, and holds one matrix in float32 at a time.
pub fn encode(
    model: &Model,
    calibration: CalibrationOptions,
    observer: &Observer,
    put: &mut dyn FnMut(Storage) -> Result<()>,
) -> Result<Encoding> {
    let graph = model.architecture.graph();
    let reader = ReportingReader {
        model,
        observer,
        done: Cell::new(0),
        total: graph.tensors().len() + graph.linears.len(),
    };
    let Calibration { mut scales, gains } = calibrate(model, &reader, calibration)?;
    let refuse = |cause: String| out_of_range(model, &cause);
    let tables = graph
        .stacks
        .iter()
        .flat_map(|stack| &stack.bias)
        .map(|node| {
            let table = model.weight(&node.name, &[node.buckets.count, node.heads])?;
            Ok(table.iter().map(|bias| bias * LOG2_E).collect())
        });
    let tables: Vec<Vec<f32>> = tables.collect::<Result<_>>()?;
    // The formats that are read of it here are the same for any fractional bits of the weights.
    let plan = |scales: &Scales| Circuit::new(model.architecture.clone(), scales).map_err(refuse);
    let (mut circuit, mut reach) = (plan(&scales)?, Reach::new(&graph));
    let mut put_matrix = |matrix: Option<Quantised>, bias: Vec<f32>| {
        let empty = || [(); 2].map(|()| Storage::from_vec(Vec::<u64>::new()));
        let blobs = matrix.map_or_else(empty, |matrix| [matrix.entries, matrix.outliers]);
        blobs
            .into_iter()
            .chain([Storage::from_vec(bias)])
            .try_for_each(&mut *put)
    };
    let (mut head, mut table_biases) = (0, vec![Vec::new(); graph.linears.len()]);
    for (index, node) in graph.linears.iter().enumerate() {
        let mut folded = fold(model, &graph, &gains, node)?;
        reach.add(node, &folded)?;
        scales.proven = Some(reach.bounds(&tables, &scales.attention_inputs));
        if node.is_embedding() || node.to == LinearOutput::Logits {
            // Their outputs' rings follow from the bounds that they have just added to.
            circuit = plan(&scales)?;
        }
        let (linear, owner) = (&circuit.linears[index], circuit.table_owner(index));
        if node.to == LinearOutput::Logits {
            head = index;
            folded.weights.append(&mut folded.bias);
        }
        let mut sizes = Magnitudes::of(&folded.weights);
        let named = named_frac(&graph, &scales, node, &sizes);
        scales.named_fracs.push(named);

        if let Some(checksum) = circuit.checksum_of(index) {
            let greatest = greatest_output(node, &folded, linear.input.whole() - 2);
            if greatest >= f64::from(checksum.whole() + MAX_WRAP_BITS - 1).exp2() {
                return Err(refuse(too_wide(node)));
            }
            folded.add_checksums(node.inputs);
            sizes = Magnitudes::of(&folded.weights);
        }
        let mut length = padded_length(linear.plan);
        if owner == Some(index) {
            drop(folded);
            let tokens = model.architecture.vocabulary();
            folded = fold_table(model, &graph, node.name(), tokens)?;
            (sizes, length) = (
                Magnitudes::of(&folded.weights),
                tokens.next_multiple_of(MAX_TILE_WIDTH) * table_width(&graph),
            );
            table_biases[index] = folded.bias.clone();
        }
        let bias = match owner {
            Some(owner) if node.from == LinearInput::Tokens => table_biases[owner].clone(),
            _ => folded.bias,
        };
        let bias = if node.to == LinearOutput::Logits {
            Vec::new()
        } else {
            bias
        };
        if let Some(owner) = owner.filter(|&owner| owner != index) {
            scales.weight_fracs[index] = scales.weight_fracs[owner];
            put_matrix(None, bias)?;
        } else {
            if sizes.most_frac() < sizes.least_frac() || length > u32::MAX as usize {
                let (name, largest, typical) = (node.name(), sizes.largest, sizes.typical);
                return Err(refuse(format!(
                    "{name} has a weight of {largest:.1e} among typical ones of {typical:.1e}"
                )));
            }
            // Calibration keeps the typical element of a shared row near a half.
            let input_length = if node.is_embedding() {
                1.0
            } else {
                (node.inputs as f64).sqrt() / 2.0
            };
            let frac = sizes
                .most_frac()
                .min(sizes.balanced_frac(linear, input_length));
            if frac < sizes.least_frac() {
                return Err(refuse(too_wide(node)));
            }
            scales.weight_fracs[index] = frac as u32;
            put_matrix(
                Some(Quantised::new(&folded.weights, frac as u32, length)),
                bias,
            )?;
        }
        reader.report(reader.total - graph.linears.len() + index + 1);
    }

    let (gain, linear) = (graph.linears.len(), &circuit.linears[graph.linears.len()]);
    let mut folded = fold_gain(model, &graph)?;
    scales.weight_fracs[head] =
        fill_hidden(&mut folded, graph.hidden_size, scales.weight_fracs[head])
            .ok_or_else(|| refuse(too_wide(&graph.linears[head])))?;
    let sizes = Magnitudes::of(&folded.weights);
    let frac = sizes
        .most_frac()
        .min(sizes.balanced_frac(linear, 1.0))
        .max(0.0) as u32;
    let length = padded_length(linear.plan);
    scales.weight_fracs[gain] = frac;
    put_matrix(
        Some(Quantised::new(&folded.weights, frac, length)),
        folded.bias,
    )?;

    plan(&scales)?;
    Ok(Encoding {
        scales,
        gains,
        tables,
    })
}

/// The entries of a matrix, filled up for the widest tiles, since its own are not settled yet.
fn padded_length(plan: HintPlan) -> usize {
    plan.outputs.next_multiple_of(MAX_TILE_WIDTH) * plan.inputs
}

/// Each matrix and its bias, from the blobs that [`encode`] gave.
pub fn matrices(circuit: &Circuit, blobs: &[Storage]) -> Result<Vec<(Quantised, Storage)>> {
    let (blobs, rest) = blobs.as_chunks::<BLOBS_A_MATRIX>();
    if blobs.len() != circuit.linears.len() || !rest.is_empty() {
        return Err(Error::System(
            "the encoded model lacks matrices; please report this".into(),
        ));
    }
    let matrix = |index: usize| {
        let [entries, outliers, _] = blobs[circuit.table_owner(index).unwrap_or(index)].clone();
        let is_transposed =
            (circuit.graph.linears.get(index)).is_some_and(|node| node.from == LinearInput::Tokens);
        (
            Quantised {
                entries,
                outliers,
                is_transposed,
            },
            blobs[index][2].clone(),
        )
    };
    Ok((0..blobs.len()).map(matrix).collect())
}

/// Scales the final norm's gain by a power of two, so that the hidden state can fill its format
/// but not leave it. Returns the fractional bits with which the LM head's table then undoes that.
fn fill_hidden(gain: &mut Folded, width: usize, table_frac: u32) -> Option<u32> {
    // A normalised row has length √width.
    let bound = |(run, bias): (&[f32], &f32)| (dot(run, run) * width as f32).sqrt() + bias.abs();
    let largest = gain
        .weights
        .chunks(width)
        .zip(&gain.bias)
        .map(bound)
        .fold(f32::MIN_POSITIVE, f32::max);
    let spare = ((HIDDEN.whole() - 2) as f32 - (1.01 * largest).log2()).floor() as i32;
    let frac = u32::try_from(
        (table_frac as i32)
            .saturating_add(spare)
            .min(MAX_BOUND as i32),
    )
    .ok()?;
    let factor = (frac as f32 - table_frac as f32).exp2();
    gain.weights
        .iter_mut()
        .chain(&mut gain.bias)
        .for_each(|value| *value *= factor);
    Some(frac)
}

impl ReportingReader<'_> {
    fn report(&self, done: usize) {
        self.done.set(done);
        (self.observer)(Progress::Load {
            model: self.model.name.clone(),
            done,
            total: self.total,
        });
    }
}

impl Tensors for ReportingReader<'_> {
    fn tensor(&self, name: &str, shape: &[usize]) -> Result<Tensor> {
        self.report((self.done.get() + 1).min(self.total - 1));
        self.model.tensor(name, shape)
    }
}

fn out_of_range(model: &Model, cause: &str) -> Error {
    Error::Input(format!(
        "the model {} is out of fixed-point range ({cause}); check that its weights are sound, or rescale them",
        model.name
    ))
}
