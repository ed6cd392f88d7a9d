//! `post-runtime check`: whether a model, or this machine's GPU, can serve.

use std::path::PathBuf;

use clap::Args;
use post_runtime::{GpuReport, ModelReport, Result};

use super::console::Console;
use super::output::Output;
use super::prompts;
use super::settings::{Flags, Settings};

/// The settings' flags that may follow it.
pub const FLAGS: &[&str] = &[
    "private-model",
    "calibration",
    "headroom",
    "disclosure",
    "gpu",
    "threads",
    "log-level",
];

#[derive(Args)]
pub struct Arguments {
    /// Prompts to check on, as JSON Lines [default: three built in]
    #[arg(long, value_name = "FILE")]
    prompts: Option<PathBuf>,
}

pub fn run(
    arguments: Arguments,
    flags: &Flags,
    settings: Settings,
    console: &Console,
) -> Result<()> {
    let given = arguments.prompts.as_deref().map(prompts::from_json_lines);
    let given = given.transpose()?.into_iter().flatten();
    let prompts: Vec<String> = given.map(|prompt| prompt.text).collect();
    let mut output = Output::stdout();
    if let Some(number) = settings.server.gpu.device {
        output.text(&format!("{}\n", GpuReport::measure(number)?));
        if !flags.has("private-model") && prompts.is_empty() {
            return output.finish();
        }
    }
    let report = ModelReport::measure(&settings.server, &prompts, &console.observer())?;
    console.clear();
    output.text(&report.to_string());
    output.finish().and(report.verdict())
}
