//! The entry `env`, which a job gets from its environment and needs no keyring for.

use std::io::{self, ErrorKind};
use std::path::Path;

use anyhow::{Context, Result, bail};
use helixfs_wire::{Escaped, Mounts, Token};

use super::{KeyringEntry, variable};
use crate::{address, parse};

pub const NAME: &str = "env";
const TOKEN: &str = "HELIXFS_TOKEN";
const TOKEN_FILE: &str = "HELIXFS_TOKEN_FILE";
const SERVER: &str = "HELIXFS_SERVER";

pub fn is_given() -> bool {
    variable(TOKEN).or_else(|| variable(TOKEN_FILE)).is_some()
}

/// A job may well have a home that is not its own.
pub fn is_absence(error: &io::Error) -> bool {
    error.kind() == ErrorKind::NotFound
        || (is_given() && matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::NotADirectory))
}

pub fn entry() -> Result<KeyringEntry> {
    let read = |path: &Path| parse::text(&std::fs::read(path)?);
    let token: Token = match (variable(TOKEN), variable(TOKEN_FILE)) {
        (Some(text), None) => text.to_string_lossy().parse().context(TOKEN)?,
        (None, Some(path)) if Token::may_be_in(&path.to_string_lossy()) => {
            bail!("{TOKEN_FILE} names a file; give a token in {TOKEN}")
        }
        (None, Some(path)) => read(&path)
            .and_then(|text| Ok(text.parse()?))
            .with_context(|| format!("{TOKEN_FILE}: {}", Escaped::path(&path)))?,
        (None, None) => {
            bail!("the keyring has no entry `{NAME}`, and neither {TOKEN} nor {TOKEN_FILE} is set")
        }
        (Some(_), Some(_)) => bail!("{TOKEN} and {TOKEN_FILE} are both set; unset one"),
    };
    let server =
        variable(SERVER).with_context(|| format!("set {SERVER} to the address of the token's server"))?;
    let server = server.to_string_lossy();
    if Token::may_be_in(&server) {
        bail!("{SERVER} holds a token, and not an address");
    }
    let servers = server.split(',').map(|one| address::server(one.trim())).collect::<Result<Vec<_>>>();
    Ok(KeyringEntry::new(token, &servers.context(SERVER)?.join(","), &Mounts::default()))
}
