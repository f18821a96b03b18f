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
    servers: Vec<Joined>,
}

struct Joined {
    address: String,
    /// Held while the server is asked, so that however many circuits open, it is asked once.
    latest: Mutex<Survey>,
}

#[derive(Clone, Default)]
struct Survey {
    ended: Option<Instant>,
    is_silent: bool,
    /// From its last answer.
    volumes: Vec<(PlainName, VolumeId)>,
}

impl Joined {
    async fn survey(&self) -> Survey {
        let mut latest = self.latest.lock().await;
        if latest.ended.is_none_or(|ended| ended.elapsed() > limits::SURVEY_KEPT) {
            let answer = timeout(limits::SURVEY_TIME, describe_any(&self.address)).await;
            let mut answer = answer.unwrap_or_else(|_| Err(Error::Unreachable("it does not answer".into())));
            if answer.as_ref().is_ok_and(|info| info.is_netagent) {
                answer =
                    Err(Error::invalid("it is a netagent, and volumes are not passed on from link to link"));
            }
            let was_silent = std::mem::replace(&mut latest.is_silent, answer.is_err());
            match answer {
                Ok(info) => latest.volumes = info.volumes,
                Err(_) if was_silent => {}
                Err(error) => {
                    let cause = error.to_string();
                    tracing::warn!(server = self.address, cause = %Escaped(cause.as_bytes()), "cannot use a joined server");
                }
            }
            latest.ended = Some(Instant::now());
        }
        latest.clone()
    }
}

impl Offers {
    /// `servers` are the only addresses that the other end can make this one connect to.
    pub fn new(servers: Vec<String>, offered: Vec<Offer>) -> Self {
        let servers =
            servers.into_iter().map(|address| Joined { address, latest: Mutex::default() }).collect();
        Self { offered, servers }
    }

    fn covers(&self, volume: &(PlainName, VolumeId)) -> bool {
        self.offered.iter().any(|offer| offer.covers(volume))
    }

    /// With those of a server that has fallen silent.
    pub(crate) async fn volumes(&self) -> Vec<(PlainName, VolumeId)> {
        let surveys = join_all(self.servers.iter().map(Joined::survey)).await;
        surveys.into_iter().flat_map(|survey| survey.volumes).filter(|volume| self.covers(volume)).collect()
    }

    /// The offers that no server has a volume for now.
    pub async fn unmet(&self) -> Vec<&Offer> {
        let volumes = self.volumes().await;
        self.offered.iter().filter(|offer| !volumes.iter().any(|volume| offer.covers(volume))).collect()
    }

    /// A volume is said not to be offered only if that is certain, since that ends its mounts.
    pub(crate) async fn server_of(&self, id: VolumeId) -> Result<&str, Rejection> {
        let mut surveys = FuturesUnordered::new();
        for server in &self.servers {
            surveys.push(async move { (server, server.survey().await) });
        }
        let may_be_named = self.offered.iter().any(|offer| matches!(offer, Offer::Named(_)));
        let mut may_be_offered = self.offered.contains(&Offer::Id(id));
        while let Some((server, survey)) = surveys.next().await {
            match survey.volumes.iter().find(|(_, held)| *held == id) {
                Some(volume) if !self.covers(volume) => return Err(Rejection::NotOffered),
                Some(_) if !survey.is_silent => return Ok(&server.address),
                _ => may_be_offered |= survey.is_silent && may_be_named,
            }
        }
        Err(if may_be_offered { Rejection::OutOfReach } else { Rejection::NotOffered })
    }
}
