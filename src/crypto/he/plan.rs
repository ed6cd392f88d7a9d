//! Chooses a product's packing and message formats from its public shape. Both parties must derive
//! the same plan, so it uses only arithmetic that IEEE 754 defines exactly.

use std::ops::Range;

use super::sample::BINOMIAL_TRIALS;
use super::upload::MODULUS_BITS;
use super::{ReplyFormat, UploadFormat};
use crate::device::{DEGREE, MAX_DIGIT_BITS, Tiling};
use crate::{Error, Result};

/// Rounding c1 leaves an error of σ = √(|s|²/12) ≈ 15.1 of its own units: under 2^4.
const ROUNDING_BITS: u32 = 4;

/// How far encryption noise, the part of the error that depends on W, stays below the rounding
/// error.
const NOISE_MARGIN_BITS: u32 = 8;

/// The server holds one row group's uploads at 128 KB each. This keeps them to about 256 MB.
const MAX_UPLOADS: usize = 2048;

/// What both parties know of a product.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MatmulShape {
    pub rows: usize,
    pub inner: usize,
    pub columns: usize,
    /// X and the shares are taken modulo 2^`bits`; 1 to 64.
    pub bits: u32,
    /// W is signed, of this width; 1 to 64.
    pub operand_bits: u32,
    /// The shares' sum may be off by σ ≈ 2^`slack`.
    pub slack: u32,
}

/// The packing of a shape that takes the fewest bytes. Rows go in *groups* of `tiling.batch`.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub(super) shape: MatmulShape,
    pub(super) tiling: Tiling,
    pub(super) upload: UploadFormat,
    pub(super) reply: ReplyFormat,
}

impl Plan {
    pub fn new(shape: MatmulShape) -> Self {
        let mut best = Self::with_tile(shape, 1, 1, 1);
        for batch in (0..=DEGREE.ilog2()).map(|bits| 1 << bits) {
            let slots = DEGREE / batch;
            // One side of a tile is at most √slots, and the other may as well take what is left.
            for side in 1..=slots.isqrt() {
                for (height, width) in [(side, slots / side), (slots / side, side)] {
                    let plan = Self::with_tile(shape, batch, height, width);
                    if plan.cost() <= best.cost() {
                        best = plan;
                    }
                }
            }
            if batch >= shape.rows {
                break;
            }
        }
        best
    }

    pub fn shape(&self) -> MatmulShape {
        self.shape
    }

    pub fn upload_bytes(&self) -> usize {
        self.groups() * self.tiling.uploads() * self.upload.bytes()
    }

    /// With one row and one column, a product's coefficient reads only those of c0 that hold the row.
    /// This is the size of the upload without the others.
    pub fn short_upload_bytes(&self) -> usize {
        self.tiling.uploads() * self.upload.partial_bytes(self.tiling.height)
    }

    /// Appends such an upload, given the whole one.
    pub fn shorten(&self, upload: &[u8], bytes: &mut Vec<u8>) {
        let used = self.used_coefficients();
        (upload.chunks(self.upload.bytes())).for_each(|one| self.upload.shorten(one, used, bytes));
    }

    /// A whole upload that gives the same product as a short one.
    pub fn lengthen(&self, short: &[u8]) -> Vec<u8> {
        let (used, mut bytes) = (self.used_coefficients(), Vec::new());
        let uploads = short.chunks(self.upload.partial_bytes(self.tiling.height));
        uploads.for_each(|one| self.upload.lengthen(one, used, &mut bytes));
        bytes
    }

    fn used_coefficients(&self) -> [usize; 2] {
        assert_eq!((self.shape.rows, self.shape.columns), (1, 1));
        [self.tiling.height, self.tiling.batch]
    }

    pub fn reply_bytes(&self) -> usize {
        self.groups() * self.tiling.replies() * self.reply.bytes()
    }

    pub(super) fn groups(&self) -> usize {
        self.shape.rows.div_ceil(self.tiling.batch)
    }

