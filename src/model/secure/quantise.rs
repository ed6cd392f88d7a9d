//! Turns a matrix into 16-bit integers. The few weights that are too large for those are listed
//! apart, so that they do not cost all others their precision.

use std::ops::Range;

use rayon::prelude::*;

use crate::Result;
use crate::crypto::hint::HintPlan;
use crate::device::{EntryType, Matrix, Outlier, PRODUCT_BITS, Storage};
use crate::model::calibrate::scales::MAX_BOUND;
use crate::mpc::Linear;

/// At most one weight in this many is an outlier.
const OUTLIER_RARITY: usize = 256;
/// An outlier is under 2^this.
const OUTLIER_BITS: f64 = 24.0;
/// A typical weight must get at least this many bits.
const TYPICAL_BITS: f64 = 7.0;

/// A matrix as the server keeps it.
#[derive(Clone)]
pub struct Quantised {
    pub entries: Storage,
    /// In the order of their indices.
    pub outliers: Storage,
    /// Whether it has a run for each input, as an embedding's table does, and not for each output.
    pub is_transposed: bool,
}

/// The sizes of a matrix's weights.
pub struct Magnitudes {
    pub largest: f64,
    pub typical: f64,
    root_mean_square: f64,
    /// All but the outliers are under 2^this.
    bound: f64,
}

impl Magnitudes {
    pub fn of(weights: &[f32]) -> Self {
        let count = |weights: &[f32]| {
            let (mut octaves, mut sums, mut largest) = (vec![0usize; 256], [0.0; 2], 0);
            for weight in weights {
                let (bits, size) = (weight.abs().to_bits(), f64::from(weight.abs()));
                octaves[(bits >> 23) as usize] += 1;
                (sums, largest) = ([sums[0] + size, sums[1] + size * size], largest.max(bits));
            }
            (octaves, sums, largest)
        };
        let parts: Vec<_> = weights.par_chunks(1 << 20).map(count).collect();
        let mean = |power: usize| {
            parts.iter().map(|part| part.1[power]).sum::<f64>() / weights.len() as f64
        };
        let mut above = 0;
        let top = (0..256).rev().find(|&octave| {
            above += parts.iter().map(|part| part.0[octave]).sum::<usize>();
            above > weights.len() / OUTLIER_RARITY
        });
        let largest = f32::from_bits(parts.iter().map(|part| part.2).max().unwrap_or(0));
        Self {
            largest: if largest.is_nan() {
                f64::INFINITY
            } else {
                largest.into()
            },
            typical: mean(0),
            root_mean_square: mean(1).sqrt(),
            bound: top.unwrap_or(0) as f64 - 126.0,
        }
    }

    /// The fewest fractional bits that would do. Any number holds a matrix of zeros.
    pub fn least_frac(&self) -> f64 {
        match self.typical {
            0.0 => 0.0,
            typical => (TYPICAL_BITS - typical.log2())
                .ceil()
                .clamp(0.0, MAX_BOUND.into()),
        }
    }

    /// The most fractional bits that the integers hold.
    pub fn most_frac(&self) -> f64 {
        let for_outliers = (OUTLIER_BITS - self.largest.log2()).ceil() - 1.0;
        for_outliers.min(15.0 - self.bound).min(MAX_BOUND.into())
    }

    /// The fractional bits at which rounding the weights costs `linear` as much as the encryption's
    /// noise, which grows with them. `input_length` is that of a typical row.
    pub fn balanced_frac(&self, linear: &Linear, input_length: f64) -> f64 {
        let (whole, terms) = (
            linear.output.whole(),
            linear.plan.tile_width * linear.plan.inputs,
        );
        let noise = 3.24 * (terms as f64).sqrt() * self.root_mean_square;
        let ratio = input_length / 12f64.sqrt() / noise;
        let balanced = (f64::from(PRODUCT_BITS) - f64::from(whole) + ratio.log2()) / 2.0;
        balanced
            .round()
            .min(64.0 - f64::from(whole + linear.input.frac))
    }
}

