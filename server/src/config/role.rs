//! Which command a configuration is for, and so which keys it can have.

use std::str::FromStr;

use anyhow::{Context, Error, Result};

use crate::settings_file::Document;
use crate::spelling;

const OF_ALL: [&str; 7] = ["role", "log", "log_format", "http", "http_names", "catalog", "join"];
const OF_MOUNTS: [&str; 4] = ["nfs", "9p", "portmapper", "lease"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProcessRole {
    Server,
    Gateway,
    Netagent,
}

impl ProcessRole {
    const ALL: [Self; 3] = [Self::Server, Self::Gateway, Self::Netagent];

    pub fn name(self) -> &'static str {
        ["server", "gateway", "netagent"][self as usize]
    }

    pub fn command(self) -> &'static str {
        if self == Self::Server { "serve" } else { self.name() }
    }

    pub(super) fn keys(self) -> Vec<&'static str> {
        let own: &[&[&str]] = match self {
            Self::Server => &[
                &OF_MOUNTS,
                &["data", "volume", "scratch", "standby", "listen", "advertise", "trusted_gateways"],
                &["export", "snapshot", "check", "backup", "archive"],
            ],
            Self::Gateway => &[&OF_MOUNTS, &["key_file"]],
            Self::Netagent => &[&["key_file", "accept", "dial", "offer", "listen", "advertise"]],
        };
        [&OF_ALL[..], &own.concat()].concat()
    }

    /// The role of a document. It must agree with the command that reads the document, and with all of its keys.
    pub(super) fn of(document: &Document<'_>, reader: Option<Self>) -> Result<Self> {
        let mut role = reader.unwrap_or(Self::Server);
        if let Some((key, named)) = document.top.iter().find(|(key, _)| key.get_ref() == "role") {
            let mistake = |message: String| document.mistake(key.span().start, &message);
            let named = named.as_str().unwrap_or_default();
            role = named.parse().map_err(|cause: Error| mistake(cause.to_string()))?;
            if reader.is_some_and(|reader| reader != role) {
                return Err(mistake(format!("this file is for `helixfs {}`", role.command())));
            }
        }
        let keys = role.keys();
        let unknown = document.top.keys().filter(|key| !keys.contains(&key.get_ref().as_str()));
        let Some(key) = unknown.min_by_key(|key| key.span().start) else { return Ok(role) };
        let (at, key) = (key.span().start, key.get_ref().as_str());
        Err(match Self::ALL.into_iter().find(|other| other.keys().contains(&key)) {
            Some(other) => {
                let (own, other) = (role.name(), other.name());
                let advice = format!("a {other}'s file says `role = \"{other}\"`");
                document.mistake(at, &format!("a {own} has no such setting; {advice}"))
            }
            None => document.unknown_key(at, key, &keys),
        })
    }
}

impl FromStr for ProcessRole {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let role = Self::ALL.into_iter().find(|role| role.name().eq_ignore_ascii_case(text.trim()));
        role.with_context(|| {
            format!("there is no such role{}", spelling::choices(text, &Self::ALL.map(Self::name)))
        })
    }
}
