//! Finds the ranges that a model's activations need in fixed point, by running it in float32 on
//! varied inputs.

pub mod observe;
pub mod scales;

use std::f64::consts::LOG2_E;

use crate::crypto::Prg;
use crate::model::graph::{Graph, StackId};
use crate::model::plain::{Tensors, dot};
use crate::model::{Architecture, Model, Padding, PassInputs, Slots};
use crate::mpc::{Function, UNCHECKED_BITS};
use crate::{Error, Result};
use observe::{ActivationStats, ValueRange};
use scales::{ActivationScale, AttentionScale, MAX_FINER, NormScale, ProvenBounds, Scales};

/// Prose, figures, code, other scripts and repeats.
const TEXT: &str = include_str!("calibration.txt");
/// The most tokens taken from the text, the length of a random text, and texts of one token.
/// A first token makes by far the largest activations.
const ROWS: [usize; 3] = [128, 32, 24];
/// The tokens with the shortest embeddings are tried too, and as many with the longest.
const EXTREME_TOKENS: usize = 2;
/// The longest text that calibration reads as one.
const POSITIONS: usize = 4096;

/// The least factor between the largest value seen and its bound.
const HEADROOM: f64 = 3.0;
/// A product of two values has a longer tail.
const PRODUCT_HEADROOM: f64 = 8.0;
/// Queries, keys and values get at least this bound, as a smaller one would save nothing.
const LEAST_ATTENTION_BOUND: u32 = 11;
/// Octaves of variance beyond those seen, at each end.
const SPARE_OCTAVES: f64 = 4.0;
/// Scores get this part of the span seen, plus [`SCORE_STEP`], beyond each end.
const SPARE_SPAN: f64 = 0.5;
/// Score ranges are rounded to this, so that they say little about the weights.
const SCORE_STEP: f64 = 8.0;
/// The octaves in which a typical value suits the protocols' fixed fractional bits.
const TYPICAL: [f64; 2] = [-3.0, 1.0];
/// A norm's output gets a bit more for each octave that its typical element is below this one.
const TYPICAL_NORMED: f64 = -1.0;

/// The rows of the owner's texts that one pass takes, unless one text is longer.
const PASS_ROWS: usize = 512;
const HEADROOMS: std::ops::RangeInclusive<f64> = 0.1..=1000.0;
/// Calibration takes about as long as reading these texts in float32.
const MAX_TEXT_BYTES: usize = 1 << 20;

/// What a model's owner adds to calibration.
#[derive(Clone, Copy, serde::Serialize)]
pub struct CalibrationOptions<'a> {
    pub texts: &'a [String],
    /// A factor on all headroom.
    pub headroom: f64,
}

impl CalibrationOptions<'_> {
    pub fn validate(self) -> Result<()> {
        let bytes: usize = self.texts.iter().map(String::len).sum();
        let cause = if !HEADROOMS.contains(&self.headroom) {
            let (least, most) = HEADROOMS.into_inner();
            format!(
                "`headroom` is {}; choose a factor from {least} to {most}",
                self.headroom
            )
        } else if bytes > MAX_TEXT_BYTES {
            format!(
                "`calibration` has {bytes} bytes of text, and the limit is {MAX_TEXT_BYTES}; keep the most unusual texts"
            )
        } else {
            return Ok(());
        };
        Err(Error::Input(cause))
    }
}

impl Default for CalibrationOptions<'_> {
    fn default() -> Self {
        Self {
            texts: &[],
            headroom: 1.0,
        }
    }
}

/// A model's public scales, and the factors that bring its values into them.
pub struct Calibration {
    /// They lack the weights' fractional bits, and their proven bounds are all 0.
    pub scales: Scales,
    pub gains: Gains,
}

/// What a matrix's columns are multiplied by. The next matrix divides by it, so the model stays
/// the same. Only the server knows these.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct Gains {
    /// For queries, keys and values. The first two also turn q·k into a score in base two.
    pub attention: Vec<[f64; 3]>,
    /// For the function's input and for a gate's second factor.
    pub activations: Vec<[f64; 2]>,
}

