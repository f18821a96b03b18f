//! The agent: checks each request against its capability, and carries it out.

mod archiving;
mod attributes;
mod bundle_folder;
mod bundling;
mod call;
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

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use helixfs_protocol::limits::WAITERS_PER_AGENT;
use helixfs_protocol::op::{Reply, Request};
use helixfs_protocol::{
    Agent, Caller, CheckOptions, CheckState, Error, Finding, Health, KeyPair, Pending, PlainName, Refusal,
    Result, Throttle, WriteEpoch,
};
use tokio::sync::{RwLock, Semaphore};
use tokio::time::Instant;

use crate::ailments::Ailments;
use crate::audit::{Audit, Event};
use crate::begun::Begun;
use crate::checking;
use crate::checks::{Checks, Progress};
use crate::feeds::Feeds;
use crate::followers::Followers;
use crate::format::Secrets;
use crate::healing::Healer;
use crate::instances::Instances;
use crate::locks::AgentId;
use crate::logger::Logger;
use crate::mending::{Mender, Patient};
use crate::opens::Opens;
use crate::receipts::Receipts;
use crate::reclaim::Reclaimer;
use crate::seals::Sealer;
use crate::station::Station;
use crate::store::Store;
use crate::tenants::Tenants;
use crate::tier::Tier;
use crate::unrecorded::Unrecorded;
use crate::uses::Uses;
use call::{Call, Errand, Growth};
use remedies::Remedies;

/// What the agents and the background threads of one volume share.
pub struct Core {
    /// That of its folder.
    pub name: OnceLock<PlainName>,
    pub store: Store,
    pub key: KeyPair,
    pub secrets: Secrets,
    pub sealer: Sealer,
    pub begun: Begun,
    /// Held shared by each prepare, and alone by a snapshot or a cut that waits for those in doubt. Taken before the store's lock.
    pub precedence: Arc<RwLock<()>>,
    pub feeds: Feeds,
    pub opens: Opens,
    pub tenants: Tenants,
    pub instances: Instances,
    pub receipts: Receipts,
    pub uses: Uses,
    pub logger: Logger,
    pub audit: Arc<Audit>,
    pub reclaimer: Reclaimer,
    pub mender: Mender,
    pub ailments: Arc<Ailments>,
    pub healer: Healer,
    pub tier: Tier,
    pub station: Station,
    pub followers: Arc<Followers>,
    pub unrecorded: Unrecorded,
    pub checks: Arc<Checks>,
    pub write_epoch: WriteEpoch,
    pub is_withdrawn: AtomicBool,
    pub is_scratch: AtomicBool,
    pub refusals: Throttle,
    pub faults: Throttle,
    /// Requests that have failed for damage.
    pub damaged_requests: AtomicU64,
    /// Of file data.
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
}

impl Core {
    /// Does one round of reclaiming, and says whether another would find more to do.
    pub fn reclaim(&self) -> bool {
        for mirror in self.followers.give_up_on_silent() {
            let volume = self.store.log.segments.disk().label();
            tracing::warn!(volume, %mirror, "a mirror has long been silent; if its server is lost, remove it and add another");
        }
        self.mender.round(self.patient(), &self.ailments);
        self.reclaimer.round(
            (&self.store, &self.healer),
            (&self.opens, &self.tenants),
            &self.instances,
            &self.uses,
        )
    }

    pub fn health(&self) -> Result<Health> {
        Ok(Health {
            mended_pages: self.store.file().pages().mended(),
            archive: self.tier.state(&self.store)?,
            mirrors: self.followers.describe(&self.store.log),
            ..self.ailments.health()
        })
    }

    fn patient(&self) -> Patient<'_> {
        Patient { store: &self.store, sealer: &self.sealer, reclaimer: &self.reclaimer }
    }

    pub fn check(&self, progress: &Progress<'_>) -> Result<Vec<Finding>> {
        checking::check_open(self.patient(), &self.secrets, (&self.ailments, &self.healer), progress)
    }

    pub fn start_check(self: &Arc<Self>, options: CheckOptions) -> Result<CheckState> {
        let core = Arc::clone(self);
        self.checks.start(options, move |progress| core.check(progress))
    }
}

impl AsRef<Store> for Core {
    fn as_ref(&self) -> &Store {
        &self.store
    }
}

