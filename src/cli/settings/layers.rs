//! The four sources of settings, merged so that each value remembers where it came from.

use std::ffi::OsString;
use std::path::Path;

use config::{FileFormat, Format, Map, Value, ValueKind};
use post_runtime::{Error, Result};

use super::all::SETTINGS;
use super::entry::Setting;
use super::flags::Flags;
use super::values::{Layer, RawValue};
use crate::cli::input::TextFile;

const PREFIX: &str = "POST__";
const SEPARATOR: &str = "__";
/// The newest layout of settings files that this release reads.
const VERSION: i64 = 1;
/// Thrice the longest name. The search for the nearest one takes time for each byte.
const MAX_NAME_BYTES: usize = 128;
/// The parser's complaint may quote a key.
const MAX_CAUSE_LETTERS: usize = 200;

/// The winning value of each setting, by its dotted name.
pub type RawValues = Map<String, RawValue>;

/// Each source overwrites the values of those before it.
pub fn merge(
    flags: &Flags,
    variables: impl IntoIterator<Item = (OsString, OsString)>,
) -> Result<RawValues> {
    let mut values = RawValues::new();
    for setting in SETTINGS.iter().filter(|one| !one.default.is_empty()) {
        set(
            &mut values,
            setting.name,
            (Layer::Default, "the defaults"),
            setting.default,
        );
    }
    if let Some(path) = &flags.config {
        add_file(&mut values, path)?;
    }
    for (variable, value) in variables {
        add_variable(&mut values, &variable.to_string_lossy(), value)?;
    }
    for Setting { name, flag, .. } in SETTINGS {
        if let Some(value) = flags.settings.get(flag) {
            set(
                &mut values,
                name,
                (Layer::Flag, &format!("--{flag}")),
                value.clone(),
            );
        }
    }
    Ok(values)
}

fn set(
    values: &mut RawValues,
    name: &str,
    (layer, source): (Layer, &str),
    value: impl Into<ValueKind>,
) {
    let (kind, origin) = (value.into(), format!("{name} (from {source})"));
    values.insert(
        name.to_owned(),
        RawValue {
            kind,
            origin,
            layer,
        },
    );
}

fn add_file(values: &mut RawValues, path: &Path) -> Result<()> {
    let TextFile { name: file, text } = TextFile::read(path)?;
    let mut sections = FileFormat::Toml
        .parse(None, &text)
        .map_err(|cause| not_toml(&file, &cause.to_string()))?;
    // This comes first, because a newer file will also have keys that this release does not know.
    check_version(&file, sections.remove("version"))?;

    let mut flat = Vec::new();
    flatten(&file, "", sections, &mut flat)?;
    flat.sort_by(|(a, _), (b, _)| a.cmp(b));
    for (name, value) in flat {
        let is_table = matches!(value.kind, ValueKind::Table(_));
        if is_table && is_section(&name) {
            continue;
        }
        if is_table || !is_known(&name) {
            return Err(Error::Input(format!(
                "{name} in {file} is not a setting; the nearest one is {}",
                nearest(&name)
            )));
        }
        set(values, &name, (Layer::File, &file), value.kind);
    }
    Ok(())
}

/// The value stays text until its setting's type is known, so that `007` can be a folder.
fn add_variable(values: &mut RawValues, variable: &str, value: OsString) -> Result<()> {
    let Some(path) = variable.strip_prefix(PREFIX) else {
        return Ok(());
    };
    check_length(variable, "the environment")?;
    let name = path.to_lowercase().replace(SEPARATOR, ".");
    if !is_known(&name) {
        let nearest = nearest(&name).to_uppercase().replace('.', SEPARATOR);
        return Err(Error::Input(format!(
            "the variable {variable} is not a setting; the nearest one is {PREFIX}{nearest}"
        )));
    }
    let not_text = format!("the variable {variable} is not UTF-8; set it again");
    let value = value.into_string().map_err(|_| Error::Input(not_text))?;
    // Templates and compose files write an unset value as an empty one.
    if !value.is_empty() {
        set(values, &name, (Layer::Variable, variable), value);
    }
    Ok(())
}

/// Nested tables as dotted names. An empty table stays, so that its name gets checked.
fn flatten(
    file: &str,
    section: &str,
    table: Map<String, Value>,
    flat: &mut Vec<(String, Value)>,
) -> Result<()> {
    for (key, value) in table {
        let name = format!("{section}{key}");
        // At once, since a section's name is copied for each of its keys.
        check_length(&name, file)?;
        match value.kind {
            ValueKind::Table(inner) if !inner.is_empty() => {
                flatten(file, &format!("{name}."), inner, flat)?;
            }
            _ => flat.push((name, value)),
        }
    }
    Ok(())
}

fn check_length(name: &str, source: &str) -> Result<()> {
    if name.len() <= MAX_NAME_BYTES {
        return Ok(());
    }
    let start = &name[..name.floor_char_boundary(MAX_NAME_BYTES / 4)];
    Err(Error::Input(format!(
        "the name {start:?}… in {source} is over {MAX_NAME_BYTES} bytes, which is the limit for a setting's name; correct it"
    )))
}

fn is_known(name: &str) -> bool {
    SETTINGS.iter().any(|setting| setting.name == name)
}

fn is_section(name: &str) -> bool {
    let prefix = format!("{name}.");
    SETTINGS
        .iter()
        .any(|setting| setting.name.starts_with(&prefix))
}

/// The known name most like this one, even if that is in another section or is a flag's name.
fn nearest(unknown: &str) -> &'static str {
    let last = |name: &str| name.rsplit('.').next().unwrap_or(name).to_lowercase();
    let likeness = |setting: &Setting| {
        let whole = strsim::jaro_winkler(unknown, setting.name);
        let [part, flag] = [last(setting.name), setting.flag.replace('-', "_")]
            .map(|known| strsim::jaro_winkler(&last(unknown), &known));
        let is_its_section = setting.name.split_once('.').unzip().0 == Some(unknown);
        // Otherwise the section breaks ties; it must not outweigh a key that is right but misplaced.
        f64::from(is_its_section) + part.max(flag).max(whole) + whole / 100.0
    };
    let best = SETTINGS
        .iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    best.map_or("", |setting| setting.name)
}

fn check_version(file: &str, version: Option<Value>) -> Result<()> {
    match version.map(|value| value.kind) {
        None | Some(ValueKind::I64(1..=VERSION)) => Ok(()),
        Some(ValueKind::String(quoted)) if quoted == VERSION.to_string() => Ok(()),
        Some(ValueKind::I64(newer)) if newer > VERSION => Err(Error::Input(format!(
            "{file} has settings of version {newer}, but this release reads version {VERSION}; \
             upgrade post-runtime"
        ))),
        Some(_) => Err(Error::Input(format!(
            "the version in {file} is not valid; write version = {VERSION}, or leave it out"
        ))),
    }
}

/// The parser's report has the position on its first line and the cause on its last.
fn not_toml(file: &str, report: &str) -> Error {
    let mut lines = report.lines();
    let position = lines.next().unwrap_or_default();
    let problem = match (position.strip_prefix("TOML parse error at "), lines.last()) {
        (Some(position), Some(cause)) => {
            let cause: String = cause.chars().take(MAX_CAUSE_LETTERS).collect();
            format!("{file}, {position}: this is not valid TOML ({cause})")
        }
        _ => format!("{file} is not valid TOML ({position})"),
    };
    Error::Input(format!("{problem}; correct it"))
}
