//! Between NFSv3's types and the interface's.

use helixfs_wire::{Attributes, Change, Error, Handle, Kind, Name, Refusal, SetTime, Settings, Timestamp};
use nfsserve::nfs::{
    fattr3, ftype3, nfsstat3, nfstime3, pre_op_attr, sattr3, set_atime, set_gid3, set_mode3, set_mtime,
    set_size3, set_uid3, specdata3, wcc_attr,
};

use crate::rpc::xdr::{Decoder, Encoder, Garbage};

const HANDLE_LENGTH: usize = 64;

/// Why a procedure has no results.
pub enum Fault {
    Garbage,
    /// Bytes that are no file handle of ours.
    Handle,
    Failed(Error),
    /// A failed lookup, whose directory's attributes let the client remember the absence.
    InDirectory(Error, Box<Attributes>),
    Status(nfsstat3),
}

impl From<Garbage> for Fault {
    fn from(_: Garbage) -> Self {
        Self::Garbage
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Fault {
    /// Whether a volume accepted the capability, and then turned the request down. An unauthenticated client can cause
    /// any other fault, so no other is worth a place in the reply cache.
    pub fn is_from_volume(&self) -> bool {
        use Error::*;
        let (Self::Failed(error) | Self::InDirectory(error, _)) = self else { return false };
        let is_early = matches!(error, Refused(_) | Unreachable(_) | InvalidName | NameTooLong | NoSpace);
        !error.is_passing() && !is_early
    }

    /// `None` if the fault is one of RPC and not of NFS.
    pub fn status(&self) -> Option<nfsstat3> {
        match self {
            Self::Garbage => None,
            Self::Handle => Some(nfsstat3::NFS3ERR_BADHANDLE),
            Self::Failed(error) | Self::InDirectory(error, _) => Some(status(error)),
            Self::Status(status) => Some(*status),
        }
    }
}

#[warn(clippy::wildcard_enum_match_arm)]
fn status(error: &Error) -> nfsstat3 {
    use Error::*;
    use nfsstat3::*;
    match error {
        NotFound => NFS3ERR_NOENT,
        Exists => NFS3ERR_EXIST,
        NotDirectory => NFS3ERR_NOTDIR,
        IsDirectory => NFS3ERR_ISDIR,
        NotEmpty => NFS3ERR_NOTEMPTY,
        NameTooLong => NFS3ERR_NAMETOOLONG,
        InvalidName | Invalid(_) | Bundle => NFS3ERR_INVAL,
        NotOwner | WrongKind => NFS3ERR_PERM,
        ReadOnly => NFS3ERR_ROFS,
        Stale | Refused(Refusal::UnknownVolume | Refusal::Forged) => NFS3ERR_STALE,
        ModeForbids | MissingRights(_) | NotOpen | Denied | Refused(_) | LoginFailed => NFS3ERR_ACCES,
        CrossView => NFS3ERR_XDEV,
        TooManyLinks => NFS3ERR_MLINK,
        FileTooLarge => NFS3ERR_FBIG,
        NoSpace => NFS3ERR_NOSPC,
        ChangedMeanwhile => NFS3ERR_NOT_SYNC,
        Unsupported | NoAttribute => NFS3ERR_NOTSUPP,
        TooMany(_) => NFS3ERR_SERVERFAULT,
        QuotaExceeded => NFS3ERR_DQUOT,
        Damaged(_)
        | Inconsistent(_)
        | Disk(_)
        | Lapsed
        | LockBroken
        | Conflict(_)
        | Undecided(_)
        | StepFailed { .. } => NFS3ERR_IO,
        Unreachable(_) | Busy(_) | InDoubt(_) | Restoring | Archived(_) => NFS3ERR_JUKEBOX,
        _ => NFS3ERR_SERVERFAULT,
    }
}

pub fn handle(arguments: &mut Decoder) -> Result<Handle, Fault> {
    Handle::from_bytes(&arguments.opaque(HANDLE_LENGTH)?).ok_or(Fault::Handle)
}

/// A `diropargs3`.
pub fn entry(arguments: &mut Decoder) -> Result<(Handle, Name), Fault> {
    Ok((handle(arguments)?, Name::new(arguments.opaque(usize::MAX)?)?))
}

pub fn settings(arguments: &mut Decoder) -> Result<Settings, Garbage> {
    let sattr3 { mode, uid, gid, size, atime, mtime } = arguments.get()?;
    Ok(Settings {
        mode: if let set_mode3::mode(mode) = mode { Some(mode) } else { None },
        uid: if let set_uid3::uid(uid) = uid { Some(uid) } else { None },
        gid: if let set_gid3::gid(gid) = gid { Some(gid) } else { None },
        size: if let set_size3::size(size) = size { Some(size) } else { None },
        accessed: match atime {
            set_atime::DONT_CHANGE => None,
            set_atime::SET_TO_SERVER_TIME => Some(SetTime::Now),
            set_atime::SET_TO_CLIENT_TIME(time) => Some(SetTime::To(timestamp(time))),
        },
        modified: match mtime {
            set_mtime::DONT_CHANGE => None,
            set_mtime::SET_TO_SERVER_TIME => Some(SetTime::Now),
            set_mtime::SET_TO_CLIENT_TIME(time) => Some(SetTime::To(timestamp(time))),
        },
    })
}

pub fn timestamp(time: nfstime3) -> Timestamp {
    Timestamp { seconds: time.seconds.into(), nanos: time.nseconds }
}

/// NFSv3 has only the years 1970 to 2106. Other times show as the nearer end.
fn time(time: Timestamp) -> nfstime3 {
    nfstime3 { seconds: time.seconds.clamp(0, u32::MAX.into()) as u32, nseconds: time.nanos }
}

pub fn attributes(attributes: &Attributes) -> fattr3 {
    fattr3 {
        ftype: match attributes.kind {
            Kind::File => ftype3::NF3REG,
            Kind::Directory => ftype3::NF3DIR,
            Kind::Symlink => ftype3::NF3LNK,
            Kind::Fifo => ftype3::NF3FIFO,
            Kind::Socket => ftype3::NF3SOCK,
            Kind::CharacterDevice => ftype3::NF3CHR,
            Kind::BlockDevice => ftype3::NF3BLK,
        },
        mode: attributes.mode,
        nlink: attributes.links,
        uid: attributes.uid,
        gid: attributes.gid,
        size: attributes.size,
        used: attributes.used,
        rdev: specdata3 { specdata1: attributes.device.major, specdata2: attributes.device.minor },
        fsid: attributes.filesystem,
        fileid: attributes.inode,
        atime: time(attributes.accessed),
        mtime: time(attributes.modified),
        ctime: time(attributes.changed),
    }
}

/// A `post_op_attr`.
pub fn put_optional_attributes<'a>(results: &'a mut Encoder, present: &Attributes) -> &'a mut Encoder {
    results.put(true).put(attributes(present))
}

/// A `wcc_data`.
pub fn put_change<'a>(results: &'a mut Encoder, change: &Change) -> &'a mut Encoder {
    let before = change.before.map_or(pre_op_attr::Void, |before| {
        pre_op_attr::attributes(wcc_attr {
            size: before.size,
            mtime: time(before.modified),
            ctime: time(before.changed),
        })
    });
    put_optional_attributes(results.put(before), &change.after)
}
