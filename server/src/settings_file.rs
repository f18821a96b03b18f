//! Reads the TOML files that people write. A mistake is named with its line, and with what may have been meant.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Error, Result, anyhow, ensure};
use helixfs_wire::Escaped;
use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer};
use toml::{Spanned, Table, Value};

use crate::{address, key_file, parse, spelling};

const FILE_BYTES: u64 = 1 << 20;
const SIGNS_OF_SECRETS: [&str; 5] = ["@", "key", "pass", "secret", "token"];

pub fn text_of(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= FILE_BYTES, "it is larger than a configuration can be");
    parse::text(&bytes)
}

/// Whether a message may repeat what is in a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Quoting {
    Lines,
    /// For a file into which someone may have typed a password.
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
        if let Some(number) = text.lines().position(key_file::shows_secret) {
            return Err(anyhow!("line {}: it holds a token or a key, which no setting takes", number + 1));
        }
        document.top = document.parse(&[])?;
        Ok(document)
    }

    /// `top_keys` are those that belong above all tables.
    pub fn parse<T: DeserializeOwned>(&self, top_keys: &[&str]) -> Result<T> {
        toml::from_str(self.text).map_err(|error| {
            let at = error.span().map_or(0, |span| span.start);
            let Some(rest) = error.message().strip_prefix("unknown field ") else {
                return self.mistake(at, &self.explain(error.message(), self.line_at(at).1));
            };
            let mut words = rest.split('`').skip(1).step_by(2);
            let (key, valid) = (words.next().unwrap_or_default(), Vec::from_iter(words));
            if !top_keys.contains(&key) {
                return self.unknown_key(at, key, &valid);
            }
            self.mistake(at, &format!("`{key}` is no key of this table; move it above the first table"))
        })
    }

    /// The key's value is not shown, since it could be a secret.
    pub fn unknown_key(&self, at: usize, key: &str, valid: &[&str]) -> Error {
        let (number, shown) = (self.line_at(at).0, Escaped(key.as_bytes()));
        anyhow!("line {number}: unknown key `{shown}`{}", spelling::choices(key, valid))
    }

    fn quoting_of(&self, line: &str) -> Quoting {
        let line = line.to_lowercase();
        if SIGNS_OF_SECRETS.iter().any(|sign| line.contains(sign)) { Quoting::Nothing } else { self.quoting }
    }

    /// An error that names the line at the byte offset `at`.
    pub fn mistake(&self, at: usize, message: &str) -> Error {
        let (number, line) = self.line_at(at);
        let odd = line.chars().find(|c| !c.is_ascii());
        let odd = odd.map(|c| format!(" (note the character {})", c.escape_unicode())).unwrap_or_default();
        let quoted = match self.quoting_of(line) {
            Quoting::Lines => format!(", `{}`", Escaped(line.as_bytes())),
            Quoting::Nothing => String::new(),
        };
        anyhow!("line {number}{quoted}: {}{odd}", Escaped(message.as_bytes()))
    }

    fn line_at(&self, at: usize) -> (usize, &'a str) {
        let before = self.text.bytes().take(at).filter(|&byte| byte == b'\n').count();
        (before + 1, self.text.lines().nth(before).unwrap_or_default().trim())
    }

    fn explain(&self, message: &str, line: &str) -> String {
        let is_single_table = line.starts_with('[') && !line.starts_with("[[");
        match (self.quoting_of(line), requoted(line)) {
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
    deserializer.deserialize_any(Items(parse))
}

/// Reads each item by itself, so that a mistake has that item's line.
struct Items<T>(fn(&str) -> Result<T>);

impl<T> Items<T> {
    fn only<E: de::Error>(self, value: impl Into<Value>) -> Result<Vec<T>, E> {
        Ok(vec![self.0(&as_typed(value.into())?).map_err(E::custom)?])
    }
}

impl<'a, T> de::DeserializeSeed<'a> for Items<T> {
    type Value = Vec<T>;

    fn deserialize<D: Deserializer<'a>>(self, deserializer: D) -> Result<Vec<T>, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'a, T> de::Visitor<'a> for Items<T> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text in quotes, or a list of that")
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<Vec<T>, E> {
        self.only(value)
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<Vec<T>, E> {
        self.only(value)
    }

    fn visit_str<E: de::Error>(self, value: &str) -> Result<Vec<T>, E> {
        self.only(value)
    }

    fn visit_seq<A: de::SeqAccess<'a>>(self, mut items: A) -> Result<Vec<T>, A::Error> {
        let mut all = Vec::new();
        while let Some(item) = items.next_element_seed(Self(self.0))? {
            all.extend(item);
        }
        Ok(all)
    }
}

pub fn servers<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    list(deserializer, address::server)
}

pub fn path<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Option<PathBuf>, D::Error> {
    parse::local_path(&String::deserialize(deserializer)?).map(Some).map_err(de::Error::custom)
}