impl AsRef<Tier> for Core {
    fn as_ref(&self) -> &Tier {
        &self.tier
    }
}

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
            let patience = call.caller.patience.saturating_sub(since.elapsed());
            tokio::select! {
                biased;
                () = tokio::time::sleep(patience) => return outcome,
                () = instance_freed, if !patience.is_zero() => {}
                () = lock_freed, if !patience.is_zero() => {}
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

/// The rare requests are boxed, so that their state does not enlarge every other's.
async fn dispatch(call: Call<'_>, request: &Request) -> Result<Reply> {
    match request {
        Request::Attach(op) => lookups::attach(call, op).map(Reply::Attach),
        Request::Walk(op) => lookups::walk(call, op).map(Reply::Walk),
        Request::List(op) => lookups::list(call, op).map(Reply::List),
        Request::ReadLink(op) => lookups::read_link(call, op).map(Reply::ReadLink),
        Request::GetAttributes(op) => attributes::get(call, op).map(Reply::GetAttributes),
        Request::SetAttributes(op) => attributes::set(call, op).await.map(Reply::SetAttributes),
        Request::CheckAccess(op) => attributes::check_access(call, op).map(Reply::CheckAccess),
        Request::GetSpace(op) => attributes::space(call, op).map(Reply::GetSpace),
        Request::Open(op) if call.reclaims() => tenancy::reclaim(call, op).map(Reply::Open),
        Request::Open(op) => files::open(call, op).await.map(Reply::Open),
        Request::Close(op) => instances::close(call, op).await.map(Reply::Close),
        Request::Read(op) => files::read(call, op).await.map(Reply::Read),
        Request::FindData(op) => ranges::find_data(call, op).map(Reply::FindData),
        Request::FindHole(op) => ranges::find_hole(call, op).map(Reply::FindHole),
        Request::Allocate(op) => Box::pin(ranges::allocate(call, op)).await.map(Reply::Allocate),
        Request::Deallocate(op) => Box::pin(ranges::deallocate(call, op)).await.map(Reply::Deallocate),
        Request::CloneContent(op) => Box::pin(ranges::clone(call, op)).await.map(Reply::CloneContent),
        Request::Reshape(op) => reservations::reshape(call, op).map(Reply::Reshape),
        Request::Enrol(op) => Box::pin(tenancy::enrol(call, op)).await.map(Reply::Enrol),
        Request::EndReclaim(_) => tenancy::end_reclaim(call).map(Reply::EndReclaim),
        Request::Vacate(_) => tenancy::vacate(call).map(Reply::Vacate),
        Request::Write(op) => files::write(call, op).await.map(Reply::Write),
        Request::Sync(op) => files::sync(call, op).await.map(Reply::Sync),
        Request::GetSurvivor(op) => files::survivor(call, op).map(Reply::GetSurvivor),
        Request::CopyContent(op) => files::copy(call, op).await.map(Reply::CopyContent),
        Request::Create(op) => making::create(call, op).await.map(Reply::Create),
        Request::CreateUnnamed(op) => making::create_unnamed(call, op).await.map(Reply::CreateUnnamed),
        Request::Link(op) => names::link(call, op).await.map(Reply::Link),
        Request::Remove(op) => names::remove(call, op).await.map(Reply::Remove),
        Request::Rename(op) => names::rename(call, op).await.map(Reply::Rename),
        Request::Lock(op) => locking::lock(call, op).map(Reply::Lock),
        Request::Unlock(op) => locking::unlock(call, op).map(Reply::Unlock),
        Request::TestLock(op) => locking::test(call, op).map(Reply::TestLock),
        Request::GetXattr(op) => xattrs::get(call, op).map(Reply::GetXattr),
        Request::ListXattrs(op) => xattrs::list(call, op).map(Reply::ListXattrs),
        Request::SetXattr(op) => xattrs::set(call, op).await.map(Reply::SetXattr),
        Request::Share(op) => Box::pin(sharing::share(call, op)).await.map(Reply::Share),
        Request::Deposit(op) => Box::pin(sharing::deposit(call, op)).await.map(Reply::Deposit),
        Request::Revoke(op) => Box::pin(sharing::revoke(call, op)).await.map(Reply::Revoke),
        Request::SetQuota(op) => Box::pin(sharing::set_quota(call, op)).await.map(Reply::SetQuota),
        Request::ListGrants(op) => grant_lists::list(call, op).map(Reply::ListGrants),
        Request::GetStanding(op) => grant_lists::standing(call, op).map(Reply::GetStanding),
        Request::OpenInstance(op) => Box::pin(instances::open(call, op)).await.map(Reply::OpenInstance),
        Request::Commit(op) => Box::pin(instances::commit(call, op)).await.map(Reply::Commit),
        Request::Watch(op) => Box::pin(instances::watch(call, op)).await.map(Reply::Watch),
        Request::ListLocks(op) => lock_lists::list(call, op).map(Reply::ListLocks),
        Request::BreakLock(op) => Box::pin(lock_lists::break_lock(call, op)).await.map(Reply::BreakLock),
        Request::AddUser(op) => Box::pin(users::add(call, op)).await.map(Reply::AddUser),
        Request::SetPassword(op) => Box::pin(users::set_password(call, op)).await.map(Reply::SetPassword),
        Request::RemoveUser(op) => Box::pin(users::remove(call, op)).await.map(Reply::RemoveUser),
        Request::ListUsers(op) => users::list(call, op).map(Reply::ListUsers),
        Request::Login(op) => Box::pin(users::login(call, op)).await.map(Reply::Login),
        Request::CommitSet(op) => Box::pin(transactions::commit(call, op)).await.map(Reply::CommitSet),
        Request::Begin(op) => transactions::begin(call, op).map(Reply::Begin),
        Request::Prepare(op) => Box::pin(transactions::prepare(call, op)).await.map(Reply::Prepare),
        Request::GetVerdict(op) => Box::pin(outcomes::verdict(call, op)).await.map(Reply::GetVerdict),
        Request::Settle(op) => Box::pin(outcomes::settle(call, op)).await.map(Reply::Settle),
        Request::Forget(op) => Box::pin(outcomes::forget(call, op)).await.map(Reply::Forget),
        Request::ListTransactions(op) => outcomes::list(call, op).map(Reply::ListTransactions),
        Request::ForceOutcome(op) => Box::pin(outcomes::force(call, op)).await.map(Reply::ForceOutcome),
        Request::WriteOff(op) => Box::pin(outcomes::write_off(call, op)).await.map(Reply::WriteOff),
        Request::ListSnapshots(op) => history::list(call, op).map(Reply::ListSnapshots),
        Request::DeleteSnapshot(op) => Box::pin(history::delete(call, op)).await.map(Reply::DeleteSnapshot),
        Request::RestoreSnapshot(op) => {
            Box::pin(history::restore(call, op)).await.map(Reply::RestoreSnapshot)
        }
        Request::CreateFork(op) => Box::pin(forking::create(call, op)).await.map(Reply::CreateFork),
        Request::DiffFork(op) => forking::diff(call, op).map(Reply::DiffFork),
        Request::ShareMember(op) => Box::pin(bundling::share_member(call, op)).await.map(Reply::ShareMember),
        Request::CreateBundle(op) => Box::pin(bundling::create(call, op)).await.map(Reply::CreateBundle),
        Request::OpenBundle(op) => bundling::open(call, op).map(Reply::OpenBundle),
        Request::GetRevokers(op) => bundling::revokers(call, op).map(Reply::GetRevokers),
        Request::ListBundles(op) => bundling::list(call, op).map(Reply::ListBundles),
        Request::RevokeWith(op) => Box::pin(bundling::revoke_with(call, op)).await.map(Reply::RevokeWith),
        Request::GetHealth(op) => health::get(call, op).map(Reply::GetHealth),
        Request::StartCheck(op) => health::start_check(call, op).map(Reply::StartCheck),
        Request::GetCheck(op) => health::get_check(call, op).map(Reply::GetCheck),
        Request::StopCheck(op) => health::stop_check(call, op).map(Reply::StopCheck),
        Request::Pin(op) => Box::pin(archiving::pin(call, op)).await.map(Reply::Pin),
        Request::Locate(op) => archiving::locate(call, op).map(Reply::Locate),
        Request::OpenFeed(op) => Box::pin(feeding::open(call, op)).await.map(Reply::OpenFeed),
        Request::EndCut(op) => feeding::end_cut(call, op).map(Reply::EndCut),
        Request::ReadFeed(op) => Box::pin(feeding::read(call, op)).await.map(Reply::ReadFeed),
        Request::ReadExtents(op) => Box::pin(feeding::read_extents(call, op)).await.map(Reply::ReadExtents),
        Request::AddMirror(op) => Box::pin(mirroring::add(call, op)).await.map(Reply::AddMirror),
        Request::RemoveMirror(op) => Box::pin(mirroring::remove(call, op)).await.map(Reply::RemoveMirror),
        Request::Follow(op) => Box::pin(mirroring::follow(call, op)).await.map(Reply::Follow),
        Request::HandOver(op) => Box::pin(mirroring::hand_over(call, op)).await.map(Reply::HandOver),
        Request::Retire(op) => mirroring::retire(call, op).map(Reply::Retire),
        Request::Ping(_) => call.core.store.log.check_health().map(Reply::Ping),
        // A volume knows no other. The process that serves it answers these.
        Request::Pull(_) | Request::GetMounts(_) => Err(Error::Unsupported),
        Request::DescribeServer(_)
        | Request::CreateVolume(_)
        | Request::ListVolumes(_)
        | Request::RemoveVolume(_)
        | Request::HostMirror(_)
        | Request::Promote(_) => Err(Error::invalid("that request is for a server, and not for a volume")),
    }
}
