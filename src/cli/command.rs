//! The syntax of the command line, and its help.

use std::ffi::OsString;

use clap::{Arg, ArgAction, ArgMatches, Command, CommandFactory, FromArgMatches, Parser};
use clap_complete::Shell;
use config::ValueKind;

use super::settings::{Flags, SETTINGS, Setting};
use super::{align, bench, check};

/// The flags that `-h` shows. It must fit one screen, so the rest are only in `--help`.
const SUMMARY_FLAGS: &str = "config prompt prompt-file role private-model public-model \
    connect disclosure max-tokens temperature json draft-length";

const EXAMPLES: &str = "\
Examples:
  post-runtime --prompt \"The doctor said\"
  post-runtime --role server
  post-runtime --role client --connect 127.0.0.1:7400 --prompt \"The doctor said\"";

const MORE_EXAMPLES: &str = "  post-runtime --role gateway --connect 127.0.0.1:7400
  post-runtime check --gpu 0
  post-runtime align --prompts public.jsonl --out aligned/

Settings come from the defaults, then --config, then POST__SECTION__KEY variables, then flags.";

#[derive(Parser)]
#[command(version, about)]
#[command(after_help = format!("{EXAMPLES}\n\nSee --help for all flags, and what each means."))]
#[command(after_long_help = format!("{EXAMPLES}\n{MORE_EXAMPLES}"))]
pub struct CommandLine {
    #[command(flatten)]
    pub flags: Flags,
    #[command(subcommand)]
    pub subcommand: Option<Subcommand>,
}

#[derive(clap::Subcommand)]
pub enum Subcommand {
    /// Train the drafter on the private model's answers, so that more drafts are accepted
    Align(align::Arguments),
    /// Measure speed, traffic and acceptance; about five minutes by default
    Bench(bench::Arguments),
    /// Tell whether the private model fits and what a step costs, or with --gpu, test a GPU
    Check(check::Arguments),
    /// Print the token_hash of the access token in a file, for the file of --clients
    HashToken {
        /// A file with one access token, or - for standard input
        file: std::path::PathBuf,
    },
    /// Print a completion script for a shell
    Completions { shell: Shell },
}

/// Parses the arguments, of which the first is the program's name.
pub fn parse(
    arguments: impl IntoIterator<Item = impl Into<OsString> + Clone>,
) -> clap::error::Result<CommandLine> {
    let matches = build().try_get_matches_from(arguments)?;
    let mut line = CommandLine::from_arg_matches(&matches)?;
    let mut given = Vec::from_iter(SETTINGS.iter().map(|setting| (setting, &matches)));
    // A flag after the subcommand overrides the same flag before it.
    if let Some((name, after)) = matches.subcommand() {
        given.extend(settings_of(name).map(|setting| (setting, after)));
    }
    for (setting, matches) in given {
        if let Some(value) = value(setting, matches) {
            line.flags.settings.insert(setting.flag, value);
        }
    }
    if let Some(Subcommand::Align(_)) = line.subcommand {
        line.flags.align_flags = Some(align::FLAGS);
    }
    Ok(line)
}

/// The script that makes a shell complete this program's flags.
pub fn completions(shell: Shell) -> String {
    let mut script = Vec::new();
    let mut command = build()
        .mut_args(with_choices)
        .mut_subcommands(|one| one.mut_args(with_choices));
    clap_complete::generate(shell, &mut command, env!("CARGO_PKG_NAME"), &mut script);
    // clap_complete 4.6 spells a hyphenated name in two ways, so bash never matches a subcommand.
    String::from_utf8_lossy(&script).replace("post__subcmd__runtime", "post__runtime")
}

/// Gives an argument the words to complete. The parser leaves them out, to write its own errors.
fn with_choices(argument: Arg) -> Arg {
    let choices = match argument.get_id().as_str() {
        "role" => "server client gateway local",
        "disclosure" => "step rows token",
        "log-level" => "error warn info debug trace",
        "log-format" => "text json",
        "network" => "lan wan",
        "draft-length" => "auto",
        "reuse-cache" => "true false prefix",
        "proxy-provides" => "nothing tls tokens both",
        _ => return argument,
    };
    argument.value_parser(Vec::from_iter(choices.split(' ')))
}

fn build() -> Command {
    let mut command = CommandLine::command().mut_subcommands(|subcommand| {
        let settings = settings_of(subcommand.get_name());
        subcommand.args(settings.map(|setting| argument(setting).help_heading("Settings")))
    });
    for setting in SETTINGS {
        // Settings that share a flag share one argument.
        if command
            .get_arguments()
            .all(|known| known.get_id() != setting.flag)
        {
            command = command.arg(argument(setting));
        }
    }
    command.mut_args(|argument| {
        let is_shown = SUMMARY_FLAGS
            .split(' ')
            .any(|flag| argument.get_long() == Some(flag));
        argument.hide_short_help(!is_shown)
    })
}

/// The settings whose flags may follow a subcommand.
fn settings_of(subcommand: &str) -> impl Iterator<Item = &'static Setting> + use<> {
    let flags = match subcommand {
        "align" => align::FLAGS,
        "bench" => bench::FLAGS,
        "check" => check::FLAGS,
        _ => &[],
    };
    SETTINGS.iter().filter(|one| flags.contains(&one.flag))
}

fn value(setting: &Setting, matches: &ArgMatches) -> Option<ValueKind> {
    let mut values = matches.get_many::<String>(setting.flag)?.cloned();
    match setting.value_name.ends_with("...") {
        true => Some(Vec::from_iter(values).into()),
        false => values.next().map(Into::into),
    }
}

fn argument(setting: &Setting) -> Arg {
    let mut lines = Vec::from_iter(setting.help.iter().map(|line| line[1..].to_owned()));
    let summary = lines[0].clone() + &default_note(setting);
    for sharing in SETTINGS.iter().filter(|other| other.flag == setting.flag) {
        lines.push(format!(
            "[setting: {}]{}",
            sharing.name,
            default_note(sharing)
        ));
    }
    let argument = Arg::new(setting.flag)
        .long(setting.flag)
        .help_heading(setting.heading)
        .help(summary)
        .long_help(lines.join("\n"));
    if setting.value_name.is_empty() {
        return argument
            .num_args(0)
            .action(ArgAction::Set)
            .default_missing_value("true");
    }
    // With hyphens allowed, a negative number reaches the check that can explain what is wrong.
    let argument = argument.allow_hyphen_values(true);
    match setting.value_name.strip_suffix("...") {
        Some(name) => argument.value_name(name).action(ArgAction::Append),
        None => argument.value_name(setting.value_name),
    }
}

fn default_note(setting: &Setting) -> String {
    match &*setting.shown_default() {
        "" => String::new(),
        default => format!(" [default: {default}]"),
    }
}
