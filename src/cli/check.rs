//! `post-runtime check`: whether a model, or this machine's GPU, can serve.

use std::path::PathBuf;

use clap::Args;
use post_runtime::{GpuReport, ModelReport, Result};
use serde_json::json;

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
    "json",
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
    let gpu = settings.server.gpu.device.map(GpuReport::measure);
    let gpu = gpu.transpose()?.map(|report| report.to_string());
    let checks_model = gpu.is_none() || flags.has("private-model") || !prompts.is_empty();
    let measure = || ModelReport::measure(&settings.server, &prompts, &console.observer());
    let model = checks_model.then(measure).transpose();
    console.clear();

    // The model's verdict comes first, and the GPU's report comes even if the model did not load.
    let mut output = Output::stdout();
    match &model {
        Ok(Some(report)) if settings.json => output.json(report),
        Ok(Some(report)) => output.text(&report.to_string()),
        _ => {}
    }
    match gpu {
        Some(report) if settings.json => output.json(&json!({"version": 1, "gpu": report})),
        Some(report) => output.text(&format!("{report}\n")),
        None => {}
    }
    output.finish()?;
    model?.map_or(Ok(()), |report| report.verdict())
}