/// Reads `model` from disk as it goes, through `tensors`.
pub fn calibrate(
    model: &Model,
    tensors: &dyn Tensors,
    options: CalibrationOptions,
) -> Result<Calibration> {
    let graph = model.architecture.graph();
    let mut stats = ActivationStats::new(&graph);
    stats.observe(&graph, tensors, calibration_inputs(model, &graph)?)?;
    let gains = gains(&graph, &stats);
    // The owner's texts come after the gains, which suit ordinary values.
    for slots in batches(model, options.texts)? {
        let inputs = slots.pass_inputs(0..slots.len(), &model.architecture);
        stats.observe(&graph, tensors, inputs)?;
    }
    let scales = scales(&graph, &stats, &gains, options.headroom);
    Ok(Calibration { scales, gains })
}

fn gains(graph: &Graph, stats: &ActivationStats) -> Gains {
    // A power of two, and 1 where the values suit already or say nothing.
    let towards_typical = |range: ValueRange| {
        let octave = range.typical().log2();
        let octaves =
            (TYPICAL[0] - octave).ceil().max(0.0) + (TYPICAL[1] - octave).floor().min(0.0);
        if octaves.is_finite() {
            octaves.exp2()
        } else {
            1.0
        }
    };
    let attention = graph.attention.iter().zip(&stats.attention);
    let attention = attention.map(|(node, stats)| {
        // Queries and keys come out alike in size, so that neither loses much precision.
        let ratio = stats.keys.typical() / stats.queries.typical();
        let ratio = if ratio.is_normal() { ratio } else { 1.0 };
        let both = node.factor * LOG2_E;
        [
            (both * ratio).sqrt(),
            (both / ratio).sqrt(),
            towards_typical(stats.output),
        ]
    });
    let activations = graph.activations.iter().zip(&stats.activations);
    let activations = activations.map(|(node, stats)| match (node.function, node.gated) {
        (_, true) => [1.0, towards_typical(stats.output)],
        // Of the functions, only this one lets a factor through.
        (Function::Relu, false) => [towards_typical(stats.input), 1.0],
        (_, false) => [1.0; 2],
    });
    Gains {
        attention: attention.collect(),
        activations: activations.collect(),
    }
}

fn scales(graph: &Graph, stats: &ActivationStats, gains: &Gains, headroom: f64) -> Scales {
    let bound = |range: ValueRange, gain: f64| {
        (headroom * HEADROOM * gain * range.largest()).log2().ceil() as u32
    };
    let octaves = (SPARE_OCTAVES + 2.0 * headroom.log2()).max(1.0);
    let norms = stats.norms.iter().map(|stats| {
        let [least, most] = [stats.variance.least, stats.variance.most].map(f64::log2);
        NormScale {
            input: bound(stats.input, 1.0),
            variance: (least.floor() - octaves).floor() as i32
                ..(most.ceil() + octaves).ceil() as i32,
            finer: ((TYPICAL_NORMED - stats.output.typical().log2()) as u32).min(MAX_FINER),
        }
    });
    let attention = stats.attention.iter().zip(&gains.attention);
    let attention = attention.map(|(stats, &[queries, keys, values])| {
        let [least, most] = [stats.scores.least, stats.scores.most].map(|score| score * LOG2_E);
        let spare = SPARE_SPAN * (most - least) + SCORE_STEP;
        // The factor is on the distance from the middle.
        let reach = (most - least) / 2.0 + spare;
        let spare = spare + ((headroom * reach).max(SCORE_STEP) - reach);
        let [least, most] = [least - spare, most + spare]
            .map(|score| ((score / SCORE_STEP).round() * SCORE_STEP) as i32);
        let rope = bound(stats.queries, queries).max(bound(stats.keys, keys));
        AttentionScale {
            scores: least..most,
            values: bound(stats.values, values),
            rope: (!graph.rope_frequencies.is_empty()).then_some(rope),
        }
    });
    let activations = (graph.activations.iter().zip(&stats.activations)).zip(&gains.activations);
    let activations = activations.map(|((node, stats), &[input, factor])| {
        let product = bound(stats.output, factor * PRODUCT_HEADROOM / HEADROOM);
        ActivationScale {
            input: bound(stats.input, input),
            gated: node.gated.then(|| [bound(stats.factor, factor), product]),
        }
    });
    let inputs = stats
        .attention
        .iter()
        .zip(&gains.attention)
        .map(|(stats, gains)| {
            let ranges = [stats.queries, stats.keys, stats.values]
                .into_iter()
                .zip(gains);
            ranges
                .map(|(range, &gain)| bound(range, gain).saturating_add(UNCHECKED_BITS))
                .fold(LEAST_ATTENTION_BOUND, u32::max)
        });
    Scales {
        norms: norms.collect(),
        attention: attention.collect(),
        activations: activations.collect(),
        logits: bound(stats.logits, 1.0),
        named_fracs: Vec::new(),
        weight_fracs: vec![0; graph.linears.len() + 1],
        attention_inputs: inputs.collect(),
        proven: Some(ProvenBounds {
            embeddings: vec![0; graph.stacks.len()],
            scores: vec![0; graph.attention.len()],
            logits: 0,
        }),
    }
}

