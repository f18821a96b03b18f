//! Keeps a server's or a netagent's record in etcd, under a lease that ends soon after the process does.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use helixfs_protocol::{Fingerprint, PlainName, ServerInfo, VolumeId};
use tokio::time::sleep;

use super::Catalog;
use super::etcd::{Etcd, Lease};
use super::record::Record;

const LEASE: Duration = Duration::from_secs(15);
const RENEWAL_PAUSE: Duration = Duration::from_secs(3);
/// Between looks at which volumes there are.
const LOOK_PAUSE: Duration = Duration::from_millis(500);

pub struct Registration {
    etcd: Etcd,
    identity: Fingerprint,
    listening: SocketAddr,
    advertise: Option<IpAddr>,
    lease: Option<Lease>,
    stored: Option<Record>,
}

impl Registration {
    /// There is none without etcd.
    pub fn new(
        catalog: &Catalog,
        identity: Fingerprint,
        listening: SocketAddr,
        advertise: Option<IpAddr>,
    ) -> Option<Self> {
        let etcd = catalog.fleet.as_ref().map(|_| Etcd::new(Arc::clone(&catalog.settings)))?;
        Some(Self { etcd, identity, listening, advertise, lease: None, stored: None })
    }

    /// While `describe` fails, the volumes that it gave last stay registered.
    pub async fn run<F>(self, describe: impl Fn() -> F)
    where
        F: Future<Output = helixfs_protocol::Result<ServerInfo>>,
    {
        let (found, mut volumes) = tokio::sync::watch::channel(Vec::new());
        let look = async {
            loop {
                if let Ok(ServerInfo { volumes, .. }) = describe().await {
                    found.send_if_modified(|earlier| std::mem::replace(earlier, volumes) != *earlier);
                }
                sleep(LOOK_PAUSE).await;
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
                self.stored = None;
                *self.lease.insert(self.etcd.grant(LEASE).await?)
            }
        };
        let (name, record) =
            (self.identity.to_string(), Record { address: self.address(lease).to_string(), volumes });
        // A put for each renewal would grow etcd's history, and wake every watcher.
        if self.stored.as_ref() != Some(&record) || !self.etcd.has(&name).await? {
            let earlier = self.stored.take();
            self.etcd.put(&name, &record.encode()?, lease).await?;
            if earlier.is_none() {
                tracing::info!(address = record.address, "registered in etcd");
            }
            self.stored = Some(record);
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
