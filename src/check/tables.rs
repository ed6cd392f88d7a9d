//! Builds the report's tables of headroom, of the traffic of prompts and steps, and of memory.

use crate::bench::{Table, traffic};
use crate::model::{Circuit, Headroom};
use crate::speculate::cost_model::{LinkModel, StepCost};
use crate::speculate::{DraftShape, RequestCost, RequestShape, usable_context};
use crate::{Disclosure, Result, ServerOptions};

/// The padded prompt, and the draft lengths, whose steps are counted.
const PROMPT_ROWS: usize = 24;
/// The lengths of the prompts that are counted, as far as the context allows.
const PROMPTS: [usize; 3] = [32, 512, 2048];
const DRAFTS: [usize; 3] = [0, 4, 8];

pub fn headroom(lines: &[Headroom]) -> Table {
    let method = "Measured in float32 on all prompts: how many times larger the values at each norm, and in the \
        layer after it, could be before they overflow.";
    let header = "norm | residual | variance | scores | other";
    let mut table = Table::new("headroom", method, header);
    for line in lines {
        let [scores, inner] = [line.scores, line.inner].map(|figure| figure.unwrap_or(f64::NAN));
        let figures = [line.residual, line.variance, scores, inner];
        table.push(&[&line.layer], figures);
    }
    table
}

pub fn prompts(circuit: &Circuit, level: Disclosure) -> Result<Table> {
    let method = "Counted: a secret prompt up to its first token, preprocessing included. Attention makes a token of a \
        long prompt cost more.";
    let mut table = Table::new("prompt", method, "prompt tokens | MB a token | all MB");
    let context = usable_context(&circuit.architecture);
    let mut lengths = PROMPTS.map(|tokens| tokens.min(context - 1)).to_vec();
    lengths.dedup();
    for tokens in lengths {
        let shape = RequestShape::new(tokens, DraftShape::chain(0), level, true);
        let (shape, link) = (
            shape.for_model(&circuit.architecture),
            LinkModel::nominal(true),
        );
        let all = RequestCost::of_prefill((circuit, level, context), shape, 0, link)?.bytes / 1e6;
        table.push(&[&tokens], [all / tokens as f64, all]);
    }
    Ok(table)
}

pub fn steps(circuit: &Circuit, level: Disclosure) -> Result<Table> {
    let method = format!(
        "Counted: a greedy step at the level {level}, in the middle of a short text after a prompt of {PROMPT_ROWS} tokens."
    );
    let header = "drafts | flights | online MB | all MB";
    let mut table = Table::new("step", method, header);
    let prompt_rows = PROMPT_ROWS.min(circuit.architecture.context());
    for drafts in DRAFTS {
        let shape = RequestShape::new(prompt_rows, DraftShape::chain(drafts), level, true);
        let cost = StepCost::of_step(circuit, level, shape.for_model(&circuit.architecture))?;
        table.push(&[&drafts], traffic(&cost));
    }
    Ok(table)
}

pub fn memory(circuit: &Circuit, options: &ServerOptions) -> Table {
    let method = "Counted: what steps keep in memory, beside working space and the drafter. All but the weights and the hint is \
        for each connection.";
    let header = "part | server MB | client MB";
    let mut table = Table::new("memory", method, header);
    let mut push = |part: &str, bytes: [usize; 2]| {
        if bytes[0] > 0 {
            table.push(&[&part], bytes.map(|bytes| bytes as f64 / 1e6));
        }
    };
    push("weights", [2 * circuit.weights(), 0]);
    push("hint", [circuit.hint_secret_bytes(), circuit.hint_bytes()]);
    let ots = options.limits.preprocessing_mib << 20;
    push("preprocessing pool of OTs", [ots; 2]);
    let [slots, encoder_rows] = circuit.slot_bytes().map(|bytes| [100 * bytes; 2]);
    push("KV cache, for 100 slots", slots);
    push("KV cache, for 100 rows of the encoder", encoder_rows);
    table
}
