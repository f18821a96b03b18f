//! Requests for [`Client::ask`](crate::client::Client::ask), and their parts. Each is atomic.
//!
//! A request outside an instance reads as if in mode RC, and changes as if in mode WO and committed
//! at once. A lock that is in its way gives [`Busy`](crate::Error::Busy), after the caller's patience.

mod parts;
mod requests;
mod traits;

pub use parts::{Durability, Edit, Entry, Expect, IfExists, NewObject, Space};
pub use requests::{
    AddUser, BreakLock, CopyContent, DeleteSnapshot, GetAttributes, GetSpace, GetStanding, GetXattr, Link,
    ListLocks, ListUsers, ListXattrs, Read, Remove, RemoveUser, Rename, RestoreSnapshot, SetAttributes,
    SetPassword, SetQuota, SetXattr, Write,
};

internal!(use parts::*);
internal!(use requests::*);
