//! The public shape of an attention layer, and of what its rows attend to.

/// The public shape of an attention layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct AttentionSpec {
    pub heads: usize,
    /// With fewer than `heads`, neighbouring heads share a key and a value, and their masks.
    pub kv_heads: usize,
    pub head_width: usize,
    /// Scores are taken mod 2^score_bits.
    pub score_bits: u32,
    /// A weighted value needs this many bits; a sum over n ≥ 64 slots takes ⌈log₂ n⌉ more.
    pub term_bits: u32,
    /// Low bits of either product that may be noise.
    pub slack: u32,
}

/// The slots that a layer's rows attend to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AttentionSpan {
    /// Their own and all before.
    Causal,
    /// This many, which are filled before any row attends.
    Encoder(usize),
}

impl AttentionSpan {
    /// The slots that a request's row of this number sees.
    pub fn slots(self, row: usize) -> usize {
        match self {
            Self::Causal => row + 1,
            Self::Encoder(slots) => slots,
        }
    }
}

impl AttentionSpec {
    pub fn width(&self) -> usize {
        self.heads * self.head_width
    }

    pub fn kv_width(&self) -> usize {
        self.kv_heads * self.head_width
    }

    /// The heads that share a KV head.
    pub fn group(&self) -> usize {
        self.heads / self.kv_heads
    }

    /// The bytes that a slot takes: its key and its value, as they were opened.
    pub fn slot_bytes(&self) -> usize {
        2 * size_of::<u64>() * self.kv_width()
    }

    /// The bits of a sum of weighted values over `slots` slots.
    pub fn sum_bits(&self, slots: usize) -> u32 {
        self.term_bits + slots.max(64).next_power_of_two().ilog2()
    }
}
