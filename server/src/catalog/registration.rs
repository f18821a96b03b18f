//! Keeps a server's or a netagent's record in etcd, under a lease that ends soon after the process does.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::Result;
use helixfs_wire::{Fingerprint, PlainName, ServerInfo, VolumeId};
use tokio::time::sleep;

use super::Catalog;
use super::etcd::{Etcd, Lease};
use super::record::Record;

const LEASE: Duration = Duration::from_secs(15);
const RENEWAL_PAUSE: Duration = Duration::from_secs(3);
/// The pause between polls of the process's list of volumes.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub struct Registration {
    etcd: Etcd,
    identity: Fingerprint,
    listening: SocketAddr,
    advertise: Option<IpAddr>,
    lease: Option<Lease>,
    /// Whether the record is stored under this lease. An earlier run may have left the same record under its own.
    is_stored: bool,
}

impl Registration {
    /// Returns `None` if the catalog has no etcd.
    pub fn new(
        catalog: &Catalog,
        identity: Fingerprint,
        listening: SocketAddr,
        advertise: Option<IpAddr>,
    ) -> Option<Self> {
        let etcd = Etcd::new(&catalog.settings)?;
        Some(Self { etcd, identity, listening, advertise, lease: None, is_stored: false })
    }

    /// It runs until it is dropped. While `describe` fails, the volumes that it gave last stay registered.
    pub async fn run<F>(self, describe: impl Fn() -> F)
    where
        F: Future<Output = helixfs_wire::Result<ServerInfo>>,
    {
        let (found, mut volumes) = tokio::sync::watch::channel(Vec::new());
        let look = async {
            loop {
                if let Ok(ServerInfo { volumes, .. }) = describe().await {
                    found.send_if_modified(|earlier| std::mem::replace(earlier, volumes) != *earlier);
                }
                sleep(POLL_INTERVAL).await;
            }
        };
        let keep = async {
            let (mut this, mut is_failing) = (self, false);
            loop {
                let latest = volumes.borrow_and_update().clone();
                let outcome = this.refresh(latest).await;
                match (std::mem::replace(&mut is_failing, outcome.is_err()), outcome) {
                    (false, Err(error)) => tracing::warn!(
                        cause = format_args!("{error:#}"),
                        "cannot register in etcd, and will keep trying"
                    ),
                    (true, Ok(())) => tracing::info!("etcd answers again"),
                    _ => {}
                }
                drop(tokio::time::timeout(RENEWAL_PAUSE, volumes.changed()).await);
            }
        };
        tokio::join!(biased; look, keep).0
    }

    async fn refresh(&mut self, volumes: Vec<(PlainName, VolumeId)>) -> Result<()> {
        let lease = match self.lease {
            Some(lease) if self.etcd.renew(lease).await? => lease,
            _ => {
                self.is_stored = false;
                *self.lease.insert(self.etcd.grant(LEASE).await?)
            }
        };
        let address = self.address(lease).to_string();
        // Netagents that share a key share an identity.
        let (name, value) =
            (format!("{}@{address}", self.identity), Record { address: address.clone(), volumes }.encode()?);
        // A put for each renewal would grow etcd's history, and wake every watcher.
        if !self.is_stored || self.etcd.get(&name).await?.as_ref() != Some(&value) {
            self.etcd.put(&name, &value, lease).await?;
        }
        if !std::mem::replace(&mut self.is_stored, true) {
            tracing::info!(address, "registered in etcd");
            if self.listening.ip().is_loopback()
                && (self.advertise.is_some() || !lease.own_address.is_loopback())
            {
                tracing::warn!(
                    "registered a loopback address, which other machines cannot use; change --listen"
                );
            }
        }
        Ok(())
    }

    fn address(&self, lease: Lease) -> SocketAddr {
        let host = match self.listening.ip() {
            host if host.is_loopback() => host,
            host if host.is_unspecified() => self.advertise.unwrap_or(lease.own_address),
            host => self.advertise.unwrap_or(host),
        };
        SocketAddr::new(host, self.listening.port())
    }
}
