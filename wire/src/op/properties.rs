//! What a transport or a gateway needs to know of a request without understanding it.

use bytes::Bytes;

use super::*;
use crate::{Change, Name, Shipment, limits};

/// About the largest page of any listing, which is what a `PAGED` request replies with.
const PAGE_BYTES: usize = 512 << 10;
const VOLUME_LIST_BYTES: usize = 128 << 10;
/// The pages and batches that a server has in memory for one copy.
const COPY_BYTES: usize = 8 << 20;
const NODE_BYTES: usize = 256;

impl Request {
    /// Whether carrying the request out twice is the same as carrying it out once.
    pub fn is_read_only(&self) -> bool {
        self.flags() & READ_ONLY != 0
    }

    /// Whether the request's success proves that the caller holds a capability.
    pub fn shows_capability(&self) -> bool {
        self.flags() & NO_CAPABILITY == 0
    }

    /// About the most bytes that its reply has, or that making it takes, beyond a few fields.
    pub fn reply_bytes(&self) -> usize {
        match self {
            Self::Read(read) => limits::TRANSFER.min(read.length as usize),
            Self::Walk(walk) => limits::PATH_DEPTH.min(walk.path.len()) * NODE_BYTES,
            Self::Pull(_)
            | Self::ReadFeed(_)
            | Self::ReadExtents(_)
            | Self::ReadAudit(_)
            | Self::ReadLog(_)
            | Self::OpenTree(_)
            | Self::ReadTree(_) => limits::TRANSFER,
            Self::CopyTree(_) => COPY_BYTES,
            Self::ReadPieces(ReadPieces { seed: Some(_), .. }) | Self::MapFile(_) => limits::INLINE,
            Self::ReadPieces(read) => {
                limits::TRANSFER.min(read.pieces.iter().map(|it| it.length as usize).sum())
            }
            Self::GetXattr(_) | Self::ListXattrs(_) => limits::XATTR_VALUE,
            Self::OpenBundle(_) | Self::GetRevokers(_) => limits::BUNDLE_BYTES,
            Self::DescribeServer(_) | Self::ListVolumes(_) => VOLUME_LIST_BYTES,
            _ if self.flags() & PAGED != 0 => PAGE_BYTES,
            _ => 0,
        }
    }

    /// The memory of its paths and steps, which is many times their length on the wire.
    pub fn unpacked_bytes(&self) -> usize {
        let of_path = |path: &[Name]| size_of_val(path);
        let of_edit = |edit: &Edit| match edit {
            Edit::Rename { to } => of_path(to),
            Edit::Ensure(_) => size_of::<Desired>(),
            _ => 0,
        };
        let of_step = |step: &Step| match step {
            Step::Edit { path, edit, .. } => of_path(path) + of_edit(edit),
            _ => 0,
        };
        match self {
            Self::Attach(Attach { path, .. })
            | Self::Walk(Walk { path, .. })
            | Self::Share(Share { path, .. })
            | Self::ListGrants(ListGrants { path, .. })
            | Self::Deposit(Deposit { path, .. })
            | Self::CreateFork(CreateFork { path, .. })
            | Self::ShareMember(ShareMember { path, .. }) => of_path(path),
            Self::Describe(Describe { at })
            | Self::OpenDraft(OpenDraft { at, .. })
            | Self::RemoveTree(RemoveTree { at, .. })
            | Self::ReadChanges(ReadChanges { at, .. }) => of_path(&at.path),
            Self::OpenTree(open) => of_path(&open.top.path) + size_of_val(&open.options.parts[..]),
            Self::CopyTree(copy) => of_path(&copy.from.1) + of_path(&copy.to.1),
            Self::ListChanges(list) => of_path(&list.one.path) + of_path(&list.other.path),
            Self::Apply(Apply { top, edits, .. }) => {
                of_path(&top.path)
                    + size_of_val(&edits[..])
                    + edits.iter().map(|it| of_edit(&it.1)).sum::<usize>()
            }
            Self::ReadExtents(read) => size_of_val(&read.extents[..]),
            Self::GetDescent(asked) => size_of_val(&asked.points[..]),
            Self::Follow(follow) => size_of_val(&follow.report.supplied[..]),
            Self::CommitSet(CommitSet { steps, .. }) | Self::Prepare(Prepare { steps, .. }) => {
                size_of_val(&steps[..]) + steps.iter().map(of_step).sum::<usize>()
            }
            _ => 0,
        }
    }

    /// About the bytes of file data that it carries.
    pub fn data_bytes(&self) -> usize {
        match self {
            Self::Write(Write { data, .. }) | Self::Append(Append { data, .. }) => data.len(),
            Self::Apply(apply) => {
                apply.edits.iter().map(|(path, edit)| path.byte_count() + edit.byte_count()).sum()
            }
            _ => 0,
        }
    }

    pub fn payload(&mut self) -> Option<&mut Bytes> {
        match self {
            Self::Write(Write { data, .. }) | Self::Append(Append { data, .. }) => Some(data),
            _ => None,
        }
    }
}

impl Reply {
    /// What the request did to objects that existed before it.
    pub fn changes(&self) -> impl Iterator<Item = &Change> {
        let changes = match self {
            Self::Rename((from, to)) => [Some(from), Some(to)],
            Self::Open((_, change, _)) => [change.as_ref(), None],
            Self::CloneContent(change) => [change.as_ref(), None],
            Self::SetAttributes(change)
            | Self::Allocate(change)
            | Self::Deallocate(change)
            | Self::Write(change)
            | Self::Append(change)
            | Self::CopyContent(change)
            | Self::Create((_, change))
            | Self::Link((_, change))
            | Self::Remove(change)
            | Self::SetXattr(change)
            | Self::Commit(change) => [Some(change), None],
            _ => [None, None],
        };
        changes.into_iter().flatten()
    }

    pub fn payload(&mut self) -> Option<&mut Bytes> {
        match self {
            Self::Read((data, _))
            | Self::ReadPieces((_, data))
            | Self::ReadFeed(data)
            | Self::ReadExtents(data)
            | Self::ReadAudit(data)
            | Self::ReadLog(Shipment::Log { bytes: data, .. }) => Some(data),
            _ => None,
        }
    }
}
