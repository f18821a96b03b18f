//! Keeps each operation to the errors that are listed for it in RFC 8881, section 15.2, in RFC 7862, section 11.2, and
//! in RFC 8276, section 8.4.5.
//!
//! A few stay though they are not listed, as programs need their errno: NFS4ERR_PERM from a sticky folder, and
//! NFS4ERR_NOSPC and NFS4ERR_DQUOT from a DEALLOCATE of part of a block.

use embednfs_proto::*;

use super::request::{
    OP_ALLOCATE, OP_CLONE, OP_DEALLOCATE, OP_GETXATTR, OP_LISTXATTRS, OP_REMOVEXATTR, OP_SETXATTR,
};
use super::wire::Status;

/// Some operations, a status that is not listed for them, and the nearest that is.
const REPLACEMENTS: &[(&[u32], NfsStat4, NfsStat4)] = {
    use NfsStat4::*;
    &[
        (&[OP_LOCK, OP_LOCKU], Nospc, Serverfault),
        (&[OP_LOCK, OP_SECINFO, OP_SECINFO_NO_NAME, OP_EXCHANGE_ID, OP_CREATE_SESSION], Io, Serverfault),
        (&[OP_OPEN_DOWNGRADE], Openmode, Inval),
        (&[OP_OPEN_DOWNGRADE], Access, Serverfault),
        (&[OP_CLOSE, OP_OPEN_DOWNGRADE, OP_LOCKU], Isdir, BadStateid),
        (&[OP_OPEN], Openmode, Serverfault),
        (&[OP_OPEN, OP_LOOKUP, OP_SECINFO], Mlink, Access),
        (&[OP_LOOKUP, OP_READDIR], Rofs, Io),
        (&[OP_SECINFO, OP_SECINFO_NO_NAME], Symlink, Notdir),
        (&[OP_RENAME], Isdir, Exist),
        (&[OP_SETATTR], Isdir, Inval),
        (&[OP_ALLOCATE, OP_DEALLOCATE, OP_CLONE], Locked, Access),
        (&[OP_GETXATTR], Badname, Inval),
        (&[OP_SETXATTR, OP_REMOVEXATTR], Badname, Badchar),
        (&[OP_LISTXATTRS], BadCookie, Inval),
    ]
};

pub fn for_operation(operation: u32, status: Status) -> Status {
    let found = REPLACEMENTS
        .iter()
        .find(|(operations, unlisted, _)| status.is(*unlisted) && operations.contains(&operation));
    found.map_or(status, |(.., listed)| (*listed).into())
}
