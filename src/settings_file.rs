//! Reads the TOML files that people write. A mistake is named with its line, and with what may have been meant.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Error, Result, anyhow, ensure};
use helixfs_protocol::{Escaped, Token};
use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer};
use toml::{Spanned, Table, Value};

use crate::{spelling, typed};

const FILE_BYTES: u64 = 1 << 20;

pub fn text_of(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= FILE_BYTES, "it is larger than a configuration can be");
    typed::text(&bytes)
}

/// Whether a message may repeat what is in a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Quoting {
    Lines,
    /// Someone may have typed a password into it.
    Nothing,
}

/// Text that is valid TOML.
pub struct Document<'a> {
    text: &'a str,
    quoting: Quoting,
    pub top: BTreeMap<Spanned<String>, Value>,
}

impl<'a> Document<'a> {
    pub fn new(text: &'a str, quoting: Quoting) -> Result<Self> {
        let mut document = Self { text, quoting, top: BTreeMap::new() };
        if let Some(number) = text.lines().position(Token::may_be_in) {
            return Err(anyhow!("line {}: it holds a token, which no setting takes", number + 1));
        }
        document.top = document.parse(&[])?;
        Ok(document)
    }

    /// `top_keys` are those that belong above all tables.
    pub fn parse<T: DeserializeOwned>(&self, top_keys: &[&str]) -> Result<T> {
        toml::from_str(self.text).map_err(|error| {
            let at = error.span().map_or(0, |span| span.start);
            self.mistake(at, &self.explain(error.message(), self.line_at(at).1, top_keys))
        })
    }

    /// `at` counts bytes.
    pub fn mistake(&self, at: usize, message: &str) -> Error {
        let (number, line) = self.line_at(at);
        let odd = line.chars().find(|c| !c.is_ascii());
        let odd = odd.map(|c| format!(" (note the character {})", c.escape_unicode())).unwrap_or_default();
        let quoted = match self.quoting {
            Quoting::Lines => format!(", `{}`", Escaped(line.as_bytes())),
            Quoting::Nothing => String::new(),
        };
        anyhow!("line {number}{quoted}: {}{odd}", Escaped(message.as_bytes()))
    }

    fn line_at(&self, at: usize) -> (usize, &'a str) {
        let before = self.text.bytes().take(at).filter(|&byte| byte == b'\n').count();
        (before + 1, self.text.lines().nth(before).unwrap_or_default().trim())
    }

    fn explain(&self, message: &str, line: &str, top_keys: &[&str]) -> String {
        if let Some(rest) = message.strip_prefix("unknown field ") {
            let mut words = rest.split('`').skip(1).step_by(2);
            let (key, valid) = (words.next().unwrap_or_default(), Vec::from_iter(words));
            return match top_keys.contains(&key) {
                true => format!("`{key}` is no key of this table; move it above the first table"),
                false => unknown_key(key, &valid),
            };
        }
        let is_single_table = line.starts_with('[') && !line.starts_with("[[");
        match (self.quoting, requoted(line)) {
            (_, _) if is_single_table && message.ends_with("expected a sequence") => {
                format!("there can be several of these{}", spelling::suggest(Some(format!("[{line}]"))))
            }
            (Quoting::Lines, meant) => format!("{message}{}", spelling::suggest(meant)),
            // That message would give the value.
            (Quoting::Nothing, _) if message.starts_with("invalid type") => "expected text in quotes".into(),
            (Quoting::Nothing, _) => message.into(),
        }
    }
}

pub fn unknown_key(key: &str, valid: &[&str]) -> String {
    format!("unknown key `{key}`{}", spelling::choices(key, valid))
}

/// A line that is not TOML, as it would be with the right quotes.
fn requoted(line: &str) -> Option<String> {
    let (key, value) =
        line.split_once('=').or(line.split_once(": ")).filter(|_| line.parse::<Table>().is_err())?;
    let value = value.split(" #").next()?.trim().trim_matches(['"', '\'', '“', '”', '‘', '’']);
    let meant = match spelling::nearest(value, ["true", "false"]) {
        _ if value.is_empty() || value.starts_with(['[', '{']) => return None,
        Some(truth) if value.len() <= truth.len() => format!("{} = {truth}", key.trim()),
        _ => format!("{} = {}", key.trim(), Value::from(value)),
    };
    meant.parse::<Table>().is_ok().then_some(meant)
}

/// Relative paths start at the file that names them, so that they mean the same from any folder.
pub fn anchor(named: &mut PathBuf, file: &Path) {
    *named = file.parent().unwrap_or(Path::new("")).join(&named);
}

/// A value as a flag would take it. A number needs no quotes.
fn as_typed<E: de::Error>(value: Value) -> Result<String, E> {
    match value {
        Value::String(text) => Ok(text),
        Value::Integer(_) | Value::Float(_) => Ok(value.to_string()),
        Value::Boolean(false) => Err(E::custom("expected text in quotes; did you mean `\"off\"`?")),
        _ => Err(E::custom("expected text in quotes")),
    }
}

pub fn one<'a, D: Deserializer<'a>, T>(deserializer: D, parse: fn(&str) -> Result<T>) -> Result<T, D::Error> {
    parse(&as_typed(Value::deserialize(deserializer)?)?).map_err(de::Error::custom)
}

/// A list of one needs no brackets.
pub fn list<'a, D: Deserializer<'a>, T>(
    deserializer: D,
    parse: fn(&str) -> Result<T>,
) -> Result<Vec<T>, D::Error> {
    let values = match Value::deserialize(deserializer)? {
        Value::Array(values) => values,
        value => vec![value],
    };
    values.into_iter().map(|value| parse(&as_typed(value)?).map_err(de::Error::custom)).collect()
}

pub fn servers<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    list(deserializer, typed::server)
}

pub fn path<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Option<PathBuf>, D::Error> {
    typed::local_path(&String::deserialize(deserializer)?).map(Some).map_err(de::Error::custom)
}
