//! A client's standing at each volume in which it has something open, and the task that keeps that up.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use helixfs_wire::{Caller, ClientRecordId, Error, Handle, OpenId, Operation, Result, VolumeId, op, random};
use tokio::sync::OnceCell;
use tokio::time::timeout;

use super::room::Claim;
use super::{Client, Clients, Ending};
use crate::{Gateway, limits};

/// What a tenancy's task needs.
#[derive(Clone)]
pub struct Landlord {
    pub gateway: Gateway,
    pub clients: Arc<Clients>,
}

pub struct Tenancy {
    tenant: ClientRecordId,
    enrolled: Arc<OnceCell<()>>,
    /// Those under way included.
    opens: usize,
    /// Beats for which it has had none.
    idle_beats: u32,
    /// Openings that the volume may have, and the client does not know of.
    strays: Vec<OpenId>,
    /// Starts at random, so that it does not meet the numbers of an earlier run.
    last_open: u64,
    _room: Claim,
}

/// It has the client come again, and so find that it must reclaim.
pub fn restarted() -> Error {
    Error::Unreachable("the volume has restarted".into())
}

impl Landlord {
    async fn ask<O: Operation>(
        &self,
        volume: VolumeId,
        tenant: ClientRecordId,
        operation: O,
    ) -> Result<O::Output> {
        self.gateway
            .ask(
                volume,
                &Caller { tenant: Some(ClientRecordId { reclaims: false, ..tenant }), ..Caller::stranger() },
                operation,
            )
            .await
    }
}

impl Client {
    pub fn tenant_at(&self, volume: VolumeId) -> Option<ClientRecordId> {
        self.tenancies.lock().get(&volume).filter(|it| it.enrolled.initialized()).map(|it| it.tenant)
    }

    fn with_tenancy<T>(&self, volume: VolumeId, run: u64, work: impl FnOnce(&mut Tenancy) -> T) -> Option<T> {
        self.tenancies.lock().get_mut(&volume).filter(|tenancy| tenancy.tenant.run == run).map(work)
    }

    /// A number for a new opening, and the tenant to make it as. [`Client::note_closed`] must follow.
    pub async fn begin_open(
        self: &Arc<Self>,
        landlord: &Landlord,
        object: Handle,
        caller: &Caller,
    ) -> Result<(OpenId, ClientRecordId)> {
        let (volume, reclaims) = (object.volume, !self.has_reclaimed.load(Relaxed));
        let (open, tenant, enrolled, has_strays) = self.count_open(landlord, volume)?;
        let enrol = || async {
            let caller = Caller { tenant: Some(ClientRecordId { reclaims, ..tenant }), ..caller.clone() };
            let term = landlord.gateway.lease * limits::LEASES_PER_TERM;
            landlord.gateway.ask(volume, &caller, op::RegisterClient { object, term }).await
        };
        let ready = async {
            enrolled.get_or_try_init(enrol).await?;
            // This also keeps a volume that is down from gathering more of them.
            if has_strays { self.close_strays(landlord, volume, tenant).await } else { Ok(()) }
        };
        let is_ready = enrolled.initialized() && !has_strays;
        if !is_ready {
            Box::pin(ready).await.inspect_err(|_| self.note_closed(volume, tenant, None))?;
        }
        Ok((open, tenant))
    }