impl Quantised {
    /// `weights` times 2^frac, filled up with zeros to `length`.
    pub fn new(weights: &[f32], frac: u32, length: usize) -> Self {
        const CHUNK: usize = 1 << 16;
        let (mut entries, scale) = (vec![0i16; length], f64::from(1 << frac));
        let chunks = entries
            .par_chunks_mut(CHUNK)
            .zip(weights.par_chunks(CHUNK))
            .enumerate();
        let outliers = chunks.flat_map_iter(|(chunk, (entries, weights))| {
            let mut outliers = Vec::new();
            for (at, (entry, &weight)) in entries.iter_mut().zip(weights).enumerate() {
                let scaled = f64::from(weight) * scale;
                let integer = (scaled + 0.5f64.copysign(scaled)) as i32;
                *entry = integer.clamp(i16::MIN.into(), i16::MAX.into()) as i16;
                if i32::from(*entry) != integer {
                    let (index, excess) =
                        ((chunk * CHUNK + at) as u32, integer - i32::from(*entry));
                    outliers.push(Outlier { index, excess });
                }
            }
            outliers
        });
        let outliers = Storage::from_vec(outliers.collect::<Vec<_>>());
        Self {
            entries: Storage::from_vec(entries),
            outliers,
            is_transposed: false,
        }
    }

    /// The weights with a run for each of the plan's groups.
    pub fn matrix(&self, plan: HintPlan) -> Result<Matrix> {
        let [runs, length] = match self.is_transposed {
            true => [plan.inputs, plan.outputs],
            false => [plan.groups(), plan.tile_width * plan.inputs],
        };
        // A table is filled up further than its narrower tiles need.
        let entries = self
            .entries
            .slice(0..self.entries.len().min(2 * runs * length));
        let matrix = Matrix::new(entries, EntryType::I16, runs, length)?
            .with_outliers(self.outliers.clone())?;
        Ok(if self.is_transposed {
            matrix.transposed()
        } else {
            matrix
        })
    }

    /// The weights at these indices, as they were before they were multiplied by 2^frac.
    pub fn dequantise(&self, range: Range<usize>, frac: u32) -> Vec<f32> {
        let entries: &[i16] = bytemuck::try_cast_slice(&self.entries).unwrap_or_default();
        let outliers: &[Outlier] = bytemuck::try_cast_slice(&self.outliers).unwrap_or_default();
        let unit = (-(frac as f32)).exp2();
        let entries = entries[range.clone()].iter();
        let mut weights: Vec<f32> = entries.map(|&entry| f32::from(entry) * unit).collect();
        let [first, end] = [range.start, range.end]
            .map(|at| outliers.partition_point(|outlier| (outlier.index as usize) < at));
        for outlier in &outliers[first..end] {
            weights[outlier.index as usize - range.start] += outlier.excess as f32 * unit;
        }
        weights
    }

    /// A function that writes the integer weights of one output.
    pub fn reader(&self, plan: HintPlan) -> impl Fn(usize, &mut [i32]) + Sync {
        let entries: &[i16] = bytemuck::try_cast_slice(&self.entries).unwrap_or_default();
        let outliers: &[Outlier] = bytemuck::try_cast_slice(&self.outliers).unwrap_or_default();
        let [output_stride, input_stride] = if self.is_transposed {
            [1, plan.outputs]
        } else {
            [plan.inputs, 1]
        };
        let mut by_output = vec![Vec::new(); plan.outputs];
        for outlier in outliers {
            let at = outlier.index as usize;
            by_output[at / output_stride % plan.outputs]
                .push((at / input_stride % plan.inputs, outlier.excess));
        }
        move |output, weights| {
            let entries = entries[output * output_stride..]
                .iter()
                .step_by(input_stride);
            (weights.iter_mut().zip(entries)).for_each(|(weight, &entry)| *weight = entry.into());
            by_output[output]
                .iter()
                .for_each(|&(input, excess)| weights[input] += excess);
        }
    }
}
