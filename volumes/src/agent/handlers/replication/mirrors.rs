//! Requests that add and remove mirrors, take their reports, send them the log, and hand the volume over to one of them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use helixfs_store::format::{MirrorRecord, OWNER_GRANT, Route, Successor, keys};
use helixfs_store::{Transaction, index, may_block, off_thread};
use helixfs_wire::limits::ADDRESS_LENGTH;
use helixfs_wire::op::{self, Durability};
use helixfs_wire::{
    Error, FollowReply, PlainName, Point, Rejoined, Result, Shipment, ViewId, mirror_name, mirror_suffix,
};

use super::feeds::require_owner;
use crate::access::{Event, views};
use crate::agent::Core;
use crate::agent::request::{Call, Growth};
use crate::limits;
use crate::replication::primary::feeds::current_point;
use crate::replication::primary::followers;
use crate::replication::{peers, rejoin};

pub async fn add(call: Call<'_>, op: &op::AddMirror) -> Result<()> {
    require_owner(call, &op.token)?;
    if !(Duration::from_secs(1)..=limits::LONGEST_MIRROR_LEASE).contains(&op.lease) {
        let longest = limits::LONGEST_MIRROR_LEASE.as_secs();
        return Err(Error::Invalid(format!("a mirror's lease is from 1 to {longest} seconds")));
    }
    let record = MirrorRecord { lease: op.lease, is_synchronous: op.is_synchronous, is_awaited: false };
    name_mirror(call, &op.mirror, record).await
}

async fn name_mirror(call: Call<'_>, mirror: &PlainName, record: MirrorRecord) -> Result<()> {
    change_alone(call, Event::MirrorAdded { by: OWNER_GRANT, mirror: mirror.clone() }, |transaction| {
        let key = keys::mirror(mirror.as_str());
        let earlier = transaction.get(&key)?;
        // After a restart, the record is all that tells how long an earlier lease may last.
        if earlier.is_some_and(|earlier| earlier.lease > record.lease) {
            return Err(Error::invalid("to shorten a mirror's lease, remove it first"));
        }
        if earlier.is_none() && followers::records(transaction)?.len() == limits::MIRRORS {
            return Err(Error::too_many("mirrors"));
        }
        transaction
            .put(key, &MirrorRecord { is_awaited: earlier.is_some_and(|it| it.is_awaited), ..record })?;
        call.core.replication.add_mirror(&call.core.store, mirror, record);
        Ok(())
    })
    .await
}

pub async fn remove(call: Call<'_>, op: &op::RemoveMirror) -> Result<()> {
    let Core { replication, store, .. } = &**call.core;
    require_owner(call, &op.token)?;
    replication.dismiss_mirror(store, &op.mirror).await?;
    change_alone(call, Event::MirrorRemoved { by: OWNER_GRANT, mirror: op.mirror.clone() }, |transaction| {
        replication.remove_mirror(store, &op.mirror)?;
        transaction.remove(keys::mirror(op.mirror.as_str()))
    })
    .await
}

/// A change that waits for no mirror, as it may be what brings one back.
async fn change_alone(
    call: Call<'_>,
    event: Event,
    change: impl FnOnce(&mut Transaction<'_>) -> Result<()>,
) -> Result<()> {
    let core = Arc::clone(call.core);
    core.store.change(change)?;
    core.authority.audit().record(call.caller, event);
    off_thread(move || core.store.log.sync()).await
}

pub async fn rejoin(call: Call<'_>, op: &op::Rejoin) -> Result<Rejoined> {
    require_owner(call, &op.token)?;
    let (store, suffix) = (&call.core.store, mirror_suffix(op.server));
    let (terms, records) =
        store.read(|index| Ok((index.term_state()?.predecessor, followers::records(index)?)))?;
    let (mirror, record) = match records.into_iter().find(|(name, _)| name.as_str().ends_with(&suffix)) {
        Some(known) => known,
        None => {
            let address = as_reached(call, &op.address)?.unwrap_or_default();
            (mirror_name(&address, op.server)?, terms.ok_or(Error::NotFound)?)
        }
    };
    // A mirror that was promoted at the same time as this one is still waited for.
    if !record.is_awaited {
        call.core.replication.await_lease().await?;
        name_mirror(call, &mirror, record).await?;
        // Whichever mirror takes over next must know of this one.
        store.log.synced().await?;
    }
    let (runs, stamps) = store.read(|index| rejoin::history(index, store.log.committed()))?;
    Ok(Rejoined { mirror, runs, stamps })
}

pub async fn read_log(call: Call<'_>, op: &op::ReadLog) -> Result<Shipment> {
    require_owner(call, &op.token)?;
    call.core.replication.ship(&call.core.store, op).await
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
    let report = (&op.report, as_reached(call, &op.report.address)?);
    call.core.replication.answer(&call.core.store, &op.mirror, report, record_views).await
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
    // Only a handover has sent the changes that were not stable too.
    let (earlier, address) = (call.core.replication.role().successor(), as_reached(call, &op.successor)?);
    let has_all = op.is_lossless && earlier.is_some_and(|it| !it.has_taken_over && it.address == address);
    step_down(call, &op.successor, Successor { address: None, has_taken_over: true, has_all, rejoins: true })
}

/// Another server may listen on all of its addresses, and not know by which one it is reached.
fn as_reached(call: Call<'_>, address: &str) -> Result<Option<String>> {
    if address.len() > ADDRESS_LENGTH {
        return Err(Error::invalid("the other server's address is too long"));
    }
    Ok(match address.parse::<SocketAddr>() {
        Ok(own) if !peers::is_specific(address) => {
            call.caller.address.map(|seen| SocketAddr::new(seen, own.port()).to_string())
        }
        _ => Some(address.to_owned()),
    })
}

fn step_down(call: Call<'_>, successor: &str, next: Successor) -> Result<()> {
    let (core, has_taken_over, address) = (call.core, next.has_taken_over, as_reached(call, successor)?);
    let event = Event::GaveWay { by: OWNER_GRANT, successor: address.clone(), has_taken_over };
    may_block(|| core.replication.role().step_down(&core.store, Successor { address, ..next }))?;
    core.authority.audit().record(call.caller, event);
    Ok(())
}
