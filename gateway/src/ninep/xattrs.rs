//! Extended attributes, which 9P reads and writes through a fid as if each were a small file.

use std::sync::Arc;

use bytes::Bytes;
use helixfs_wire::Error;
use helixfs_wire::limits::{NAME_LENGTH, XATTR_VALUE};
use helixfs_wire::op::{self, Durability};
use parking_lot::Mutex;

use super::fids::{Fid, FidState, Xattr, XattrTransfer};
use super::reply::{Errno, Outcome, Reply};
use super::session::Session;

const CREATE: u32 = 1;
const REPLACE: u32 = 2;

fn state(session: &Session, transfer: XattrTransfer) -> Outcome<FidState> {
    let counted = Arc::clone(&session.xattr_fids).try_acquire_owned().map_err(|_| Errno::TOO_MANY_FIDS)?;
    let memory = session.allocate(match &transfer {
        XattrTransfer::Reading(value) => value.len(),
        XattrTransfer::Writing { size, .. } => *size,
    })?;
    Ok(FidState::Xattr(Arc::new(Xattr { transfer, _counted: (counted, memory) })))
}

/// An empty name asks for the list of names.
pub async fn walk(session: &Session, from: u32, to: u32, name: &[u8]) -> Outcome {
    let fid = session.fids.get(from)?;
    fid.client_inode.iter().for_each(|inode| inode.note_request());
    if fid.is_member() {
        // `ls -l` asks for a security label, and takes only this answer quietly.
        let probe = session.backend.ask(fid.handle.volume, &fid.attachment.caller, op::Ping {});
        if let Err(Error::Unreachable(_)) = Box::pin(probe).await {
            return Err(Error::Unsupported.into());
        }
    }
    let value = if name.is_empty() {
        let names = fid.ask(op::ListXattrs { object: fid.handle }).await?;
        names.into_iter().flat_map(|name| name.into_iter().chain([0])).collect()
    } else {
        fid.ask(op::GetXattr { object: fid.handle, name: name.to_vec() }).await?
    };
    let reply = Reply::new().put(value.len() as u64);
    let state = state(session, XattrTransfer::Reading(value.into()))?;
    session.fids.put_walked(from, to, Fid { state, ..fid })?;
    Ok(reply)
}

pub fn create(session: &Session, number: u32, name: &[u8], size: u64, flags: u32) -> Outcome {
    let fid = session.fids.get_idle(number)?;
    if name.len() > NAME_LENGTH {
        return Err(Error::NameTooLong.into());
    }
    let size = usize::try_from(size).ok().filter(|size| *size <= XATTR_VALUE).ok_or(Errno::TOO_BIG)?;
    let transfer = XattrTransfer::Writing { name: name.to_vec(), size, flags, value: Mutex::default() };
    session.fids.replace_idle(number, Fid { state: state(session, transfer)?, ..fid })?;
    Ok(Reply::new())
}

pub fn read(transfer: &XattrTransfer, offset: u64, count: u32) -> Outcome {
    let XattrTransfer::Reading(value) = transfer else { return Err(Errno::BAD_FID) };
    let start = offset.min(value.len() as u64) as usize;
    // A copy, so that a short reply does not keep the whole value alive.
    Ok(Reply::data(Bytes::copy_from_slice(&value[start..value.len().min(start + count as usize)])))
}

pub fn write(transfer: &XattrTransfer, offset: u64, data: &[u8]) -> Outcome<()> {
    let XattrTransfer::Writing { size, value, .. } = transfer else { return Err(Errno::BAD_FID) };
    let mut value = value.lock();
    if offset != value.len() as u64 || value.len() + data.len() > *size {
        return Err(Errno::INVALID);
    }
    let rest = *size - value.len();
    value.reserve_exact(rest);
    value.extend_from_slice(data);
    Ok(())
}

pub async fn finish(fid: &Fid, transfer: &XattrTransfer) -> Outcome<()> {
    let XattrTransfer::Writing { name, size, flags, value } = transfer else { return Ok(()) };
    let value = std::mem::take(&mut *value.lock());
    let exists = match *flags {
        _ if value.len() != *size => return Err(Errno::INVALID),
        0 => None,
        CREATE => Some(false),
        REPLACE => Some(true),
        _ => return Err(Errno::INVALID),
    };
    // Replacing with nothing is how Linux spells removal.
    let value = Some(value).filter(|value| !value.is_empty() || *flags != REPLACE);
    let (object, name, durability) = (fid.handle, name.clone(), Durability::Soon);
    fid.ask(op::SetXattr { object, name, value, exists, durability }).await.map(drop)
}
