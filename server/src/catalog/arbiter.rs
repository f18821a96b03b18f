//! Stores in etcd the term of each volume that has mirrors. The rest of the catalog is hints, but terms decide which
//! copy may take writes.

use helixfs_volumes::Arbiter;
use helixfs_wire::{Error, Pending, Result, VolumeId};

use super::etcd::Etcd;

pub struct EtcdArbiter(pub(super) Etcd);

fn unreachable(error: anyhow::Error) -> Error {
    Error::Unreachable(format!("cannot use etcd: {error:#}"))
}

impl Arbiter for EtcdArbiter {
    fn term_of(&self, volume: VolumeId) -> Pending<'_, Result<u64>> {
        Box::pin(async move { Ok(self.0.get_term(&volume.to_string()).await.map_err(unreachable)?.0) })
    }

    fn raise(&self, volume: VolumeId, seen: u64, term: u64) -> Pending<'_, Result<bool>> {
        Box::pin(async move {
            let name = volume.to_string();
            let (stored, revision) = self.0.get_term(&name).await.map_err(unreachable)?;
            Ok(stored <= seen && self.0.put_term(&name, term, revision).await.map_err(unreachable)?)
        })
    }
}
