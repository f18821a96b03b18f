//! What goes to standard error: a command's remarks, and the log of a process that serves.

use std::io::{self, Write};
use std::str::FromStr;
use std::sync::{LazyLock, OnceLock};
use std::time::SystemTime;

use anyhow::{Context, Error, Result};
use helixfs_wire::Sanitized;
use indicatif::MultiProgress;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, fmt, reload};

use crate::spelling;

const LEVELS: [&str; 6] = ["off", "error", "warn", "info", "debug", "trace"];
const PARTS: [&str; 5] = ["protocol", "volumes", "gateway", "netagent", "backup"];

/// The progress bars on the screen, which a remark hides while it is written.
pub static PROGRESS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);
static FORMAT: OnceLock<Format> = OnceLock::new();

/// A level for all of helixfs, and perhaps others for its parts: `warn,volumes=debug`.
#[derive(Clone, Debug)]
pub struct Levels(Targets);

impl Levels {
    /// Dependencies log only warnings and errors, since their debug output could hold secrets.
    fn of_all(level: LevelFilter) -> Self {
        Self(Targets::new().with_default(level.min(LevelFilter::WARN)).with_target("helixfs", level))
    }
}

impl Default for Levels {
    fn default() -> Self {
        Self::of_all(LevelFilter::INFO)
    }
}

impl FromStr for Levels {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let one_of = |typed: &str, valid: &[&'static str], kind: &str| {
            let word = valid.iter().copied().find(|word| word.eq_ignore_ascii_case(typed.trim()));
            word.with_context(|| format!("there is no such {kind}{}", spelling::choices(typed, valid)))
        };
        let level = |typed| anyhow::Ok(one_of(typed, &LEVELS, "level")?.parse::<LevelFilter>()?);
        let (mut levels, mut parts) = (Self::default(), Vec::new());
        for directive in text.split(',') {
            match directive.split_once('=') {
                Some((part, typed)) => {
                    let (crates, level) = (crates_of(one_of(part, &PARTS, "part")?), level(typed)?);
                    parts.extend(crates.into_iter().map(|name| (format!("helixfs_{name}"), level)));
                }
                None => levels = Self::of_all(level(directive)?),
            }
        }
        Ok(Self(levels.0.with_targets(parts)))
    }
}

/// A log target matches by prefix, so `net` without the colons would take in `netagent`.
fn crates_of(part: &str) -> Vec<&str> {
    match part {
        "protocol" => vec![part, "net::", "wire"],
        "volumes" => vec![part, "store"],
        _ => vec![part],
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    #[default]
    Text,
    Json,
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.trim().to_ascii_lowercase().as_str() {
            "text" => Ok(Self::Text),
            "json" => Ok(Self::Json),
            other => anyhow::bail!("there is no such format{}", spelling::choices(other, &["text", "json"])),
        }
    }
}

pub struct Log(reload::Handle<Targets, Registry>);

impl Log {
    pub fn start(Levels(levels): Levels, format: Format) -> Self {
        use_format(format);
        let (filter, handle) = reload::Layer::new(levels);
        let events =
            fmt::layer().with_writer(move || OneLine(format)).with_target(false).log_internal_errors(false);
        let events = match format {
            Format::Text => events.boxed(),
            Format::Json => events.json().flatten_event(true).with_span_list(false).boxed(),
        };
        tracing_subscriber::registry().with(filter).with(events).init();
        Self(handle)
    }

    pub fn set_levels(&self, Levels(levels): Levels) -> Result<()> {
        Ok(self.0.reload(levels)?)
    }
}

/// Each write is one event, which stays on one line whatever is in its fields.
struct OneLine(Format);

impl Write for OneLine {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(event);
        let line = match self.0 {
            Format::Text => Sanitized(text.trim_end()).to_string() + "\n",
            Format::Json => Sanitized(text.trim_end()).json() + "\n",
        };
        io::stderr().write_all(line.as_bytes()).map(|()| event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Only the first call counts.
pub fn use_format(format: Format) {
    FORMAT.get_or_init(|| format);
}

pub fn is_json() -> bool {
    FORMAT.get() == Some(&Format::Json)
}

/// Writes a message for the user, and ignores a closed standard error. In a JSON log, the message is a warning.
pub fn remark(text: &str) {
    match is_json() {
        true => tracing::warn!("{}", text.trim_start_matches("helixfs: ")),
        false => _ = PROGRESS.suspend(|| io::stderr().write_all((Sanitized(text).lines() + "\n").as_bytes())),
    }
}

/// Reports the error that ends the program, whatever the log level is.
pub fn report_fatal(error: &Error) {
    if !is_json() {
        return remark(&format!("helixfs: {error:#}"));
    }
    let timestamp = humantime::format_rfc3339_micros(SystemTime::now()).to_string();
    let event =
        serde_json::json!({"timestamp": timestamp, "level": "ERROR", "message": format!("{error:#}")});
    let _ = OneLine(Format::Json).write_all(event.to_string().as_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_covers_each_of_its_crates_and_no_other() {
        let Levels(levels) = "warn,protocol=debug,volumes=debug".parse().unwrap();
        let crates = ["net", "store", "netagent", "server"];
        let shown = crates.map(|it| levels.would_enable(&format!("helixfs_{it}::a"), &tracing::Level::DEBUG));
        assert_eq!(shown, [true, true, false, false]);
    }
}
