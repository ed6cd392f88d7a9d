//! Makes the matrix triples for attention, a tile of future rows at a time.
//!
//! In a causal layer each row fills one slot of the KV cache and attends to no later slot, so a
//! request's triples form a triangle that does not depend on how its rows are cut into steps. In a
//! layer over an encoder's keys and values, every row attends to the same slots.
//!
//! - Input: each party's masks K and V for the slots. See `slot_masks`.
//! - Output, for each head: shares of fresh masks Q and P for the tile's rows, and of Q·Kᵀ and P·V
//!   over the slots that each row sees.
//! - Cost: four RLWE products for each KV head, one for each cross term. The heads that share it
//!   are further rows. Two of the four leave out a public prefix, where the client's masks are zero.
//! - Precision: σ ≤ 2^slack units a cross term.
//! - Source: Beaver's matrix triples, with cross terms made under HE as in SecureML (Mohassel and
//!   Zhang, S&P 2017). The tiling over a growing KV cache is our own.

use std::ops::Range;

use rayon::prelude::*;

use super::slot_masks::MaskTable;
use super::{AttentionSpan, AttentionSpec, KvPart, SlotMasks};
use crate::crypto::he::{MatmulShape, Plan};
use crate::crypto::{Prg, Secret};
use crate::net::Role;
use crate::simd::{dot, vectorised};

/// What one row needs in one layer. All fields run head by head.
pub struct AttentionRow {
    pub query_mask: Secret<u64>,
    /// One for each slot that the row sees.
    pub weight_masks: Secret<u64>,
    /// The query mask times each of those slots' key masks.
    pub score_products: Secret<u64>,
    /// The weight masks times those slots' value masks.
    pub value_products: Secret<u64>,
}

/// The rows of one layer whose triples are made together.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TileShape {
    pub layer: usize,
    /// Numbered as the slots that they fill.
    pub rows: Range<usize>,
    pub span: AttentionSpan,
}

/// One of the four products between a mask of the client's and a mask of the server's.
#[derive(Clone, Copy)]
enum Term {
    /// The client's Q times the server's Kᵀ.
    QueryKey,
    KeyQuery,
    /// The client's P times the server's V.
    WeightValue,
    ValueWeight,
}

const TERMS: [Term; 4] = [
    Term::QueryKey,
    Term::KeyQuery,
    Term::WeightValue,
    Term::ValueWeight,
];

/// A tile whose masks are drawn and whose cross terms are still to come.
pub struct Tile {
    spec: AttentionSpec,
    pub shape: TileShape,
    public_slots: usize,
    rows: Vec<AttentionRow>,
}

/// The masks of all keys, and of all values, that a tile's rows see.
pub struct TileMasks([MaskTable; 2]);

impl TileShape {
    /// The slots that its last row sees.
    pub fn slots(&self) -> usize {
        self.span.slots(self.rows.end - 1)
    }

    /// The bytes from the client and from the server.
    pub fn bytes(&self, spec: AttentionSpec, public_slots: usize) -> [usize; 2] {
        let plans = self.plans(spec, public_slots);
        [Plan::upload_bytes, Plan::reply_bytes]
            .map(|bytes| spec.kv_heads * plans.iter().map(bytes).sum::<usize>())
    }

    /// The cross terms of one KV head.
    fn plans(&self, spec: AttentionSpec, public_slots: usize) -> [Plan; 4] {
        TERMS.map(|term| Plan::new(self.product(spec, public_slots, term)))
    }

    fn product(&self, spec: AttentionSpec, public_slots: usize, term: Term) -> MatmulShape {
        let (queries, width) = (self.rows.len() * spec.group(), spec.head_width);
        let (slots, sum_bits) = (self.slots(), spec.sum_bits(self.slots()));
        let (rows, inner, columns, bits) = match term {
            Term::QueryKey => (queries, width, slots, spec.score_bits),
            Term::KeyQuery => (slots - public_slots, width, queries, spec.score_bits),
            Term::WeightValue => (queries, slots, width, sum_bits),
            Term::ValueWeight => (width, slots - public_slots, queries, sum_bits),
        };
        MatmulShape {
            rows,
            inner,
            columns,
            bits,
            operand_bits: bits,
            slack: spec.slack,
        }
    }
}

impl Tile {
    /// Draws the masks of the rows, and multiplies this party's own masks.
    pub fn draw(
        spec: AttentionSpec,
        shape: TileShape,
        masks: &SlotMasks,
        prg: &mut Prg,
    ) -> (Self, TileMasks) {
        let tables = [KvPart::Keys, KvPart::Values]
            .map(|part| masks.read((shape.layer, spec), part, 0..shape.slots()));
        let rows: Vec<_> = shape.rows.clone().map(|row| (row, prg.fork())).collect();
        let draw =
            |(row, mut prg)| AttentionRow::draw(spec, &tables, shape.span.slots(row), &mut prg);
        let tile = Self {
            spec,
            rows: rows.into_par_iter().map(draw).collect(),
            public_slots: masks.public_slots(),
            shape,
        };
        (tile, TileMasks(tables))
    }

    /// The plans of all cross terms. Their order numbers the products in the other methods.
    pub fn plans(&self) -> Vec<Plan> {
        let plans = self.shape.plans(self.spec, self.public_slots);
        plans.repeat(self.spec.kv_heads)
    }

