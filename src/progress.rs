//! Reports of how far slow work has come.

use std::sync::Arc;

/// One report. It holds names and counts only, never a prompt or a token.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Progress {
    /// Part of a model's file, or of a server's hint, has arrived. The last report of a file has `done == total`.
    Download {
        /// The model's name and the file's, joined by a slash, or "the server's hint".
        file: String,
        /// Bytes so far.
        done: u64,
        /// The file's size, or 0 while that is unknown.
        total: u64,
    },
    /// Part of a model's weights is in memory.
    Load {
        /// The model's name or folder.
        model: String,
        /// Parts so far.
        done: usize,
        /// Parts in all.
        total: usize,
    },
    /// There is no drafter for the private model, so drafts are only copied from the context.
    NoDrafter,
    /// Key and OT set-up began.
    Setup,
    /// Part of the prefill is done.
    Prompt {
        /// Parts so far.
        done: usize,
        /// Parts in all.
        total: usize,
    },
    /// How far it is to the first token. The last report of a prefill has no bytes left.
    Prefill {
        /// The traffic so far, in both directions.
        bytes_done: u64,
        /// The traffic to come, from a dry run.
        bytes_left: u64,
        /// The time to come: at first from a model, and then from the pace so far.
        seconds_left: f64,
    },
    /// The public prefix has been sent, and the server is computing its keys and values.
    PublicPrefix {
        /// The tokens that went in the clear.
        tokens: usize,
    },
    /// The model has an encoder, which reads a prompt as a whole. So the public prefix saves
    /// nothing, and stays secret with the rest of the prompt.
    PrefixUnused,
    /// Part of a benchmark is done.
    Experiment {
        /// What is being measured.
        name: &'static str,
        /// Parts so far.
        done: usize,
        /// Parts in all.
        total: usize,
    },
    /// Part of a stage of alignment is done.
    Align {
        /// What is being done.
        stage: &'static str,
        /// Parts so far, those of an interrupted run included.
        done: usize,
        /// Parts in all.
        total: usize,
    },
    /// A verification ended.
    Step {
        /// This request's verifications so far.
        steps: usize,
        /// This request's tokens so far.
        tokens: usize,
    },
}

/// Receives [`Progress`], on any thread. It should return quickly.
pub type Observer = Arc<dyn Fn(Progress) + Send + Sync>;
