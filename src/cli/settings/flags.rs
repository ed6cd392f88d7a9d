//! The flags that the user gave, and the refusal of those that would be ignored.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use clap::Args;
use config::ValueKind;
use post_runtime::{Error, Result};

use super::all::SETTINGS;
use super::role::Role;
use super::table::GENERATING;
use crate::cli::input::is_stdin;

#[derive(Args)]
pub struct Flags {
    /// A TOML file of settings
    #[arg(long, value_name = "FILE", global = true)]
    pub config: Option<PathBuf>,
    /// The text to continue
    #[arg(long, value_name = "TEXT", group = "input", allow_hyphen_values = true)]
    prompt: Option<String>,
    /// A file that holds one prompt; - is standard input
    #[arg(long, value_name = "FILE", group = "input")]
    pub prompt_file: Option<PathBuf>,
    /// JSON Lines with a "prompt" field; - is standard input
    #[arg(long, value_name = "FILE", group = "input")]
    pub prompts: Option<PathBuf>,
    /// The settings, by flag. They stay text here, to be checked alike wherever they come from.
    #[arg(skip)]
    pub settings: BTreeMap<&'static str, ValueKind>,
    /// The flags that `align` takes, if that is the subcommand.
    #[arg(skip)]
    pub align_flags: Option<&'static [&'static str]>,
}

impl Flags {
    pub fn prompt(&self) -> Option<&str> {
        self.prompt.as_deref()
    }

    /// Whether a setting's flag was used.
    pub fn has(&self, flag: &str) -> bool {
        self.settings.contains_key(flag)
    }

    /// Refuses flags that the role would ignore, and two readers of standard input.
    pub fn check(&self, role: Role) -> Result<()> {
        let role = match self.align_flags {
            Some(allowed) => self.role_in_alignment(role, allowed)?,
            None => role,
        };
        if let Some((flag, roles)) = self.used().find(|(_, roles)| !roles.contains(&role)) {
            let roles: Vec<_> = roles.iter().map(Role::to_string).collect();
            return Err(Error::Input(format!(
                "--{flag} does not apply to the role {role}; leave it out, or use --role {}",
                roles.join(" or ")
            )));
        }
        self.check_stdin(self.prompt_file.as_deref().or(self.prompts.as_deref()))
    }

    /// Refuses flags that a gateway would ignore, as it `connects` to a server or runs its own.
    pub fn check_gateway(&self, connects: bool) -> Result<()> {
        let (ignored, with) = match connects {
            true => (
                &["private-model", "disclosure", "calibration", "headroom"][..],
                "with",
            ),
            false => (&["tls-ca", "token-file", "proxy-provides"][..], "without"),
        };
        match ignored.iter().find(|flag| self.has(flag)) {
            Some(flag) => Err(Error::Input(format!(
                "--{flag} does not apply to a gateway {with} --connect; leave it out"
            ))),
            None => Ok(()),
        }
    }

    /// Refuses two readers of standard input.
    pub fn check_stdin(&self, prompts: Option<&Path>) -> Result<()> {
        if self.config.as_deref().is_some_and(is_stdin) && prompts.is_some_and(is_stdin) {
            return Err(Error::Input(
                "settings and prompts cannot both come from standard input; put one in a file"
                    .into(),
            ));
        }
        Ok(())
    }

    /// `align` is the model's owner, or a client of its server.
    fn role_in_alignment(&self, role: Role, allowed: &[&str]) -> Result<Role> {
        if let Some((flag, _)) = self.used().find(|(flag, _)| !allowed.contains(flag)) {
            return Err(Error::Input(format!(
                "--{flag} does not apply before `align`; see `align --help` for what may follow it"
            )));
        }
        match (self.has("private-model"), self.has("connect")) {
            (true, true) => Err(Error::Input(
                "`align` asks either --private-model or the server at --connect; leave one out"
                    .into(),
            )),
            (true, false) => Ok(Role::Local),
            (false, true) => Ok(Role::Client),
            (false, false) => Ok(role),
        }
    }

    /// Each flag that was used, and the roles that it applies to.
    fn used(&self) -> impl Iterator<Item = (&'static str, &'static [Role])> {
        let inputs = [
            self.prompt.as_ref().map(|_| "prompt"),
            self.prompt_file.as_ref().map(|_| "prompt-file"),
            self.prompts.as_ref().map(|_| "prompts"),
        ];
        let inputs = inputs.into_iter().flatten().map(|flag| (flag, GENERATING));
        let settings = SETTINGS.iter().map(|setting| (setting.flag, setting.roles));
        settings.filter(|(flag, _)| self.has(flag)).chain(inputs)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::{assert_refused, command};

    fn parse(line: &str) -> clap::error::Result<Flags> {
        command::parse(format!("post-runtime {line}").split(' ')).map(|line| line.flags)
    }

    #[test]
    fn a_prompt_may_start_with_a_hyphen() {
        assert_eq!(parse("--prompt --x").unwrap().prompt(), Some("--x"));
    }

    #[test]
    fn prompts_come_from_one_place() {
        assert!(parse("--prompt a --prompts b").is_err());
        assert!(parse("--prompt a --prompt b").is_err());
        let flags = parse("--config - --prompts -").unwrap();
        assert_refused(flags.check(Role::Local), "standard input");
    }

    #[test]
    fn a_flag_of_another_role_is_refused() {
        for (line, role, way_out) in [
            ("--json", Role::Server, "--role client or local"),
            ("--prompt a", Role::Server, "--role client or local"),
            ("--disclosure rows", Role::Client, "--role server or local"),
            ("--connect a:1", Role::Local, "--role client"),
            ("--listen a:1", Role::Local, "--role server"),
        ] {
            assert_refused(parse(line).unwrap().check(role), way_out);
        }
        assert!(parse("--threads 1").unwrap().check(Role::Server).is_ok());
    }
}
