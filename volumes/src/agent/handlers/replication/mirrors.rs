//! Requests that add and remove mirrors, take their reports, and hand the volume over to one of them.

use std::net::SocketAddr;
use std::time::Duration;

use helixfs_store::format::{OWNER_GRANT, Route, Successor, keys};
use helixfs_store::{Transaction, Until, index, may_block};
use helixfs_wire::limits::ADDRESS_LENGTH;
use helixfs_wire::op::{self, Durability};
use helixfs_wire::{Error, FollowReply, Point, Result, ViewId};

use super::feeds::require_owner;
use crate::access::{Event, views};
use crate::agent::request::{Call, Growth, checked};
use crate::limits;
use crate::replication::primary::feeds::current_point;

pub async fn add(call: Call<'_>, op: &op::AddMirror) -> Result<()> {
    let (core, key) = (call.core, || keys::mirror(op.mirror.as_str()));
    require_owner(call, &op.token)?;
    if !(Duration::from_secs(1)..=limits::LONGEST_MIRROR_LEASE).contains(&op.lease) {
        let longest = limits::LONGEST_MIRROR_LEASE.as_secs();
        return Err(Error::Invalid(format!("a mirror's lease is from 1 to {longest} seconds")));
    }
    checked::change_by_token(call, &op.token, Growth::None, |transaction, _| {
        let named = transaction.scan(&keys::mirror(""), Until::EndOfId, limits::MIRRORS)?;
        match transaction.get(&key())? {
            // After a restart, the record is all that tells how long an earlier lease may last.
            Some(longer) if longer > op.lease => {
                return Err(Error::invalid("to shorten a mirror's lease, remove it first"));
            }
            None if named.len() == limits::MIRRORS => return Err(Error::too_many("mirrors")),
            _ => {}
        }
        call.audit(Event::MirrorAdded { by: OWNER_GRANT, mirror: op.mirror.clone() });
        transaction.put(key(), &op.lease)
    })
    .await?;
    core.replication.add_mirror(&core.store, &op.mirror, op.lease);
    Ok(())
}

pub async fn remove(call: Call<'_>, op: &op::RemoveMirror) -> Result<()> {
    require_owner(call, &op.token)?;
    call.core.replication.followers().wind_down(&op.mirror).await?;
    checked::change_by_token(call, &op.token, Growth::None, |transaction, _| {
        call.core.replication.followers().remove(&op.mirror)?;
        call.audit(Event::MirrorRemoved { by: OWNER_GRANT, mirror: op.mirror.clone() });
        transaction.remove(keys::mirror(op.mirror.as_str()))
    })
    .await
}

pub async fn follow(call: Call<'_>, op: &op::Follow) -> Result<FollowReply> {
    require_owner(call, &op.token)?;
    let record_views = async {
        for (id, route) in index::decode::<Vec<(ViewId, Route)>>(&op.report.views).unwrap_or_default() {
            let record = |transaction: &mut Transaction<'_>, ()| views::record(transaction, id, &route);
            // The mirror asks again for what it does not get.
            let _ = call.transact(|_| Ok(()), Growth::None, Durability::Soon, record).await;
        }
    };
    call.core.replication.answer(&call.core.store, &op.mirror, &op.report, record_views).await
}

pub async fn hand_over(call: Call<'_>, op: &op::HandOver) -> Result<Point> {
    require_owner(call, &op.token)?;
    current_point(&call.core.store).await?;
    step_down(call, &op.successor, Successor::default())?;
    call.core.store.log.synced().await?;
    current_point(&call.core.store).await
}

pub fn retire(call: Call<'_>, op: &op::Retire) -> Result<()> {
    require_owner(call, &op.token)?;
    if call.core.store.read(|index| index.term_state())?.term >= op.term {
        return Err(Error::invalid(
            "the volume does not step down, as its own term is no lower than the successor's",
        ));
    }
    // If the volume was taken back after the handover, it has changes that the successor lacks.
    let has_all = op.is_lossless && call.core.replication.role().has_stepped_down();
    step_down(call, &op.successor, Successor { address: None, has_taken_over: true, has_all })
}

fn step_down(call: Call<'_>, successor: &str, next: Successor) -> Result<()> {
    if successor.len() > ADDRESS_LENGTH {
        return Err(Error::invalid("the successor's address is too long"));
    }
    // The successor may listen on all of its addresses, and not know by which one it is reached.
    let address = match (successor.parse::<SocketAddr>(), call.caller.address) {
        (Ok(own), seen) if own.ip().is_unspecified() => {
            seen.map(|seen| SocketAddr::new(seen, own.port()).to_string())
        }
        _ => Some(successor.to_owned()),
    };
    let (core, has_taken_over) = (call.core, next.has_taken_over);
    let event = Event::GaveWay { by: OWNER_GRANT, successor: address.clone(), has_taken_over };
    may_block(|| core.replication.role().step_down(&core.store, Successor { address, ..next }))?;
    core.authority.audit().record(call.caller, event);
    Ok(())
}
