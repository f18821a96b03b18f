//! A gateway's sockets.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, Result};
use helixfs_gateway::{Gateway, serve_portmapper};
use helixfs_protocol::Mounts;
use tokio::net::{TcpListener, UdpSocket, UnixListener};
use tokio::task::JoinSet;

use super::endpoint::{self, Endpoint};
use super::process::fact;
use crate::cli::MountOptions;

pub const NFS_PORT: u16 = 2049;
pub const NINEP_PORT: u16 = 5640;
const PORTMAPPER_PORT: u16 = 111;

pub struct Listeners {
    nfs: Option<TcpListener>,
    ninep: Vec<TcpListener>,
    ninep_unix: Vec<(PathBuf, UnixListener)>,
    portmapper: Option<(TcpListener, UdpSocket)>,
}

impl Listeners {
    pub async fn bind(options: &MountOptions) -> Result<Self> {
        if options.http.as_ref().is_some_and(|http| *http != Endpoint::Off) {
            tracing::warn!(
                "this version serves no HTTP, so nothing listens at the address given with --http"
            );
        }
        let mut listeners = Self {
            nfs: options.nfs.clone().unwrap_or_default().bind_tcp("nfs", NFS_PORT).await?,
            ninep: Vec::new(),
            ninep_unix: Vec::new(),
            portmapper: None,
        };
        for endpoint in options.ninep.iter().chain(options.ninep.is_empty().then_some(&Endpoint::default())) {
            match endpoint {
                Endpoint::Unix(path) => {
                    listeners.ninep_unix.push((std::path::absolute(path)?, endpoint::bind_unix(path)?))
                }
                tcp => listeners.ninep.extend(tcp.bind_tcp("9p", NINEP_PORT).await?),
            }
        }
        let portmapper = options.portmapper.as_ref().unwrap_or(&Endpoint::Off);
        if let Some(tcp) = portmapper.bind_tcp("portmapper", PORTMAPPER_PORT).await? {
            anyhow::ensure!(listeners.nfs.is_some(), "the portmapper has nothing to map while NFS is off");
            let address = tcp.local_addr()?;
            let udp =
                UdpSocket::bind(address).await.with_context(|| format!("cannot listen on UDP {address}"))?;
            listeners.portmapper = Some((tcp, udp));
        }
        Ok(listeners)
    }

    /// A line for each service, with where it listens.
    pub fn describe(&self) -> Result<String> {
        let tcp = (self.nfs.iter().map(|listener| ("NFS", listener)))
            .chain(self.portmapper.iter().map(|(listener, _)| ("portmapper", listener)))
            .chain(self.ninep.iter().map(|listener| ("9P", listener)));
        let unix = self.sockets().map(|path| Ok(fact("9P", path)));
        tcp.map(|(service, listener)| Ok(fact(service, listener.local_addr()?))).chain(unix).collect()
    }

    pub fn sockets(&self) -> impl Iterator<Item = String> {
        self.ninep_unix.iter().map(|(path, _)| path.display().to_string())
    }

    pub fn mounts(&self, advertise: Option<IpAddr>) -> Result<Mounts> {
        let shown = |listener: &TcpListener| {
            listener
                .local_addr()
                .map(|address| SocketAddr::new(advertise.unwrap_or(address.ip()), address.port()))
        };
        let ninep = self.ninep.iter().map(shown).collect::<Result<_, _>>()?;
        Ok(Mounts { nfs: self.nfs.as_ref().map(shown).transpose()?, ninep })
    }

    pub fn serve(self, gateway: &Gateway) -> Result<JoinSet<()>> {
        let mut services = JoinSet::new();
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
