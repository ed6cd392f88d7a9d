//! The field `post` of a stream's chunks: how each token came about, and what the server saw.

use serde_json::{Value, json};

use crate::client::ServerInfo;
use crate::speculate::{Event, Origin, Piece};
use crate::{Completion, Progress, Result};

pub fn describe(server: &ServerInfo, event: &Event) -> Result<Value> {
    let tokens = |pieces: &[Piece]| {
        pieces
            .iter()
            .map(|piece| token(server, piece))
            .collect::<Result<Vec<_>>>()
    };
    Ok(match event {
        Event::Progress(Progress::Prefill {
            bytes_done,
            bytes_left,
            seconds_left,
        }) => json!({
            "event": "prefill", "bytes_done": bytes_done, "bytes_left": bytes_left,
            "seconds_left": seconds_left,
        }),
        Event::Progress(_) | Event::TryFailed(..) | Event::Finished(_) => Value::Null,
        Event::Began(shape) => json!({
            "event": "begin", "kept": shape.kept_slots, "public": shape.public_slots,
            "source_rows": shape.encoder_rows, "prompt_rows": shape.prompt_rows,
            "drafts": shape.draft_shape.drafts, "depth": shape.draft_shape.depth, "sampled": shape.sampled,
        }),
        Event::Step { pieces, bytes } => {
            json!({"event": "step", "tokens": tokens(pieces)?, "bytes": bytes})
        }
        Event::Rest { text } => {
            json!({"event": "rest", "tokens": [], "text": text})
        }
    })
}

pub fn summarise(completion: &Completion) -> Value {
    json!({
        "event": "end", "steps": completion.steps, "accepted": completion.accepted,
        "rejections": completion.rejections, "seconds": completion.seconds, "bytes": completion.bytes,
        "public_tokens": completion.public_tokens, "cached_tokens": completion.cached_tokens,
    })
}

fn token(server: &ServerInfo, Piece { output, text }: &Piece) -> Result<Value> {
    Ok(match output.origin {
        Origin::Accepted(_) => json!({"text": text, "origin": "accepted"}),
        Origin::Final => json!({"text": text, "origin": "added"}),
        Origin::Corrected(draft) => {
            let draft = server.tokenizer.bytes(draft)?;
            json!({"text": text, "origin": "corrected", "draft": String::from_utf8_lossy(&draft)})
        }
    })
}
