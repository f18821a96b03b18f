//! Hands each request to its handler.

use helixfs_wire::{Error, op};
use rs9p::NOFID;

use super::message::Request;
use super::reply::{Errno, Outcome};
use super::session::Session;
use super::{attributes, files, locks, names, opens, walks, xattrs};

pub async fn run(session: &Session, request: Request) -> Outcome {
    let get = |number| session.fids.get(number);
    let reply = match request {
        // This is how clients are told that none is needed. The token is the credential.
        Request::Auth => Err(Errno::NO_ENTRY),
        Request::Attach { fid, auth_fid: NOFID, user, path, uid } => {
            Box::pin(walks::attach(session, fid, &user, &path, uid)).await
        }
        Request::Attach { .. } => Err(Errno::BAD_FID),
        Request::Walk { fid, new_fid, names } => walks::walk(session, fid, new_fid, &names).await,
        Request::Clunk { fid } => opens::clunk(session, &session.fids.remove(fid)?).await,
        Request::StatFs { fid } => attributes::space(&get(fid)?).await,
        Request::GetAttr { fid, wanted } => attributes::get(session, fid, wanted).await,
        Request::SetAttr { fid, valid, values } => attributes::set(&get(fid)?, valid, values).await,
        Request::ReadLink { fid } => attributes::read_link(&get(fid)?).await,
        Request::Open { fid, flags } => opens::open(session, fid, flags).await,
        Request::Create { entry, flags, mode, gid } => opens::create(session, entry, flags, mode, gid).await,
        Request::Read { fid, offset, count } => files::read(session, &get(fid)?, offset, count).await,
        Request::Write { fid, offset, data } => match files::write(session, &get(fid)?, offset, data).await {
            Err(Errno::QUOTA) if session.flag_finder.hides_write_errors() => Err(Error::NoSpace.into()),
            written => written,
        },
        Request::ReadDir { fid, offset, count } => files::list(session, &get(fid)?, offset, count).await,
        Request::Fsync { fid } => files::sync(&get(fid)?).await,
        Request::MkDir { entry, mode, gid } => {
            names::make(session, entry, op::NewObject::Directory, mode, gid).await
        }
        Request::Symlink { entry, target, gid } => {
            names::make(session, entry, op::NewObject::Symlink { target: target.to_vec() }, 0, gid).await
        }
        Request::MkNod { entry, mode, major, minor, gid } => {
            names::make(session, entry, names::node_of_mode(mode, major, minor)?, mode, gid).await
        }
        Request::Link { fid, entry } => names::link(session, &get(fid)?, entry).await,
        Request::Rename { fid, to } => names::rename(session, &get(fid)?, to).await,
        Request::RenameAt { from, to } => names::rename_at(session, from, to).await,
        Request::Remove { fid } => {
            // The fid is clunked whether or not the removal succeeds.
            let fid = session.fids.remove(fid)?;
            names::remove(session, &fid).await.and(opens::clunk(session, &fid).await)
        }
        Request::UnlinkAt { entry, flags } => names::unlink_at(session, entry, flags).await,
        Request::XattrWalk { fid, new_fid, name } => xattrs::walk(session, fid, new_fid, &name).await,
        Request::XattrCreate { fid, name, size, flags } => xattrs::create(session, fid, &name, size, flags),
        Request::Lock { fid, flags, range } => locks::lock(session, &get(fid)?, flags, &range).await,
        Request::GetLock { fid, range } => locks::test(&get(fid)?, &range).await,
        Request::Unknown => Err(Error::Unsupported.into()),
    }?;
    if reply.length() <= session.msize as usize { Ok(reply) } else { Err(Errno::MESSAGE_SIZE) }
}
