//! Which handler takes each request.

use helixfs_wire::op::{Reply, Request};
use helixfs_wire::{Error, Result};

use super::handlers::access::{bundles, forks, grant_lists, history, shares, tickets, users};
use super::handlers::commits::{file_sets, outcomes, restores};
use super::handlers::fs::{attributes, creation, files, lookups, names, ranges, xattrs};
use super::handlers::maintenance;
use super::handlers::open_state::{byte_locks, clients, instances, lock_lists};
use super::handlers::replication::{feeds, mirrors};
use super::handlers::trees::{batches, changes, drafts, pieces, removal, walks, watches};
use super::request::Call;

/// The rare requests are boxed, so that their state does not enlarge every other's.
pub async fn dispatch(call: Call<'_>, request: &Request) -> Result<Reply> {
    match request {
        Request::Attach(op) => match op.token.ticket_of() {
            None => lookups::attach(call, op).map(Reply::Attach),
            Some(grant) => Box::pin(tickets::attach(call, op, grant)).await.map(Reply::Attach),
        },
        Request::Walk(op) => lookups::walk(call, op).map(Reply::Walk),
        Request::List(op) => lookups::list(call, op).await.map(Reply::List),
        Request::ReadLink(op) => lookups::read_link(call, op).map(Reply::ReadLink),
        Request::GetAttributes(op) => attributes::get(call, op).map(Reply::GetAttributes),
        Request::SetAttributes(op) => attributes::set(call, op).await.map(Reply::SetAttributes),
        Request::CheckAccess(op) => attributes::check_access(call, op).map(Reply::CheckAccess),
        Request::GetSpace(op) => attributes::space(call, op).map(Reply::GetSpace),
        Request::Open(op) if call.reclaims() => clients::reclaim(call, op).map(Reply::Open),
        Request::Open(op) => files::open(call, op).await.map(Reply::Open),
        Request::Close(op) => instances::close(call, op).await.map(Reply::Close),
        Request::Read(op) => files::read(call, op).await.map(Reply::Read),
        Request::FindData(op) => ranges::find_data(call, op).map(Reply::FindData),
        Request::FindHole(op) => ranges::find_hole(call, op).map(Reply::FindHole),
        Request::Allocate(op) => Box::pin(ranges::allocate(call, op)).await.map(Reply::Allocate),
        Request::Deallocate(op) => Box::pin(ranges::deallocate(call, op)).await.map(Reply::Deallocate),
        Request::CloneContent(op) => Box::pin(ranges::clone(call, op)).await.map(Reply::CloneContent),
        Request::Reshape(op) => clients::reshape(call, op).map(Reply::Reshape),
        Request::RegisterClient(op) => Box::pin(clients::register(call, op)).await.map(Reply::RegisterClient),
        Request::EndReclaim(_) => clients::end_reclaim(call).map(Reply::EndReclaim),
        Request::ReleaseClient(_) => clients::release(call).map(Reply::ReleaseClient),
        Request::TestOpening(op) => clients::test_opening(call, op).map(Reply::TestOpening),
        Request::RenewClient(_) => clients::renew(call).map(Reply::RenewClient),
        Request::ExpireClient(_) => clients::expire(call).map(Reply::ExpireClient),
        Request::Append(op) => Box::pin(files::append(call, op)).await.map(Reply::Append),
        Request::Write(op) => files::write(call, op).await.map(Reply::Write),
        Request::Sync(op) => files::sync(call, op).await.map(Reply::Sync),
        Request::GetSurvivor(op) => files::survivor(call, op).map(Reply::GetSurvivor),
        Request::CopyContent(op) => files::copy(call, op).await.map(Reply::CopyContent),
        Request::Create(op) => creation::create(call, op).await.map(Reply::Create),
        Request::CreateUnnamed(op) => creation::create_unnamed(call, op).await.map(Reply::CreateUnnamed),
        Request::Link(op) => names::link(call, op).await.map(Reply::Link),
        Request::Remove(op) => names::remove(call, op).await.map(Reply::Remove),
        Request::Rename(op) => names::rename(call, op).await.map(Reply::Rename),
        Request::Lock(op) => byte_locks::lock(call, op).map(Reply::Lock),
        Request::Unlock(op) => byte_locks::unlock(call, op).map(Reply::Unlock),
        Request::TestLock(op) => byte_locks::test(call, op).map(Reply::TestLock),
        Request::GetXattr(op) => xattrs::get(call, op).map(Reply::GetXattr),
        Request::ListXattrs(op) => xattrs::list(call, op).map(Reply::ListXattrs),
        Request::SetXattr(op) => xattrs::set(call, op).await.map(Reply::SetXattr),
        Request::Share(op) => Box::pin(shares::share(call, op)).await.map(Reply::Share),
        Request::Deposit(op) => Box::pin(shares::deposit(call, op)).await.map(Reply::Deposit),
        Request::Revoke(op) => Box::pin(shares::revoke(call, op)).await.map(Reply::Revoke),
        Request::SetQuota(op) => Box::pin(shares::set_quota(call, op)).await.map(Reply::SetQuota),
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
        Request::CommitSet(op) => Box::pin(file_sets::commit(call, op)).await.map(Reply::CommitSet),
        Request::Begin(op) => file_sets::begin(call, op).map(Reply::Begin),
        Request::Prepare(op) => Box::pin(file_sets::prepare(call, op)).await.map(Reply::Prepare),
        Request::GetDecision(op) => Box::pin(outcomes::decision(call, op)).await.map(Reply::GetDecision),
        Request::Settle(op) => Box::pin(outcomes::settle(call, op)).await.map(Reply::Settle),
        Request::Forget(op) => Box::pin(outcomes::forget(call, op)).await.map(Reply::Forget),
        Request::ListTransactions(op) => outcomes::list(call, op).map(Reply::ListTransactions),
        Request::ForceOutcome(op) => Box::pin(outcomes::force(call, op)).await.map(Reply::ForceOutcome),
        Request::WriteOff(op) => Box::pin(outcomes::write_off(call, op)).await.map(Reply::WriteOff),
        Request::ListSuspended(op) => grant_lists::suspended(call, op).map(Reply::ListSuspended),
        Request::ResumeGrant(op) => Box::pin(shares::resume(call, op)).await.map(Reply::ResumeGrant),
        Request::TagBackup(op) => Box::pin(feeds::tag_backup(call, op)).await.map(Reply::TagBackup),
        Request::ReadAudit(op) => Box::pin(feeds::read_audit(call, op)).await.map(Reply::ReadAudit),
        Request::GetDescent(op) => feeds::descent(call, op).map(Reply::GetDescent),
        Request::ListSnapshots(op) => history::list(call, op).map(Reply::ListSnapshots),
        Request::DeleteSnapshot(op) => Box::pin(history::delete(call, op)).await.map(Reply::DeleteSnapshot),
        Request::RestoreSnapshot(op) => {
            Box::pin(restores::restore(call, op)).await.map(Reply::RestoreSnapshot)
        }
        Request::CreateFork(op) => Box::pin(forks::create(call, op)).await.map(Reply::CreateFork),
        Request::DiffFork(op) => forks::diff(call, op).map(Reply::DiffFork),
        Request::ShareMember(op) => Box::pin(bundles::share_member(call, op)).await.map(Reply::ShareMember),
        Request::CreateBundle(op) => Box::pin(bundles::create(call, op)).await.map(Reply::CreateBundle),
        Request::OpenBundle(op) => bundles::open(call, op).map(Reply::OpenBundle),
        Request::GetRevokers(op) => bundles::revokers(call, op).map(Reply::GetRevokers),
        Request::ListBundles(op) => bundles::list(call, op).map(Reply::ListBundles),
        Request::RevokeWith(op) => Box::pin(bundles::revoke_with(call, op)).await.map(Reply::RevokeWith),
        Request::GetHealth(op) => maintenance::health(call, op).map(Reply::GetHealth),
        Request::StartCheck(op) => maintenance::start_check(call, op).map(Reply::StartCheck),
        Request::GetCheck(op) => maintenance::get_check(call, op).map(Reply::GetCheck),
        Request::StopCheck(op) => maintenance::stop_check(call, op).map(Reply::StopCheck),
        Request::Pin(op) => Box::pin(maintenance::pin(call, op)).await.map(Reply::Pin),
        Request::Locate(op) => maintenance::locate(call, op).map(Reply::Locate),
        Request::OpenFeed(op) => Box::pin(feeds::open(call, op)).await.map(Reply::OpenFeed),
        Request::EndCut(op) => feeds::end_cut(call, op).map(Reply::EndCut),
        Request::ReadFeed(op) => Box::pin(feeds::read(call, op)).await.map(Reply::ReadFeed),
        Request::ReadExtents(op) => Box::pin(feeds::read_extents(call, op)).await.map(Reply::ReadExtents),
        Request::AddMirror(op) => Box::pin(mirrors::add(call, op)).await.map(Reply::AddMirror),
        Request::RemoveMirror(op) => Box::pin(mirrors::remove(call, op)).await.map(Reply::RemoveMirror),
        Request::Follow(op) => Box::pin(mirrors::follow(call, op)).await.map(Reply::Follow),
        Request::ReadLog(op) => Box::pin(mirrors::read_log(call, op)).await.map(Reply::ReadLog),
        Request::Rejoin(op) => Box::pin(mirrors::rejoin(call, op)).await.map(Reply::Rejoin),
        Request::HandOver(op) => Box::pin(mirrors::hand_over(call, op)).await.map(Reply::HandOver),
        Request::Retire(op) => mirrors::retire(call, op).map(Reply::Retire),
        Request::Describe(op) => maintenance::describe(call, op).map(Reply::Describe),
        Request::GetDiskUse(op) => maintenance::disk_use(call, op).map(Reply::GetDiskUse),
        Request::OpenTree(op) => Box::pin(walks::open(call, op)).await.map(Reply::OpenTree),
        Request::ReadTree(op) => Box::pin(walks::read(call, op)).await.map(Reply::ReadTree),
        Request::ReadPieces(op) => Box::pin(pieces::read(call, op)).await.map(Reply::ReadPieces),
        Request::MapFile(op) => pieces::map(call, op).map(Reply::MapFile),
        Request::Apply(op) => Box::pin(batches::apply(call, op)).await.map(Reply::Apply),
        Request::AbortApply(op) => batches::abort(call, op).map(Reply::AbortApply),
        Request::OpenDraft(op) => Box::pin(drafts::open(call, op)).await.map(Reply::OpenDraft),
        Request::RemoveTree(op) => Box::pin(removal::remove(call, op)).await.map(Reply::RemoveTree),
        Request::ListChanges(op) => Box::pin(changes::list(call, op)).await.map(Reply::ListChanges),
        Request::ReadChanges(op) => Box::pin(watches::read(call, op)).await.map(Reply::ReadChanges),
        Request::Ping(_) => call.core.store.log.check_health().map(Reply::Ping),
        // A volume knows no other volume and no client, so the serving process answers these.
        Request::Pull(_) | Request::CopyTree(_) | Request::GetMounts(_) => Err(Error::Unsupported),
        Request::DescribeServer(_)
        | Request::CreateVolume(_)
        | Request::ListVolumes(_)
        | Request::RemoveVolume(_)
        | Request::HostMirror(_)
        | Request::NoteDropped(_)
        | Request::Promote(_) => Err(Error::invalid("that request is for a server, and not for a volume")),
    }
}
