//! The helixfs client library.
//!
//! Programs start at [`client::Client`], which has a [`Token`] and works by path. A path leads to a [`Handle`], and
//! the requests in [`op`] name objects by handle.
//!
//! Everything shown here keeps working in later releases. The file `public-items` lists it, so that nothing becomes
//! public by accident. Hidden items serve the other crates of helixfs, which name exact versions, and can change
//! at any time.

pub mod client;
#[doc(hidden)]
pub mod transfer;

#[doc(inline)]
pub use helixfs_wire::{
    Attributes, Before, Change, Claim, Conflicts, Device, Difference, DifferenceKind, Error, Fingerprint,
    GrantId, GrantInfo, Handle, Holder, Kind, LockId, LockInfo, Mode, Mounts, Name, Node, ObjectId, OpenId,
    Operation, Owner, Password, PlainName, Quota, Refusal, Result, Rights, Role, Seal, ServerInfo, SetTime,
    Settings, SnapshotInfo, Stamp, Standing, Terms, Timestamp, Token, TokenError, TransactionId,
    UnknownRight, Usage, UserInfo, ViewId, VolumeId, WriteEpoch,
};

#[doc(inline)]
pub use helixfs_wire::op::Cursor;

pub mod op {
    //! Requests for [`Client::ask`](crate::client::Client::ask), and their parts. Each is atomic.
    //!
    //! A request outside an instance reads as if in mode RC, and changes as if in mode WO and committed at once.
    //! If a lock is in its way, it fails with [`Busy`](crate::Error::Busy) once the client's timeout has passed.

    #[doc(inline)]
    pub use helixfs_wire::op::{
        AddUser, BreakLock, CopyContent, DeleteSnapshot, Durability, Edit, Entry, Expect, GetAttributes,
        GetSpace, GetStanding, GetXattr, IfExists, Link, ListLocks, ListUsers, ListXattrs, NewObject, Read,
        Remove, RemoveUser, Rename, RestoreSnapshot, SetAttributes, SetPassword, SetQuota, SetXattr, Space,
        Write,
    };
}
