//! The mirrors that a server keeps.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use helixfs_store::disk::HostDisk;
use helixfs_store::format::{MIRROR_PREFIX, MirrorAssignment, MirrorStage};
use helixfs_wire::{Error, MirrorConfig, PlainName, Promoted, Promotion, Result, VolumeId, op};
use tokio::task::{AbortHandle, JoinSet};

use super::{Host, Hosted};
use crate::identity::notes;
use crate::mirror::{Mirror, Peers};

const TENDING_PAUSE: Duration = Duration::from_millis(100);

pub fn open_all(folder: &Path, disk: &Arc<HostDisk>, names: &[String]) -> BTreeMap<PlainName, Arc<Mirror>> {
    let open = |note: &String| {
        let name: PlainName = note.strip_prefix(MIRROR_PREFIX)?.parse().ok()?;
        let assignment =
            notes::read(&**disk, note).inspect_err(|error| tracing::error!(%error, "cannot keep a mirror"));
        let mirror = Mirror::open(name.clone(), folder.join(name.as_str()), disk.clone(), assignment.ok()??);
        Some((name, mirror))
    };
    names.iter().filter_map(open).collect()
}

impl Host {
    /// Their names.
    pub fn mirrors(&self) -> Vec<PlainName> {
        self.mirrors.read().values().filter(|it| !it.has_succeeded()).map(|it| it.name.clone()).collect()
    }

    pub fn has_mirror_of(&self, id: VolumeId) -> bool {
        self.mirror_of(id).is_some()
    }

    pub(super) fn mirror_named(&self, name: &PlainName) -> Option<Arc<Mirror>> {
        self.mirrors.read().get(name).filter(|mirror| !mirror.has_succeeded()).cloned()
    }

    pub(super) fn mirror_of(&self, id: VolumeId) -> Option<Arc<Mirror>> {
        self.mirrors.read().values().find(|mirror| mirror.id() == id && !mirror.has_succeeded()).cloned()
    }

    fn peers(&self) -> Result<&Arc<Peers>> {
        self.peers.get().ok_or(Error::Unsupported)
    }

    /// Keeps the mirrors following and the primaries' terms confirmed, until the future is dropped. With an arbiter, no
    /// volume that has mirrors serves from this call on until its term has been confirmed. Only the first call counts.
    pub fn tend(self: &Arc<Self>, peers: Peers) -> impl Future<Output = ()> + use<> {
        let (host, peers) = (Arc::clone(self), Arc::clone(self.peers.get_or_init(|| peers.into())));
        self.volumes().values().flatten().for_each(|volume| self.fence(volume));
        async move {
            tokio::join!(host.keep_mirrors(&peers), host.keep_terms(&peers));
        }
    }

    async fn keep_mirrors(self: &Arc<Self>, peers: &Arc<Peers>) {
        let (mut tasks, mut running) = (JoinSet::new(), Vec::<(Arc<Mirror>, AbortHandle)>::new());
        loop {
            running.extract_if(.., |(mirror, _)| mirror.is_dismissed()).for_each(|(_, task)| task.abort());
            for mirror in self.mirrors.read().values() {
                if running.iter().all(|(other, _)| !Arc::ptr_eq(mirror, other)) {
                    let (host, name) = (Arc::clone(self), mirror.name.clone());
                    let install = move || {
                        host.enter(
                            name.clone(),
                            Hosted::open(&host.folder.join(name.as_str()), Arc::default()),
                        )
                    };
                    let run = Arc::clone(mirror).run(Arc::clone(peers), Arc::new(install));
                    running.push((Arc::clone(mirror), tasks.spawn(run)));
                }
            }
            while tasks.try_join_next().is_some() {}
            if self.volumes.read().values().any(|hosted| hosted.volume.is_ok() && hosted.has_left()) {
                let host = Arc::clone(self);
                let _ = tokio::task::spawn_blocking(move || host.close_those_gone()).await;
            }
            tokio::time::sleep(TENDING_PAUSE).await;
        }
    }

