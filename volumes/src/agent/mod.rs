//! The agent: checks each request against its capability, and carries it out.

mod archiving;
mod attributes;
mod bundle_folder;
mod bundling;
mod call;
mod core;
mod dispatch;
mod entries;
mod feeding;
mod files;
mod forking;
mod grant_lists;
mod health;
mod history;
mod instances;
mod lock_lists;
mod locking;
mod lookups;
mod making;
mod merging;
mod mirroring;
mod names;
mod outcomes;
mod paths;
mod promises;
mod ranges;
mod remedies;
mod reservations;
mod scope;
mod sharing;
mod steps;
mod tenancy;
mod transactions;
mod users;
mod xattrs;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use call::{Call, Errand, Growth};
use dispatch::dispatch;
use helixfs_wire::limits::WAITERS_PER_AGENT;
use helixfs_wire::op::{Reply, Request};
use helixfs_wire::{Agent, Caller, Error, Finding, Pending, Refusal, Result};
use remedies::Remedies;
use tokio::sync::Semaphore;
use tokio::time::Instant;

pub use self::core::Core;
use crate::grants::audit::Event;
use crate::opens::locks::AgentId;

pub struct VolumeAgent {
    core: Arc<Core>,
    id: AgentId,
    waiters: Semaphore,
}

impl VolumeAgent {
    pub fn new(core: Arc<Core>) -> Self {
        Self { core, id: AgentId::fresh(), waiters: Semaphore::new(WAITERS_PER_AGENT) }
    }

    /// Tries a request again whenever a lock is freed, until it has no patience left.
    async fn run(&self, call: Call<'_>, request: &Request) -> Result<Reply> {
        let (core, mut waiting, mut remedies) = (&self.core, None, Remedies::new(call));
        loop {
            let freed = waiting
                .is_some()
                .then(|| (core.instances.freed.notified(), core.opens.lock_freed.notified()));
            if core.is_withdrawn.load(Relaxed) {
                return Err(Refusal::UnknownVolume.into());
            }
            core.station.admit(request)?;
            let outcome = match dispatch(call, request).await {
                Err(Error::Bundle) => return bundle_folder::answer(call, request),
                Err(error) if Remedies::may_help(&error) => {
                    Box::pin(remedies.apply(call, error)).await?;
                    continue;
                }
                outcome => outcome,
            };
            if !outcome.as_ref().map_or_else(Error::is_passing, |reply| matches!(reply, Reply::Lock(Some(_))))
            {
                return outcome;
            }
            let (Some((instance_freed, lock_freed)), Some((_, since))) = (freed, &waiting) else {
                let Some(place) = call.start_waiting() else { return outcome };
                waiting = Some((place, Instant::now()));
                continue;
            };
            let timeout = call.caller.timeout.saturating_sub(since.elapsed());
            tokio::select! {
                biased;
                () = tokio::time::sleep(timeout) => return outcome,
                () = instance_freed, if !timeout.is_zero() => {}
                () = lock_freed, if !timeout.is_zero() => {}
            }
        }
    }

    /// A user's ordinary error is not logged. A bad capability and a fault of the volume are.
    fn report(&self, call: Call<'_>, error: &Error) {
        let volume = self.core.sealer.volume();
        match error {
            Error::Refused(_) if self.core.is_withdrawn.load(Relaxed) => {}
            Error::Refused(cause) => {
                self.core
                    .audit
                    .record(call.caller, Event::Refused { cause: *cause, grant: call.presented() });
                if let Some(total) = self.core.refusals.record() {
                    let client = call.caller.address.map(tracing::field::display);
                    tracing::warn!(%volume, client, %cause, total, "refused a capability");
                }
            }
            Error::Damaged(problem) | Error::Inconsistent(problem) => {
                self.core.damaged_requests.fetch_add(1, Relaxed);
                self.core.ailments.note(Finding {
                    site: call.site(),
                    problem: problem.clone(),
                    remedy: None,
                });
            }
            Error::Disk(_) => {
                if let Some(total) = self.core.faults.record() {
                    tracing::error!(%volume, %error, total, "a request failed");
                }
            }
            _ => {}
        }
    }
}

impl Agent for VolumeAgent {
    fn call<'a>(&'a self, caller: &'a Caller, request: Request) -> Pending<'a, Result<Reply>> {
        Box::pin(async move {
            let errand = Errand::new(&self.core, &self.waiters);
            let tenancy = tenancy::of_request(&self.core, caller, &request)?;
            let agent = tenancy.as_ref().map_or(self.id, |tenancy| tenancy.agent);
            let call = Call { core: &self.core, agent, caller, errand: &errand };
            let mut outcome = self.run(call, &request).await;
            if let Some(tenancy) = tenancy
                && let Some(taken) = call.taken()
            {
                outcome = Box::pin(tenancy::secure(call, &tenancy, taken)).await.and(outcome);
            }
            if outcome.is_ok() && call.has_new_views() {
                outcome = Box::pin(call.record_views()).await.and(outcome);
            }
            match outcome.inspect_err(|error| self.report(call, error)) {
                // Another may have been promoted while the request ran.
                Ok(reply) if !self.core.station.is_yielded() => {
                    self.core.station.require_lease().map(|()| reply)
                }
                outcome => outcome,
            }
        })
    }

    fn has_left(&self) -> bool {
        self.core.station.has_left()
    }
}

impl Drop for VolumeAgent {
    fn drop(&mut self) {
        self.core.instances.close_agent(self.id);
        self.core.opens.close_agent(self.id);
        self.core.begun.close_agent(self.id);
        self.core.feeds.close_agent(self.id);
    }
}
