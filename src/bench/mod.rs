//! Benchmarks the real protocols, following the experiments of the POST paper.

mod acceptance;
mod alignment;
mod block;
mod decode;
#[cfg(feature = "kernels")]
pub mod kernels;
mod length;
mod naive;
pub mod pair;
mod plot;
mod report;
mod sampling;
#[cfg(test)]
mod tests;

pub use acceptance::query;
pub use block::BlockFamily;
pub use length::traffic;
pub use report::{Report, Table};

use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use crate::model::{Model, PrivateModel};
use crate::{Error, Network, Observer, Progress, Result, ServerOptions};

/// Texts to count acceptance on when the user brings none.
pub const PROMPTS: [&str; 3] = [
    "The patient was admitted with chest pain, and the first tests showed",
    "Question: A shop sells pens at $3 each. Ann buys 4 and pays with $20. How much change does she get?\nAnswer:",
    "def is_prime(n):\n    \"\"\"Return True if n is a prime number.\"\"\"\n",
];

/// What to measure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Experiment {
    /// The time of a pass by its number of rows, and its costs by operation.
    Length,
    /// Seconds a token and speed-up by draft length. It includes [`Experiment::Length`].
    Decode,
    /// Naive against optimised verification, and hard matching against speculative sampling.
    Sampling,
    /// One block of a given shape, with random weights.
    Block,
    /// The acceptance ratio in the clear, and its course in runs of [`align`](crate::align()).
    Acceptance,
}

/// What a benchmark runs on. Both parties run in this process.
#[derive(Clone)]
#[non_exhaustive]
pub struct BenchOptions {
    /// The experiments to run.
    pub experiments: Vec<Experiment>,
    /// The private model and the drafter that it suggests, and the disclosure level.
    pub server: ServerOptions,
    /// Named sets of prompts to count acceptance on.
    pub prompts: Vec<(String, Vec<String>)>,
    /// The tokens to generate for each prompt.
    pub max_tokens: usize,
    /// The one link to report on, in place of the paper's.
    pub network: Option<Network>,
    /// The hidden size, heads and intermediate size of [`Experiment::Block`].
    pub block: [usize; 3],
    /// The kind of that block.
    pub block_family: BlockFamily,
    /// A drafter that [`Experiment::Acceptance`] compares the other with.
    pub baseline: Option<String>,
    /// Folders of aligned drafters whose records it plots, in place of the drafter's own.
    pub records: Vec<PathBuf>,
}

/// A link and its name in the tables.
type NamedLink = (String, Network);

/// Runs the experiments. Failing to agree with a computation in the clear is an error.
pub fn bench(options: &BenchOptions, observer: &Observer) -> Result<Report> {
    let wanted = |experiment| options.experiments.contains(&experiment);
    let all_links = options.links(&["3000,1", "lan", "wan", "200,80"])?;
    let main_links = options.links(&["lan", "wan"])?;
    let mut report = Report::default();
    if wanted(Experiment::Block) {
        block::run(options, &main_links, observer, &mut report)?;
    }
    if wanted(Experiment::Acceptance) {
        alignment::run(options, observer, &mut report)?;
    }
    let times_passes = wanted(Experiment::Length) || wanted(Experiment::Decode);
    if !times_passes && !wanted(Experiment::Sampling) {
        return Ok(report);
    }
    let model = Model::open(&options.server.private_model, observer)?;
    let corpus = (wanted(Experiment::Decode) || wanted(Experiment::Sampling))
        .then(|| acceptance::Corpus::new(&model, options, observer));
    let corpus = corpus.transpose()?;
    if times_passes {
        let timings = length::measure(&options.load_private(&model, observer)?, true, observer)?;
        length::report(&timings, &all_links, &mut report)?;
        if let Some(corpus) = corpus.as_ref().filter(|_| wanted(Experiment::Decode)) {
            let times = decode::StepTimes { options, timings };
            decode::run(&times, corpus, &main_links, observer, &mut report)?;
        }
    }
    if let Some(corpus) = corpus.filter(|_| wanted(Experiment::Sampling)) {
        sampling::run(&corpus, &main_links, observer, &mut report)?;
    }
    Ok(report)
}

fn progress(observer: &Observer, name: &'static str, done: usize, total: usize) {
    observer(Progress::Experiment { name, done, total });
}

impl BenchOptions {
    fn load_private(&self, model: &Model, observer: &Observer) -> Result<Arc<PrivateModel>> {
        PrivateModel::load(
            model,
            self.server.calibration(),
            self.server.gpu.open()?,
            observer,
        )
        .map(Arc::new)
    }

    fn links(&self, usual: &[&str]) -> Result<Vec<NamedLink>> {
        let link = |&name: &&str| Ok((name.into(), name.parse()?));
        match self.network {
            Some(network) => Ok(vec![(network.to_string(), network)]),
            None => usual.iter().map(link).collect(),
        }
    }
}

impl Default for BenchOptions {
    fn default() -> Self {
        Self {
            experiments: vec![Experiment::Length, Experiment::Decode, Experiment::Sampling],
            server: ServerOptions::default(),
            prompts: vec![("built-in".into(), PROMPTS.map(String::from).into())],
            max_tokens: 48,
            network: None,
            block: [768, 12, 3072],
            block_family: BlockFamily::Gpt2,
            baseline: None,
            records: Vec::new(),
        }
    }
}

impl FromStr for Experiment {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "length" => Ok(Self::Length),
            "decode" => Ok(Self::Decode),
            "sampling" => Ok(Self::Sampling),
            "block" => Ok(Self::Block),
            "acceptance" => Ok(Self::Acceptance),
            _ => Err(Error::Input(format!(
                "{text:?} is not an experiment; use length, decode, sampling, block or acceptance"
            ))),
        }
    }
}
