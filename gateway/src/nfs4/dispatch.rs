//! Hands each operation of a COMPOUND to its handler.

use embednfs_proto::NfsStat4;

use super::exchange::{Exchange, Target};
use super::operations::{
    attributes, clients, content, copies, entries, handles, listing, locks, opens, states, xattrs,
};
use super::request::Request;
use super::wire::{Outcome, Status, fail};

/// The rarer operations are boxed, so that their state does not enlarge every call's.
pub async fn run(x: &mut Exchange<'_>, request: Request) -> Outcome {
    match request {
        Request::Sequence(_) => fail(NfsStat4::SequencePos),
        Request::ExchangeId(owner) => clients::exchange_id(x, &owner),
        Request::CreateSession(new) => clients::create_session(x, &new),
        Request::BindConnection { session, direction } => clients::bind_connection(x, session, direction),
        Request::DestroySession(session) => clients::destroy_session(x, session),
        Request::DestroyClient(client) => x.service.clients.destroy_client(client, x.peer),
        Request::ReclaimComplete { is_of_one_filesystem: true } => x.target().map(drop),
        Request::ReclaimComplete { .. } => Box::pin(clients::end_reclaim(x)).await,

        Request::PutRoot => handles::put(x, Target::Root),
        Request::PutHandle(bytes) => handles::decode(x, &bytes).and_then(|target| handles::put(x, target)),
        Request::GetHandle => handles::get(x),
        Request::SaveHandle => handles::save(x),
        Request::RestoreHandle => handles::restore(x),
        Request::Lookup(name) => Box::pin(handles::lookup(x, &name)).await,
        Request::LookupParent => Box::pin(handles::lookup_parent(x)).await,
        Request::SecurityOf(name) => {
            Box::pin(handles::lookup(x, &name)).await.and_then(|()| handles::security(x))
        }
        Request::SecurityHere { of_parent: false } => handles::security(x),
        Request::SecurityHere { .. } => {
            Box::pin(handles::lookup_parent(x)).await.and_then(|()| handles::security(x))
        }

        Request::GetAttributes(wanted) => attributes::get(x, wanted).await,
        Request::SetAttributes(state, given) => Box::pin(attributes::set(x, state, &given)).await,
        Request::Verify { given, must_be_same } => {
            Box::pin(attributes::verify(x, &given, must_be_same)).await
        }
        Request::Access(asked) => Box::pin(attributes::access(x, asked)).await,

        Request::Create(creation) => Box::pin(entries::create(x, creation)).await,
        Request::Link(name) => Box::pin(entries::link(x, &name)).await,
        Request::Remove(name) => Box::pin(entries::remove(x, &name)).await,
        Request::Rename(from, to) => Box::pin(entries::rename(x, &from, &to)).await,
        Request::ReadLink => Box::pin(entries::read_link(x)).await,
        Request::ReadDirectory { after, verifier, room, wanted } => {
            Box::pin(listing::list(x, (after, verifier), room, wanted)).await
        }

        Request::Open(arguments) => Box::pin(opens::open(x, arguments)).await,
        Request::OpenDowngrade { state, access, deny } => {
            Box::pin(states::downgrade(x, state, access, deny)).await
        }
        Request::Close(state) => Box::pin(states::close(x, state)).await,
        Request::TestStates(states) => Box::pin(states::test(x, states)).await,
        Request::FreeState(state) => x.client()?.states.lock().free(Exchange::state(&x.current, state)?),
        Request::Lock(locking) => Box::pin(locks::lock(x, locking)).await,
        Request::TestLock(range, owner) => Box::pin(locks::test(x, range, &owner)).await,
        Request::Unlock(state, range) => Box::pin(locks::unlock(x, state, range)).await,

        Request::Read(range) => content::read(x, range).await,
        Request::Write { state, offset, stability, data } => {
            content::write(x, state, offset, stability, data).await
        }
        Request::Commit { offset, length } => Box::pin(content::commit(x, offset, length)).await,
        Request::Seek { state, offset, what } => Box::pin(content::seek(x, state, offset, what)).await,
        Request::Allocate(range) => Box::pin(content::allocate(x, range)).await,
        Request::Deallocate(range) => Box::pin(content::deallocate(x, range)).await,
        // After NFS4ERR_NOTSUPP, Linux would send no more copies within this server either.
        Request::Copy { is_from_elsewhere: true, .. } => Err(Status::OFFLOAD_DENIED),
        Request::Copy { range, .. } => Box::pin(copies::copy(x, range)).await,
        Request::Clone(range) => Box::pin(copies::clone(x, range)).await,

        Request::GetXattr(name) => Box::pin(xattrs::get(x, &name)).await,
        Request::SetXattr { option, name, value } => Box::pin(xattrs::set(x, option, &name, &value)).await,
        Request::RemoveXattr(name) => Box::pin(xattrs::remove(x, &name)).await,
        Request::ListXattrs { after, room } => Box::pin(xattrs::list(x, after, room)).await,
    }
}