    /// The rows in a group.
    pub(super) fn rows(&self, group: usize) -> Range<usize> {
        let first = group * self.tiling.batch;
        first..self.shape.rows.min(first + self.tiling.batch)
    }

    /// Each useful coefficient of a reply, with its index in the row-major product.
    /// Replies are numbered through all groups.
    pub(super) fn outputs(&self, reply: usize) -> impl Iterator<Item = (usize, usize)> {
        let Tiling {
            batch,
            height,
            width,
            columns,
            ..
        } = self.tiling;
        let group = reply / self.tiling.replies();
        let first = reply % self.tiling.replies() * width;
        self.rows(group).enumerate().flat_map(move |(coset, row)| {
            (0..width.min(columns - first)).map(move |column| {
                let power = column * height + height - 1;
                (power * batch + coset, row * columns + first + column)
            })
        })
    }

    /// Refuses widths that a word cannot hold, for which `new` makes a plan all the same.
    pub(super) fn check(&self) -> Result<()> {
        let widths = [self.shape.bits, self.shape.operand_bits];
        if widths.iter().all(|bits| (1..=64).contains(bits)) {
            return Ok(());
        }
        Err(Error::Input(format!(
            "an encrypted product needs widths of 1 to 64 bits, which {:?} does not have",
            self.shape
        )))
    }

    /// The plan with tiles of at most `height` × `width`, and the fewest digits that the noise
    /// allows.
    fn with_tile(shape: MatmulShape, batch: usize, height: usize, width: usize) -> Self {
        let (bits, operand_bits) = (shape.bits.clamp(1, 64), shape.operand_bits.clamp(1, 64));
        let slack = shape.slack.min(bits);
        // The shortest side that needs no more tiles.
        let trim = |total: usize, side| total.div_ceil(total.div_ceil(side).max(1)).max(1);
        let (height, width) = (trim(shape.inner, height), trim(shape.columns, width));

        let budget = (slack as i32 - NOISE_MARGIN_BITS as i32).max(-1);
        let mut digits = operand_bits.div_ceil(MAX_DIGIT_BITS);
        let (digit_bits, dropped) = loop {
            let digit_bits = operand_bits.div_ceil(digits);
            // Every entry of a column of tiles meets one noise coefficient in each output.
            let terms = shape.inner.max(1) as f64 * width as f64 * digits as f64;
            let room = budget + (MODULUS_BITS - bits) as i32 - (digit_bits as i32 - 1);
            match droppable_bits(terms, room) {
                Some(dropped) => break (digit_bits, dropped),
                None if digit_bits == 1 => break (digit_bits, 0),
                None => digits += 1,
            }
        };
        Self {
            shape,
            tiling: Tiling {
                inner: shape.inner,
                columns: shape.columns,
                batch,
                height,
                width,
                digits,
                digit_bits,
            },
            upload: UploadFormat::dropping(dropped),
            reply: ReplyFormat {
                bits: bits + ROUNDING_BITS - slack,
            },
        }
    }

    /// Memory within its bound comes first, then bytes.
    fn cost(&self) -> (usize, usize) {
        let excess = self.tiling.uploads().saturating_sub(MAX_UPLOADS);
        (excess, self.upload_bytes() + self.reply_bytes())
    }
}

/// The most bits that uploads can drop if a sum of `terms` noise coefficients must have σ ≤
/// 2^`room`.
fn droppable_bits(terms: f64, room: i32) -> Option<u32> {
    // Variances, times 12: the error has 3 for each trial, the encoding 1, and dropping d bits 4^d
    // + 2.
    let allowed = 12.0 * f64::from_bits(((1023 + 2 * room) as u64) << 52) / terms;
    let left = allowed - (3 * BINOMIAL_TRIALS + 1 + 2) as f64;
    (left >= 1.0).then(|| ((left.to_bits() >> 52) as u32 - 1023) / 2)
}
