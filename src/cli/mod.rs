//! The command line. It uses only the library's public API.

mod align;
mod batch;
mod bench;
mod check;
mod command;
mod console;
mod credentials;
mod flag_names;
mod gateway;
mod input;
mod logs;
mod output;
mod prefill_lines;
mod prompts;
mod roles;
mod service;
mod settings;

use std::fmt::Display;
use std::process::ExitCode;

use post_runtime::{Error, Result};

use command::{CommandLine, Subcommand};
use console::Console;
use settings::{Role, Settings};

/// Runs the command, and turns its outcome into an exit status.
pub fn main() -> ExitCode {
    let line = command::parse(std::env::args_os()).unwrap_or_else(|usage| usage.exit());
    let console = Console::stderr();
    let outcome = run(line, &console);
    console.clear();
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    console.line(&flag_names::with_flags(&format!("error: {error}")));
    match error {
        Error::Input(_) => ExitCode::from(2),
        _ => ExitCode::FAILURE,
    }
}

fn run(CommandLine { flags, subcommand }: CommandLine, console: &Console) -> Result<()> {
    // A shell runs this as it starts, so a bad setting in its environment must not matter.
    if let Some(Subcommand::Completions { shell }) = subcommand {
        return output::print(&command::completions(shell));
    }
    if let Some(Subcommand::HashToken { file }) = subcommand {
        return output::print(&format!("{}\n", credentials::hash(&file)?));
    }
    let mut settings = Settings::load(&flags, std::env::vars_os())?;
    let is_remote = settings.role == Role::Client
        || (settings.role == Role::Gateway && settings.connect.is_some());
    if let Some(path) = settings
        .calibration_file
        .as_ref()
        .filter(|_| subcommand.is_some() || !is_remote)
    {
        let texts = prompts::from_json_lines(path)?.into_iter();
        settings.server.calibration = texts.map(|prompt| prompt.text).collect();
    }
    settings.start_threads()?;
    logs::start(settings.log_level(), settings.log_format == "json", console);
    match (subcommand, settings.role) {
        (Some(Subcommand::Align(arguments)), _) => align::run(arguments, &flags, settings, console),
        (Some(Subcommand::Bench(arguments)), _) => bench::run(arguments, settings, console),
        (Some(Subcommand::Check(arguments)), _) => check::run(arguments, &flags, settings, console),
        (_, Role::Local) => roles::local(settings, &flags, console),
        (_, Role::Client) => roles::client(settings, &flags, console),
        (_, Role::Server) => service::run(settings, console),
        (_, Role::Gateway) => gateway::run(settings, console),
    }
}

/// Adds the origin of bad input to the error about it.
fn locate(origin: impl Display, error: Error) -> Error {
    match error {
        Error::Input(message) => Error::Input(format!("{origin}: {message}")),
        other => other,
    }
}

#[cfg(test)]
#[track_caller]
fn assert_refused<T>(result: Result<T>, words: &str) {
    match result.map(drop) {
        Err(Error::Input(message)) => {
            assert!(message.contains(words), "{message}");
            assert!(!message.contains('\n'), "{message}");
        }
        other => panic!("expected bad input with {words:?}, got {other:?}"),
    }
}
