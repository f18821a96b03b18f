//! Which of this LAN's volumes the other end may reach, and where they are.

use std::str::FromStr;
use std::time::Instant;

use futures_util::future::join_all;
use futures_util::stream::{FuturesUnordered, StreamExt};
use helixfs_net::transport::circuit::Rejection;
use helixfs_net::transport::describe_any;
use helixfs_wire::{Error, Escaped, PlainName, VolumeId};
use tokio::sync::Mutex;
use tokio::time::timeout;

use crate::limits;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Offer {
    /// The volume of this name on each joined server.
    Named(PlainName),
    Id(VolumeId),
}

impl FromStr for Offer {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        text.parse().map(Self::Id).or_else(|_| text.trim().parse().map(Self::Named))
    }
}

impl std::fmt::Display for Offer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Named(name) => name.fmt(f),
            Self::Id(id) => id.fmt(f),
        }
    }
}

impl Offer {
    fn covers(&self, (name, id): &(PlainName, VolumeId)) -> bool {
        match self {
            Self::Named(offered) => offered == name,
            Self::Id(offered) => offered == id,
        }
    }
}

pub struct Offers {
    offered: Vec<Offer>,
    servers: Vec<JoinedServer>,
}

struct JoinedServer {
    address: String,
    /// Held while the server is asked, so that however many circuits open, it is asked once.
    latest: Mutex<VolumeList>,
}

#[derive(Clone, Default)]
struct VolumeList {
    fetched: Option<Instant>,
    is_down: bool,
    /// From the server's last answer.
    volumes: Vec<(PlainName, VolumeId)>,
}

impl JoinedServer {
    async fn list(&self) -> VolumeList {
        let mut latest = self.latest.lock().await;
        if latest.fetched.is_none_or(|fetched| fetched.elapsed() > limits::LIST_LIFETIME) {
            let answer = timeout(limits::LIST_TIMEOUT, describe_any(&self.address)).await;
            let mut answer =
                answer.unwrap_or_else(|_| Err(Error::Unreachable("the server does not answer".into())));
            if answer.as_ref().is_ok_and(|info| info.is_netagent) {
                answer = Err(Error::invalid(
                    "it is a netagent, and links cannot be chained; join the volume's own server",
                ));
            }
            let was_down = std::mem::replace(&mut latest.is_down, answer.is_err());
            match answer {
                Ok(info) => latest.volumes = info.volumes,
                Err(_) if was_down => {}
                Err(error) => {
                    let cause = error.to_string();
                    tracing::warn!(server = self.address, cause = %Escaped(cause.as_bytes()), "cannot use a joined server");
                }
            }
            latest.fetched = Some(Instant::now());
        }
        latest.clone()
    }
}

impl Offers {
    /// `servers` are the only addresses that the other end can make this one connect to.
    pub fn new(servers: Vec<String>, offered: Vec<Offer>) -> Self {
        let servers =
            servers.into_iter().map(|address| JoinedServer { address, latest: Mutex::default() }).collect();
        Self { offered, servers }
    }

    fn covers(&self, volume: &(PlainName, VolumeId)) -> bool {
        self.offered.iter().any(|offer| offer.covers(volume))
    }

    /// The offered volumes, including the last known ones of a server that is down.
    pub(crate) async fn volumes(&self) -> Vec<(PlainName, VolumeId)> {
        let lists = join_all(self.servers.iter().map(JoinedServer::list)).await;
        lists.into_iter().flat_map(|list| list.volumes).filter(|volume| self.covers(volume)).collect()
    }

    /// The offers that no server has a volume for now.
    pub async fn unmet(&self) -> Vec<&Offer> {
        let volumes = self.volumes().await;
        self.offered.iter().filter(|offer| !volumes.iter().any(|volume| offer.covers(volume))).collect()
    }

    /// A volume is said not to be offered only if that is certain, since that ends its mounts.
    pub(crate) async fn server_of(&self, id: VolumeId) -> Result<&str, Rejection> {
        let asked = self.servers.iter().map(|server| async move { (server, server.list().await) });
        let mut lists = FuturesUnordered::from_iter(asked);
        let may_be_named = self.offered.iter().any(|offer| matches!(offer, Offer::Named(_)));
        let mut may_be_offered = self.offered.contains(&Offer::Id(id));
        while let Some((server, list)) = lists.next().await {
            match list.volumes.iter().find(|(_, held)| *held == id) {
                Some(volume) if !self.covers(volume) => return Err(Rejection::NotOffered),
                Some(_) if !list.is_down => return Ok(&server.address),
                _ => may_be_offered |= list.is_down && may_be_named,
            }
        }
        Err(if may_be_offered { Rejection::OutOfReach } else { Rejection::NotOffered })
    }
}
