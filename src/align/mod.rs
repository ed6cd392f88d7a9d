//! Aligns the drafter with the private model, so that more drafts are accepted. It collects the
//! private model's (the teacher's) answers to public prompts, and distils them into the drafter.

mod adam;
mod batch;
mod checkpoint;
mod collect;
mod eval;
mod loss;
mod options;
mod outcome;
mod output_dir;
mod plan;
mod record;
mod score;
mod staging;
mod stored;
mod student;
mod teacher;
#[cfg(test)]
mod tests;
mod train;
mod whitening;
mod work_dir;

pub use eval::Evaluator;
pub use options::AlignOptions;
pub use outcome::Alignment;
pub use record::{AlignmentRecord, FILE as RECORD_FILE, Point};

use serde_json::json;

use crate::model::PlainModel;
use crate::model::plain::{Query, count_tokens};
use crate::{Observer, Result};
use checkpoint::History;
use output_dir::OutputDir;
use plan::QueryPlan;
use record::{Change, Split};
use teacher::Teacher;
use train::Training;
use work_dir::{WorkDir, checkpoint_path};

/// Collects the private model's answers, trains the drafter on them, and writes the best drafter
/// that it finds. Run again after an interruption, it goes on where it was.
pub fn align(options: &AlignOptions, observer: &Observer) -> Result<Alignment> {
    options.validate()?;
    let output_dir = OutputDir::new(&options.out, options.overwrite)?;
    let work = options.work.clone();
    let work = work.unwrap_or_else(|| output_dir.beside(".work"));
    let checkpoint = checkpoint_path(&work);
    // A run that was killed at its very end has written its drafter, and kept its checkpoint.
    let check_output_dir = || output_dir.check(checkpoint.exists());
    check_output_dir()?;
    let mut teacher = Teacher::open(options, observer)?;
    let drafter = teacher.drafter(options.public_model.as_deref(), observer)?;
    let context = teacher.context.min(drafter.architecture.context());
    let plan = QueryPlan::new(options, &teacher.tokenizer, context)?;
    let given = PlainModel::load(&drafter, observer)?;

    output_dir.prepare(&work)?;
    // A drafter that a killed run was replacing may be back.
    check_output_dir()?;
    let (work_dir, teacher_info) = (WorkDir::open(&work)?, teacher.info());
    let cache = work_dir.answer_cache(teacher.identity.clone(), teacher_info.vocabulary);
    let collection = collect::collect(&plan, &mut teacher, &cache, observer)?;
    let models = [teacher.name.clone(), drafter.name.clone()];
    // This frees the private model's memory, or the connection permit on its server.
    drop(teacher);

    let (held_out, queries) = collection.queries.split_at(plan.held_out());
    let answered = |(query, _): &(Query, usize)| Ok((query.clone(), cache.get(query)?));
    let training = Training {
        options,
        cache: &cache,
        teacher_info,
        held_out: held_out.iter().map(answered).collect::<Result<_>>()?,
        queries,
        checkpoint: &checkpoint,
        observer,
    };
    let state = training.run(&given, &teacher::identity(&drafter)?)?;
    let record = describe(&training, &plan, models, &state.history);
    let has_improved = state.history.best > 0;
    if has_improved {
        output_dir.publish(|folder| {
            drafter.save(given.with_parameters(&state.best).parameters(), folder)?;
            record.write(folder)
        })?;
    }
    // A checkpoint that stays only takes disk space.
    let _ = std::fs::remove_file(&checkpoint);
    Ok(Alignment {
        record,
        folder: has_improved.then(|| options.out.clone()),
        work,
        new_tokens: collection.new_tokens,
    })
}

/// Where no measurement beat the first, "after" is the last.
fn describe(
    training: &Training,
    plan: &QueryPlan,
    models: [String; 2],
    history: &History,
) -> AlignmentRecord {
    let (options, [private_model, public_model]) = (training.options, models);
    let after = match history.best {
        0 => history.measurements.len() - 1,
        best => best,
    };
    let [before, after] = [0, after].map(|at| &history.measurements[at].1);
    let held_out = training.held_out.iter();
    let curve = history.measurements.iter().map(|(tokens, scores)| Point {
        tokens: *tokens,
        alpha: scores[0].alpha(),
        alpha_temperature_1: scores[1].alpha(),
    });
    AlignmentRecord {
        version: record::VERSION,
        private_model,
        public_model,
        settings: json!({
            "route": if options.connect.is_some() { "queries" } else { "owner" },
            "loss": if training.has_full_distribution() { "whole" } else { "top-k" },
            "tokens": options.tokens,
            "max_tokens": options.max_tokens,
            "top_k": options.top_k,
            "epochs": options.epochs,
            "learning_rate": options.learning_rate,
            "seed": options.seed,
        }),
        prompts: Split {
            training: plan.training_prompts().min(training.queries.len()),
            held_out: plan.held_out(),
        },
        tokens: Split {
            training: training.queries.iter().map(|(_, tokens)| tokens).sum(),
            held_out: held_out
                .map(|(_, output)| count_tokens(&output.answers))
                .sum(),
        },
        alpha: Change::new(&before[0], &after[0]),
        alpha_temperature_1: Change::new(&before[1], &after[1]),
        curve: curve.collect(),
    }
}
