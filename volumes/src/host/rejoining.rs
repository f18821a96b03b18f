//! Makes a primary that has been replaced a mirror of its successor.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use helixfs_store::format::{MirrorAssignment, Rejoining, SUCCESSOR_FILE, SegmentId, Successor};
use helixfs_wire::{Error, MirrorConfig, PlainName, Rejoined, Result, Throttle, VolumeId, op};
use tokio::time::{sleep, timeout};

use super::registry::Registry;
use crate::replication::rejoin::{self, Former};
use crate::replication::{Peers, notes};

const POLL_PAUSE: Duration = Duration::from_millis(250);
const ATTEMPT_TIME: Duration = Duration::from_secs(5);

static FAILURES: Throttle = Throttle::new();

/// Runs until it is dropped.
pub async fn run(registry: &Arc<Registry>, peers: &Peers) {
    // Reading a closed folder replays its log, so that is done once.
    let mut known = BTreeMap::<VolumeId, Result<Arc<Former>>>::new();
    loop {
        sleep(POLL_PAUSE).await;
        let closed = registry.volumes.all().into_iter().filter(|(_, it)| it.volume.is_err() && it.has_left());
        let waiting = Vec::from_iter(closed.filter_map(|(name, hosted)| {
            Some((
                name,
                hosted.id()?,
                registry.volumes.recorded_successor(hosted.id()?).filter(|it| it.rejoins)?,
            ))
        }));
        known.retain(|id, _| waiting.iter().any(|(_, other, _)| id == other));
        for (name, id, _) in
            waiting.iter().filter(|(_, id, _)| !known.contains_key(id)).cloned().collect::<Vec<_>>()
        {
            let read = registry.on_disk(move |registry| {
                let _turn = registry.take_turn();
                require_closed(registry, &name).and_then(|()| Former::read(&registry.folder_of(&name)))
            });
            known.insert(id, read.await.map(Arc::new));
        }
        let attempts = waiting.into_iter().map(async |(name, id, successor)| {
            let former = known.get(&id).cloned().unwrap_or(Err(Error::NotFound));
            let attempt = async { attempt(registry, peers, name.clone(), former?, successor).await };
            if let Some(error) = attempt.await.err().filter(|_| FAILURES.record().is_some()) {
                tracing::warn!(volume = %name, %error, "cannot become a mirror of the new primary, and will keep trying");
            }
        });
        join_all(attempts).await;
    }
}

fn require_closed(registry: &Registry, name: &PlainName) -> Result<()> {
    let is_closed = registry.volumes.get(name).is_some_and(|it| it.volume.is_err() && it.has_left());
    if is_closed { Ok(()) } else { Err(Error::ChangedMeanwhile) }
}

async fn attempt(
    registry: &Arc<Registry>,
    peers: &Peers,
    name: PlainName,
    former: Arc<Former>,
    successor: Successor,
) -> Result<()> {
    let ask = async {
        let primary = peers.reach(former.owner, successor.address.clone()).await?;
        if primary.agent.leadership().term <= former.term {
            return Err(Error::Unreachable("the server that answers is an older primary".into()));
        }
        let request = op::Rejoin { token: former.owner, server: peers.id, address: peers.address.clone() };
        Ok((primary.ask(request).await, primary.address))
    };
    let silent = |_| Error::Unreachable("the new primary does not answer".into());
    let (reply, primary) = timeout(ATTEMPT_TIME, ask).await.map_err(silent)??;
    registry
        .on_disk(move |registry| {
            let _turn = registry.take_turn();
            require_closed(registry, &name)?;
            match reply {
                // The volume was moved or restored there.
                Err(Error::NotFound) => {
                    let successor = Successor { rejoins: false, ..successor };
                    notes::write(&*registry.folder_of(&name).lock()?, SUCCESSOR_FILE, &successor)?;
                    registry.volumes.set_successor(former.owner.volume, successor);
                    Ok(())
                }
                reply => {
                    let new = reply?;
                    let config = MirrorConfig { owner: former.owner, mirror: new.mirror.clone(), primary };
                    replace(registry, name, config, Some((&former, &new)))
                }
            }
        })
        .await
}

/// Puts a mirror in the place of a volume that has been taken over. Unless the new primary is known to have all of its
/// changes, its folder becomes a volume of its own. The caller has the turn.
pub fn replace(
    registry: &Registry,
    name: PlainName,
    config: MirrorConfig,
    histories: Option<(&Former, &Rejoined)>,
) -> Result<()> {
    let (folder, successor) =
        (registry.folder_of(&name), registry.volumes.recorded_successor(config.owner.volume));
    let has_all = successor.as_ref().is_some_and(|it| it.has_all);
    let has_more = histories.map_or(!has_all, |(old, new)| old.has_more_than(new));
    let is_free =
        |name: &PlainName| !registry.folder_of(name).exists() && registry.mirrors.get(name).is_none();
    let set_aside_as = has_more.then(|| rejoin::name_aside(&name, is_free)).transpose()?;
    let parted_in = histories.map_or(SegmentId(0), |(old, new)| old.parted_in(new));
    // A full or failing disk may have kept the volume from noting this, and the folder is known by it.
    notes::write(&*folder.lock()?, SUCCESSOR_FILE, &successor.unwrap_or_default())?;

    let rejoining = Some(Rejoining { parted_in, set_aside_as });
    registry.mirrors.dismiss(&name);
    registry.mirrors.add(
        name.clone(),
        MirrorAssignment { was_primary: true, rejoining, ..MirrorAssignment::new(config) },
    )?;
    registry.volumes.remove(&name);
    tracing::info!(volume = %name, "the old primary is a mirror now");
    Ok(())
}