    fn count_open(
        self: &Arc<Self>,
        landlord: &Landlord,
        volume: VolumeId,
    ) -> Result<(OpenId, ClientRecordId, Arc<OnceCell<()>>, bool)> {
        let tenancies = &mut *self.tenancies.lock();
        let tenancy = match tenancies.entry(volume) {
            // Enrolling would tell the volume that there is nothing to reclaim.
            _ if self.has_ended() => return Err(restarted()),
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                let _room = self
                    .room
                    .claim(limits::TENANCY_BYTES)
                    .ok_or_else(|| Error::too_many("volumes in use"))?;
                let (run, last_open) = (u64::from_le_bytes(random()?), u64::from_le_bytes(random()?));
                let tenant = ClientRecordId { name: self.tenant_name(), run, reclaims: false };
                tokio::spawn(Arc::clone(self).keep(landlord.clone(), volume, tenant));
                let (enrolled, strays) = (Arc::default(), Vec::new());
                new.insert(Tenancy { tenant, enrolled, opens: 0, idle_beats: 0, strays, last_open, _room })
            }
        };
        (tenancy.opens, tenancy.idle_beats) = (tenancy.opens + 1, 0);
        tenancy.last_open = tenancy.last_open.wrapping_add(1);
        Ok((
            OpenId(tenancy.last_open),
            tenancy.tenant,
            Arc::clone(&tenancy.enrolled),
            !tenancy.strays.is_empty(),
        ))
    }

    /// The client has one opening fewer. The volume may still have `stray`.
    pub fn note_closed(&self, volume: VolumeId, tenant: ClientRecordId, stray: Option<OpenId>) {
        self.with_tenancy(volume, tenant.run, |tenancy| {
            tenancy.opens = tenancy.opens.saturating_sub(1);
            tenancy.strays.extend(stray);
        });
    }

    async fn close_strays(
        &self,
        landlord: &Landlord,
        volume: VolumeId,
        tenant: ClientRecordId,
    ) -> Result<()> {
        while let Some(open) = self.with_tenancy(volume, tenant.run, |it| it.strays.last().copied()).flatten()
        {
            match landlord.ask(volume, tenant, op::Close { open }).await {
                Err(Error::Lapsed) => return self.renew(landlord, volume, tenant).await,
                closed => closed?,
            }
            self.with_tenancy(volume, tenant.run, |tenancy| tenancy.strays.retain(|stray| *stray != open));
        }
        Ok(())
    }

    /// Fails with an error that passes if the volume no longer knows the run, or cannot say.
    pub async fn renew(&self, landlord: &Landlord, volume: VolumeId, tenant: ClientRecordId) -> Result<()> {
        match landlord.ask(volume, tenant, op::Ping {}).await {
            Err(Error::Lapsed) => {}
            Err(down @ Error::Unreachable(_)) => return Err(down),
            _ => return Ok(()),
        }
        let has_lost_any = self.states.lock().has_any_in(volume);
        if has_lost_any && self.tenant_at(volume).is_some_and(|current| current.run == tenant.run) {
            landlord.clients.end(self, Ending::ToReclaim);
        }
        self.tenancies.lock().retain(|_, tenancy| tenancy.tenant.run != tenant.run);
        Err(restarted())
    }

    /// RECLAIM_COMPLETE.
    pub async fn end_reclaim(&self, landlord: &Landlord) {
        let volumes = Vec::from_iter(self.tenancies.lock().keys().copied());
        for (volume, tenant) in
            volumes.into_iter().filter_map(|volume| Some((volume, self.tenant_at(volume)?)))
        {
            // If this fails, the earlier runs end with their terms.
            let _ = landlord.ask(volume, tenant, op::EndReclaim {}).await;
        }
    }

    /// The tenancy's task. It renews the run until the client has ended, or has long had nothing open.
    async fn keep(self: Arc<Self>, landlord: Landlord, volume: VolumeId, tenant: ClientRecordId) {
        let (beat, mut ending) = (limits::tenancy_beat(landlord.gateway.lease), self.ending.subscribe());
        loop {
            let ended = timeout(beat, ending.wait_for(Option::is_some)).await.ok().and_then(|it| *it.ok()?);
            match ended {
                Some(_) => break,
                None if self.leaves(volume, tenant) => break,
                None if self.tenant_at(volume).is_none() => {}
                None => {
                    // A failure is left to the next beat.
                    let _ = self.renew(&landlord, volume, tenant).await;
                    let _ = self.close_strays(&landlord, volume, tenant).await;
                }
            }
        }
        if *ending.borrow() != Some(Ending::ToReclaim) {
            // If this fails, the run ends with its term.
            let _ = landlord.ask(volume, tenant, op::ReleaseClient {}).await;
        }
    }

    /// Counts a beat, and says whether the run is over.
    fn leaves(&self, volume: VolumeId, tenant: ClientRecordId) -> bool {
        let tenancies = &mut *self.tenancies.lock();
        let Some(tenancy) = tenancies.get_mut(&volume).filter(|it| it.tenant.run == tenant.run) else {
            return true;
        };
        tenancy.idle_beats += u32::from(tenancy.opens == 0);
        tenancy.idle_beats > limits::IDLE_BEATS && tenancies.remove(&volume).is_some()
    }
}
