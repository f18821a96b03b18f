//! Extended attributes (RFC 8276). NFS has only those of the namespace `user.`, and names them without it.

use embednfs_proto::NfsStat4;
use helixfs_wire::{Error, op};

use super::NAMESPACE;
use crate::nfs4::exchange::Exchange;
use crate::nfs4::wire::{Outcome, Status, fail, put_change, require};

const PREFIX: &[u8] = b"user.";
const EITHER: u32 = 0;
const CREATE: u32 = 1;
const REPLACE: u32 = 2;
/// The cookie, the count and the flag around a list.
const LIST_FRAME: usize = 16;

fn full_name(name: &[u8]) -> Outcome<Vec<u8>> {
    require(!name.is_empty(), NfsStat4::Inval).map(|()| [PREFIX, name].concat())
}

pub async fn get(x: &mut Exchange<'_>, name: &[u8]) -> Outcome {
    x.target()?;
    let object = x.file().map_err(|_| Status::NO_XATTR)?;
    let value = x.ask(object.volume, op::GetXattr { object, name: full_name(name)? }).await?;
    x.results.opaque(&value);
    Ok(())
}

pub async fn set(x: &mut Exchange<'_>, option: u32, name: &[u8], value: &[u8]) -> Outcome {
    let exists = match option {
        EITHER => None,
        CREATE => Some(false),
        REPLACE => Some(true),
        _ => return fail(NfsStat4::Inval),
    };
    change(x, name, Some(value.into()), exists).await
}

pub async fn remove(x: &mut Exchange<'_>, name: &[u8]) -> Outcome {
    change(x, name, None, Some(true)).await
}

async fn change(x: &mut Exchange<'_>, name: &[u8], value: Option<Vec<u8>>, exists: Option<bool>) -> Outcome {
    let object = x.object(NfsStat4::Rofs)?;
    let request = op::SetXattr { object, name: full_name(name)?, value, exists, durability: NAMESPACE };
    let change = match x.ask(object.volume, request).await {
        Err(Error::FileTooLarge) => return Err(Status::XATTR_TOO_BIG),
        outcome => outcome?,
    };
    put_change(&mut x.results, &change);
    x.learn_of_change(change.after);
    Ok(())
}

/// A cookie counts the names that have been listed.
pub async fn list(x: &mut Exchange<'_>, after: u64, room: u32) -> Outcome {
    x.target()?;
    let all = match x.file() {
        Ok(object) => x.ask(object.volume, op::ListXattrs { object }).await?,
        Err(_root) => Vec::new(),
    };
    let names = Vec::from_iter(all.iter().filter_map(|name| name.strip_prefix(PREFIX)));
    let rest = usize::try_from(after).ok().and_then(|after| names.get(after..)).ok_or(NfsStat4::BadCookie)?;
    let (room, mut used) = (x.room.min(room as usize), LIST_FRAME);
    let fitting = rest.iter().take_while(|name| {
        used += 4 + name.len().next_multiple_of(4);
        used <= room
    });
    let count = fitting.count();
    require(room >= LIST_FRAME && (count > 0 || rest.is_empty()), NfsStat4::Toosmall)?;
    x.results.put(after + count as u64).put(count as u32);
    rest[..count].iter().fold(&mut x.results, |results, name| results.opaque(name)).put(count == rest.len());
    Ok(())
}
