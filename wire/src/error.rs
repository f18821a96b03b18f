//! Why a request failed.

use std::io;

use serde::{Deserialize, Serialize};

use crate::{Claim, Conflicts, Rights, Sanitized, TransactionId, VolumeId};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// No variant ever holds a token or a key, and each is safe to show.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("no such file or folder")]
    NotFound,
    #[error("it already exists")]
    Exists,
    #[error("not a folder")]
    NotDirectory,
    #[error("it is a folder")]
    IsDirectory,
    #[error("the folder is not empty")]
    NotEmpty,
    #[error("the name or path is too long")]
    NameTooLong,
    #[error("a name cannot be empty, or hold `/` or NUL")]
    InvalidName,
    #[error("{}", Sanitized(.0))]
    Invalid(String),
    #[error("its mode bits forbid this")]
    ModeForbids,
    #[error("only its owner or root may do this")]
    NotOwner,
    #[error("this kind of object does not allow it")]
    WrongKind,
    #[error("the share is read-only")]
    ReadOnly,
    #[error("the share lacks the rights `{0}`")]
    MissingRights(Rights),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("it was removed, or moved out of the share")]
    Stale,
    #[error("moves and hard links cannot cross between shares, or through a link")]
    CrossView,
    #[error("the file has too many hard links")]
    TooManyLinks,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("the volume's disk is full; remove something to make room")]
    NoSpace,
    #[error("no such extended attribute")]
    NoAttribute,
    #[error("it has changed since the client last looked")]
    ChangedMeanwhile,
    #[error("it is not open for that")]
    NotOpen,
    #[error("too many {}", Sanitized(.0))]
    TooMany(String),
    #[error("not supported")]
    Unsupported,
    #[error("stored data is damaged: {}", Sanitized(.0))]
    Damaged(String),
    #[error("the volume's disk failed: {}", Sanitized(.0))]
    Disk(String),
    #[error("{}", Sanitized(.0))]
    Unreachable(String),
    #[error("it is {0}")]
    Busy(Box<Claim>),
    #[error("a quota is used up; remove something, or ask for more")]
    QuotaExceeded,
    #[error("it is no longer open: the lease ran out, the server restarted or the share ended")]
    Lapsed,
    #[error("an administrator broke the lock, and what was not committed is gone")]
    LockBroken,
    #[error("wrong name or password")]
    LoginFailed,
    #[error("it waits for the transaction {0}, which is in doubt; see `helixfs txn list`")]
    InDoubt(TransactionId),
    #[error("the volume is still tidying up after a restore; try again soon")]
    Restoring,
    #[error("{0}")]
    Conflict(Box<Conflicts>),
    #[error("the commit takes effect on all of its volumes or on none, but which is not known here: {}", Sanitized(.0))]
    Undecided(String),
    #[error("it is a bundle, which can be mounted, revoked, or given to `helixfs cap add`")]
    Bundle,
    /// Why a change by path in a file set was refused.
    #[error("{}: {}", Sanitized(.path), Sanitized(.cause))]
    StepFailed { volume: VolumeId, path: String, cause: String },
    /// Damage to what describes the files, which the volume tries to mend by itself.
    #[error("the volume's records are damaged: {}", Sanitized(.0))]
    Inconsistent(String),
    #[error("it is open in a way that keeps this out")]
    Denied,
    /// The number says which of the archive's objects the request waits for.
    #[error("its data is on its way back from the archive; try again soon")]
    Archived(u32),
}

impl Error {
    /// Whether the request did nothing, and may succeed once what is in its way has gone.
    pub fn is_passing(&self) -> bool {
        matches!(self, Self::Busy(_) | Self::InDoubt(_) | Self::Restoring | Self::Archived(_))
    }

    /// Whether the volume or its disk is to blame, and not the request.
    pub fn is_fault(&self) -> bool {
        matches!(self, Self::Damaged(_) | Self::Inconsistent(_) | Self::Disk(_))
    }

    pub fn invalid(reason: &str) -> Self {
        Self::Invalid(reason.to_owned())
    }

    pub fn too_many(things: &str) -> Self {
        Self::TooMany(things.to_owned())
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        const ENFILE: i32 = 23;
        const EMFILE: i32 = 24;
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::NoSpace,
            _ if matches!(error.raw_os_error(), Some(ENFILE | EMFILE)) => {
                Self::too_many("files open on the server")
            }
            _ => Self::Disk(error.to_string()),
        }
    }
}

/// Why a capability was not honoured.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error("the token is for a volume that this server does not hold")]
    UnknownVolume,
    #[error("the token was not issued by this volume")]
    Forged,
    #[error("the token has been revoked; ask its giver for a new one")]
    Revoked,
    #[error("the token has expired; ask its giver for a new one")]
    Expired,
    #[error("the token is not valid from this client's network, or through this gateway or netagent")]
    Network,
    #[error("the volume is not offered over this link; the netagent on its LAN must name it with --offer")]
    NotOffered,
}
