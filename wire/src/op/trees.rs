//! The values of the requests that read and change whole trees.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Attributes, Difference, Error, Handle, Kind, Name, Node, OpenId, Result, Settings, Timestamp, Token,
    TreePath, Usage, limits,
};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Root {
    Token(Token),
    Handle(Handle),
}

/// Names an object in one request, without a lookup before it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Locator {
    pub root: Root,
    pub path: Vec<Name>,
}

impl Locator {
    pub fn join(&self, below: &TreePath) -> Result<Self> {
        let names = self.path.iter().cloned().map(Ok).chain(below.names().map(Name::new));
        Ok(Self { root: self.root, path: names.collect::<Result<_>>()? })
    }
}

/// The depth of a whole tree.
pub const ALL_LEVELS: u32 = u32::MAX;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct WalkOptions {
    /// The paths to visit, in order, each with the number of levels below it. A missing one is passed over.
    #[serde(deserialize_with = "super::at_most::<_, _, { limits::BATCH }>")]
    pub parts: Vec<(TreePath, u32)>,
    /// Everything is read as of one moment, whatever changes meanwhile.
    pub is_isolated: bool,
    pub crosses_links: bool,
    pub only_folders: bool,
    pub with_xattrs: bool,
    /// Files of up to [`limits::INLINE`] bytes come with their content, if they have no holes and it is at hand.
    pub with_content: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TreePage {
    pub entries: Vec<TreeEntry>,
    pub is_last: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TreeEntry {
    pub path: TreePath,
    pub attributes: Attributes,
    /// A local file has none.
    pub handle: Option<Handle>,
    /// Those of the namespace `user`.
    pub xattrs: Xattrs,
    pub detail: Detail,
    /// Why it cannot be read, or a folder cannot be listed. The walk goes on.
    pub problem: Option<Box<Error>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Detail {
    Nothing,
    File {
        /// Files of one volume and size that have the same share their content.
        blocks: Option<(u64, u64)>,
        data: Option<Bytes>,
    },
    Directory {
        entries: u64,
        below: Usage,
    },
    Symlink(Bytes),
    /// A link that has not been crossed. It reads as a symbolic link to this.
    Link(Bytes),
    /// A link to a folder that the walk is already in.
    Loop,
}

impl TreeEntry {
    pub fn is_folder(&self) -> bool {
        self.attributes.kind == Kind::Directory && self.detail != Detail::Loop
    }

    pub fn is_sparse(&self) -> bool {
        self.attributes.used < self.attributes.size && self.attributes.size > crate::blocks::BLOCK as u64
    }

    /// Whether it travels whole, within a page or a batch.
    pub fn is_small(&self) -> bool {
        self.attributes.size <= limits::INLINE as u64 && !self.is_sparse()
    }

    pub fn data(&self) -> Option<&Bytes> {
        if let Detail::File { data, .. } = &self.detail { data.as_ref() } else { None }
    }

    pub fn link_target(&self) -> Option<&Bytes> {
        if let Detail::Symlink(target) | Detail::Link(target) = &self.detail { Some(target) } else { None }
    }

    pub fn node(&self) -> Option<Node> {
        Some(Node { handle: self.handle?, attributes: self.attributes, non_exhaustive: () })
    }

    /// About its length on the wire.
    pub fn byte_count(&self) -> usize {
        let body = self.data().or(self.link_target()).map_or(0, Bytes::len);
        192 + self.path.byte_count() + self.xattrs.byte_count() + body
    }
}

/// Names and values of extended attributes, in order. In a change, a name without a value is removed. They stay
/// encoded, so that a frame cannot grow many times over in memory.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Xattrs(Bytes);

pub type Xattr<'a> = (&'a [u8], Option<&'a [u8]>);

impl Xattrs {
    /// The only namespace that copies keep. The others give privileges, or hold a system's own policy.
    pub const COPIED: &[u8] = b"user.";

    pub fn iter(&self) -> impl Iterator<Item = Xattr<'_>> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            postcard::take_from_bytes(rest).map(|(xattr, after)| (rest = after, xattr).1).ok()
        })
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn byte_count(&self) -> usize {
        self.0.len()
    }
}

impl<'a> FromIterator<Xattr<'a>> for Xattrs {
    fn from_iter<I: IntoIterator<Item = Xattr<'a>>>(xattrs: I) -> Self {
        Self(xattrs.into_iter().flat_map(|xattr| postcard::to_stdvec(&xattr).unwrap_or_default()).collect())
    }
}

/// What a path is to hold. Whatever is so already is left untouched.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Desired {
    pub body: DesiredBody,
    /// They have no size. A mode or time that only the object's owner could set is left as it is.
    pub settings: Settings,
    pub xattrs: Xattrs,
    /// New content makes a new file, so that it does not reach the other names of one that is there.
    pub unlinks: bool,
}

/// Otherwise new content goes into a file that is there, which keeps its inode and its other names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum DesiredBody {
    /// Whatever is there.
    Existing,
    Directory,
    Symlink(Bytes),
    Data(Bytes),
    /// The content of an open file without a name, which is then closed.
    Draft {
        file: Handle,
        open: OpenId,
    },
    /// The content that a file of the same volume has in one of this agent's walks. No data moves.
    Shared {
        walk: OpenId,
        file: Handle,
        changed: Timestamp,
    },
    /// Another name for the file at this path from the top. Where there can be none, it is a copy.
    HardLink(TreePath),
}

impl Desired {
    /// The mode for an object that has `current`. A folder keeps the set-group-id bit, unless its owner is set too.
    pub fn mode_over(&self, kind: Kind, current: u32) -> Option<u32> {
        let kept = if kind == Kind::Directory && self.settings.gid.is_none() { current & 0o2000 } else { 0 };
        self.settings.mode.map(|mode| mode | kept).filter(|_| kind != Kind::Symlink)
    }

    /// About its length on the wire.
    pub fn byte_count(&self) -> usize {
        let body = match &self.body {
            DesiredBody::Symlink(bytes) | DesiredBody::Data(bytes) => bytes.len(),
            DesiredBody::HardLink(path) => path.byte_count(),
            _ => 0,
        };
        128 + body + self.xattrs.byte_count()
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct CopyOptions {
    pub keeps_owners: bool,
    /// Only what is in the source is copied, and a target that is there keeps its own attributes.
    pub is_of_contents: bool,
}

/// Up to a transfer of a file.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Piece {
    pub file: Handle,
    pub offset: u64,
    pub length: u32,
}

/// How far a removal has got.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Removal {
    pub count: u64,
    /// Where to go on, unless it is done.
    pub next: Option<TreePath>,
    /// Why `next` cannot be removed.
    pub stopped: Option<Error>,
}

/// A position among the changes below a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    #[doc(hidden)]
    pub journal: u64,
    #[doc(hidden)]
    pub position: u64,
}

impl std::fmt::Display for Cursor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:016x}-{}", self.journal, self.position)
    }
}

impl std::str::FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = |(journal, position): (&str, &str)| {
            Some(Self { journal: u64::from_str_radix(journal, 16).ok()?, position: position.parse().ok()? })
        };
        text.trim()
            .split_once('-')
            .and_then(parse)
            .ok_or_else(|| Error::invalid("that is not a cursor that `watch` has printed"))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ChangePage {
    /// The position of the first change. If that is not the one asked for, changes have been missed.
    pub start: Cursor,
    pub changes: Vec<Difference>,
}
