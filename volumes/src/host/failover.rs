//! Where replication changes what a server holds: a mirror is added or promoted, or a volume moves away or back.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use helixfs_store::format::MirrorAssignment;
use helixfs_wire::{ArbiterId, Error, MirrorConfig, PlainName, Promoted, Promotion, Result, op};
use tokio::time::sleep;

use super::registry::Registry;
use super::rejoining;
use super::volumes::Hosted;
use crate::replication::mirror::promotion;
use crate::replication::primary::supervision;
use crate::replication::{Install, LocalVolume, Peers, Tasks, takeover};
use crate::volume::Volume;

const POLL_PAUSE: Duration = Duration::from_millis(100);
const ARBITER_POLLS: usize = 50;
/// An arbiter that has been set up anew has another identity.
const IDENTIFYING_PAUSE: Duration = Duration::from_secs(5);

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
            registry.volumes.use_arbiter();
        }
        async move {
            tokio::join!(biased; keep_tasks(&registry, &peers), keep_identifying(&peers), rejoining::run(&registry, &peers));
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
        require_same_arbiter(self.peers()?, &config).await?;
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
        let seen = peers.roster(id).await?.term;
        let term = takeover::next_term(own.max(seen));
        // Only an arbiter knows that the successor has never served.
        let is_lossless = peers.arbiter.is_some() && seen <= own && !hosted.has_left();
        if !peers.claim_term(id, seen, term, !is_lossless).await? {
            return Err(takeover::promoted_elsewhere());
        }
        let owner = self.registry.on_disk(move |registry| {
            let (_turn, folder) = (registry.take_turn(), registry.folder_of(&name));
            if !registry.volumes.get(&name).is_some_and(|hosted| hosted.has_given_up()) {
                return Err(Error::ChangedMeanwhile);
            }
            hosted.volume.iter().for_each(|volume| volume.leave());
            let resumed = folder.lock().and_then(|disk| takeover::resume(&disk, term, is_lossless));
            let reopened = Hosted::open(&folder, hosted.checks);
            let owner = resumed.and(reopened.volume.clone()).and_then(|volume| volume.owner_token());
            registry.volumes.enter(name, reopened);
            owner
        });
        // A successor that has no mirrors needs no lease, so the wait may not have stopped it.
        Ok(Promoted { owner: owner.await?, is_lossless, current_at: None, is_fenced: is_lossless })
    }
}

/// It also shows that the primary is in reach. A primary that has just started may not know its arbiter yet.
async fn require_same_arbiter(peers: &Peers, config: &MirrorConfig) -> Result<()> {
    let primary = peers.reach(config.owner, config.primary.clone()).await?;
    for _ in 0..ARBITER_POLLS {
        let state = primary.ask(op::GetHealth { token: config.owner }).await?.replication;
        if !state.synchronous.contains(&config.mirror) {
            return Ok(());
        }
        if state.arbiter != ArbiterId::Unknown {
            let own = peers.identify_arbiter().await.map_err(|error| Error::Invalid(error.to_string()))?;
            return state.arbiter.pair_with(own);
        }
        sleep(POLL_PAUSE).await;
    }
    Err(Error::invalid("the primary's server cannot reach etcd; try again once it can"))
}

async fn keep_tasks(registry: &Arc<Registry>, peers: &Arc<Peers>) {
    let (own, mut following, mut supervising) = (Arc::clone(registry), Tasks::default(), Tasks::default());
    let install: Install = Arc::new(move |name| own.install(name));
    // A mirror that was removed can still be promoted, so an arbiter is asked even then.
    let has_copies =
        |volume: &Arc<Volume>| peers.arbiter.is_some() || volume.replication().followers().are_any();
    loop {
        registry.mirrors.run(&mut following, peers, &install);
        let copied = registry.volumes.primaries().into_iter().filter(has_copies).collect();
        supervising.keep(copied, |volume| supervision::run(volume, Arc::clone(peers)));
        if registry.volumes.any(|hosted| hosted.volume.is_ok() && hosted.has_left()) {
            let close = |registry: &Arc<Registry>| {
                registry.close_moved();
                Ok(())
            };
            let _ = registry.on_disk(close).await;
        }
        sleep(POLL_PAUSE).await;
    }
}

async fn keep_identifying(peers: &Peers) {
    while peers.arbiter.is_some() {
        sleep(if peers.identify_arbiter().await.is_ok() { IDENTIFYING_PAUSE } else { 5 * POLL_PAUSE }).await;
    }
}

/// An earlier mirror of the same volume keeps its name and its copy, unless the request `discards` that.
fn assign(registry: &Registry, name: PlainName, config: MirrorConfig, discards: bool) -> Result<()> {
    registry.close_moved();
    let (_turn, id) = (registry.take_turn(), config.owner.volume);
    let held = registry.volumes.all().into_iter().find(|(_, it)| it.id() == Some(id));
    let earlier = registry.mirrors.of(id);
    match (held, &earlier) {
        (Some((held, hosted)), _) if hosted.has_left() => {
            return rejoining::replace(registry, held, config, None);
        }
        (Some((held, _)), _) if !discards => {
            return Err(Error::Invalid(format!(
                "the server has a copy of that volume as `{held}`, which does not open; --refill deletes that"
            )));
        }
        (_, Some(mirror)) if !mirror.assignment.is_following() => {
            return Err(Error::invalid(
                "the server's mirror of that volume is being promoted; wait until that has ended",
            ));
        }
        (Some((held, _)), _) => registry.delete(&held)?,
        (_, Some(mirror)) if discards => registry.delete(&mirror.name)?,
        _ => {}
    }
    match earlier.filter(|_| !discards) {
        Some(mirror) => {
            mirror.dismiss();
            registry
                .mirrors
                .add(mirror.name.clone(), MirrorAssignment { config, ..mirror.assignment.stored() })
        }
        None if registry.folder_of(&name).exists() => Err(Error::Exists),
        None => registry
            .require_room_for(&name)
            .and_then(|()| registry.mirrors.add(name, MirrorAssignment::new(config))),
    }
}
