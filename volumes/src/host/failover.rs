//! Where replication changes what a server holds: a mirror is added or promoted, or a volume moves away or back.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use helixfs_store::disk::lock_folder;
use helixfs_store::format::{MirrorAssignment, MirrorStage};
use helixfs_wire::{Error, MirrorConfig, PlainName, Promoted, Promotion, Result, op};

use super::registry::Registry;
use super::volumes::Hosted;
use crate::replication::mirror::promotion;
use crate::replication::{LocalVolume, Peers, takeover, terms};

const POLL_PAUSE: Duration = Duration::from_millis(100);

pub struct Failover {
    registry: Arc<Registry>,
    peers: OnceLock<Arc<Peers>>,
}

impl Failover {
    pub fn new(registry: Arc<Registry>) -> Self {
        Self { registry, peers: OnceLock::new() }
    }

    fn peers(&self) -> Result<&Arc<Peers>> {
        self.peers.get().ok_or(Error::Unsupported)
    }

    pub fn run(&self, peers: Peers) -> impl Future<Output = ()> + use<> {
        let (registry, peers) =
            (Arc::clone(&self.registry), Arc::clone(self.peers.get_or_init(|| peers.into())));
        if peers.arbiter.is_some() {
            registry.volumes.fence();
        }
        let own = Arc::clone(&registry);
        let install = move |name: &PlainName| {
            own.volumes.enter(name.clone(), Hosted::open(&own.path_of(name), Arc::default()));
        };
        async move {
            tokio::join!(
                registry.mirrors.keep_running(&peers, Arc::new(install)),
                terms::keep_confirmed(&peers, || registry.volumes.serving()),
                keep_closing_moved(&registry),
            );
        }
    }

    pub async fn add_mirror(&self, op: op::HostMirror) -> Result<()> {
        let op::HostMirror { name, config, discards, .. } = op;
        let hosted = self.registry.volumes.find(config.owner.volume);
        if hosted.is_some_and(|it| it.volume.is_ok() && !it.has_left()) {
            return Err(Error::invalid(
                "the server has that volume itself; put the mirror on another server",
            ));
        }
        self.peers()?.reach(&config).await?.ask(op::GetStanding { token: config.owner }).await?;
        self.registry.on_disk(move |registry| assign(registry, name, config, discards)).await
    }

    pub async fn promote(&self, name: PlainName, how: Promotion) -> Result<Option<Promoted>> {
        let (peers, volumes) = (self.peers()?, &self.registry.volumes);
        match (volumes.get(&name), self.registry.mirrors.get(&name)) {
            (Some(hosted), _) if hosted.has_given_up() => match how {
                Promotion::Forced => self.resume(name, hosted, peers).await.map(Some),
                _ => Err(Error::invalid(
                    "the volume has stepped down for another server; if that server is gone for good, add --force",
                )),
            },
            (_, Some(mirror)) => {
                let promoted = promotion::promote(&mirror, how, peers).await?;
                // The volume is opened a moment after the mirror's stage says that it has succeeded.
                Ok(volumes.get(&name).map(|hosted| hosted.volume).transpose()?.and(promoted))
            }
            (Some(_), None) => Err(Error::invalid("the volume on this server is the primary already")),
            (None, None) => Err(Error::NotFound),
        }
    }

    /// Takes back a volume that has stepped down for a server which is gone. It starts a new term, so that the
    /// arbiter turns down a successor that was only slow.
    async fn resume(&self, name: PlainName, hosted: Hosted, peers: &Peers) -> Result<Promoted> {
        let id = hosted.id().ok_or(Error::NotFound)?;
        let own = hosted.volume.as_ref().map_or(Ok(0), |volume| volume.term())?;
        let seen = peers.term_of(id).await?;
        let term = takeover::next_term(own.max(seen));
        // Only an arbiter knows that the successor has never served.
        let is_lossless = peers.arbiter.is_some() && seen <= own && !hosted.has_left();
        if !peers.claim(id, seen, term, !is_lossless).await? {
            return Err(takeover::promoted_elsewhere());
        }
        let owner = self.registry.on_disk(move |registry| {
            let (_turn, folder) = (registry.take_turn(), registry.path_of(&name));
            if !registry.volumes.get(&name).is_some_and(|hosted| hosted.has_given_up()) {
                return Err(Error::ChangedMeanwhile);
            }
            hosted.volume.iter().for_each(|volume| volume.leave());
            let resumed = lock_folder(&folder).and_then(|disk| takeover::resume(&disk, term));
            let reopened = Hosted::open(&folder, hosted.checks);
            let owner = resumed.and(reopened.volume.clone()).and_then(|volume| volume.owner_token());
            registry.volumes.enter(name, reopened);
            owner
        });
        // A successor that has no mirrors needs no lease, so the wait may not have stopped it.
        Ok(Promoted { owner: owner.await?, is_lossless, current_at: None, is_fenced: is_lossless })
    }
}

async fn keep_closing_moved(registry: &Arc<Registry>) {
    loop {
        if registry.volumes.any(|hosted| hosted.volume.is_ok() && hosted.has_left()) {
            let registry = Arc::clone(registry);
            let _ = tokio::task::spawn_blocking(move || registry.close_moved()).await;
        }
        tokio::time::sleep(POLL_PAUSE).await;
    }
}

/// An earlier mirror of the same volume keeps its name and its copy, unless the request `discards` that.
fn assign(registry: &Registry, name: PlainName, config: MirrorConfig, discards: bool) -> Result<()> {
    registry.close_moved();
    let (_turn, id) = (registry.take_turn(), config.owner.volume);
    let held = registry.volumes.all().into_iter().find(|(_, it)| it.id() == Some(id)).map(|(name, _)| name);
    let earlier = registry.mirrors.of(id);
    match (held, &earlier) {
        (Some(held), _) if !discards => {
            return Err(Error::Invalid(format!(
                "the server has an old copy of that volume as `{held}`; --refill deletes that"
            )));
        }
        (_, Some(mirror)) if !mirror.assignment.is_following() => {
            return Err(Error::invalid(
                "the server's mirror of that volume is being promoted; wait until that has ended",
            ));
        }
        (Some(held), _) => registry.delete(&held)?,
        (_, Some(mirror)) if discards => registry.delete(&mirror.name)?,
        _ => {}
    }
    let (name, stage) = match earlier.filter(|_| !discards) {
        Some(mirror) => {
            mirror.dismiss();
            (mirror.name.clone(), mirror.assignment.stage())
        }
        None if registry.path_of(&name).exists() => return Err(Error::Exists),
        None => registry.require_room_for(&name).map(|()| (name, MirrorStage::Following))?,
    };
    registry.mirrors.add(name, MirrorAssignment { config, stage })
}
