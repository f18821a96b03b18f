//! What is done for a request that has failed, before it is tried again.

use std::sync::Arc;

use helixfs_store::format::SegmentId;
use helixfs_store::log::RetentionPin;
use helixfs_store::{Index, off_thread};
use helixfs_wire::op::Request;
use helixfs_wire::{Error, Result};

use super::request::Call;
use crate::access::{Gauges, View};
use crate::fs::Inode;
use crate::limits;
use crate::open_state::Table;

/// What has been tried for one request so far.
pub struct Recovery {
    /// How many repairs had been attempted when the request began. `None` once it has waited for one.
    repairs: Option<u64>,
    healed: u64,
    healings: usize,
    has_made_room: bool,
    reclaimings: usize,
    recalled: Vec<Arc<RetentionPin>>,
}

impl Recovery {
    pub fn new(call: Call<'_>) -> Self {
        let maintenance = &call.core.maintenance;
        let (repairs, healed) = (Some(maintenance.repairer().attempts()), maintenance.healer().healed());
        Self { repairs, healed, healings: 0, has_made_room: false, reclaimings: 0, recalled: Vec::new() }
    }

    pub fn may_help(error: &Error) -> bool {
        use Error::*;
        matches!(error, Inconsistent(_) | Damaged(_) | QuotaExceeded | NoSpace | TooMany(_) | Archived(_))
    }

    /// Fails unless another attempt is worth making.
    pub async fn apply(&mut self, call: Call<'_>, request: &Request, error: Error) -> Result<()> {
        let core = call.core;
        let has_helped = match error {
            Error::Inconsistent(_) if core.store.check_changeable().is_ok() => {
                let seen = self.repairs.take().ok_or_else(|| error.clone())?;
                call.forget_blame();
                core.maintenance.repairer().wait(seen, core.maintenance.reclaimer()).await;
                true
            }
            Error::Damaged(_) if self.healings < limits::HEALINGS_PER_REQUEST => self.heal(call).await?,
            // A file that was closed without a name counts in a quota until it has been destroyed.
            Error::QuotaExceeded | Error::NoSpace => {
                core.open.give_up_drafts();
                let has_destroyed = !std::mem::replace(&mut self.has_made_room, true)
                    && core.maintenance.reclaimer().destroy_abandoned(call.opens()).await;
                // An allocation may ask for more than any disk has, and nothing is lost if it fails.
                let is_allocation = matches!((request, &error), (Request::Allocate(_), Error::NoSpace));
                has_destroyed
                    || (error == Error::NoSpace && self.reclaim(call).await)
                    || (!is_allocation && evict_removed_files(call, &error).await?)
            }
            Error::TooMany(_) if table_of(request).is_some_and(|table| core.open.release_hoarders(table)) => {
                core.maintenance.reclaimer().round_ended().await;
                !std::mem::replace(&mut self.has_made_room, true)
            }
            Error::Archived(segment) if self.recalled.len() < limits::RECALLS_PER_REQUEST => {
                let (shared, segment) = (Arc::clone(core), SegmentId(segment));
                let fetch = move || shared.tier.fetch(&shared.store, segment);
                self.recalled.push(core.tier.cache.recall(segment, call.caller.timeout, fetch).await?);
                true
            }
            _ => false,
        };
        if has_helped { Ok(()) } else { Err(error) }
    }

    /// The account of space errs on the safe side until garbage has been dropped and a checkpoint has been made.
    async fn reclaim(&mut self, call: Call<'_>) -> bool {
        let (space, before) = (&call.core.store.log.space, call.core.store.log.space.free_bytes());
        self.reclaimings += 1;
        if self.reclaimings > limits::RECLAIMINGS_PER_REQUEST {
            return false;
        }
        call.core.maintenance.reclaimer().free_space().await;
        self.reclaimings == 1 || space.free_bytes() > before
    }

    /// Another request may have healed the same blocks meanwhile.
    async fn heal(&mut self, call: Call<'_>) -> Result<bool> {
        let (core, _turn) = (Arc::clone(call.core), call.core.maintenance.healer().turn.lock().await);
        let families = core.store.log.suspects.take();
        if !families.is_empty() {
            let location = call.blamed_location();
            let healing =
                off_thread(move || Ok(core.maintenance.healer().heal(&core.store, families, &location)))
                    .await?;
            if let Some(error) = healing.obstacle().filter(|_| call.core.maintenance.note_fault().is_some()) {
                tracing::error!(volume = %call.core.authority.id(), %error, "cannot fetch good copies of damaged blocks; check that mirrors and backups are in reach");
            }
        }
        self.healings += 1;
        let healed = call.core.maintenance.healer().healed();
        Ok(std::mem::replace(&mut self.healed, healed) != healed)
    }
}

/// The table that a request needs room in, if clients with expired leases may be filling it.
fn table_of(request: &Request) -> Option<Table> {
    match request {
        Request::RegisterClient(_) => Some(Table::Clients),
        Request::Open(_) | Request::Create(_) => Some(Table::Opens),
        Request::Lock(_) => Some(Table::Locks),
        _ => None,
    }
}

/// Destroys the removed files that only clients with expired leases keep, where those take room that a request lacks.
/// Says whether there were any.
async fn evict_removed_files(call: Call<'_>, lack: &Error) -> Result<bool> {
    let (core, over_quota, mut holders) = (call.core, call.take_over_quota(), Vec::new());
    for lease in core.open.clients().expired() {
        for (view, file) in call.opens().unlinked_of(lease.agent) {
            let counts = |index: &Index<'_>| {
                let Some(lineage) = &over_quota else { return Ok(*lack == Error::NoSpace) };
                let Some(view) = View::load_live(index, view)? else { return Ok(true) };
                let (gauges, index) = (Gauges::read(index, lineage)?, &index.of(view.tree()));
                Inode::find(index, file.id)?
                    .map_or(Ok(false), |file| Ok(!gauges.around(index, &file)?.is_empty()))
            };
            holders.extend(core.store.read(counts)?.then_some((lease.agent, file)));
        }
    }
    Ok(core.open.evict_expired(&core.store, &holders).await?
        && core.maintenance.reclaimer().destroy_abandoned(call.opens()).await)
}
