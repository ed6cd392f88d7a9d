//! Gives a template's values the tests and methods that they have in Python.

use minijinja::value::{ValueKind, from_args};
use minijinja::{Environment, Error, State, Value};
use minijinja_contrib::{globals, pycompat};

pub fn add_to(environment: &mut Environment) {
    // MiniJinja can iterate over none, and counts only lists as sequences.
    environment.add_test("iterable", |value: &Value| {
        !value.is_none() && value.try_iter().is_ok()
    });
    environment.add_test("sequence", |value: &Value| {
        use ValueKind::{Iterable, Map, Seq, String, Undefined};
        matches!(value.kind(), Seq | Iterable | String | Map | Undefined)
    });
    environment.add_function("joiner", globals::joiner);
    environment.set_unknown_method_callback(method);
}

fn method(state: &mut State, value: &Value, name: &str, all: &[Value]) -> Result<Value, Error> {
    let argument = || from_args::<(&str,)>(all).map(|(text,)| text);
    Ok(match (value.as_str(), name) {
        (Some(text), "removeprefix") => text.strip_prefix(argument()?).unwrap_or(text).into(),
        (Some(text), "removesuffix") => text.strip_suffix(argument()?).unwrap_or(text).into(),
        (Some(text), "partition" | "rpartition") => {
            let separator = argument()?;
            let (cut, whole) = match name {
                "partition" => (text.split_once(separator), [text, "", ""]),
                _ => (text.rsplit_once(separator), ["", "", text]),
            };
            Value::from_iter(cut.map_or(whole, |(left, right)| [left, separator, right]))
        }
        (Some(text), "rsplit") => {
            let (separator, cuts): (&str, Option<i64>) = from_args(all)?;
            let cuts = cuts.and_then(|cuts| usize::try_from(cuts).ok());
            let parts = text.rsplitn(cuts.map_or(usize::MAX, |cuts| cuts + 1), separator);
            Value::from_iter(Vec::from_iter(parts).into_iter().rev())
        }
        _ => return pycompat::unknown_method_callback(state, value, name, all),
    })
}
