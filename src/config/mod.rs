//! The settings of a process that serves.

mod check;
mod layers;
mod role;
mod tables;
mod values;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
pub use check::check;
use helixfs_netagent::Offer;
use helixfs_wire::{Fingerprint, PlainName};
pub use layers::Layers;
pub use role::Role;
use serde::Deserialize;
pub use tables::{ArchiveConfig, BackupConfig, CheckConfig, ExportConfig, ScheduleConfig, Tables};

use crate::catalog::Choice;
use crate::endpoint::Endpoint;
use crate::logs::{Format, Levels};
use crate::settings_file::{self, Document, Quoting};

const FIRST_VOLUME: &str = "main";
/// The keys that SIGHUP takes up.
const RELOADED: [&str; 2] = ["export", "log"];

pub struct Config {
    pub role: Role,
    pub settings: Settings,
    pub tables: Tables,
    /// What its file says, if it has one.
    written: Option<BTreeMap<String, toml::Value>>,
}

/// All that a flag can set too. [`Role`] says which of them a process has.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Settings {
    #[serde(deserialize_with = "settings_file::path")]
    pub data: Option<PathBuf>,
    #[serde(deserialize_with = "values::optional")]
    pub volume: Option<PlainName>,
    #[serde(deserialize_with = "values::several")]
    pub scratch: Vec<PlainName>,
    #[serde(deserialize_with = "settings_file::servers")]
    pub join: Vec<String>,
    #[serde(deserialize_with = "values::optional")]
    pub catalog: Option<Choice>,
    #[serde(deserialize_with = "values::optional")]
    pub listen: Option<Endpoint>,
    #[serde(deserialize_with = "values::ip")]
    pub advertise: Option<IpAddr>,
    #[serde(deserialize_with = "values::lease")]
    pub lease: Option<Duration>,
    #[serde(deserialize_with = "values::several")]
    pub trusted_gateways: Vec<Fingerprint>,
    #[serde(deserialize_with = "values::optional")]
    pub nfs: Option<Endpoint>,
    #[serde(rename = "9p", deserialize_with = "values::endpoints")]
    pub ninep: Vec<Endpoint>,
    #[serde(deserialize_with = "values::optional")]
    pub portmapper: Option<Endpoint>,
    #[serde(deserialize_with = "values::optional")]
    pub http: Option<Endpoint>,
    #[serde(deserialize_with = "settings_file::path")]
    pub key_file: Option<PathBuf>,
    #[serde(deserialize_with = "values::optional")]
    pub accept: Option<Endpoint>,
    #[serde(deserialize_with = "values::netagent")]
    pub dial: Option<String>,
    #[serde(deserialize_with = "values::several")]
    pub offer: Vec<Offer>,
    #[serde(deserialize_with = "values::optional")]
    pub log: Option<Levels>,
    #[serde(deserialize_with = "values::optional")]
    pub log_format: Option<Format>,
}

impl Settings {
    /// A list replaces the one below it, and is not added to it.
    fn over(self, below: Self) -> Self {
        fn or<T>(given: Vec<T>, otherwise: Vec<T>) -> Vec<T> {
            if given.is_empty() { otherwise } else { given }
        }
        let has_end = self.accept.is_some() || self.dial.is_some();
        let (accept, dial) = if has_end { (self.accept, self.dial) } else { (below.accept, below.dial) };
        Self {
            data: self.data.or(below.data),
            volume: self.volume.or(below.volume),
            scratch: or(self.scratch, below.scratch),
            join: or(self.join, below.join),
            catalog: self.catalog.or(below.catalog),
            listen: self.listen.or(below.listen),
            advertise: self.advertise.or(below.advertise),
            lease: self.lease.or(below.lease),
            trusted_gateways: or(self.trusted_gateways, below.trusted_gateways),
            nfs: self.nfs.or(below.nfs),
            ninep: or(self.ninep, below.ninep),
            portmapper: self.portmapper.or(below.portmapper),
            http: self.http.or(below.http),
            key_file: self.key_file.or(below.key_file),
            accept,
            dial,
            offer: or(self.offer, below.offer),
            log: self.log.or(below.log),
            log_format: self.log_format.or(below.log_format),
        }
    }

    /// The one that is made on a first start, and that a table is of unless it names another.
    pub fn first_volume(&self) -> Result<PlainName> {
        Ok(self.volume.clone().map_or_else(|| FIRST_VOLUME.parse(), Ok)?)
    }

