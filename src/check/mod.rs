//! Checks whether a model can be served: its headroom, its fidelity, and what requests cost.

mod fidelity;
mod tables;

use std::fmt;
use std::sync::Arc;

use serde::{Serialize, Serializer};

use crate::bench::{PROMPTS, Report, Table, pair};
use crate::model::{ActivationStats, Fingerprint, Headroom, Model, PlainModel, PrivateModel};
use crate::text::ChatFormat;
use crate::{Error, ErrorCode, Observer, Progress, Result, ServerOptions};
use fidelity::{CheckCase, Fidelity, SECURE_PROMPTS};

/// A model passes only if its mean KL divergence from float32 is at most this.
const MAX_DIVERGENCE: f64 = 1e-4;

/// What [`ModelReport::measure`] found. It displays as Markdown, serializes as
/// `check --json` prints it, and holds no prompt.
pub struct ModelReport {
    report: Report,
    /// The line with the least headroom.
    tightest: Headroom,
    fidelity: Fidelity,
    fingerprint: Fingerprint,
}

impl ModelReport {
    /// Loads the private model of `options`, and runs it in float32 and securely, with both parties
    /// in this process. Without `prompts` it takes three of its own, cut to fit the context.
    pub fn measure(
        options: &ServerOptions,
        prompts: &[String],
        observer: &Observer,
    ) -> Result<Self> {
        let (device, samples) = (options.gpu.open()?, PROMPTS.map(String::from));
        let model = Model::open(&options.private_model, observer)?;
        let chat = ChatFormat::load(&options.private_model, observer)?;
        let is_built_in = prompts.is_empty();
        let prompts = if is_built_in { &samples } else { prompts };
        let report = |name, done, total| observer(Progress::Experiment { name, done, total });

        // One form of the model is in memory at a time.
        let (plain, mut cases) = (PlainModel::load(&model, observer)?, Vec::new());
        for (done, prompt) in prompts.iter().enumerate() {
            report("answers", done, prompts.len());
            cases.push(match is_built_in {
                true => CheckCase::built_in(&model, &plain, prompt, done)?,
                false => CheckCase::given(&model, &plain, prompt, done)?,
            });
        }
        let stats = ActivationStats::measure(&plain, cases.iter().map(|case| &case.slots))?;
        drop(plain);

        let private = Arc::new(PrivateModel::load(
            &model,
            options.calibration(),
            device,
            observer,
        )?);
        let (mut lines, mut fidelity) = (private.headroom(&stats), Fidelity::default());
        cases.truncate(SECURE_PROMPTS);
        let shares = pair::run_both(None, Some(&private), |own| {
            let run = |(done, case): (usize, &CheckCase)| {
                let report = |_| report("secure passes", done, cases.len());
                let mut outcomes = own.run_passes(&private, &case.slots, &case.passes, report)?;
                Ok(outcomes.pop().and_then(|(logits, _)| logits))
            };
            let logits = cases.iter().enumerate().map(run);
            logits.collect::<Result<Vec<_>>>()
        })?;
        let [client, server] = shares.map(|all| all.into_iter().flatten());
        for (case, (client, server)) in cases.iter().zip(client.zip(server)) {
            fidelity.add(&case.logits, client.plus(&server));
        }

        let tables = vec![
            tables::headroom(&lines),
            fidelity.table(),
            tables::prompts(&private.circuit, options.disclosure)?,
            tables::steps(&private.circuit, options.disclosure)?,
            tables::memory(&private.circuit, options),
        ];
        lines.sort_by(|a, b| a.least().total_cmp(&b.least()));
        Ok(Self {
            report: Report {
                tables,
                plots: Vec::new(),
            },
            tightest: lines.swap_remove(0),
            fidelity,
            fingerprint: private.fingerprint(&chat),
        })
    }

    /// The mean KL divergence of the secure path's distributions from those of float32.
    pub fn divergence(&self) -> f64 {
        self.fidelity.mean()
    }

    /// What a server of this model would tell its clients that it is.
    pub fn fingerprint(&self) -> Fingerprint {
        self.fingerprint
    }

    /// Fails, with the cause, if a value overflowed or the secure path strayed from float32.
    pub fn verdict(&self) -> Result<()> {
        let (divergence, changed) = (self.divergence(), self.fidelity.changed);
        let cause = if self.tightest.least() <= 1.0 {
            return Err(Error::System(format!(
                "the model does not fit on these prompts (values around {} overflow); raise `headroom`, or add the prompts to `calibration`",
                self.tightest.layer
            )).with_code(ErrorCode::Overflow));
        } else if divergence > MAX_DIVERGENCE {
            format!("its divergence is {divergence:.1e}, over {MAX_DIVERGENCE:.0e}")
        } else if changed > 0 {
            format!("{changed} greedy tokens differ from float32's")
        } else {
            return Ok(());
        };
        Err(Error::System(format!(
            "the model does not fit on these prompts ({cause}); do not serve it, and please report this"
        )))
    }
}

impl fmt::Display for ModelReport {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let verdict = match self.verdict() {
            Ok(()) => "fits",
            Err(_) => "does not fit",
        };
        write!(
            formatter,
            "The model {verdict}: its least headroom is {:.1}×, at {}, and its mean KL divergence is {:.1e}.\n\nThe fingerprint is {}.\n\n{}",
            self.tightest.least(),
            self.tightest.layer,
            self.divergence(),
            self.fingerprint,
            self.report,
        )
    }
}

impl Serialize for ModelReport {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Json<'a> {
            version: u32,
            fits: bool,
            cause: Option<String>,
            fingerprint: Fingerprint,
            least_headroom: f64,
            least_headroom_at: &'a str,
            mean_divergence: f64,
            changed_tokens: usize,
            tables: &'a [Table],
        }

        let cause = self.verdict().err().map(|cause| cause.to_string());
        let json = Json {
            version: 1,
            fits: cause.is_none(),
            cause,
            fingerprint: self.fingerprint,
            least_headroom: self.tightest.least(),
            least_headroom_at: &self.tightest.layer,
            mean_divergence: self.divergence(),
            changed_tokens: self.fidelity.changed,
            tables: &self.report.tables,
        };
        json.serialize(serializer)
    }
}
