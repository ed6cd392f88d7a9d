//! What an entry in the table of settings expands to.

use post_runtime::Result;

use super::Settings;
use super::role::Role;
use super::values::RawValue;

#[derive(Clone, Copy)]
pub struct Setting {
    /// `section.key` in a file, which is `POST__SECTION__KEY` as a variable.
    pub name: &'static str,
    /// The flag, without its hyphens. Settings may share one.
    pub flag: &'static str,
    /// What the help calls the value. It is empty for a switch, and ends in `...` for a list.
    pub value_name: &'static str,
    pub roles: &'static [Role],
    pub heading: &'static str,
    /// The lines of its doc comment, each with a space in front.
    pub help: &'static [&'static str],
    /// The path of its field in [`Settings`].
    pub field: &'static [&'static str],
    /// Empty if the field's own default applies.
    pub default: &'static str,
    /// Parses a value into the field.
    pub store: fn(&mut Settings, &RawValue) -> Result<()>,
    /// Writes the field's value as a user would.
    pub show: fn(&Settings) -> String,
}

impl Setting {
    /// The default for the help. It is empty if there is none to show.
    pub fn shown_default(&self) -> String {
        match self.default {
            "" if !self.value_name.is_empty() => (self.show)(&Settings::default()),
            default => default.to_owned(),
        }
    }
}

/// Tables one after another. `N` is the sum of their lengths.
pub const fn joined<const N: usize>(tables: &[&[Setting]]) -> [Setting; N] {
    let (mut all, mut at, mut table, mut start) = ([tables[0][0]; N], 0, 0, 0);
    while at < N {
        if at - start == tables[table].len() {
            (table, start) = (table + 1, at);
        }
        all[at] = tables[table][at - start];
        at += 1;
    }
    all
}

macro_rules! settings {
    ($($heading:literal {$(
        $(#[doc = $help:literal])+
        $name:literal, $flag:literal $($value_name:literal)?, $roles:ident
            => $($field:ident).+ $(if $check:ident)? $(= $default:literal)?;
    )+})+) => {
        &[$($(Setting {
            name: $name,
            flag: $flag,
            value_name: concat!($($value_name)?),
            roles: $roles,
            heading: $heading,
            help: &[$($help),+],
            field: &[$(stringify!($field)),+],
            default: concat!($($default)?),
            store: |settings, raw| {
                $(raw.parse($check)?;)?
                settings.$($field).+ = super::values::Value::read(raw)?;
                Ok(())
            },
            show: |settings| super::values::Value::show(&settings.$($field).+),
        },)+)+]
    };
}
pub(super) use settings;