    /// All that they name on this machine.
    fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let sockets = self
            .ninep
            .iter_mut()
            .filter_map(|it| if let Endpoint::Unix(path) = it { Some(path) } else { None });
        let catalog = if let Some(Choice::File(file)) = &mut self.catalog { Some(file) } else { None };
        sockets.chain(catalog).chain(&mut self.data).chain(&mut self.key_file)
    }

    /// The first key whose value does not go with the others', and why.
    fn conflict(&self, role: Role) -> Option<(&'static str, &'static str)> {
        let is_off = |endpoint: &Option<Endpoint>| *endpoint == Some(Endpoint::Off);
        let (is_netagent, has_no_9p) = (role == Role::Netagent, self.ninep == [Endpoint::Off]);
        let only_tcp = [
            ("listen", &self.listen),
            ("nfs", &self.nfs),
            ("portmapper", &self.portmapper),
            ("http", &self.http),
            ("accept", &self.accept),
        ];
        let sockets = only_tcp.map(|(key, endpoint)| {
            (
                matches!(endpoint, Some(Endpoint::Unix(_))),
                key,
                "needs a network address; only 9P can use a Unix socket",
            )
        });
        let rules = [
            (
                role == Role::Server && is_off(&self.listen),
                "listen",
                "cannot be off, as helixfs commands connect there",
            ),
            (
                is_off(&self.nfs) && self.portmapper.is_some() && !is_off(&self.portmapper),
                "portmapper",
                "has nothing to map while NFS is off",
            ),
            (
                role == Role::Gateway && is_off(&self.nfs) && has_no_9p,
                "nfs",
                "and 9P are both off, so there is nothing to serve",
            ),
            (
                self.accept.is_some() && self.dial.is_some(),
                "dial",
                "does not go with `accept`; one end waits, and the other calls",
            ),
            (is_off(&self.accept), "accept", "cannot be off"),
            (
                is_netagent && self.join.is_empty() && !self.offer.is_empty(),
                "offer",
                "needs `join`, for the servers that hold those volumes",
            ),
            (
                is_netagent && !self.join.is_empty() && self.offer.is_empty(),
                "join",
                "needs `offer`, for the volumes that the other LAN may reach",
            ),
            (
                is_netagent && is_off(&self.listen) && self.offer.is_empty(),
                "listen",
                "is off and no volume is offered, so there is nothing to do",
            ),
        ];
        let tcp = only_tcp[..4].iter().filter_map(|(key, endpoint)| Some((*key, endpoint.as_ref()?)));
        let tcp = Vec::from_iter(tcp.chain(self.ninep.iter().map(|endpoint| ("9p", endpoint))));
        let clashes = tcp.iter().enumerate().map(|(place, (key, endpoint))| {
            (
                tcp[..place].iter().any(|(_, earlier)| endpoint.clashes_with(earlier)),
                *key,
                "has the port of another listener",
            )
        });
        sockets
            .into_iter()
            .chain(rules)
            .chain(clashes)
            .find_map(|(is_broken, key, why)| is_broken.then_some((key, why)))
    }
}

impl Config {
    fn without_file(role: Role, settings: Settings) -> Result<Self> {
        if let Some((key, why)) = settings.conflict(role) {
            bail!(in_flag(key, why));
        }
        Ok(Self { role, settings, tables: Tables::default(), written: None })
    }

    /// `above` overrides the file. Without a `reader`, the file says which role it is for.
    fn read(file: &Path, reader: Option<Role>, above: Settings) -> Result<Self> {
        Self::parse(&settings_file::text_of(file)?, file, reader, above)
    }

    fn parse(text: &str, file: &Path, reader: Option<Role>, above: Settings) -> Result<Self> {
        let document = Document::new(text, Quoting::Lines)?;
        let role = Role::of(&document, reader)?;
        let mut own: Settings = document.parse(&[])?;
        own.paths().for_each(|path| settings_file::anchor(path, file));
        let settings = above.over(own);
        if let Some((key, why)) = settings.conflict(role) {
            match document.top.keys().find(|written| written.get_ref() == key) {
                Some(written) => {
                    return Err(document.mistake(written.span().start, &format!("`{key}` {why}")));
                }
                None => bail!(in_flag(key, why)),
            }
        }
        let mut tables = Tables::read(&document, &role.keys(), &settings.first_volume()?)?;
        tables.paths().for_each(|path| settings_file::anchor(path, file));
        let written = document.top.into_iter().map(|(key, value)| (key.into_inner(), value)).collect();
        Ok(Self { role, settings, tables, written: Some(written) })
    }

    pub fn is_from_file(&self) -> bool {
        self.written.is_some()
    }

    /// The keys that differ in its file from those that a process was started with, and that only a start takes up.
    pub fn needs_restart(&self, running: &Self) -> Vec<&'static str> {
        let value = |config: &Self, key: &str| config.written.as_ref()?.get(key).cloned();
        let differs = |key: &&str| !RELOADED.contains(key) && value(self, key) != value(running, key);
        self.role.keys().into_iter().filter(differs).collect()
    }
}

fn in_flag(key: &str, why: &str) -> String {
    let variable = format!("HELIXFS_{}", key.to_uppercase());
    let is_set = std::env::var_os(&variable).is_some_and(|value| !value.is_empty());
    format!("--{key}{} {why}", if is_set { format!(", or {variable},") } else { String::new() })
}

#[cfg(test)]
mod tests;
