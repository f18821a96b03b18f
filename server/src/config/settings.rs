//! The settings that a flag, a variable and the file can each give.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use helixfs_netagent::Offer;
use helixfs_wire::{Fingerprint, PlainName};
use serde::Deserialize;

use super::role::ProcessRole;
use super::values;
use crate::catalog::CatalogSource;
use crate::endpoint::Endpoint;
use crate::logs::{Format, Levels};
use crate::settings_file;

const FIRST_VOLUME: &str = "main";

/// Linux looks at an NFSv4 lease every 5 s at most, and renews it only once a third of it has passed.
const LEAST_NFS_LEASE: Duration = Duration::from_secs(8);

/// [`ProcessRole`] says which of these a process has.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct ProcessSettings {
    #[serde(deserialize_with = "settings_file::path")]
    pub data: Option<PathBuf>,
    #[serde(deserialize_with = "values::optional")]
    pub volume: Option<PlainName>,
    #[serde(deserialize_with = "values::several")]
    pub scratch: Vec<PlainName>,
    #[serde(deserialize_with = "values::several")]
    pub standby: Vec<PlainName>,
    #[serde(deserialize_with = "settings_file::servers")]
    pub join: Vec<String>,
    #[serde(deserialize_with = "values::optional")]
    pub catalog: Option<CatalogSource>,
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
    #[serde(deserialize_with = "values::host_names")]
    pub http_names: Vec<String>,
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

impl ProcessSettings {
    /// Takes what is not set here from `below`. A list replaces the one below it, and is not added to it.
    pub fn over(self, below: Self) -> Self {
        fn or<T>(given: Vec<T>, otherwise: Vec<T>) -> Vec<T> {
            if given.is_empty() { otherwise } else { given }
        }
        let has_end = self.accept.is_some() || self.dial.is_some();
        let (accept, dial) = if has_end { (self.accept, self.dial) } else { (below.accept, below.dial) };
        Self {
            data: self.data.or(below.data),
            volume: self.volume.or(below.volume),
            scratch: or(self.scratch, below.scratch),
            standby: or(self.standby, below.standby),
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
            http_names: or(self.http_names, below.http_names),
            key_file: self.key_file.or(below.key_file),
            accept,
            dial,
            offer: or(self.offer, below.offer),
            log: self.log.or(below.log),
            log_format: self.log_format.or(below.log_format),
        }
    }

    /// The volume that is made on a first start, and that a table applies to unless it names another.
    pub fn first_volume(&self) -> Result<PlainName> {
        Ok(self.volume.clone().map_or_else(|| FIRST_VOLUME.parse(), Ok)?)
    }

    /// Every local path that they name.
    pub(super) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let ninep = self.ninep.iter_mut();
        let sockets = ninep.filter_map(|it| if let Endpoint::Unix(path) = it { Some(path) } else { None });
        let catalog = if let Some(CatalogSource::File(file)) = &mut self.catalog { Some(file) } else { None };
        sockets.chain(catalog).chain(&mut self.data).chain(&mut self.key_file)
    }

    /// The first key whose value does not go with the others', and why.
    pub(super) fn conflict(&self, role: ProcessRole) -> Option<(&'static str, &'static str)> {
        let Self { listen, nfs, ninep, portmapper, http, accept, dial, join, offer, .. } = self;
        let tcp = [("listen", listen), ("nfs", nfs), ("portmapper", portmapper), ("http", http)];
        let mut networked = tcp.into_iter().chain([("accept", accept)]);
        let is_off = |endpoint: &Option<Endpoint>| *endpoint == Some(Endpoint::Off);
        let is_netagent = role == ProcessRole::Netagent;
        Some(if let Some((key, _)) = networked.find(|(_, it)| matches!(it, Some(Endpoint::Unix(_)))) {
            (key, "needs a network address; only 9P can use a Unix socket")
        } else if role == ProcessRole::Server && is_off(listen) {
            ("listen", "cannot be off, as helixfs commands connect there")
        } else if is_off(nfs) && portmapper.is_some() && !is_off(portmapper) {
            ("portmapper", "has nothing to map while NFS is off")
        } else if role == ProcessRole::Gateway && is_off(nfs) && *ninep == [Endpoint::Off] {
            ("nfs", "and 9P are both off, so there is nothing to serve")
        } else if !is_off(nfs) && self.lease.is_some_and(|lease| lease < LEAST_NFS_LEASE) {
            ("lease", "must be 8s or more unless NFS is off, as Linux cannot renew a shorter one in time")
        } else if accept.is_some() && dial.is_some() {
            ("dial", "does not go with `accept`; one end waits, and the other calls")
        } else if is_off(accept) {
            ("accept", "cannot be off")
        } else if is_netagent && join.is_empty() && !offer.is_empty() {
            ("offer", "needs `join`, for the servers that hold those volumes")
        } else if is_netagent && !join.is_empty() && offer.is_empty() {
            ("join", "needs `offer`, for the volumes that the other LAN may reach")
        } else if is_netagent && is_off(listen) && offer.is_empty() {
            ("listen", "is off and no volume is offered, so there is nothing to do")
        } else {
            let tcp = tcp.into_iter().filter_map(|(key, endpoint)| Some((key, endpoint.as_ref()?)));
            let tcp = Vec::from_iter(tcp.chain(ninep.iter().map(|endpoint| ("9p", endpoint))));
            let clashes = |at: &usize| tcp[..*at].iter().any(|(_, earlier)| tcp[*at].1.clashes_with(earlier));
            (tcp[(0..tcp.len()).find(clashes)?].0, "has the port of another listener")
        })
    }
}
