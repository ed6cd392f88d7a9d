//! The filter `tojson` of `transformers`, which is Python's `json.dumps` and escapes no markup.

use minijinja::value::{Kwargs, Rest, ValueKind, ValueOrKwargs, from_args};
use minijinja::{Error, Value};

use super::{MAX_OUTPUT_BYTES, MAX_RECURSION, invalid};

struct Writer {
    ensure_ascii: bool,
    indent: Option<String>,
    /// After an item, and after a key.
    separators: [String; 2],
    sort_keys: bool,
    text: String,
}

pub fn tojson(value: &Value, arguments: Rest<ValueOrKwargs>) -> Result<String, Error> {
    let arguments = arguments.into_values();
    let (ensure_ascii, indent, separators, sort_keys, named): (_, _, _, _, Kwargs) =
        from_args(&arguments)?;
    let argument = |placed: Option<Value>, name| {
        let named: Option<Value> = named.get(name)?;
        Ok::<_, Error>(placed.or(named).filter(|value| !value.is_none()))
    };
    let indent = argument(indent, "indent")?.map(|indent| match indent.as_str() {
        Some(text) => Ok(text.to_owned()),
        None => usize::try_from(indent).map(|width| " ".repeat(width.min(MAX_OUTPUT_BYTES))),
    });
    let separators = match argument(separators, "separators")? {
        Some(pair) => Vec::from_iter(pair.try_iter()?.take(3).map(|part| part.to_string()))
            .try_into()
            .map_err(|_| invalid("tojson takes two separators"))?,
        None => [if indent.is_some() { "," } else { ", " }, ": "].map(String::from),
    };
    let mut writer = Writer {
        ensure_ascii: argument(ensure_ascii, "ensure_ascii")?.is_some_and(|flag| flag.is_true()),
        sort_keys: argument(sort_keys, "sort_keys")?.is_some_and(|flag| flag.is_true()),
        indent: indent.transpose()?,
        separators,
        text: String::new(),
    };
    named.assert_all_used()?;
    writer.value(value, 0)?;
    Ok(writer.text)
}

impl Writer {
    fn value(&mut self, value: &Value, depth: usize) -> Result<(), Error> {
        if depth > MAX_RECURSION {
            return Err(invalid("tojson met a value that is nested too deeply"));
        }
        match value.kind() {
            ValueKind::String => self.string(&value.to_string()),
            ValueKind::Seq | ValueKind::Iterable => self.items(value, ["[", "]"], depth),
            ValueKind::Map => self.items(value, ["{", "}"], depth),
            _ => self.push(&scalar(value)?),
        }
    }

    fn items(&mut self, all: &Value, [open, close]: [&str; 2], depth: usize) -> Result<(), Error> {
        let is_map = all.kind() == ValueKind::Map;
        let mut items: Vec<_> = all.try_iter()?.take(MAX_OUTPUT_BYTES).collect();
        if is_map && self.sort_keys {
            items.sort();
        }
        self.push(open)?;
        for (place, item) in items.iter().enumerate() {
            if place > 0 {
                self.push(&self.separators[0].clone())?;
            }
            self.new_line(depth + 1)?;
            if is_map {
                let key = item.as_str().map(String::from);
                self.string(&key.map_or_else(|| scalar(item), Ok)?)?;
                self.push(&self.separators[1].clone())?;
                self.value(&all.get_item(item)?, depth + 1)?;
            } else {
                self.value(item, depth + 1)?;
            }
        }
        if !items.is_empty() {
            self.new_line(depth)?;
        }
        self.push(close)
    }

    fn new_line(&mut self, depth: usize) -> Result<(), Error> {
        let Some(indent) = self.indent.clone() else {
            return Ok(());
        };
        self.push("\n")?;
        (0..depth).try_for_each(|_| self.push(&indent))
    }

    fn string(&mut self, text: &str) -> Result<(), Error> {
        let quoted = serde_json::Value::from(text).to_string();
        if !self.ensure_ascii {
            return self.push(&quoted);
        }
        quoted.encode_utf16().try_for_each(|unit| match unit {
            ..0x7f => self.push(char::from(unit as u8).encode_utf8(&mut [0])),
            _ => self.push(&format!("\\u{unit:04x}")),
        })
    }

    /// Fuel does not count this filter's work, so its output has a limit of its own.
    fn push(&mut self, part: &str) -> Result<(), Error> {
        if self.text.len() + part.len() > MAX_OUTPUT_BYTES {
            return Err(invalid(format!(
                "tojson made over {MAX_OUTPUT_BYTES} bytes"
            )));
        }
        self.text += part;
        Ok(())
    }
}

fn scalar(value: &Value) -> Result<String, Error> {
    match value.kind() {
        ValueKind::None => Ok("null".into()),
        ValueKind::Bool => Ok(value.is_true().to_string()),
        ValueKind::Number => Ok(value.to_string()),
        kind => Err(invalid(format!(
            "tojson cannot write a value that is {kind}"
        ))),
    }
}