/// The owner's texts, a few in each pass. One that is longer than the context goes in parts.
fn batches(model: &Model, texts: &[String]) -> Result<Vec<Slots>> {
    let (architecture, mut batches) = (&model.architecture, Vec::<Slots>::new());
    for (text, number) in texts.iter().zip(1..) {
        let tokens = (model.tokenizer.encode(text)).map_err(|cause| {
            Error::Input(format!(
                "text {number} of `calibration` cannot be used: {cause}"
            ))
        })?;
        for part in tokens.chunks(architecture.context().min(POSITIONS)) {
            match batches.last_mut() {
                Some(slots) if slots.len() + part.len() <= PASS_ROWS => {
                    push_text(slots, architecture, part)
                }
                _ => push_text(
                    batches.push_mut(Slots::new(architecture)),
                    architecture,
                    part,
                ),
            }
        }
    }
    Ok(batches)
}

/// Where an encoder reads a text, the decoder repeats it.
fn push_text(slots: &mut Slots, architecture: &Architecture, text: &[u32]) {
    let repeated = text.len() * usize::from(architecture.has_encoder());
    slots.push_text(text, &text[..repeated], Padding::default());
}

fn calibration_inputs(model: &Model, graph: &Graph) -> Result<PassInputs> {
    let (architecture, [from_text, random, single]) = (&model.architecture, ROWS);
    let vocabulary = architecture.vocabulary();
    let context = architecture.context().min(POSITIONS);
    let mut prg = Prg::from_seed(0);
    let mut draw = |count| {
        let token = |word: &u64| (word % vocabulary as u64) as u32;
        prg.words(count).iter().map(token).collect::<Vec<_>>()
    };
    // A tokenizer with no unknown token may refuse the text; random tokens then stand in.
    let text = (model.tokenizer.encode(TEXT)).unwrap_or_else(|_| draw(from_text));

    let mut slots = Slots::new(architecture);
    let mut push = |text: &[u32]| push_text(&mut slots, architecture, text);
    text[..text.len().min(from_text)]
        .chunks(context)
        .for_each(&mut push);
    let tokens = [
        vec![0],
        draw(single),
        architecture.end_tokens(),
        extreme_tokens(model, graph)?,
    ];
    tokens.concat().chunks(1).for_each(&mut push);
    push(&draw(random));

    let mut inputs = slots.pass_inputs(0..slots.len(), architecture);
    // The random text strides over the whole context, to meet far positions without a long pass.
    let positions = inputs.decoder.positions.iter_mut().rev();
    for (position, index) in positions.zip((0..random).rev()) {
        *position = (index * (context - 1) / (random - 1)) as u32;
    }
    Ok(inputs)
}

/// These bound what the first norm can meet.
fn extreme_tokens(model: &Model, graph: &Graph) -> Result<Vec<u32>> {
    let node = &graph.linears[graph.stack(StackId::Decoder).embeddings[0]];
    let table = model.weight(node.name(), &[node.inputs, node.outputs])?;
    let lengths = table.chunks(node.outputs).map(|row| dot(row, row));
    let mut tokens: Vec<(f32, u32)> = lengths.zip(0..).collect();
    tokens.sort_by(|a, b| a.0.total_cmp(&b.0));
    let shortest = tokens.iter().take(EXTREME_TOKENS);
    let ends = shortest.chain(tokens.iter().rev().take(EXTREME_TOKENS));
    Ok(ends.map(|&(_, token)| token).collect())
}
