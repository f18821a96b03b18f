//! The sockets that a server and a gateway both have.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, Result};
use helixfs_gateway::{Gateway, serve_portmapper};
use helixfs_wire::Mounts;
use tokio::net::{TcpListener, UdpSocket, UnixListener};
use tokio::task::JoinSet;

use super::process::Banner;
use crate::config::ProcessSettings;
use crate::endpoint::{self, Endpoint, HTTP_PORT, NFS_PORT, NINEP_PORT, PORTMAPPER_PORT};
use crate::monitoring::{self, Monitor};

#[derive(Default)]
pub struct Listeners {
    nfs: Option<TcpListener>,
    ninep: Vec<TcpListener>,
    ninep_unix: Vec<(PathBuf, UnixListener)>,
    portmapper: Option<(TcpListener, UdpSocket)>,
    http: Option<TcpListener>,
}

impl Listeners {
    pub async fn bind(options: &ProcessSettings) -> Result<Self> {
        let http = match options.http.clone().unwrap_or_default().bind_tcp("http", HTTP_PORT).await {
            // The status page was not asked for, so its port being taken must not stop the server.
            Err(error) if options.http.is_none() => {
                tracing::warn!("there is no status page: {error:#}");
                None
            }
            bound => bound?,
        };
        let nfs = options.nfs.clone().unwrap_or_default().bind_tcp("nfs", NFS_PORT).await?;
        let mut listeners = Self { nfs, http, ..Self::default() };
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
            let address = tcp.local_addr()?;
            let udp =
                UdpSocket::bind(address).await.with_context(|| format!("cannot listen on UDP {address}"))?;
            listeners.portmapper = Some((tcp, udp));
        }
        Ok(listeners)
    }

    pub fn describe(&self, banner: &mut Banner) -> Result<()> {
        let tcp = (self.nfs.iter().map(|listener| ("NFS", listener)))
            .chain(self.portmapper.iter().map(|(listener, _)| ("portmapper", listener)))
            .chain(self.ninep.iter().map(|listener| ("9P", listener)));
        for (service, listener) in tcp {
            banner.add(service, [listener.local_addr()?]);
        }
        banner.add("9P", self.sockets());
        let http = self.http.as_ref().map(TcpListener::local_addr).transpose()?;
        banner.add("status", http.map(|address| format!("http://{address}")));
        Ok(())
    }

    pub fn sockets(&self) -> impl Iterator<Item = String> {
        self.ninep_unix.iter().map(|(path, _)| path.display().to_string())
    }

    pub fn mounts(&self, advertise: Option<IpAddr>) -> Result<Mounts> {
        let shown = |listener: &TcpListener| {
            let address = listener.local_addr()?;
            anyhow::Ok(SocketAddr::new(advertise.unwrap_or(address.ip()), address.port()))
        };
        let ninep = self.ninep.iter().map(shown).collect::<Result<_, _>>()?;
        Ok(Mounts { nfs: self.nfs.as_ref().map(shown).transpose()?, ninep, non_exhaustive: () })
    }

    pub fn serve(self, gateway: &Gateway, monitor: Monitor) -> Result<JoinSet<()>> {
        let mut services = JoinSet::new();
        if let Some(http) = self.http {
            services.spawn(monitoring::serve(http, monitor));
        }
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