    /// This party's matrix in a product, row-major: the client's is the left one.
    pub fn operand(&self, product: usize, role: Role, masks: &TileMasks) -> Secret<u64> {
        let (kv_head, term) = (product / TERMS.len(), TERMS[product % TERMS.len()]);
        let (width, group) = (self.spec.head_width, self.spec.group());
        // The other party's masks are zero on a public prefix, or this party's are.
        let skipped = match term {
            Term::QueryKey | Term::WeightValue => 0,
            Term::KeyQuery | Term::ValueWeight => self.public_slots,
        };
        let heads = || {
            let heads = kv_head * group..(kv_head + 1) * group;
            (self.rows.iter()).flat_map(move |row| heads.clone().map(move |head| (row, head)))
        };
        let of_slots = |part: KvPart| -> Vec<&[u64]> {
            let slots = masks.0[part as usize].slots().skip(skipped);
            slots
                .map(|slot| &slot[kv_head * width..][..width])
                .collect()
        };
        let vectors: Vec<&[u64]> = match (role, term) {
            (Role::Client, Term::QueryKey) | (Role::Server, Term::KeyQuery) => heads()
                .map(|(row, head)| &row.query_mask[head * width..][..width])
                .collect(),
            (Role::Client, Term::WeightValue) | (Role::Server, Term::ValueWeight) => heads()
                .map(|(row, head)| {
                    let seen = row.weight_masks.len() / self.spec.heads;
                    &row.weight_masks[head * seen..][skipped..seen]
                })
                .collect(),
            (_, Term::QueryKey | Term::KeyQuery) => of_slots(KvPart::Keys),
            (_, Term::WeightValue | Term::ValueWeight) => of_slots(KvPart::Values),
        };
        let shape = self.shape.product(self.spec, self.public_slots, term);
        match (role, term) {
            (Role::Client, Term::ValueWeight) => as_columns(&vectors, shape.rows),
            (Role::Client, _) => as_rows(&vectors, shape.inner),
            (Role::Server, Term::WeightValue) => as_rows(&vectors, shape.columns),
            (Role::Server, _) => as_columns(&vectors, shape.inner),
        }
    }

    /// Adds this party's shares of the cross terms.
    pub fn finish(mut self, shares: &[Secret<u64>]) -> Vec<AttentionRow> {
        let (width, group) = (self.spec.head_width, self.spec.group());
        let (queries, slots) = (self.rows.len() * group, self.shape.slots());
        let add = |sums: &mut [u64], terms: &[u64], stride: usize| {
            let pairs = sums.iter_mut().zip(terms.iter().step_by(stride));
            pairs.for_each(|(sum, term)| *sum = sum.wrapping_add(*term));
        };
        for head in 0..self.spec.heads {
            let share = |term: Term| &shares[head / group * TERMS.len() + term as usize];
            for (index, row) in self.rows.iter_mut().enumerate() {
                let query = index * group + head % group;
                let seen = row.score_products.len() / self.spec.heads;
                let scores = &mut row.score_products[head * seen..][..seen];
                add(scores, &share(Term::QueryKey)[query * slots..], 1);
                let secret = &mut scores[self.public_slots..];
                add(secret, &share(Term::KeyQuery)[query..], queries);
                let values = &mut row.value_products[head * width..][..width];
                add(values, &share(Term::WeightValue)[query * width..], 1);
                add(values, &share(Term::ValueWeight)[query..], queries);
            }
        }
        self.rows
    }
}

impl AttentionRow {
    /// For a row that sees `seen` slots. Its products lack their cross terms.
    fn draw(
        spec: AttentionSpec,
        [keys, values]: &[MaskTable; 2],
        seen: usize,
        prg: &mut Prg,
    ) -> Self {
        let query_mask = Secret::from(prg.words(spec.width()));
        let weight_masks = Secret::from(prg.words(spec.heads * seen));
        let mut score_products = Secret::with_capacity(weight_masks.len());
        let mut value_products = Secret::zeroed(spec.width());
        let dims = |head: usize| head * spec.head_width..(head + 1) * spec.head_width;
        for (head, weights) in weight_masks.chunks(seen).enumerate() {
            let shared = || dims(head / spec.group());
            let score = |key: &[u64]| dot(&query_mask[dims(head)], &key[shared()]);
            score_products.extend(keys.slots().take(seen).map(score));
            for (&weight, value) in weights.iter().zip(values.slots()) {
                add_multiple(&mut value_products[dims(head)], weight, &value[shared()]);
            }
        }
        Self {
            query_mask,
            weight_masks,
            score_products,
            value_products,
        }
    }
}

/// Adds `factor` times `vector` to `sums` in Z/2^64.
pub fn add_multiple(sums: &mut [u64], factor: u64, vector: &[u64]) {
    vectorised! {
        for (sum, value) in sums.iter_mut().zip(vector) {
            *sum = sum.wrapping_add(factor.wrapping_mul(*value));
        }
    }
}

/// A matrix with these rows, each filled up to `length` with zeros.
fn as_rows(vectors: &[&[u64]], length: usize) -> Secret<u64> {
    let mut entries = Secret::zeroed(vectors.len() * length);
    for (row, vector) in entries.chunks_mut(length).zip(vectors) {
        row[..vector.len()].copy_from_slice(vector);
    }
    entries
}

/// Its transpose.
fn as_columns(vectors: &[&[u64]], length: usize) -> Secret<u64> {
    let mut entries = Secret::zeroed(vectors.len() * length);
    for (column, vector) in vectors.iter().enumerate() {
        let cells = entries[column..].iter_mut().step_by(vectors.len());
        cells.zip(*vector).for_each(|(cell, entry)| *cell = *entry);
    }
    entries
}
