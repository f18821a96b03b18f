//! Between NFSv4's types and the interface's.

use bytes::Bytes;
use embednfs_proto::NfsStat4;
use helixfs_wire::{Change, Error, Name, Refusal, Timestamp};

use crate::rpc::xdr::{Decoder, Encoder, Garbage};

/// The longest name of a client, or of an owner within it.
pub const OWNER_LENGTH: usize = 1024;
pub const HANDLE_LENGTH: usize = 128;

/// Why an operation has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub u32);

impl Status {
    /// These two are from RFC 8276.
    pub const NO_XATTR: Self = Self(10_095);
    pub const XATTR_TOO_BIG: Self = Self(10_096);
    /// These two are from RFC 7862.
    pub const UNION_NOT_SUPPORTED: Self = Self(10_090);
    pub const OFFLOAD_DENIED: Self = Self(10_091);

    pub fn is(self, status: NfsStat4) -> bool {
        self == status.into()
    }
}

pub type Outcome<T = ()> = Result<T, Status>;

pub fn fail<T>(status: NfsStat4) -> Outcome<T> {
    Err(status.into())
}

pub fn require(condition: bool, otherwise: NfsStat4) -> Outcome {
    if condition { Ok(()) } else { fail(otherwise) }
}

impl From<NfsStat4> for Status {
    fn from(status: NfsStat4) -> Self {
        Self(status as u32)
    }
}

impl From<Garbage> for Status {
    fn from(_: Garbage) -> Self {
        NfsStat4::BadXdr.into()
    }
}

impl From<Error> for Status {
    #[warn(clippy::wildcard_enum_match_arm)]
    fn from(error: Error) -> Self {
        use NfsStat4::*;
        Self::from(match error {
            Error::NotFound => Noent,
            Error::Exists => Exist,
            Error::NotDirectory => Notdir,
            Error::IsDirectory => Isdir,
            Error::NotEmpty => Notempty,
            Error::NameTooLong => Nametoolong,
            Error::InvalidName => Badname,
            Error::Invalid(_) | Error::Bundle | Error::ChangedMeanwhile => Inval,
            Error::NotOwner | Error::WrongKind => Perm,
            Error::ReadOnly => Rofs,
            Error::Stale | Error::Refused(Refusal::UnknownVolume | Refusal::Forged) => Stale,
            Error::ModeForbids | Error::MissingRights(_) | Error::Refused(_) | Error::LoginFailed => Access,
            Error::NotOpen => Openmode,
            Error::Denied => Locked,
            Error::Lapsed | Error::LockBroken => AdminRevoked,
            Error::CrossView => Xdev,
            Error::TooManyLinks => Mlink,
            Error::FileTooLarge => Fbig,
            Error::NoSpace | Error::TooMany(_) => Nospc,
            Error::QuotaExceeded => Dquot,
            Error::Unsupported => Notsupp,
            Error::NoAttribute => return Self::NO_XATTR,
            Error::Damaged(_)
            | Error::Inconsistent(_)
            | Error::Disk(_)
            | Error::Conflict(_)
            | Error::Undecided(_)
            | Error::StepFailed { .. } => Io,
            Error::Unreachable(_)
            | Error::Busy(_)
            | Error::InDoubt(_)
            | Error::Restoring
            | Error::Archived(_) => Delay,
            _ => Serverfault,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StateId {
    pub sequence: u32,
    pub other: [u8; 12],
}

impl StateId {
    /// The special ones of RFC 8881, section 8.2.3.
    pub const ANONYMOUS: Self = Self { sequence: 0, other: [0; 12] };
    pub const BYPASS: Self = Self { sequence: u32::MAX, other: [0xff; 12] };
    pub const CURRENT: Self = Self { sequence: 1, other: [0; 12] };
    pub const INVALID: Self = Self { sequence: u32::MAX, other: [0; 12] };

    pub fn decode(arguments: &mut Decoder) -> Result<Self, Garbage> {
        Ok(Self { sequence: arguments.get()?, other: arguments.array()? })
    }

    pub fn put(self, results: &mut Encoder) -> &mut Encoder {
        results.put(self.sequence).fixed(&self.other)
    }
}

#[derive(Clone, Copy)]
pub struct Sequence {
    pub session: [u8; 16],
    pub number: u32,
    pub slot: u32,
    pub is_cached: bool,
}

/// Some bytes of the current file.
#[derive(Clone, Copy)]
pub struct ByteRange {
    pub state: StateId,
    pub offset: u64,
    pub length: u64,
}

/// A name of an entry. It need not be UTF-8.
pub fn name(bytes: &Bytes) -> Outcome<Name> {
    require(!bytes.is_empty(), NfsStat4::Inval)?;
    let name = Name::new(bytes)?;
    require(!name.is_dots(), NfsStat4::Badname).map(|()| name)
}

/// The `change` attribute. Every change moves the change time on.
pub fn version(changed: Timestamp) -> u64 {
    (changed.seconds as u64).wrapping_mul(1_000_000_000).wrapping_add(changed.nanos.into())
}

/// A `change_info4`.
pub fn put_change<'a>(results: &'a mut Encoder, change: &Change) -> &'a mut Encoder {
    let before = change.before.map(|before| version(before.changed));
    results.put(before.is_some()).put(before.unwrap_or(0)).put(version(change.after.changed))
}
