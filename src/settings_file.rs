//! Reads the TOML files that people write.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use helixfs_protocol::{Escaped, Token};
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};

use crate::typed;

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

/// A mistake is named with its line.
pub fn parse<T: DeserializeOwned>(text: &str, quoting: Quoting) -> Result<T> {
    ensure!(!Token::may_be_in(text), "it holds a token, which no setting takes");
    toml::from_str(text).map_err(|error| {
        let before = &text.as_bytes()[..error.span().map_or(0, |span| span.start.min(text.len()))];
        let number = before.iter().filter(|&&byte| byte == b'\n').count();
        let line = text.lines().nth(number).unwrap_or_default().trim();
        let odd = line.chars().find(|c| !c.is_ascii());
        let odd = odd.map(|c| format!(" (note the character {})", c.escape_unicode())).unwrap_or_default();
        let (quoted, message) = match (quoting, error.message()) {
            (Quoting::Lines, message) => (format!(", `{}`", Escaped(line.as_bytes())), message),
            // That message would give the value.
            (Quoting::Nothing, message) if message.starts_with("invalid type") => {
                (String::new(), "expected text in quotes")
            }
            (Quoting::Nothing, message) => (String::new(), message),
        };
        anyhow!("line {}{quoted}: {}{odd}", number + 1, Escaped(message.as_bytes()))
    })
}

/// Relative paths start at the file that names them, so that they mean the same from any folder.
pub fn anchor(named: &mut PathBuf, file: &Path) -> Result<()> {
    ensure!(!named.starts_with("~"), "`~` means nothing here; write the whole path");
    *named = file.parent().unwrap_or(Path::new("")).join(&named);
    Ok(())
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a string, or a list of strings")]
enum OneOrMore {
    One(String),
    More(Vec<String>),
}

pub fn list<'a, D: Deserializer<'a>, T>(
    deserializer: D,
    parse: fn(&str) -> Result<T>,
) -> Result<Vec<T>, D::Error> {
    let texts = match OneOrMore::deserialize(deserializer)? {
        OneOrMore::One(text) => vec![text],
        OneOrMore::More(texts) => texts,
    };
    texts.iter().map(|text| parse(text).map_err(D::Error::custom)).collect()
}

pub fn servers<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    list(deserializer, typed::server)
}
