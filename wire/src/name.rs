//! Names of directory entries, which are bytes and not text, and the rules that every kind of name must pass.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::{Error, Escaped, PlainName, Result, limits};

type NameBytes = SmallVec<[u8; 24]>;

const HISTORY: &[u8] = b"/";

/// One step of a path: 1 to 255 bytes, none of them `/` or NUL.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "NameBytes")]
pub struct Name(NameBytes);

impl Name {
    pub fn new(bytes: impl AsRef<[u8]>) -> Result<Self> {
        match bytes.as_ref() {
            HISTORY => Err(Error::InvalidName),
            bytes => NameBytes::from_slice(bytes).try_into(),
        }
    }

    /// Splits a path at its slashes. Doubled and outer slashes mean nothing.
    pub fn split_path(path: &[u8]) -> Result<Vec<Self>> {
        let steps = path.split(|&byte| byte == b'/').filter(|step| !step.is_empty());
        if steps.clone().count() > limits::PATH_DEPTH {
            return Err(Error::NameTooLong);
        }
        steps.map(Self::new).collect()
    }

    /// The name `.`, by which a directory knows itself.
    pub fn dot() -> Self {
        Self(NameBytes::from_slice(b"."))
    }

    /// The name `..`, by which a directory knows its parent.
    pub fn dot_dot() -> Self {
        Self(NameBytes::from_slice(b".."))
    }

    /// Leads from the root of a share with history to its snapshots, as `.snapshots` does. No entry
    /// can have this name, so none can stand in for them.
    pub fn history() -> Self {
        Self(NameBytes::from_slice(HISTORY))
    }

    /// Whether no entry can have this name.
    pub fn is_reserved(&self) -> bool {
        self.is_dots() || self.as_bytes() == HISTORY
    }

    /// Whether this is `.` or `..`.
    pub fn is_dots(&self) -> bool {
        matches!(self.as_bytes(), b"." | b"..")
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl TryFrom<NameBytes> for Name {
    type Error = Error;

    fn try_from(bytes: NameBytes) -> Result<Self> {
        if bytes.len() > limits::NAME_LENGTH {
            Err(Error::NameTooLong)
        } else if bytes.is_empty() || (bytes.contains(&b'/') && *bytes != *HISTORY) || bytes.contains(&0) {
            Err(Error::InvalidName)
        } else {
            Ok(Self(bytes))
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(&self.0).fmt(f)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_any_bytes_but_slash_and_nul() {
        assert!(Name::new([0xff; 255]).is_ok());
        assert_eq!(Name::new([b'a'; 256]), Err(Error::NameTooLong));
        for bad in ["", "/", "a/b", "a\0"] {
            assert_eq!(Name::new(bad), Err(Error::InvalidName));
        }
    }

    #[test]
    fn a_bad_name_cannot_arrive_from_the_wire() {
        let encoded = postcard::to_stdvec(&b"../x"[..]).unwrap();
        assert!(postcard::from_bytes::<Name>(&encoded).is_err());
    }
}
