//! Where to look for a volume: at servers that are named, and at those that have registered in etcd.
//!
//! An address is only a hint. A server is shown a token only once it has proved that it holds the volume.

mod arbiter;
mod etcd;
mod file;
mod http;
mod record;
mod registration;
mod registry;

use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use etcd::Etcd;
use file::CatalogFile;
pub use file::CatalogSource;
use helixfs_net::transport::RemoteServer;
use helixfs_volumes::Arbiter;
use helixfs_wire::KeyPair;
pub use registration::Registration;
pub use registry::Registry;

#[derive(Clone)]
pub struct Catalog {
    pub joined: Vec<String>,
    pub registry: Option<Arc<Registry>>,
    settings: Arc<CatalogFile>,
}

impl Catalog {
    fn open(choice: Option<CatalogSource>, mut joined: Vec<String>) -> Result<Self> {
        let settings = Arc::new(CatalogFile::of(choice)?);
        joined.extend(settings.join.iter().cloned());
        let registry = Etcd::new(&settings).map(|etcd| Arc::new(Registry::new(etcd)));
        Ok(Self { joined, registry, settings })
    }

    /// The catalog of a process that serves. Its files must be valid, but etcd may be down.
    pub fn for_serving(choice: Option<CatalogSource>, joined: Vec<String>) -> Result<Self> {
        let catalog = Self::open(choice, joined)?;
        catalog.settings.credentials().context("cannot use the catalog")?;
        Ok(catalog)
    }

    /// The catalog of the commands, which call etcd only if they have to.
    pub fn of_user() -> Result<&'static Self> {
        static OPENED: OnceLock<Catalog> = OnceLock::new();
        match OPENED.get() {
            Some(opened) => Ok(opened),
            None => Self::open(CatalogSource::given(None)?, Vec::new())
                .map(|opened| OPENED.get_or_init(|| opened)),
        }
    }

    /// The catalog's servers, together with `more`.
    pub fn servers(&self, more: impl IntoIterator<Item = String>) -> RemoteServer {
        let mut addresses = Vec::from_iter(self.joined.iter().cloned().chain(more));
        addresses.sort();
        addresses.dedup();
        RemoteServer::any_of(addresses).with_catalog(self.registry.clone().map(|registry| registry as _))
    }

    /// Starts to watch etcd at once, so that every server is known before any outage of etcd.
    pub fn servers_for_gateway(&self, key: Option<KeyPair>) -> RemoteServer {
        self.registry.iter().for_each(|registry| registry.start());
        RemoteServer::for_gateway(self.joined.clone(), key)
            .with_catalog(self.registry.clone().map(|it| it as _))
    }

    /// Returns `None` if the catalog has no etcd.
    pub fn arbiter(&self) -> Option<Arc<dyn Arbiter>> {
        Some(Arc::new(arbiter::EtcdArbiter(Etcd::new(&self.settings)?)))
    }

    /// The endpoints of etcd, if there is one.
    pub fn etcd(&self) -> Option<String> {
        self.registry.as_ref().map(|_| self.settings.etcd.join(","))
    }
}
