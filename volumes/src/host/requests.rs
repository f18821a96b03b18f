//! The requests that go to a server itself.

use std::sync::Arc;

use helixfs_wire::op::{Reply, Request};
use helixfs_wire::{
    Agent, Caller, Error, Pending, PlainName, Refusal, Result, ServerInfo, Token, VolumeInfo,
};

use super::{Host, Hosted};
use crate::check::progress::Checks;

/// These requests open nothing, so the host is every client's agent.
impl Agent for Host {
    fn call<'a>(&'a self, caller: &'a Caller, request: Request) -> Pending<'a, Result<Reply>> {
        Box::pin(async move {
            match request {
                Request::Ping(_) => Ok(Reply::Ping(())),
                Request::DescribeServer(_) => {
                    let info = self.describe();
                    Ok(Reply::DescribeServer(ServerInfo {
                        mounts: info.mounts.as_reached_at(caller.reached_at),
                        ..info
                    }))
                }
                Request::ListVolumes(op) => {
                    self.authorise(caller, &op.token).map(|()| Reply::ListVolumes(self.list()))
                }
                Request::CreateVolume(op) => {
                    self.authorise(caller, &op.token)?;
                    self.on_disk(move |host| host.create(&op.name)?.owner_token())
                        .await
                        .map(Reply::CreateVolume)
                }
                Request::RemoveVolume(op) => {
                    self.authorise(caller, &op.token)?;
                    self.on_disk(move |host| host.remove(&op.name, op.force)).await.map(Reply::RemoveVolume)
                }
                Request::StartCheck(op) => {
                    self.authorise(caller, &op.token)?;
                    let name = op.volume.ok_or(Error::NotFound)?;
                    self.on_disk(move |host| host.start_check(name, op.options)).await.map(Reply::StartCheck)
                }
                Request::GetCheck(op) => Ok(Reply::GetCheck(
                    self.checks_of(caller, &op.token, op.volume.as_ref())?.latest(op.from),
                )),
                Request::StopCheck(op) => {
                    self.checks_of(caller, &op.token, op.volume.as_ref())?.stop();
                    Ok(Reply::StopCheck(()))
                }
                Request::HostMirror(op) => {
                    self.authorise(caller, &op.token)?;
                    self.host_mirror(op).await.map(Reply::HostMirror)
                }
                Request::Promote(op) => {
                    self.authorise(caller, &op.token)?;
                    self.promote(op.name, op.promotion).await.map(Reply::Promote)
                }
                _ => Err(Refusal::UnknownVolume.into()),
            }
        })
    }
}

impl Host {
    fn authorise(&self, caller: &Caller, token: &Token) -> Result<()> {
        if *token == self.administrator {
            return Ok(());
        }
        if let Some(total) = self.refusals.record() {
            let client = caller.address.map(tracing::field::display);
            tracing::warn!(client, total, "refused a capability that is not the server's administrator's");
        }
        Err(Error::invalid("only the server's administrator may do this"))
    }

    fn checks_of(&self, caller: &Caller, token: &Token, name: Option<&PlainName>) -> Result<Arc<Checks>> {
        let name = self.authorise(caller, token).and(name.ok_or(Error::NotFound))?;
        let of_mirror = self.mirror_named(name).map(|mirror| Arc::clone(&mirror.checks));
        of_mirror.or_else(|| Some(Arc::clone(&self.volumes.read().get(name)?.checks))).ok_or(Error::NotFound)
    }

    fn list(&self) -> Vec<VolumeInfo> {
        let describe = |(name, hosted): (PlainName, Hosted)| VolumeInfo {
            name,
            id: hosted.id(),
            is_scratch: hosted.volume.as_ref().is_ok_and(|volume| volume.is_scratch()),
            is_mirror: false,
            is_handed_over: hosted.has_left()
                && hosted.id().and_then(|id| self.successor(id)).is_some_and(|it| it.has_all),
            state: hosted.serving().and_then(|volume| volume.usage()),
        };
        let volumes = self.volumes.read().clone();
        let mut all = Vec::from_iter(volumes.into_iter().map(describe));
        all.extend(self.mirrors().into_iter().filter_map(|name| self.mirror_named(&name)).map(|mirror| {
            let volume =
                mirror.problem().map_or_else(|| mirror.volume(), |problem| Err(Error::Unreachable(problem)));
            let state =
                volume.and_then(|volume| volume.core.station.require_lease().and_then(|()| volume.usage()));
            VolumeInfo {
                name: mirror.name.clone(),
                id: Some(mirror.id()),
                is_scratch: false,
                is_mirror: true,
                is_handed_over: false,
                state,
            }
        }));
        all.sort_by(|one, other| one.name.cmp(&other.name));
        all
    }
}
