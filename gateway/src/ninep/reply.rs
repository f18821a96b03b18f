//! The replies of 9P2000.L, and the Linux numbers that they carry.

use bytes::Bytes;
use helixfs_net::pipeline::Frame;
use helixfs_wire::{Error, Kind};
use rs9p::serialize::Encodable;
use rs9p::{MsgType, QId, QIdType, errno};

/// Length, type and tag.
pub const HEADER: usize = 7;
/// The header and a count, which precede the data of a read.
pub const READ_HEADER: u32 = HEADER as u32 + 4;

pub type Outcome<T = Reply> = Result<T, Errno>;

pub struct Reply {
    head: Vec<u8>,
    payload: Bytes,
}

impl Reply {
    pub fn new() -> Self {
        let mut head = Vec::with_capacity(160);
        head.extend([0; HEADER]);
        Self { head, payload: Bytes::new() }
    }

    pub fn put(mut self, value: impl Encodable) -> Self {
        // Writing to a vector cannot fail.
        let _ = value.encode(&mut self.head);
        self
    }

    pub fn text(self, bytes: &[u8]) -> Self {
        let mut reply = self.put(bytes.len() as u16);
        reply.head.extend_from_slice(bytes);
        reply
    }

    /// A count and as many bytes, without a copy.
    pub fn data(payload: Bytes) -> Self {
        Self { payload: payload.clone(), ..Self::new().put(payload.len() as u32) }
    }

    /// The fields so far, to be sent as the data of another reply.
    pub fn into_fields(self) -> Bytes {
        Bytes::from(self.head).slice(HEADER..)
    }

    pub fn length(&self) -> usize {
        self.head.len() + self.payload.len()
    }

    /// The frame that answers a request of type `kind`.
    pub fn frame(outcome: Outcome, kind: u8, tag: u16) -> Frame {
        let (mut reply, kind) = match outcome {
            Ok(reply) => (reply, kind + 1),
            Err(Errno(number)) => (Self::new().put(number), MsgType::RlError as u8),
        };
        let length = reply.length() as u32;
        reply.head[..4].copy_from_slice(&length.to_le_bytes());
        reply.head[4] = kind;
        reply.head[5..HEADER].copy_from_slice(&tag.to_le_bytes());
        Frame::from_iter([reply.head.into(), reply.payload])
    }
}

/// The version is zero, which keeps Linux from caching reads and writes. 9P has no way to call a cache back, and
/// `close` does not report what fails in writeback. Mappings work all the same.
pub fn qid(kind: Kind, inode: u64) -> QId {
    let typ = match kind {
        Kind::Directory => QIdType::DIR,
        Kind::Symlink => QIdType::SYMLINK,
        _ => QIdType::FILE,
    };
    QId { typ, version: 0, path: inode }
}

/// The top four bits of a Linux mode, which are also a directory entry's type.
pub fn type_bits(kind: Kind) -> u8 {
    match kind {
        Kind::Fifo => 0o01,
        Kind::CharacterDevice => 0o02,
        Kind::Directory => 0o04,
        Kind::BlockDevice => 0o06,
        Kind::File => 0o10,
        Kind::Symlink => 0o12,
        Kind::Socket => 0o14,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub u32);

impl Errno {
    pub const BAD_FID: Self = Self(errno::EBADF as u32);
    pub const ACCESS: Self = Self(errno::EACCES as u32);
    pub const INVALID: Self = Self(errno::EINVAL as u32);
    pub const IO: Self = Self(errno::EIO as u32);
    pub const NO_ENTRY: Self = Self(errno::ENOENT as u32);
    pub const QUOTA: Self = Self(errno::EDQUOT as u32);
    pub const BUSY: Self = Self(errno::EBUSY as u32);
    pub const TOO_BIG: Self = Self(errno::E2BIG as u32);
    pub const TOO_MANY_FIDS: Self = Self(errno::EMFILE as u32);
    pub const MESSAGE_SIZE: Self = Self(errno::EMSGSIZE as u32);
    pub const PROTOCOL: Self = Self(errno::EPROTO as u32);
    pub const LOCKED: Self = Self(errno::EAGAIN as u32);
    pub const VOLUME_DOWN: Self = Self(errno::EHOSTDOWN as u32);
}

impl From<Error> for Errno {
    #[warn(clippy::wildcard_enum_match_arm)]
    fn from(error: Error) -> Self {
        use Error::*;
        use errno::*;
        Self(match error {
            NotFound => ENOENT,
            Exists => EEXIST,
            NotDirectory => ENOTDIR,
            IsDirectory => EISDIR,
            NotEmpty => ENOTEMPTY,
            NameTooLong => ENAMETOOLONG,
            InvalidName | Invalid(_) | Bundle | ChangedMeanwhile => EINVAL,
            ModeForbids | Denied | MissingRights(_) | Refused(_) | LoginFailed => EACCES,
            NotOwner | WrongKind => EPERM,
            ReadOnly => EROFS,
            Stale => ESTALE,
            CrossView => EXDEV,
            TooManyLinks => EMLINK,
            FileTooLarge => EFBIG,
            NoSpace => ENOSPC,
            NoAttribute => ENODATA,
            NotOpen => EBADF,
            TooMany(_) => ENFILE,
            Unsupported => EOPNOTSUPP,
            Damaged(_)
            | Inconsistent(_)
            | Disk(_)
            | Lapsed
            | LockBroken
            | Conflict(_)
            | Undecided(_)
            | StepFailed { .. } => EIO,
            QuotaExceeded => EDQUOT,
            Busy(_) | InDoubt(_) | Restoring | Archived(_) => EAGAIN,
            Unreachable(_) => EHOSTDOWN,
            _ => EIO,
        } as u32)
    }
}
