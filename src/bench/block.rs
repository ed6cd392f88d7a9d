//! Times one transformer block of any shape, with random weights.

use std::collections::BTreeMap;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use safetensors::Dtype;
use safetensors::tensor::TensorView;
use serde_json::{Value, json};

use super::pair::Measurement;
use super::report::Table;
use super::{BenchOptions, NamedLink, Report, length};
use crate::cache::Cache;
use crate::crypto::Prg;
use crate::model::{Architecture, Model, PrivateModel};
use crate::text::Tokenizer;
use crate::{Error, Observer, Result};

/// So few that the embeddings cost next to nothing.
const TOKENS: usize = 32;
/// The draft lengths of the paper's Table 2.
const DRAFTS: [usize; 2] = [4, 8];
/// The rows of a run over a link: two batches of preprocessing.
const ROWS: usize = 96;

/// The kind of block that [`Experiment::Block`](crate::Experiment::Block) runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BlockFamily {
    /// LayerNorm and GELU.
    Gpt2,
    /// RMSNorm, RoPE and SwiGLU.
    Llama,
}

pub fn run(
    options: &BenchOptions,
    links: &[NamedLink],
    observer: &Observer,
    report: &mut Report,
) -> Result<()> {
    let config = options.block_family.config(options.block);
    let architecture = Architecture::from_config("of this `block`", &config)?;
    let failed = |cause: &dyn std::error::Error| {
        Error::System(format!(
            "cannot write a temporary model ({cause}); free some space"
        ))
    };
    let folder = tempfile::tempdir().map_err(|cause| failed(&cause))?;
    save(folder.path(), &config, &architecture).map_err(|cause| failed(&*cause))?;

    let model = Model::open(&folder.path().to_string_lossy(), observer)?;
    // Nothing would ever use or remove a cached copy of a temporary model.
    let (cache, device) = (Cache::disabled(), options.server.gpu.open()?);
    let private = Arc::new(PrivateModel::load_from(
        &cache,
        &model,
        Default::default(),
        device,
        observer,
    )?);
    let (composed, _) = length::measure(&private, false, observer)?.table("block", links);
    let measured = over_links(&private, links, observer)?;
    report.tables.extend([composed, measured]);
    Ok(())
}

fn over_links(
    model: &Arc<PrivateModel>,
    links: &[NamedLink],
    observer: &Observer,
) -> Result<Table> {
    let method = format!(
        "Measured over the emulated link: the mean of the passes of γ + 1 rows that fit {ROWS} slots. \
         Preprocessing runs between the online operations, where in service it runs beside them, and \
         what it leaves unused is counted too."
    );
    let header = "link | γ | online | preprocessing | total | all MB | flights";
    let mut table = Table::new("block over links", method, header);
    for (link, network) in links {
        for drafts in DRAFTS {
            let sizes = vec![drafts + 1; ROWS / (drafts + 1)];
            let (_, taken) = length::run(model, Some(*network), &sizes, false, observer)?;
            let mean = |figure: fn(&Measurement) -> f64| {
                taken.iter().map(figure).sum::<f64>() / taken.len() as f64
            };
            let (online, preprocessing) = (mean(|one| one.online), mean(|one| one.preprocessing));
            let (mb, flights) = (mean(|one| one.bytes / 1e6), mean(|one| one.flights as f64));
            let figures = [online, preprocessing, online + preprocessing, mb, flights];
            table.push(&[link, &drafts], figures);
        }
    }
    Ok(table)
}

impl BlockFamily {
    fn config(self, [width, heads, inner]: [usize; 3]) -> Value {
        match self {
            Self::Gpt2 => json!({
                "model_type": "gpt2", "vocab_size": TOKENS, "n_positions": ROWS, "n_layer": 1,
                "n_embd": width, "n_head": heads, "n_inner": inner, "eos_token_id": null,
            }),
            Self::Llama => json!({
                "model_type": "llama", "vocab_size": TOKENS, "num_hidden_layers": 1, "hidden_size": width,
                "num_attention_heads": heads, "intermediate_size": inner, "eos_token_id": null,
            }),
        }
    }
}

impl FromStr for BlockFamily {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "gpt2" => Ok(Self::Gpt2),
            "llama" => Ok(Self::Llama),
            _ => Err(Error::Input(format!(
                "{text:?} is not a kind of block; use gpt2 or llama"
            ))),
        }
    }
}

/// The model goes through a file, so that it is loaded and calibrated as any other is.
fn save(
    folder: &Path,
    config: &Value,
    architecture: &Architecture,
) -> Result<(), Box<dyn std::error::Error>> {
    let (mut prg, mut tensors) = (Prg::from_seed(1), BTreeMap::new());
    for (name, shape) in architecture.tensors() {
        let (centre, spread) = match shape[..] {
            [_] => (f32::from(name.ends_with("weight")), 0.1),
            // Wide enough for scores and activations to range as a trained model's do.
            _ => (0.0, 4.0 / (shape[0].min(shape[1]) as f32).sqrt()),
        };
        let mut noise = vec![0i16; shape.iter().product()];
        prg.fill(&mut noise);
        let value = |&noise: &i16| centre + spread * f32::from(noise) / 32768.0;
        tensors.insert(name, (shape, noise.iter().map(value).collect::<Vec<f32>>()));
    }
    let views = tensors.iter().map(|(name, (shape, values))| {
        TensorView::new(Dtype::F32, shape.clone(), bytemuck::cast_slice(values))
            .map(|view| (name, view))
    });
    let views: Vec<_> = views.collect::<Result<_, _>>()?;
    safetensors::serialize_to_file(views, None, &folder.join("model.safetensors"))?;
    std::fs::write(folder.join("config.json"), config.to_string())?;
    std::fs::write(folder.join("tokenizer.json"), Tokenizer::MINIMAL)?;
    Ok(())
}
