//! `helixfs config check`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use helixfs_protocol::Escaped;

use super::{Config, Role, Settings};
use crate::catalog::Catalog;
use crate::key_file::{self, Kind};

/// Reads a file, and the catalog and the keys that it names. It changes nothing, and listens nowhere.
pub fn check(file: Option<PathBuf>) -> Result<()> {
    let inherited = std::env::var_os("HELIXFS_CONFIG").filter(|file| !file.is_empty());
    let file = &file.or(inherited.map(PathBuf::from)).context("name the file to check")?;
    let vet = || {
        let Config { role, settings, tables, .. } = Config::read(file, None, Settings::default())?;
        if settings.catalog.is_some() {
            Catalog::for_serving(settings.catalog, Vec::new())?;
        }
        let own_key = settings
            .key_file
            .iter()
            .map(|key| (key, if role == Role::Netagent { Kind::Link } else { Kind::Gateway }));
        let backup_keys =
            tables.backups.iter().filter_map(|backups| Some((backups.key_file.as_ref()?, Kind::Backup)));
        own_key.chain(backup_keys).try_for_each(|(key, kind)| key_file::read(key, kind).map(drop))?;
        anyhow::Ok(role)
    };
    let role = vet().with_context(|| format!("cannot use {}", Escaped::path(file)))?;
    remark!("{} is valid for `helixfs {}`.", Escaped::path(file), role.command());
    Ok(())
}
