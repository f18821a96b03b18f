//! Stores in etcd which server is the primary of each volume that has mirrors. The rest of the catalog is hints, but
//! these records decide which copy may take writes.

use anyhow::Context;
use helixfs_volumes::{Arbiter, Roster};
use helixfs_wire::{Error, Pending, Result, VolumeId};

use super::etcd::Etcd;

/// etcd's own cluster id is the same for all that are set up alike.
const IDENTITY: &str = "arbiter";

pub struct EtcdArbiter(pub(super) Etcd);

fn reaching<'a, T>(call: impl Future<Output = anyhow::Result<T>> + Send + 'a) -> Pending<'a, Result<T>> {
    Box::pin(async { call.await.map_err(|error| Error::Unreachable(format!("cannot use etcd: {error:#}"))) })
}

/// Format 1 has stored the term alone.
fn decode(value: &[u8]) -> serde_json::Result<Roster> {
    let of_term = serde_json::from_slice(value).map(|term| Roster { term, ..Roster::default() });
    of_term.or_else(|_| serde_json::from_slice(value))
}

impl Arbiter for EtcdArbiter {
    fn id(&self) -> Pending<'_, Result<u64>> {
        reaching(async {
            loop {
                let (value, revision) = self.0.get_shared(IDENTITY).await?;
                if let Some(id) = value.and_then(|value| serde_json::from_slice(&value).ok()) {
                    return Ok(id);
                }
                let new = u64::from_le_bytes(helixfs_wire::random()?).to_string();
                self.0.replace_shared(IDENTITY, revision, new.as_bytes()).await?;
            }
        })
    }

    fn get(&self, volume: VolumeId) -> Pending<'_, Result<(Roster, i64)>> {
        reaching(async move {
            let name = format!("terms/{volume}");
            let (value, revision) = self.0.get_shared(&name).await?;
            let roster = value.as_deref().map(decode).transpose();
            Ok((
                roster
                    .with_context(|| format!("its key `{name}` is not a volume's record"))?
                    .unwrap_or_default(),
                revision,
            ))
        })
    }

    fn replace(&self, volume: VolumeId, revision: i64, roster: Roster) -> Pending<'_, Result<bool>> {
        reaching(async move {
            self.0.replace_shared(&format!("terms/{volume}"), revision, &serde_json::to_vec(&roster)?).await
        })
    }
}
