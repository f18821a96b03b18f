//! The tables of a server's configuration, and the rules among them.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use helixfs_backup::Location;
use helixfs_wire::{Name, Owner, PlainName, Rights};
use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;

use super::values;
use crate::settings_file::{self, Document};

const DAY: Duration = Duration::from_secs(24 * 3600);
const SCHEDULE_NAME_LENGTH: usize = 128;

/// After [`Tables::read`], every table but a `[[check]]` or `[[backup]]` names its volumes.
#[derive(Clone, Default)]
pub struct Tables {
    pub exports: Vec<ExportConfig>,
    pub schedules: Vec<ScheduleConfig>,
    pub checks: Vec<CheckConfig>,
    pub backups: Vec<BackupConfig>,
    pub archives: Vec<ArchiveConfig>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ExportConfig {
    #[serde(deserialize_with = "values::required")]
    pub name: PlainName,
    #[serde(default, deserialize_with = "values::optional")]
    pub volume: Option<PlainName>,
    #[serde(deserialize_with = "values::path_in_volume")]
    pub path: Vec<Name>,
    #[serde(default, deserialize_with = "values::rights")]
    pub rights: Option<Rights>,
    #[serde(deserialize_with = "values::networks")]
    pub from: Vec<IpNet>,
    #[serde(default, rename = "as", deserialize_with = "values::optional")]
    pub user: Option<Owner>,
    #[serde(default, deserialize_with = "values::truth")]
    pub allow_root: bool,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ScheduleConfig {
    #[serde(deserialize_with = "values::required")]
    pub name: PlainName,
    #[serde(default, rename = "volume", deserialize_with = "values::several")]
    pub volumes: Vec<PlainName>,
    #[serde(deserialize_with = "values::period")]
    pub every: Duration,
    #[serde(deserialize_with = "values::count")]
    pub keep: NonZeroUsize,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CheckConfig {
    /// If it is empty, the schedule is for all volumes that no other schedule names.
    #[serde(default, rename = "volume", deserialize_with = "values::several")]
    pub volumes: Vec<PlainName>,
    #[serde(deserialize_with = "values::period")]
    pub every: Duration,
    #[serde(default, deserialize_with = "values::rate")]
    pub rate: Option<u64>,
    #[serde(default, deserialize_with = "values::truth")]
    pub repair: bool,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BackupConfig {
    /// If it is empty, the schedule is for all volumes.
    #[serde(default, rename = "volume", deserialize_with = "values::several")]
    pub volumes: Vec<PlainName>,
    #[serde(deserialize_with = "values::location")]
    pub to: Location,
    #[serde(default, deserialize_with = "settings_file::path")]
    pub key_file: Option<PathBuf>,
    #[serde(default, deserialize_with = "values::truth")]
    unencrypted: bool,
    /// If it is off, the server makes no backups, and only reads them to repair damage.
    #[serde(default = "daily", deserialize_with = "values::period_or_off")]
    pub every: Option<Duration>,
    #[serde(default, deserialize_with = "values::count")]
    pub keep: Option<NonZeroUsize>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ArchiveConfig {
    #[serde(default, rename = "volume", deserialize_with = "values::several")]
    pub volumes: Vec<PlainName>,
    #[serde(deserialize_with = "values::location")]
    pub url: Location,
    #[serde(deserialize_with = "values::local_limit")]
    pub local_limit: u64,
    #[serde(default = "a_week", deserialize_with = "values::duration")]
    pub grace: Duration,
    #[serde(default, deserialize_with = "values::truth")]
    pub adopt: bool,
}

fn daily() -> Option<Duration> {
    Some(DAY)
}

fn a_week() -> Duration {
    7 * DAY
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Written {
    export: Vec<Spanned<ExportConfig>>,
    snapshot: Vec<Spanned<ScheduleConfig>>,
    check: Vec<Spanned<CheckConfig>>,
    backup: Vec<Spanned<BackupConfig>>,
    archive: Vec<Spanned<ArchiveConfig>>,
}

impl Tables {
    /// `first` is the volume of the tables that name none.
    pub fn read(document: &Document<'_>, top_keys: &[&str], first: &PlainName) -> Result<Self> {
        let Written { export, snapshot, check, backup, archive } = document.parse(top_keys)?;
        let or_first =
            |volumes: &mut Vec<PlainName>| volumes.extend(volumes.is_empty().then(|| first.clone()));
        Ok(Self {
            exports: validate(document, export, |ExportConfig { name, volume, from, .. }, taken| {
                volume.get_or_insert_with(|| first.clone());
                ensure!(taken.insert(name.to_string()), "two exports are named `{name}`");
                ensure!(!from.is_empty(), "the export `{name}` lists no network in `from`");
                Ok(())
            })?,
            schedules: validate(document, snapshot, |ScheduleConfig { name, volumes, .. }, taken| {
                or_first(volumes);
                let is_short = name.as_str().len() <= SCHEDULE_NAME_LENGTH;
                ensure!(is_short, "a schedule's name has at most {SCHEDULE_NAME_LENGTH} characters");
                once_each(volumes, taken, &format!("is twice in a schedule `{name}`"))
            })?,
            checks: validate(document, check, |CheckConfig { volumes, .. }, taken| {
                let is_alone = !volumes.is_empty() || taken.insert(String::new());
                ensure!(is_alone, "two schedules of checks name no volume");
                once_each(volumes, taken, "is in two schedules of checks")
            })?,
            backups: validate(document, backup, |backup, _| {
                let BackupConfig { to, key_file, unencrypted, every, keep, .. } = backup;
                ensure!(
                    key_file.is_some() || *unencrypted || matches!(to, Location::Folder(_)),
                    "the backups at {to} hold their volumes' keys; set `key_file`, or `unencrypted = true`"
                );
                ensure!(
                    every.is_some() || keep.is_none(),
                    "the backups at {to} have `keep`, but `every` is off"
                );
                Ok(())
            })?,
            archives: validate(document, archive, |ArchiveConfig { volumes, .. }, taken| {
                or_first(volumes);
                once_each(volumes, taken, "has two archives")
            })?,
        })
    }

    /// Every local path that they name.
    pub fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let (locations, keys): (Vec<_>, Vec<_>) =
            self.backups.iter_mut().map(|it| (&mut it.to, &mut it.key_file)).unzip();
        let locations = locations.into_iter().chain(self.archives.iter_mut().map(|archive| &mut archive.url));
        let folders = locations
            .filter_map(|location| if let Location::Folder(folder) = location { Some(folder) } else { None });
        folders.chain(keys.into_iter().flatten())
    }
}

/// Checks each table of one kind with `rule`, which can note in the set what earlier tables have used.
fn validate<T>(
    document: &Document<'_>,
    tables: Vec<Spanned<T>>,
    rule: impl Fn(&mut T, &mut HashSet<String>) -> Result<()>,
) -> Result<Vec<T>> {
    let mut taken = HashSet::new();
    let validate_one = |mut table: Spanned<T>| match rule(table.get_mut(), &mut taken) {
        Ok(()) => Ok(table.into_inner()),
        Err(broken) => Err(document.mistake(table.span().start, &broken.to_string())),
    };
    tables.into_iter().map(validate_one).collect()
}

/// Fails with "the volume `NAME` MISTAKE" if a volume comes twice with the same `mistake`.
fn once_each(volumes: &[PlainName], taken: &mut HashSet<String>, mistake: &str) -> Result<()> {
    for message in volumes.iter().map(|volume| format!("the volume `{volume}` {mistake}")) {
        ensure!(taken.insert(message.clone()), message);
    }
    Ok(())
}
