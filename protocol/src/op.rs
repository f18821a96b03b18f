//! The requests of the standard server interface, and their replies.
//!
//! Each is atomic, and each reply carries the attributes that a file system client wants next, so
//! that one NFS or 9P call needs one request.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Access, Attributes, ByteLock, Change, Device, GrantId, GrantInfo, Handle, Kind, LockOwner, Name, Node,
    ObjectId, OpenId, Operation, Settings, Span, Terms, Timestamp, Token,
};

macro_rules! operations {
    ($(
        $(#[$doc:meta])*
        $name:ident { $($(#[$field_doc:meta])* $field:ident: $type:ty),* $(,)? } -> $reply:ty;
    )*) => {
        /// Any request. Its variants are numbered on the wire, so new ones go last.
        #[derive(Clone, Debug, Serialize, Deserialize)]
        pub enum Request { $($name($name)),* }

        /// Any reply, under the name of its request.
        #[derive(Clone, Debug, Serialize, Deserialize)]
        pub enum Reply { $($name($reply)),* }

        $(
            $(#[$doc])*
            #[derive(Clone, Debug, Serialize, Deserialize)]
            pub struct $name { $($(#[$field_doc])* pub $field: $type),* }

            impl Operation for $name {
                type Output = $reply;

                fn into_request(self) -> Request {
                    Request::$name(self)
                }

                fn output(reply: Reply) -> Option<$reply> {
                    if let Reply::$name(output) = reply { Some(output) } else { None }
                }
            }
        )*
    };
}

operations! {
    /// Presents a token, and follows a path from its root. Symbolic links are never followed.
    Attach { token: Token, path: Vec<Name> } -> Node;

    /// Follows a path for as long as it can. `..` at the root of the share stays there.
    Walk { from: Handle, path: Vec<Name> } -> Walked;

    GetAttributes { object: Handle } -> Attributes;

    SetAttributes {
        object: Handle,
        settings: Settings,
        /// Fail unless this is still the object's change time.
        unchanged_since: Option<Timestamp>,
        open: Option<OpenId>,
        durability: Durability,
    } -> Change;

    /// Asks what the capability and the mode bits together allow.
    CheckAccess { object: Handle } -> (Allowed, Attributes);

    ReadLink { object: Handle } -> (Vec<u8>, Attributes);

    /// Reads up to a transfer's worth. The data is short only at the end of the file.
    Read { file: Handle, offset: u64, length: u32, open: Option<OpenId> } -> (Bytes, Attributes);

    Write {
        file: Handle,
        offset: u64,
        data: Bytes,
        open: Option<OpenId>,
        durability: Durability,
    } -> (Change, WriteEpoch);

    /// Returns once all earlier changes to the object would survive a power cut.
    Sync { object: Handle } -> (Attributes, WriteEpoch);

    /// Gives `to` the content of `from` at once. The two share it until either is changed.
    CopyContent { from: Handle, to: Handle, durability: Durability } -> Change;

    Create {
        directory: Handle,
        name: Name,
        what: NewObject,
        settings: Settings,
        /// Also open it.
        open: Option<Opening>,
        durability: Durability,
    } -> (Node, Change);

    /// Makes an open file with no name, which is gone once closed unless it has been linked.
    CreateUnnamed { directory: Handle, settings: Settings, open: OpenId } -> Node;

    /// Makes a hard link.
    Link { object: Handle, directory: Handle, name: Name, durability: Durability } -> (Attributes, Change);

    Remove { directory: Handle, name: Name, expect: Expect, durability: Durability } -> Change;

    /// Replies with the changes to the old directory and to the new one.
    Rename {
        from: Handle,
        from_name: Name,
        to: Handle,
        to_name: Name,
        /// What is being moved.
        expect: Expect,
        durability: Durability,
    } -> (Change, Change);

    /// Lists the entries after a cookie, `.` and `..` among them. Cookie 0 is the start.
    List { directory: Handle, after: u64, limit: u32, with_nodes: bool, open: Option<OpenId> } -> Listing;

    GetSpace { object: Handle } -> (Space, Attributes);

    /// Checks mode bits once for later requests, and keeps the object alive until it is closed.
    Open { object: Handle, opening: Opening, truncate: bool } -> Attributes;

    /// Also drops the locks that were taken through this opening.
    Close { open: OpenId } -> ();

    /// Takes a lock, or replies with one that is in the way.
    Lock { file: Handle, open: OpenId, lock: ByteLock, wait: bool } -> Option<ByteLock>;

    Unlock { file: Handle, owner: LockOwner, span: Span } -> ();

    /// Replies with a lock that would be in the way.
    TestLock { file: Handle, lock: ByteLock } -> Option<ByteLock>;

    GetXattr { object: Handle, name: Vec<u8> } -> Vec<u8>;

    ListXattrs { object: Handle } -> Vec<Vec<u8>>;

    /// Sets an extended attribute, or removes it if there is no value.
    SetXattr {
        object: Handle,
        name: Vec<u8>,
        value: Option<Vec<u8>>,
        /// Fail unless it does, or does not, exist already.
        exists: Option<bool>,
        durability: Durability,
    } -> ();

    /// Passes on a weaker grant. Grants are managed by token, as a handle must not be enough.
    Share { token: Token, path: Vec<Name>, terms: Terms } -> Token;

    /// Lists, in order, the grants that descend from the token's and share the path or something
    /// below it. The reply also says where to continue, unless this was the last page.
    ListGrants { token: Token, path: Vec<Name>, after: GrantId } -> (Vec<GrantInfo>, Option<GrantId>);

    /// Ends the token's own grant or one that descends from it, and all that was derived from
    /// that. Replies with the number of grants ended.
    Revoke { token: Token, grant: GrantId } -> u64;
}

/// When a change is acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Durability {
    /// At once. It reaches the disk within a second, after all earlier changes.
    Soon,
    /// When it would survive a power cut.
    Stable,
}

/// Differs after any event that may have lost writes which were not yet stable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WriteEpoch(pub [u8; 8]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Opening {
    pub id: OpenId,
    pub access: Access,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NewObject {
    File(IfExists),
    Directory,
    Symlink { target: Vec<u8> },
    Fifo,
    Socket,
    CharacterDevice(Device),
    BlockDevice(Device),
}

/// What creating a file does when the name is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IfExists {
    Fail,
    /// Use the file that is there. Of the settings, only the size applies to it.
    Reuse,
    /// Fail, unless the file was made by a request with this same verifier.
    FailUnlessMadeWith([u8; 8]),
}

/// What a name must lead to for a request to go ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expect {
    Anything,
    Directory,
    NotDirectory,
    Object(ObjectId),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Walked {
    /// The object that the walk started from.
    pub start: Attributes,
    pub steps: Vec<Node>,
    /// Why there are fewer steps than names.
    pub stopped: Option<crate::Error>,
}

/// The answer to [`CheckAccess`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Allowed {
    /// Read a file, or list a directory.
    pub read: bool,
    /// Run a file, or look a name up in a directory.
    pub execute: bool,
    /// Change a file's content.
    pub write: bool,
    pub add_entries: bool,
    pub remove_entries: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    pub directory: Attributes,
    pub entries: Vec<Entry>,
    /// No entry follows these.
    pub complete: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub name: Name,
    /// Continues the listing after this entry, however the directory has changed since.
    pub cookie: u64,
    pub inode: u64,
    pub kind: Kind,
    /// Present if it was asked for and the caller may look the name up.
    pub node: Option<Node>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub used_objects: u64,
    pub free_objects: u64,
}
