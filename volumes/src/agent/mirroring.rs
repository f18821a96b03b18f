//! Requests that name a volume's mirrors, that those make of it, and that hand it over to one.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use helixfs_store::format::{Address, OWNER_GRANT, Route, Successor, keys};
use helixfs_store::index::{self, Until};
use helixfs_store::runs;
use helixfs_store::waiting::may_block;
use helixfs_wire::limits::ADDRESS_LENGTH;
use helixfs_wire::op::{self, Durability};
use helixfs_wire::{Error, FollowReply, Point, Result, ViewId};

use super::feeding::{present, require_owner};
use super::{Call, Growth};
use crate::grants::audit::Event;
use crate::grants::views;
use crate::identity::station::Moment;
use crate::limits;

pub async fn add(call: Call<'_>, op: &op::AddMirror) -> Result<()> {
    let (core, key) = (call.core, || keys::mirror(op.mirror.as_str()));
    require_owner(call, &op.token)?;
    if !(Duration::from_secs(1)..=limits::LONGEST_MIRROR_LEASE).contains(&op.lease) {
        let longest = limits::LONGEST_MIRROR_LEASE.as_secs();
        return Err(Error::Invalid(format!("a mirror's lease is from 1 to {longest} seconds")));
    }
    call.change_by_token(&op.token, Growth::None, |transaction, _| {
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
    core.followers.add(&op.mirror, op.lease, &core.store.log);
    if core.station.is_fenced.load(SeqCst) {
        // No promotion can be over sooner.
        core.station.start_needing_lease(Moment::now().after(limits::PRIMARY_LEASE));
    }
    Ok(())
}

pub async fn remove(call: Call<'_>, op: &op::RemoveMirror) -> Result<()> {
    require_owner(call, &op.token)?;
    call.core.followers.wind_down(&op.mirror).await?;
    call.change_by_token(&op.token, Growth::None, |transaction, _| {
        call.core.followers.remove(&op.mirror)?;
        call.audit(Event::MirrorRemoved { by: OWNER_GRANT, mirror: op.mirror.clone() });
        transaction.remove(keys::mirror(op.mirror.as_str()))
    })
    .await
}

pub async fn follow(
    call: Call<'_>,
    op::Follow { token, mirror, report }: &op::Follow,
) -> Result<FollowReply> {
    let (store, followers) = (&call.core.store, &call.core.followers);
    require_owner(call, token)?;
    let is_own =
        |has: Point| store.read(|index| Ok(!runs::since(index, has, store.log.committed())?.is_empty()));
    let has =
        report.has.map(|has| Ok::<_, Error>(is_own(has)?.then_some(Address(has.log)))).transpose()?.flatten();
    let news = followers.news.notified();
    let pause = followers.hear(mirror, has, report, &store.log)?;
    if !report.views.is_empty() {
        // The mirror asks again for what it does not get.
        for (id, route) in index::decode::<Vec<(ViewId, Route)>>(&report.views).unwrap_or_default() {
            let record = call.transact(
                |_| Ok(()),
                Growth::None,
                Durability::Soon,
                |it, ()| views::record(it, id, &route),
            );
            let _ = record.await;
        }
    } else if !followers.is_urgent(mirror) {
        let _ = tokio::time::timeout(pause, news).await;
    }
    let point = present(call).await?;
    // A successor would not know of a lease that was given after it had taken over.
    let (lease, wanted) =
        if call.core.station.is_yielded() { Default::default() } else { followers.lead(mirror)? };
    Ok(FollowReply { point, lease, wanted })
}

pub async fn hand_over(call: Call<'_>, op: &op::HandOver) -> Result<Point> {
    require_owner(call, &op.token)?;
    present(call).await?;
    give_way(call, &op.successor, Successor::default())?;
    call.core.store.log.synced().await?;
    present(call).await
}

pub fn retire(call: Call<'_>, op: &op::Retire) -> Result<()> {
    require_owner(call, &op.token)?;
    if call.core.store.read(|index| index.get_or_default(&keys::term_state()))?.term >= op.term {
        return Err(Error::invalid("this volume's own term is as high"));
    }
    // One that was taken back after the handover has had changes since.
    let has_all = op.is_lossless && call.core.station.is_yielded();
    give_way(call, &op.successor, Successor { address: None, has_taken_over: true, has_all })
}

fn give_way(call: Call<'_>, successor: &str, next: Successor) -> Result<()> {
    if successor.len() > ADDRESS_LENGTH {
        return Err(Error::invalid("the successor's address is too long"));
    }
    // It may listen on all of its addresses, and not know by which it is reached.
    let address = match (successor.parse::<SocketAddr>(), call.caller.address) {
        (Ok(own), seen) if own.ip().is_unspecified() => {
            seen.map(|seen| SocketAddr::new(seen, own.port()).to_string())
        }
        _ => Some(successor.to_owned()),
    };
    let (core, event) = (
        call.core,
        Event::GaveWay { by: OWNER_GRANT, successor: address.clone(), has_taken_over: next.has_taken_over },
    );
    may_block(|| core.station.give_way(&core.store, Successor { address, ..next }))?;
    core.audit.record(call.caller, event);
    Ok(())
}
