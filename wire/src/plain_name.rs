//! Names that people choose, and that are safe as a file name, in a shell and in a log.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Error, Result, limits};

/// Names a user or a volume: ASCII letters and digits, and after the first also `.`, `_` and `-`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct PlainName(String);

impl PlainName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for PlainName {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        let is_plain = text.len() <= limits::PLAIN_NAME_LENGTH
            && text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
        is_plain.then_some(Self(text)).ok_or_else(|| {
            Error::Invalid(format!(
                "a name starts with a letter or digit, and has at most {} of those and `.`, `_` and `-`",
                limits::PLAIN_NAME_LENGTH
            ))
        })
    }
}

impl FromStr for PlainName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        text.to_owned().try_into()
    }
}

impl fmt::Display for PlainName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