    pub(super) fn close_those_gone(&self) {
        let (_turn, volumes) = (self.turn.lock(), self.volumes.read().clone());
        for (name, hosted) in volumes.into_iter().filter(|(_, hosted)| hosted.has_left()) {
            let Ok(volume) = &hosted.volume else { continue };
            self.successors
                .write()
                .insert(volume.key().id(), volume.core.station.successor().unwrap_or_default());
            volume.leave();
            tracing::warn!(volume = %name, "another server has taken the volume over; its folder here is no longer used");
            self.volumes
                .write()
                .insert(name, Hosted { volume: Err(crate::identity::station::elsewhere()), ..hosted });
        }
    }

    pub(super) async fn host_mirror(
        &self,
        op::HostMirror { name, order, discards, .. }: op::HostMirror,
    ) -> Result<()> {
        if self.find(order.owner.volume).is_some_and(|hosted| hosted.volume.is_ok() && !hosted.has_left()) {
            return Err(Error::invalid("it has that volume itself"));
        }
        self.peers()?.reach(&order).await?.ask(op::GetStanding { token: order.owner }).await?;
        self.on_disk(move |host| host.post(name, order, discards)).await
    }

    fn post(&self, name: PlainName, order: MirrorConfig, discards: bool) -> Result<()> {
        self.close_those_gone();
        let (_turn, id) = (self.turn.lock(), order.owner.volume);
        let held =
            self.volumes.read().iter().find(|(_, it)| it.id() == Some(id)).map(|(name, _)| name.clone());
        let earlier = self.mirror_of(id);
        match (held, &earlier) {
            (Some(held), _) if !discards => {
                return Err(Error::Invalid(format!(
                    "it has an old copy of that volume as `{held}`; --refill deletes that"
                )));
            }
            (_, Some(mirror))
                if !matches!(mirror.stage(), MirrorStage::Following | MirrorStage::Receiving) =>
            {
                return Err(Error::invalid("its mirror of that volume is being promoted"));
            }
            (Some(held), _) => self.delete(&held)?,
            (_, Some(mirror)) if discards => self.delete(&mirror.name)?,
            _ => {}
        }
        let (name, stage) = match earlier.filter(|_| !discards) {
            Some(mirror) => {
                mirror.dismiss();
                (mirror.name.clone(), mirror.stage())
            }
            None if self.folder.join(name.as_str()).exists() => return Err(Error::Exists),
            None => self.require_room_for(&name).map(|()| (name, MirrorStage::Following))?,
        };
        let assignment = MirrorAssignment { order, stage };
        notes::write(&*self.disk, &format!("{MIRROR_PREFIX}{name}"), &assignment)?;
        let mirror =
            Mirror::open(name.clone(), self.folder.join(name.as_str()), self.disk.clone(), assignment);
        self.mirrors.write().insert(name, mirror);
        Ok(())
    }

    pub(super) async fn promote(&self, name: PlainName, promotion: Promotion) -> Result<Option<Promoted>> {
        let (peers, hosted) = (self.peers()?, self.volumes.read().get(&name).cloned());
        let mirror = self.mirrors.read().get(&name).cloned();
        match (hosted, mirror) {
            (Some(_), _) if self.has_given_up(&name) => match promotion {
                Promotion::Forced => self.resume(name, peers).await.map(Some),
                _ => Err(Error::invalid(
                    "it has given way to another server; if that is gone for good, add --force",
                )),
            },
            (_, Some(mirror)) => {
                let promoted = mirror.promote(promotion, peers).await?;
                // It is opened a moment after its stage says so.
                let opened = self.volumes.read().get(&name).map(|hosted| hosted.volume.clone());
                Ok(opened.transpose()?.and(promoted))
            }
            (Some(_), None) => Err(Error::invalid("it is the primary already")),
            (None, None) => Err(Error::NotFound),
        }
    }
}
