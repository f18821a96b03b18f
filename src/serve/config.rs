//! The server's settings: a file, with flags laid over it.

use std::collections::HashSet;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use helixfs_backup::Location;
use helixfs_protocol::{Fingerprint, Name, Owner, PlainName, Rights};
use ipnet::IpNet;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::Endpoint;
use crate::catalog::{Choice, PASSWORD_IN_URL};
use crate::cli::{MountOptions, ServeOptions};
use crate::settings_file::{self, Quoting, list, servers};
use crate::typed;

const SCHEDULE_NAME_LENGTH: usize = 128;
const FIRST_VOLUME: &str = "main";
/// The log and the objects that have been read back take this much by themselves.
const LEAST_LOCAL_LIMIT: u64 = 128 << 20;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub data: Option<PathBuf>,
    pub volume: Option<PlainName>,
    #[serde(deserialize_with = "names")]
    pub scratch: Vec<PlainName>,
    #[serde(deserialize_with = "servers")]
    pub join: Vec<String>,
    #[serde(deserialize_with = "parsed")]
    pub catalog: Option<Choice>,
    pub listen: Endpoint,
    #[serde(deserialize_with = "lease")]
    pub lease: Option<Duration>,
    #[serde(deserialize_with = "fingerprints")]
    pub trusted_gateways: Vec<Fingerprint>,
    nfs: Option<Endpoint>,
    #[serde(rename = "9p", deserialize_with = "endpoints")]
    ninep: Vec<Endpoint>,
    portmapper: Option<Endpoint>,
    #[serde(skip)]
    http: Option<Endpoint>,
    /// The address that mount lines and the catalog name, where clients do not use the one that is listened on.
    pub advertise: Option<IpAddr>,
    #[serde(rename = "export")]
    pub exports: Vec<ExportConfig>,
    #[serde(rename = "snapshot")]
    pub schedules: Vec<ScheduleConfig>,
    #[serde(rename = "check")]
    pub checks: Vec<CheckConfig>,
    #[serde(rename = "backup")]
    pub backups: Vec<BackupConfig>,
    #[serde(rename = "archive")]
    pub archives: Vec<ArchiveConfig>,
    #[serde(skip)]
    pub is_from_file: bool,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ScheduleConfig {
    pub name: PlainName,
    #[serde(default, rename = "volume", deserialize_with = "names")]
    pub volumes: Vec<PlainName>,
    #[serde(deserialize_with = "period")]
    pub every: Duration,
    #[serde(deserialize_with = "count")]
    pub keep: NonZeroUsize,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CheckConfig {
    /// With none, it is for all volumes that no other schedule names.
    #[serde(default, rename = "volume", deserialize_with = "names")]
    pub volumes: Vec<PlainName>,
    #[serde(deserialize_with = "period")]
    pub every: Duration,
    #[serde(default, deserialize_with = "rate")]
    pub rate: Option<u64>,
    #[serde(default)]
    pub repair: bool,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BackupConfig {
    #[serde(default, rename = "volume", deserialize_with = "names")]
    pub volumes: Vec<PlainName>,
    #[serde(deserialize_with = "required")]
    pub to: Location,
    pub key_file: Option<PathBuf>,
    #[serde(default)]
    unencrypted: bool,
    /// Without it, the backups are only healed from.
    #[serde(default, deserialize_with = "some_period")]
    pub every: Option<Duration>,
    #[serde(default, deserialize_with = "some_count")]
    pub keep: Option<NonZeroUsize>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ArchiveConfig {
    #[serde(default, rename = "volume", deserialize_with = "names")]
    pub volumes: Vec<PlainName>,
    #[serde(deserialize_with = "required")]
    pub url: Location,
    #[serde(deserialize_with = "local_limit")]
    pub local_limit: u64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ExportConfig {
    pub name: PlainName,
    pub volume: Option<PlainName>,
    #[serde(deserialize_with = "path")]
    pub path: Vec<Name>,
    #[serde(default, deserialize_with = "parsed")]
    pub rights: Option<Rights>,
    #[serde(deserialize_with = "networks")]
    pub from: Vec<IpNet>,
    #[serde(default, rename = "as", deserialize_with = "parsed")]
    pub user: Option<Owner>,
}

impl Config {
    pub fn load(options: ServeOptions) -> Result<Self> {
        let read =
            |path: &PathBuf| Self::read(path).with_context(|| format!("cannot use {}", path.display()));
        let file = options.config.as_ref().map(read).transpose()?.unwrap_or_default();
        let mut config = Self {
            data: options.data.or(file.data),
            volume: options.volume.or(file.volume),
            scratch: or_else(options.scratch, file.scratch),
            listen: options.listen.unwrap_or(file.listen),
            join: or_else(options.join, file.join),
            catalog: options.catalog.choice()?.or(file.catalog),
            advertise: options.advertise.or(file.advertise),
            lease: options.lease.or(file.lease),
            trusted_gateways: or_else(options.trust_gateway, file.trusted_gateways),
            nfs: options.mounts.nfs.or(file.nfs),
            ninep: or_else(options.mounts.ninep, file.ninep),
            portmapper: options.mounts.portmapper.or(file.portmapper),
            http: options.mounts.http,
            is_from_file: options.config.is_some(),
            ..file
        };
        let (first, backed_up) =
            (config.first_volume()?, config.backups.iter_mut().map(|it| &mut it.volumes));
        let named = backed_up.chain(config.archives.iter_mut().map(|it| &mut it.volumes));
        named.filter(|volumes| volumes.is_empty()).for_each(|volumes| volumes.push(first.clone()));
        let mut archived = HashSet::new();
        for volume in config.archives.iter().flat_map(|archive| &archive.volumes) {
            ensure!(archived.insert(volume.as_str()), "the volume `{volume}` has two archives");
        }
        Ok(config)
    }

    /// The one that is made on a first start, and that an export is of unless it names another.
    pub fn first_volume(&self) -> Result<PlainName> {
        Ok(self.volume.clone().map_or_else(|| FIRST_VOLUME.parse(), Ok)?)
    }

    pub fn mounts(&self) -> MountOptions {
        let (nfs, portmapper, http) = (self.nfs.clone(), self.portmapper.clone(), self.http.clone());
        MountOptions { nfs, ninep: self.ninep.clone(), portmapper, http }
    }

    fn read(path: &Path) -> Result<Self> {
        let mut config = Self::parse(&settings_file::text_of(path)?)?;
        let sockets = config.ninep.iter_mut().filter_map(|endpoint| match endpoint {
            Endpoint::Unix(socket) => Some(socket),
            _ => None,
        });
        let catalog = match &mut config.catalog {
            Some(Choice::File(file)) => Some(file),
            _ => None,
        };
        let (places, keys): (Vec<_>, Vec<_>) =
            config.backups.iter_mut().map(|it| (&mut it.to, &mut it.key_file)).unzip();
        let places = places.into_iter().chain(config.archives.iter_mut().map(|archive| &mut archive.url));
        let folders =
            places.filter_map(|place| if let Location::Folder(folder) = place { Some(folder) } else { None });
        sockets
            .chain(folders)
            .chain(keys.into_iter().flatten())
            .chain(&mut config.data)
            .chain(catalog)
            .try_for_each(|named| settings_file::anchor(named, path))?;
        Ok(config)
    }

    fn parse(text: &str) -> Result<Self> {
        ensure!(
            !text.lines().any(|line| line.trim_start().starts_with("catalog")
                && line.contains("://")
                && line.contains('@')),
            PASSWORD_IN_URL
        );
        let config: Self = settings_file::parse(text, Quoting::Lines)?;
        let mut names = HashSet::new();
        for ExportConfig { name, from, .. } in &config.exports {
            ensure!(names.insert(name.to_string()), "two exports are named `{name}`");
            ensure!(!from.is_empty(), "the export `{name}` lists no network in `from`");
        }
        let mut kept = HashSet::new();
        for ScheduleConfig { name, volumes, .. } in &config.schedules {
            ensure!(
                name.as_str().len() <= SCHEDULE_NAME_LENGTH,
                "a schedule's name has at most {SCHEDULE_NAME_LENGTH} characters"
            );
            for volume in if volumes.is_empty() { vec![config.first_volume()?] } else { volumes.clone() } {
                ensure!(
                    kept.insert(format!("{volume}@{name}")),
                    "the volume `{volume}` is twice in a schedule `{name}`"
                );
            }
        }
        for BackupConfig { to, key_file, unencrypted, every, keep, .. } in &config.backups {
            ensure!(
                key_file.is_some() || *unencrypted || matches!(to, Location::Folder(_)),
                "the backups at {to} hold their volumes' keys; set `key_file`, or `unencrypted = true`"
            );
            ensure!(every.is_some() || keep.is_none(), "the backups at {to} have `keep` without `every`");
        }
        let mut checked = HashSet::new();
        for volume in config.checks.iter().flat_map(|check| &check.volumes) {
            ensure!(checked.insert(volume.as_str()), "the volume `{volume}` is in two schedules of checks");
        }
        let for_all = config.checks.iter().filter(|check| check.volumes.is_empty());
        ensure!(for_all.count() <= 1, "two schedules of checks name no volume");
        Ok(config)
    }
}

fn or_else<T>(given: Vec<T>, otherwise: Vec<T>) -> Vec<T> {
    if given.is_empty() { otherwise } else { given }
}

fn endpoints<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Vec<Endpoint>, D::Error> {
    list(deserializer, Endpoint::from_str).map(|listed| or_else(listed, vec![Endpoint::Off]))
}

fn fingerprints<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Vec<Fingerprint>, D::Error> {
    list(deserializer, |text| text.parse().map_err(anyhow::Error::msg))
}

fn lease<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    typed::lease(&String::deserialize(deserializer)?).map(Some).map_err(D::Error::custom)
}

fn period<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Duration, D::Error> {
    let period = typed::duration(&String::deserialize(deserializer)?).map_err(D::Error::custom)?;
    if period.is_zero() || period.subsec_nanos() > 0 {
        return Err(D::Error::custom("expected a whole number of seconds or more, such as 15m or 1d"));
    }
    Ok(period)
}

fn count<'a, D: Deserializer<'a>>(deserializer: D) -> Result<NonZeroUsize, D::Error> {
    number(deserializer)?.trim().parse().map_err(|_| D::Error::custom("expected a whole number from 1 up"))
}

fn some_period<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    period(deserializer).map(Some)
}

fn some_count<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Option<NonZeroUsize>, D::Error> {
    count(deserializer).map(Some)
}

fn local_limit<'a, D: Deserializer<'a>>(deserializer: D) -> Result<u64, D::Error> {
    let limit = typed::size(&number(deserializer)?).map_err(D::Error::custom)?.0;
    limit
        .filter(|limit| *limit >= LEAST_LOCAL_LIMIT)
        .ok_or(D::Error::custom("expected a size of 128M or more"))
}

fn rate<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    typed::rate(&number(deserializer)?).map(|rate| rate.0).map_err(D::Error::custom)
}

/// With quotes or without.
fn number<'a, D: Deserializer<'a>>(deserializer: D) -> Result<String, D::Error> {
    Ok(match toml::Value::deserialize(deserializer)? {
        toml::Value::String(text) => text,
        other => other.to_string(),
    })
}

fn names<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Vec<PlainName>, D::Error> {
    list(deserializer, |text| Ok(text.parse()?))
}

fn networks<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Vec<IpNet>, D::Error> {
    list(deserializer, typed::network)
}

fn path<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Vec<Name>, D::Error> {
    let text = String::deserialize(deserializer)?;
    if !text.starts_with('/') {
        return Err(D::Error::custom("expected a path in the volume that starts with `/`"));
    }
    Name::split_path(text.as_bytes()).map_err(D::Error::custom)
}

fn parsed<'a, D: Deserializer<'a>, T: FromStr<Err: std::fmt::Display>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    required(deserializer).map(Some)
}

