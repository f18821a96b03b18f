//! Registers a client at each volume in which it opens something, and renews its lease there.
//!
//! A gateway has no disk, so it is the volume that remembers a client across the gateway's restart. A client is a
//! record there and not an agent, so that all of a gateway's clients share its connections.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use helixfs_wire::{Caller, ClientRecordId, Error, Handle, OpenId, Operation, Result, VolumeId, op, random};
use tokio::sync::OnceCell;
use tokio::time::timeout;

use super::client::VolumeLease;
use super::{Client, Clients, EndReason, LeaseState};
use crate::backend::Backend;
use crate::limits;

#[derive(Clone)]
pub struct LeaseKeeper {
    pub backend: Backend,
    pub clients: Arc<Clients>,
}

/// This error makes the client retry, and so learn that it must reclaim.
pub fn restarted() -> Error {
    Error::Unreachable("the volume has restarted".into())
}

impl LeaseKeeper {
    async fn ask<O: Operation>(&self, volume: VolumeId, id: ClientRecordId, request: O) -> Result<O::Output> {
        let caller =
            Caller { client_record: Some(ClientRecordId { reclaims: false, ..id }), ..Caller::anonymous() };
        self.backend.ask(volume, &caller, request).await
    }

    /// Returns a number for a new opening, and the record to make it under. [`Client::note_closed`] must follow.
    pub async fn begin_open(
        &self,
        client: &Arc<Client>,
        object: Handle,
        caller: &Caller,
    ) -> Result<(OpenId, ClientRecordId)> {
        let (volume, reclaims) = (object.volume, !client.has_reclaimed.load(Relaxed));
        let (open, id, registered, has_leaked) = self.count_open(client, volume)?;
        let register = || async {
            let caller = Caller { client_record: Some(ClientRecordId { reclaims, ..id }), ..caller.clone() };
            let term = self.backend.lease * limits::LEASES_PER_TERM;
            self.backend.ask(volume, &caller, op::RegisterClient { object, term }).await
        };
        let ready = async {
            registered.get_or_try_init(register).await?;
            // This also keeps leaked openings from piling up while a volume is down.
            if has_leaked { self.close_leaked(client, volume, id).await } else { Ok(()) }
        };
        if !registered.initialized() || has_leaked {
            Box::pin(ready).await.inspect_err(|_| client.note_closed(volume, id, None))?;
        }
        Ok((open, id))
    }

    fn count_open(
        &self,
        client: &Arc<Client>,
        volume: VolumeId,
    ) -> Result<(OpenId, ClientRecordId, Arc<OnceCell<()>>, bool)> {
        let leases = &mut *client.leases.lock();
        let lease = match leases.entry(volume) {
            // Registering would tell the volume that there is nothing to reclaim.
            _ if client.has_ended() => return Err(restarted()),
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                let memory = client.memory.reserve(limits::VOLUME_LEASE_BYTES);
                let _memory = memory.ok_or_else(|| Error::too_many("volumes in use"))?;
                let (run, last_open) = (u64::from_le_bytes(random()?), u64::from_le_bytes(random()?));
                let record = ClientRecordId { name: client.record_name(), run, reclaims: false };
                tokio::spawn(self.clone().keep_alive(Arc::clone(client), volume, record));
                new.insert(VolumeLease {
                    record,
                    registered: Arc::default(),
                    opens: 0,
                    idle_heartbeats: 0,
                    leaked: Vec::new(),
                    last_open,
                    _memory,
                })
            }
        };
        (lease.opens, lease.idle_heartbeats) = (lease.opens + 1, 0);
        lease.last_open = lease.last_open.wrapping_add(1);
        Ok((OpenId(lease.last_open), lease.record, Arc::clone(&lease.registered), !lease.leaked.is_empty()))
    }

    async fn close_leaked(&self, client: &Client, volume: VolumeId, id: ClientRecordId) -> Result<()> {
        while let Some(open) = client.with_lease(volume, id.run, |it| it.leaked.last().copied()).flatten() {
            match self.ask(volume, id, op::Close { open }).await {
                Err(Error::Lapsed) => return self.renew(client, volume, id).await,
                closed => closed?,
            }
            client.with_lease(volume, id.run, |lease| lease.leaked.retain(|leaked| *leaked != open));
        }
        Ok(())
    }

    /// Fails with an error that the client retries if the volume no longer knows the run, or does not answer.
    pub async fn renew(&self, client: &Client, volume: VolumeId, id: ClientRecordId) -> Result<()> {
        match self.ask(volume, id, op::RenewClient {}).await {
            Ok(has_lost_file) => Ok(_ = client.has_lost_file.fetch_or(has_lost_file, Relaxed)),
            Err(Error::Lapsed) => Err(self.forget_run(client, volume, id)),
            Err(down @ Error::Unreachable(_)) => Err(down),
            Err(_) => Ok(()),
        }
    }

    /// A client has come back after its lease expired. From now on, no volume that answers takes anything from it.
    pub async fn revive(&self, client: &Client) {
        client.set_expired(false);
        // After a failure, the next heartbeat tries again.
        join_all(client.records().into_iter().map(|(volume, id)| self.renew(client, volume, id))).await;
    }

    fn forget_run(&self, client: &Client, volume: VolumeId, id: ClientRecordId) -> Error {
        let has_lost_any = client.states.lock().has_any_in(volume);
        if has_lost_any && client.record_at(volume).is_some_and(|current| current.run == id.run) {
            self.clients.end(client, EndReason::VolumeRestarted);
        }
        client.leases.lock().retain(|_, lease| lease.record.run != id.run);
        restarted()
    }

    /// RECLAIM_COMPLETE.
    pub async fn end_reclaim(&self, client: &Client) {
        for (volume, id) in client.records() {
            // If this fails, the earlier runs end after their terms.
            let _ = self.ask(volume, id, op::EndReclaim {}).await;
        }
    }

    /// The task that tells one volume whether a client is alive, until that has ended or has long had nothing open.
    async fn keep_alive(self, client: Arc<Client>, volume: VolumeId, id: ClientRecordId) {
        let (period, mut state) =
            (limits::renewal_period(self.backend.lease), client.lease_state.subscribe());
        while !client.has_ended() {
            let _ = timeout(period, state.changed()).await;
            if client.has_ended() || expire_if_idle(&client, volume, id) {
                break;
            }
            if client.record_at(volume).is_none() {
                continue;
            }
            // After a failure, the next heartbeat tries again.
            if client.has_expired() {
                let _ = self.ask(volume, id, op::ExpireClient {}).await;
            } else {
                let _ = self.renew(&client, volume, id).await;
                let _ = self.close_leaked(&client, volume, id).await;
            }
        }
        if *state.borrow() != LeaseState::Ended(EndReason::VolumeRestarted) {
            // If this fails, the run's lease expires after its term.
            let _ = self.ask(volume, id, op::ReleaseClient {}).await;
        }
    }
}

/// Counts a heartbeat, and says whether the run is over.
fn expire_if_idle(client: &Client, volume: VolumeId, id: ClientRecordId) -> bool {
    let leases = &mut *client.leases.lock();
    let Some(lease) = leases.get_mut(&volume).filter(|it| it.record.run == id.run) else { return true };
    lease.idle_heartbeats += u32::from(lease.opens == 0);
    lease.idle_heartbeats > limits::IDLE_HEARTBEATS && leases.remove(&volume).is_some()
}
