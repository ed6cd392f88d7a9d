//! The batched operations that a party does to its own shares.

use crate::{Error, Result};

/// For four entries of a table, the sums of the pairs in each of their subsets.
pub type Subsets = [[u64; 2]; 16];

/// An update of a slice of values in Z/2^64. Every `shift` is under 64.
#[derive(Clone, Copy)]
pub enum ShareOp<'a> {
    /// x + term.
    Add(&'a [u64]),
    /// x − term.
    Subtract(&'a [u64]),
    /// (x·factor + `nudge`) >> `shift`, with one factor for each row of `width` values.
    Scale {
        factors: &'a [u64],
        width: usize,
        nudge: u64,
        shift: u32,
    },
    /// (x + `nudge`) >> `shift`: the first local part of a truncation.
    Shift { nudge: u64, shift: u32 },
    /// x + `bias`, sign-extended from `bits` bits: the second.
    Widen { bias: u64, bits: u32 },
    /// x − `bias` + wrap·2^`bits`: the last.
    Unwrap {
        wraps: &'a [u64],
        bias: u64,
        bits: u32,
    },
    /// Adds opened·mask + share·opened, as inner products over a head's dimensions. Rows are as
    /// wide as slots; the values are indexed by row, head and slot seen.
    Scores(Beaver<'a>),
    /// Adds the same as inner products over the slots seen. Rows are indexed by head and slot seen;
    /// the values are indexed by row, head and dimension.
    WeightedSums(Beaver<'a>),
    /// Writes each vector of 2^`bits` bits, moved up cyclically by its offset's low `bits` bits.
    Rotate {
        vectors: &'a [u64],
        offsets: &'a [u64],
        bits: u32,
    },
    /// Writes three words a vector: the sums of the table's pairs under its set bits, and their
    /// count.
    LookUp {
        vectors: &'a [u64],
        table: &'a [Subsets],
    },
}

/// The operands of causal attention. The last row sees every slot, and each row before it one
/// fewer.
#[derive(Clone, Copy)]
pub struct Beaver<'a> {
    pub heads: usize,
    pub head_width: usize,
    /// Each row as it was opened, and a share of it.
    pub rows: &'a [[&'a [u64]; 2]],
    /// A share of each slot's mask, and the slot as it was opened.
    pub slots: &'a [[&'a [u64]; 2]],
}

impl ShareOp<'_> {
    /// Refuses operands that do not go with `count` values. Kernels rely on it for their bounds.
    pub fn check(&self, count: usize) -> Result<()> {
        let fits = match *self {
            Self::Add(terms) | Self::Subtract(terms) => terms.len() == count,
            Self::Scale {
                factors,
                width,
                shift,
                ..
            } => width > 0 && factors.len() * width == count && shift < 64,
            Self::Shift { shift, .. } => shift < 64,
            Self::Widen { bits, .. } => (1..=64).contains(&bits),
            Self::Unwrap { wraps, bits, .. } => wraps.len() == count && bits < 64,
            Self::Scores(beaver) => {
                beaver.fits(|_| beaver.width()) && count == beaver.heads * beaver.pairs()
            }
            Self::WeightedSums(beaver) => {
                beaver.fits(|seen| beaver.heads * seen)
                    && count == beaver.rows.len() * beaver.width()
            }
            Self::Rotate {
                vectors,
                offsets,
                bits,
            } => {
                bits < 32
                    && vectors.len() == count
                    && offsets.len() << bits.saturating_sub(6) == count
            }
            Self::LookUp { vectors, table } => {
                !table.is_empty()
                    && count.is_multiple_of(3)
                    && vectors.len() == count / 3 * table.len().div_ceil(16)
            }
        };
        fits.then_some(()).ok_or_else(|| {
            Error::Input(format!(
                "the operands of an operation on {count} shares do not fit it; check the model's shapes"
            ))
        })
    }

    /// The arithmetic operations that updating `count` values takes.
    pub fn operations(&self, count: usize) -> usize {
        match self {
            Self::Scores(beaver) | Self::WeightedSums(beaver) => {
                2 * beaver.pairs() * beaver.width()
            }
            Self::LookUp { table, .. } => count / 3 * table.len(),
            _ => count,
        }
    }
}

impl Beaver<'_> {
    /// The words in a slot.
    pub fn width(&self) -> usize {
        self.heads * self.head_width
    }

    /// The slots that each row sees.
    pub fn seen(&self) -> std::ops::Range<usize> {
        (self.slots.len() + 1).saturating_sub(self.rows.len())..self.slots.len() + 1
    }

    /// The pairs of a row and a slot that it sees.
    pub fn pairs(&self) -> usize {
        self.seen().sum()
    }

    fn fits(&self, row_length: impl Fn(usize) -> usize) -> bool {
        let has = |pair: &[&[u64]; 2], length| pair.iter().all(|words| words.len() == length);
        self.width() > 0
            && self.rows.len() <= self.slots.len()
            && self.slots.iter().all(|slot| has(slot, self.width()))
            && (self.rows.iter().zip(self.seen())).all(|(row, seen)| has(row, row_length(seen)))
    }
}
