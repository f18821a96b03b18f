//! One client's agent: runs its requests, and tries them again after a wait or a recovery.

use std::sync::Arc;

use helixfs_wire::limits::WAITERS_PER_AGENT;
use helixfs_wire::op::{Reply, Request};
use helixfs_wire::{Agent, Caller, Error, Finding, Leadership, Pending, Refusal, Result};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::core::Core;
use super::dispatch::dispatch;
use super::handlers::access::bundle_folder;
use super::handlers::open_state::clients;
use super::recovery::Recovery;
use super::request::{Call, RequestContext};
use crate::open_state::AgentId;

pub struct VolumeAgent {
    core: Arc<Core>,
    id: AgentId,
    waiters: Semaphore,
}

impl VolumeAgent {
    pub fn new(core: Arc<Core>) -> Self {
        Self { core, id: AgentId::fresh(), waiters: Semaphore::new(WAITERS_PER_AGENT) }
    }

    /// Tries a request again whenever a lock is freed, until its timeout has passed.
    async fn run(&self, call: Call<'_>, request: &Request) -> Result<Reply> {
        let (core, mut waiting, mut recovery) = (&self.core, None, Recovery::new(call));
        loop {
            let freed = waiting
                .is_some()
                .then(|| (call.instances().freed.notified(), call.opens().lock_freed.notified()));
            if core.status.is_withdrawn() {
                return Err(Refusal::UnknownVolume.into());
            }
            if core.replication.role().admit(request)? && core.replication.role().lapse().is_some() {
                Box::pin(core.replication.await_lease()).await?;
                continue;
            }
            let (outcome, rivals) = (dispatch(call, request).await, call.take_rivals());
            if !rivals.is_empty() && Box::pin(core.open.evict_expired(&core.store, &rivals)).await? {
                continue;
            }
            let outcome = match outcome {
                Err(Error::Bundle) => return bundle_folder::answer(call, request),
                Err(error) if Recovery::may_help(&error) => {
                    Box::pin(recovery.apply(call, request, error)).await?;
                    continue;
                }
                outcome => outcome,
            };
            if !outcome.as_ref().map_or_else(Error::is_passing, |reply| matches!(reply, Reply::Lock(Some(_))))
            {
                return outcome;
            }
            let (Some((instance_freed, lock_freed)), Some((_, since))) = (freed, &waiting) else {
                let Some(permit) = call.start_waiting() else { return outcome };
                waiting = Some((permit, Instant::now()));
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
        let Core { authority, maintenance, status, .. } = &*self.core;
        match error {
            Error::Refused(_) if status.is_withdrawn() => {}
            Error::Refused(cause) => authority.note_refusal(call.caller, *cause, call.presented()),
            Error::Damaged(problem) | Error::Inconsistent(problem) => {
                let location = call.blamed_location();
                maintenance.note_damage(Finding { location, problem: problem.clone(), remedy: None });
            }
            Error::Disk(_) => {
                if let Some(total) = maintenance.note_fault() {
                    tracing::error!(volume = %authority.id(), %error, total, "a request failed");
                }
            }
            _ => {}
        }
    }
}

impl Agent for VolumeAgent {
    fn call<'a>(&'a self, caller: &'a Caller, request: Request) -> Pending<'a, Result<Reply>> {
        Box::pin(async move {
            let context = RequestContext::new(&self.core, &self.waiters);
            let lease = clients::of_request(&self.core, caller, &request)?;
            let agent = lease.as_ref().map_or(self.id, |lease| lease.agent);
            let call = Call { core: &self.core, agent, caller, context: &context };
            let mut outcome = self.run(call, &request).await;
            if let Some(lease) = lease
                && let Some(taken) = call.taken()
            {
                outcome = Box::pin(clients::secure(call, &lease, taken)).await.and(outcome);
            }
            if outcome.is_ok() && call.has_new_views() {
                outcome = Box::pin(call.record_views()).await.and(outcome);
            }
            let outcome = outcome.inspect_err(|error| self.report(call, error));
            let Core { replication, store, .. } = &*self.core;
            if (outcome.is_err() || request.is_read_only()) && call.has_seen_unstable() {
                Box::pin(store.log.synced()).await?;
            }
            // Another server may have been promoted while the request ran.
            if replication.role().lapse().is_some() && replication.role().admit(&request) != Ok(false) {
                Box::pin(replication.await_lease()).await?;
            }
            outcome
        })
    }

    fn leadership(&self) -> Leadership {
        self.core.replication.leadership()
    }

    fn has_left(&self) -> bool {
        self.core.replication.role().has_left()
    }
}

impl Drop for VolumeAgent {
    fn drop(&mut self) {
        self.core.open.close_agent(self.id);
        self.core.commits.begun().close_agent(self.id);
        self.core.replication.feeds().close_agent(self.id);
    }
}
