//! The private model as the server holds it, from the cache if it is there.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Circuit;
use super::encode::{Encoding, encode, matrices};
use super::hint::make_hint;
use super::quantise::Quantised;
use crate::cache::{Cache, CachedModel, PublicHint, RowCounter, ServerHint};
use crate::crypto::hint::{HINT_ROWS, ServerMatrix};
use crate::device::{Device, Storage};
use crate::model::calibrate::{CalibrationOptions, Gains};
use crate::model::loader::ModelDigest;
use crate::model::{Fingerprint, Model, Scales};
use crate::mpc::Weights;
use crate::net::PROTOCOL_VERSION;
use crate::text::ChatFormat;
use crate::{Error, Observer, Progress, Result};

/// Raise this with every change to calibration, to the encoding or to the hint's secret, so that
/// cached models are made again.
const ENCODING_VERSION: u32 = 3;

/// The server's model. All connections share it.
pub struct PrivateModel {
    pub scales: Scales,
    pub circuit: Arc<Circuit>,
    pub device: Arc<dyn Device>,
    pub hint: Hint,
    pub(in crate::model) gains: Gains,
    /// Each stack's bias on scores, in base two.
    pub(in crate::model) tables: Vec<Vec<f32>>,
    /// Each as the device multiplies by it, as it is mapped, and its bias.
    matrices: Vec<(ServerMatrix, Quantised, Storage)>,
    rows: RowCounter,
    digest: ModelDigest,
}

/// What the cache keeps beside the blobs.
#[derive(Serialize, Deserialize)]
struct Stored {
    encoding: Encoding,
    digest: ModelDigest,
}

/// The one-time download.
pub struct Hint {
    pub seed: u128,
    pub public: PublicHint,
}

impl PrivateModel {
    /// Maps the model from the user's cache, after making whatever is not there.
    pub fn load(
        model: &Model,
        calibration: CalibrationOptions,
        device: Arc<dyn Device>,
        observer: &Observer,
    ) -> Result<Self> {
        Self::load_from(&Cache::of_user(), model, calibration, device, observer)
    }

    /// The same with another cache.
    pub fn load_from(
        cache: &Cache,
        model: &Model,
        calibration: CalibrationOptions,
        device: Arc<dyn Device>,
        observer: &Observer,
    ) -> Result<Self> {
        calibration.validate()?;
        let encoded = open_encoded(cache, model, calibration, observer)?;
        let scales = &encoded.encoding.encoding.scales;
        let circuit = Circuit::new(model.architecture.clone(), scales).map_err(Error::System)?;
        let weights = matrices(&circuit, &encoded.blobs)?;
        let hint = ServerHint::open(cache, &encoded, circuit.hint_bytes(), HINT_ROWS, |put| {
            let (mut done, total) = (0, weights.len());
            make_hint(&circuit, &weights, &*device, &mut |public, secret| {
                done += 1;
                let model = format!("the hint of {}", model.name);
                observer(Progress::Load { model, done, total });
                put(public, secret)
            })
        })?;
        let Stored { encoding, digest } = encoded.unlock();
        let Encoding {
            scales,
            gains,
            tables,
        } = encoding;
        let matrices = circuit.linears.iter().zip(weights).zip(hint.secrets);
        let matrices = matrices.map(|((linear, (weights, bias)), secret)| {
            Ok((
                ServerMatrix::new(linear.plan, weights.matrix(linear.plan)?, secret, &*device)?,
                weights,
                bias,
            ))
        });
        Ok(Self {
            matrices: matrices.collect::<Result<_>>()?,
            hint: Hint {
                seed: hint.seed,
                public: hint.public,
            },
            circuit: circuit.into(),
            rows: hint.rows,
            scales,
            device,
            gains,
            tables,
            digest,
        })
    }

    /// The fingerprint of this model, if it is served with this chat format.
    pub fn fingerprint(&self, chat: &ChatFormat) -> Fingerprint {
        self.digest.fingerprint(chat)
    }

    /// Counts rows against the hint's limit, before they run.
    pub fn spend_rows(&self, rows: usize) -> Result<()> {
        self.rows.spend(rows)
    }

    /// Fails once only a restart lets the model run again.
    pub fn health(&self) -> Result<()> {
        self.device.health().and_then(|()| self.rows.health())
    }

    pub(super) fn weights(&self, linear: usize) -> Weights<'_> {
        Weights::Server(&self.matrices[linear].0, self.bias(linear))
    }

    pub(super) fn quantised(&self, linear: usize) -> &Quantised {
        &self.matrices[linear].1
    }

    pub(super) fn bias(&self, linear: usize) -> &[f32] {
        bytemuck::try_cast_slice(&self.matrices[linear].2).unwrap_or_default()
    }
}

fn open_encoded(
    cache: &Cache,
    model: &Model,
    calibration: CalibrationOptions,
    observer: &Observer,
) -> Result<CachedModel<Stored>> {
    let (files, config) = model.checkpoint();
    // The protocol decides the hint's layout, and the tokenizer what calibration reads.
    let recipe = (
        [ENCODING_VERSION, PROTOCOL_VERSION],
        config,
        &model.architecture,
        &model.tokenizer_json,
        calibration,
    );
    let recipe = serde_json::to_vec(&recipe).map_err(|cause| {
        Error::System(format!(
            "cannot describe the model ({cause}); please report this"
        ))
    })?;
    let tensors = model.architecture.graph().tensors().into_iter();
    let weights = tensors.map(|(_, shape)| shape.iter().product::<usize>());
    let bytes = weights.sum::<usize>() * size_of::<i16>();
    CachedModel::open(cache, (&model.name, &files), &recipe, bytes, |put| {
        Ok(Stored {
            encoding: encode(model, calibration, observer, put)?,
            digest: ModelDigest::of(model, observer)?,
        })
    })
}
