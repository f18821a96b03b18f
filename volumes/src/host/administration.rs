//! The requests that go to a server itself, and the token that they take.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use helixfs_wire::op::{Reply, Request};
use helixfs_wire::{
    Agent, Caller, CheckOptions, Error, Mounts, Pending, PlainName, Refusal, Result, ServerInfo, Throttle,
    Token, VolumeInfo,
};

use super::failover::Failover;
use super::registry::Registry;
use crate::limits;
use crate::maintenance::Checks;
use crate::replication::LocalVolume;

/// These requests open nothing, so one agent serves all clients.
pub struct Administration {
    pub token: Token,
    registry: Arc<Registry>,
    failover: Arc<Failover>,
    mounts: OnceLock<Mounts>,
    refusals: Throttle,
}

impl Administration {
    pub fn new(token: Token, registry: Arc<Registry>, failover: Arc<Failover>) -> Self {
        Self { token, registry, failover, mounts: OnceLock::new(), refusals: Throttle::new() }
    }

    pub fn advertise(&self, mounts: Mounts) {
        self.mounts.get_or_init(|| mounts);
    }

    pub fn refusals(&self) -> u64 {
        self.refusals.count()
    }

    pub fn describe(&self) -> ServerInfo {
        let held = self.registry.volumes.all().into_iter().filter(|(_, hosted)| !hosted.has_left());
        let volumes = held.filter_map(|(name, hosted)| Some((name, hosted.id()?))).collect();
        let mounts = self.mounts.get().cloned().unwrap_or_default();
        let moved = self.registry.volumes.recorded_successors().into_iter().map(|(id, it)| (id, it.address));
        let mirrored = self.registry.mirrors.list().into_iter().map(|it| it.assignment.config());
        let known = BTreeMap::from_iter(moved.chain(mirrored.map(|it| (it.owner.volume, it.primary))));
        let primaries = known
            .into_iter()
            .filter_map(|(id, address)| Some((id, address?)))
            .take(limits::VOLUMES)
            .collect();
        ServerInfo { volumes, mounts, is_netagent: false, primaries, non_exhaustive: () }
    }

    async fn answer(&self, caller: &Caller, request: Request) -> Result<Reply> {
        let authorise = |token| self.authorise(caller, token).map(|()| &self.registry);
        Ok(match request {
            Request::Ping(_) => Reply::Ping(()),
            Request::DescribeServer(_) => {
                let mut info = self.describe();
                info.mounts = info.mounts.as_reached_at(caller.reached_at);
                Reply::DescribeServer(info)
            }
            Request::ListVolumes(op) => Reply::ListVolumes(list(authorise(op.token)?)),
            Request::CreateVolume(op) => {
                let created = authorise(op.token)?.on_disk(move |it| it.create(&op.name)?.owner_token());
                Reply::CreateVolume(created.await?)
            }
            Request::RemoveVolume(op) => Reply::RemoveVolume(
                authorise(op.token)?.on_disk(move |it| it.remove(&op.name, op.force)).await?,
            ),
            Request::StartCheck(op) => {
                let (registry, name) = (authorise(op.token)?, op.volume.ok_or(Error::NotFound)?);
                let options = CheckOptions { accepts_loss: op.accepts_loss, ..op.options };
                Reply::StartCheck(registry.on_disk(move |it| it.start_check(name, options)).await?)
            }
            Request::GetCheck(op) => {
                Reply::GetCheck(checks_of(authorise(op.token)?, op.volume)?.latest(op.from))
            }
            Request::StopCheck(op) => {
                Reply::StopCheck(checks_of(authorise(op.token)?, op.volume).map(|it| it.stop())?)
            }
            Request::HostMirror(op) => {
                authorise(op.token)?;
                Reply::HostMirror(self.failover.add_mirror(op).await?)
            }
            Request::NoteDropped(op) => {
                authorise(op.token)?.mirrors.of(op.volume).ok_or(Error::NotFound)?.note_dropped();
                Reply::NoteDropped(())
            }
            Request::Promote(op) => {
                authorise(op.token)?;
                Reply::Promote(self.failover.promote(op.name, op.promotion).await?)
            }
            _ => return Err(Refusal::UnknownVolume.into()),
        })
    }

    fn authorise(&self, caller: &Caller, token: Token) -> Result<()> {
        if token == self.token {
            return Ok(());
        }
        if let Some(total) = self.refusals.record() {
            let client = caller.address.map(tracing::field::display);
            tracing::warn!(client, total, "refused a capability that is not the server's administrator's");
        }
        Err(Error::invalid("only the server's administrator may do this"))
    }
}

impl Agent for Administration {
    fn call<'a>(&'a self, caller: &'a Caller, request: Request) -> Pending<'a, Result<Reply>> {
        Box::pin(self.answer(caller, request))
    }
}

fn checks_of(registry: &Registry, name: Option<PlainName>) -> Result<Arc<Checks>> {
    let name = name.ok_or(Error::NotFound)?;
    let of_mirror = registry.mirrors.named(&name).map(|mirror| Arc::clone(&mirror.checks));
    of_mirror.or_else(|| Some(registry.volumes.get(&name)?.checks)).ok_or(Error::NotFound)
}

fn list(Registry { volumes, mirrors, .. }: &Registry) -> Vec<VolumeInfo> {
    let mut all = Vec::from_iter(volumes.all().into_iter().map(|(name, hosted)| VolumeInfo {
        name,
        id: hosted.id(),
        is_scratch: hosted.volume.as_ref().is_ok_and(|volume| volume.core.status.is_scratch()),
        is_mirror: false,
        is_handed_over: hosted.has_left()
            && hosted.id().and_then(|id| volumes.successor(id)).is_some_and(|it| it.has_all),
        state: hosted.serving().and_then(|it| it.replication().require_lease().and_then(|()| it.usage())),
    }));
    all.extend(mirrors.list().into_iter().map(|mirror| {
        let volume = mirror.problem().map_or_else(|| mirror.volume(), |it| Err(Error::Unreachable(it)));
        let state = volume.and_then(|it| it.replication().require_lease().and_then(|()| it.usage()));
        let (name, id) = (mirror.name.clone(), Some(mirror.assignment.volume()));
        VolumeInfo { name, id, is_scratch: false, is_mirror: true, is_handed_over: false, state }
    }));
    all.sort_by(|one, other| one.name.cmp(&other.name));
    all
}
