//! `helixfs config check`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use helixfs_server::catalog::Catalog;
use helixfs_server::config::{Config, ProcessRole, ProcessSettings};
use helixfs_server::key_file::{self, KeyKind};
use helixfs_wire::Escaped;

/// Reads a file, and the catalog and the keys that it names. It changes nothing, and listens nowhere.
pub fn check(file: Option<PathBuf>) -> Result<()> {
    let inherited = std::env::var_os("HELIXFS_CONFIG").filter(|file| !file.is_empty());
    let file = &file.or(inherited.map(PathBuf::from)).context("name the file to check")?;
    let validate = || {
        let Config { role, settings, tables, .. } = Config::read(file, None, ProcessSettings::default())?;
        let lacking = lacking(role, &settings);
        if settings.catalog.is_some() {
            Catalog::for_serving(settings.catalog, Vec::new())?;
        }
        let kind = if role == ProcessRole::Netagent { KeyKind::Link } else { KeyKind::Gateway };
        let own_key = settings.key_file.iter().map(|key| (key, kind));
        let backup_keys =
            tables.backups.iter().filter_map(|backups| Some((backups.key_file.as_ref()?, KeyKind::Backup)));
        own_key.chain(backup_keys).try_for_each(|(key, kind)| key_file::read(key, kind).map(drop))?;
        anyhow::Ok((role, lacking))
    };
    let (role, lacking) = validate().with_context(|| format!("cannot use {}", Escaped::path(file)))?;
    remark!("{} is valid for `helixfs {}`.", Escaped::path(file), role.command());
    lacking.inspect(|lacking| remark!("It lacks {lacking}, so it starts only if that is given elsewhere."));
    Ok(())
}

fn lacking(role: ProcessRole, settings: &ProcessSettings) -> Option<&'static str> {
    use ProcessRole::{Gateway, Netagent};
    match role {
        Gateway if settings.join.is_empty() && settings.catalog.is_none() => Some("`join` or `catalog`"),
        Netagent if settings.key_file.is_none() => Some("`key_file`"),
        Netagent if settings.accept.is_none() && settings.dial.is_none() => Some("`accept` or `dial`"),
        _ => None,
    }
}
