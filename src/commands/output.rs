//! How commands show what they find.

use std::io::{self, BufWriter, StdoutLock, Write};

use helixfs_protocol::Timestamp;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::{Map, Value};

/// The first second of the year 10000, which RFC 3339 cannot write.
const END_OF_DATES: i64 = 253_402_300_800;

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

/// Adds bytes as text. Where they are not UTF-8, `KEY_hex` gives them exactly.
pub fn insert_bytes(object: &mut Map<String, Value>, key: &str, bytes: &[u8]) {
    object.insert(key.into(), String::from_utf8_lossy(bytes).into());
    if str::from_utf8(bytes).is_err() {
        object.insert(
            format!("{key}_hex"),
            bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>().into(),
        );
    }
}

/// Writes an array one element to a line, so that a listing of any length needs no memory.
#[derive(Default)]
pub struct JsonArray {
    started: bool,
}

impl JsonArray {
    pub fn push(&mut self, out: &mut impl Write, element: Map<String, Value>) -> io::Result<()> {
        let separator = if std::mem::replace(&mut self.started, true) { ',' } else { '[' };
        write!(out, "{separator}\n{}", Value::Object(element))
    }

    pub fn finish(self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "{}]", if self.started { '\n' } else { '[' })
    }
}

/// Counts bytes on a terminal, and shows nothing elsewhere.
pub fn transfer_progress() -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {binary_bytes} at {binary_bytes_per_sec}");
    let style = style.unwrap_or_else(|_| ProgressStyle::default_spinner());
    ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear)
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
