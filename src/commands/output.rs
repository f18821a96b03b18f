//! How commands show what they find.

use std::io::{self, BufWriter, StdoutLock, Write};

use helixfs_wire::{Escaped, Sanitized, Timestamp};
use serde_json::Value;

/// The first second of the year 10000, which RFC 3339 cannot write.
const END_OF_DATES: i64 = 253_402_300_800;
const WIDEST_COLUMN: usize = 48;

pub fn stdout() -> BufWriter<StdoutLock<'static>> {
    BufWriter::new(io::stdout().lock())
}

/// RFC 3339 in UTC, or `@SECONDS` for a time before 1970 or after 9999.
pub fn time(time: Timestamp, with_nanos: bool) -> String {
    match time.to_system_time().filter(|_| (0..END_OF_DATES).contains(&time.seconds) && time.is_valid()) {
        Some(time) if with_nanos => humantime::format_rfc3339_nanos(time).to_string(),
        Some(time) => humantime::format_rfc3339_seconds(time).to_string(),
        None => format!("@{}", time.seconds),
    }
}

pub fn time_or_never(when: Option<Timestamp>) -> String {
    when.map_or("never".into(), |when| time(when, false))
}

pub fn counted(count: u64, thing: &str) -> String {
    format!("{count} {thing}{}", if count == 1 { "" } else { "s" })
}

/// A value for a table, or a dash.
pub fn cell(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// Whether something works, or why not.
pub fn state(error: Option<String>) -> String {
    error.map_or("ok".into(), |error| Escaped(error.as_bytes()).to_string())
}

/// One line of a listing, in both of its forms.
pub struct Row {
    pub cells: Vec<String>,
    pub json: Value,
}

pub fn table(headings: &[&str], rows: impl IntoIterator<Item = Row>, json: bool) -> anyhow::Result<()> {
    let mut out = stdout();
    if json {
        let mut array = JsonArray::default();
        rows.into_iter().try_for_each(|row| array.push(&mut out, &row.json))?;
        array.finish(&mut out)?;
        return Ok(out.flush()?);
    }
    let headings = headings.iter().map(ToString::to_string).collect();
    let sanitize = |row: Row| row.cells.iter().map(|cell| Sanitized(cell).to_string()).collect();
    let lines: Vec<Vec<_>> = std::iter::once(headings).chain(rows.into_iter().map(sanitize)).collect();
    let width =
        |column: usize| lines.iter().filter_map(|cells| Some(cells.get(column)?.chars().count())).max();
    // One long path must not pad every line to its length.
    let widths: Vec<_> = (0..).map_while(width).map(|width| width.min(WIDEST_COLUMN)).collect();
    for cells in &lines {
        let line: String =
            cells.iter().zip(&widths).map(|(cell, width)| format!("{cell:<width$}  ")).collect();
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(out.flush()?)
}

/// The fields of one thing, as JSON or one to a line.
pub fn record(fields: &Value, json: bool) -> anyhow::Result<()> {
    let mut out = stdout();
    if json {
        writeln!(out, "{}", Sanitized(&fields.to_string()).json())?;
    }
    for (key, value) in fields.as_object().into_iter().flatten().filter(|_| !json) {
        writeln!(out, "{key:<10}{}", Escaped(plain(value).as_bytes()))?;
    }
    Ok(out.flush()?)
}

fn plain(value: &Value) -> String {
    match value {
        Value::Null => "none".into(),
        Value::String(text) => text.clone(),
        Value::Object(parts) => {
            Vec::from_iter(parts.iter().map(|(key, part)| format!("{key} {}", plain(part)))).join(", ")
        }
        other => other.to_string(),
    }
}

/// Adds a path to an object as text, or null. Where it is not UTF-8, `KEY_hex` gives its bytes exactly.
pub fn with_path(mut object: Value, key: &str, path: &Option<impl AsRef<[u8]>>) -> Value {
    let path = path.as_ref().map(AsRef::as_ref);
    object[key] = path.map(String::from_utf8_lossy).into();
    if let Some(bytes) = path.filter(|bytes| str::from_utf8(bytes).is_err()) {
        object[format!("{key}_hex")] = data_encoding::HEXLOWER.encode(bytes).into();
    }
    object
}

/// Writes an array one element to a line, so that a listing of any length needs no memory.
#[derive(Default)]
pub struct JsonArray {
    started: bool,
}

impl JsonArray {
    pub fn push(&mut self, out: &mut impl Write, element: &Value) -> io::Result<()> {
        let separator = if std::mem::replace(&mut self.started, true) { ',' } else { '[' };
        write!(out, "{separator}\n{}", Sanitized(&element.to_string()).json())
    }

    pub fn finish(self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "{}]", if self.started { '\n' } else { '[' })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_stored_time_can_be_shown() {
        let shown = |seconds| time(Timestamp { seconds, nanos: 5 }, true);
        assert_eq!(shown(86_400), "1970-01-02T00:00:00.000000005Z");
        assert_eq!(shown(-1), "@-1");
        assert_eq!(shown(i64::MAX), format!("@{}", i64::MAX));
    }
}
