//! The users of a volume.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Error, GrantId, PlainName, Quota, Result, Usage, limits};

/// A user's password. It has no `Display` and its `Debug` shows nothing, so it cannot reach a log by accident.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Password(String);

impl Password {
    pub fn reveal(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl TryFrom<String> for Password {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        match text.len() {
            0 => Err(Error::invalid("the password is empty")),
            1..=limits::PASSWORD_LENGTH => Ok(Self(text)),
            _ => Err(Error::Invalid(format!("a password has at most {} bytes", limits::PASSWORD_LENGTH))),
        }
    }
}

impl FromStr for Password {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        text.to_owned().try_into()
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

/// A user, as a listing shows one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UserInfo {
    pub name: PlainName,
    /// The standing grant, from which the user's logins and shares descend.
    pub grant: GrantId,
    /// The user's directory, from the root of whoever asks. `None` if that is gone.
    pub path: Option<Vec<u8>>,
    pub usage: Usage,
    pub quota: Quota,
    #[doc(hidden)]
    #[serde(skip)]
    pub non_exhaustive: (),
}