fn required<'a, D: Deserializer<'a>, T: FromStr<Err: std::fmt::Display>>(
    deserializer: D,
) -> Result<T, D::Error> {
    String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error_of(text: &str) -> String {
        Config::parse(text).err().unwrap().to_string()
    }

    #[test]
    fn a_schedule_keeps_at_least_one_snapshot_and_has_a_period() {
        let schedule =
            |every: &str, keep: &str| format!("[[snapshot]]\nname = 'a'\nevery = '{every}'\nkeep = {keep}\n");
        for keep in ["24", "'24'"] {
            assert_eq!(Config::parse(&schedule("1h", keep)).unwrap().schedules[0].keep.get(), 24);
        }
        assert!(error_of(&schedule("1h", "0")).ends_with("from 1 up"));
        assert!(error_of(&schedule("0s", "1")).starts_with("line 3"));
        assert!(error_of(&schedule("1h", "1").repeat(2)).contains("twice"));
    }

    #[test]
    fn a_volume_has_one_schedule_of_checks() {
        let schedule = |rest: &str| format!("[[check]]\nevery = '7d'\n{rest}\n");
        for rate in ["'50M'", "'50 MiB/s'", "52428800"] {
            assert_eq!(
                Config::parse(&schedule(&format!("rate = {rate}"))).unwrap().checks[0].rate,
                Some(50 << 20)
            );
        }
        assert!(error_of(&schedule("rate = 0")).contains("cannot be 0"));
        assert!(error_of(&schedule("").repeat(2)).contains("name no volume"));
        assert!(error_of(&schedule("volume = 'a'").repeat(2)).contains("`a` is in two"));
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        assert!(
            error_of("nfs = 'off'\nlisen = '1'").starts_with("line 2, `lisen = '1'`: unknown field `lisen`")
        );
        assert!(error_of("nfs = “off”").contains("\\u{201c}"));
        assert!(error_of("[[export]]\nname = 'pub'\npath = '/'").contains("missing field `from`"));
        assert!(error_of("[[export]]\nname = 'pub'\npath = '/'\nfrom = []").contains("lists no network"));
        assert!(
            error_of(&"[[export]]\nname = 'a'\npath = '/'\nfrom = '::1'\n".repeat(2)).contains("two exports")
        );
    }
}
