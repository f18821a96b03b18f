//! The server's sockets.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use helixfs_gateway::{Gateway, serve_portmapper};
use helixfs_protocol::{Token, network};
use helixfs_volumes::Volume;
use tokio::net::{TcpListener, UdpSocket, UnixListener};
use tokio::task::JoinSet;

use super::config::Config;
use super::endpoint::{self, Endpoint};
use crate::keyring::Entry;

pub const NATIVE_PORT: u16 = 7420;
const NFS_PORT: u16 = 2049;
const NINEP_PORT: u16 = 5640;
const PORTMAPPER_PORT: u16 = 111;

pub struct Listeners {
    native: TcpListener,
    nfs: Option<TcpListener>,
    ninep: Vec<TcpListener>,
    ninep_unix: Vec<(PathBuf, UnixListener)>,
    portmapper: Option<(TcpListener, UdpSocket)>,
}

impl Listeners {
    pub async fn bind(config: &Config) -> Result<Self> {
        let native = config.listen.bind_tcp("listen", NATIVE_PORT).await?;
        let mut listeners = Self {
            native: native.context("--listen cannot be off, as helixfs commands connect there")?,
            nfs: config.nfs.bind_tcp("nfs", NFS_PORT).await?,
            ninep: Vec::new(),
            ninep_unix: Vec::new(),
            portmapper: None,
        };
        for endpoint in config.ninep.as_deref().unwrap_or(&[Endpoint::default()]) {
            match endpoint {
                Endpoint::Unix(path) => {
                    listeners.ninep_unix.push((std::path::absolute(path)?, endpoint::bind_unix(path)?))
                }
                tcp => listeners.ninep.extend(tcp.bind_tcp("9p", NINEP_PORT).await?),
            }
        }
        let portmapper = config.portmapper.as_ref().unwrap_or(&Endpoint::Off);
        if let Some(tcp) = portmapper.bind_tcp("portmapper", PORTMAPPER_PORT).await? {
            anyhow::ensure!(listeners.nfs.is_some(), "the portmapper has nothing to map while NFS is off");
            let address = tcp.local_addr()?;
            let udp =
                UdpSocket::bind(address).await.with_context(|| format!("cannot listen on UDP {address}"))?;
            listeners.portmapper = Some((tcp, udp));
        }
        Ok(listeners)
    }

    /// Each service and where it listens.
    pub fn describe(&self) -> Result<Vec<(&'static str, String)>> {
        let tcp = std::iter::once(("commands", &self.native))
            .chain(self.nfs.iter().map(|listener| ("NFS", listener)))
            .chain(self.portmapper.iter().map(|(listener, _)| ("portmapper", listener)))
            .chain(self.ninep.iter().map(|listener| ("9P", listener)));
        let unix = self.ninep_unix.iter().map(|(path, _)| Ok(("9P", path.display().to_string())));
        tcp.map(|(service, listener)| Ok((service, listener.local_addr()?.to_string()))).chain(unix).collect()
    }

    pub fn keyring_entry(&self, token: Token, advertise: Option<IpAddr>) -> Result<Entry> {
        let shown = |listener: &TcpListener| {
            listener
                .local_addr()
                .map(|address| SocketAddr::new(advertise.unwrap_or(address.ip()), address.port()))
        };
        let tcp = self.ninep.iter().map(|listener| Ok(shown(listener)?.to_string()));
        let unix = self.ninep_unix.iter().map(|(path, _)| Ok(path.display().to_string()));
        Ok(Entry {
            token,
            server: endpoint::local(self.native.local_addr()?).to_string(),
            nfs: self.nfs.as_ref().map(shown).transpose()?,
            ninep: tcp.chain(unix).collect::<Result<_>>()?,
        })
    }

    /// Dropping the set ends the services and their connections.
    pub fn serve(self, volume: Arc<Volume>, gateway: &Gateway) -> Result<JoinSet<()>> {
        let mut services = JoinSet::new();
        services.spawn(network::serve(self.native, volume.clone(), std::slice::from_ref(volume.key()))?);
        if let Some(nfs) = self.nfs {
            if let Some((tcp, udp)) = self.portmapper {
                services.spawn(serve_portmapper(tcp, udp, nfs.local_addr()?.port()));
            }
            services.spawn(gateway.clone().serve_nfs(nfs));
        }
        for listener in self.ninep {
            services.spawn(gateway.clone().serve_9p(listener));
        }
        for (_, listener) in self.ninep_unix {
            services.spawn(gateway.clone().serve_9p(listener));
        }
        Ok(services)
    }
}
