//! The keys of the index. Each function names one table, and the type of its records.

use std::marker::PhantomData;

use helixfs_protocol::{GrantId, Name, ObjectId, RequestId, Stamp, ViewId};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{
    Address, Checkpoint, Entry, Grant, Listed, NodeId, Object, Place, Route, SegmentId, Tally, Totals,
    TreeNode, User, Version, Xattr, checksum,
};

const FIXED_LENGTH: usize = 1 + 8 + 8;

/// Sorts as its encoding does.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RawKey {
    table: u8,
    version: Version,
    pub id: u64,
    pub tail: SmallVec<[u8; 24]>,
}

impl RawKey {
    pub fn encode(&self) -> SmallVec<[u8; 64]> {
        let mut bytes = SmallVec::from_slice(&[self.table]);
        for part in [&self.version.0.to_be_bytes()[..], &self.id.to_be_bytes(), &self.tail] {
            bytes.extend_from_slice(part);
        }
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        Some(Self {
            table: *bytes.first()?,
            version: Version(u64::from_be_bytes(*bytes.get(1..)?.first_chunk()?)),
            id: u64::from_be_bytes(*bytes.get(9..)?.first_chunk()?),
            tail: SmallVec::from_slice(bytes.get(FIXED_LENGTH..)?),
        })
    }

    /// The `position`th number of a tail that is made of numbers.
    pub fn number(&self, position: usize) -> u64 {
        let bytes = self.tail.get(position * 8..).and_then(<[u8]>::first_chunk);
        bytes.copied().map_or(0, u64::from_be_bytes)
    }

    pub fn same_table(&self, other: &Self) -> bool {
        (self.table, self.version) == (other.table, other.version)
    }
}

/// What follows a value in the index file. It covers the key, so a value cannot turn up under another.
pub fn value_checksum(encoded_key: &[u8], value: &[u8]) -> [u8; 4] {
    (checksum(encoded_key).rotate_left(16) ^ checksum(value)).to_le_bytes()
}

/// The key of a record of type `T`.
pub struct Key<T> {
    pub raw: RawKey,
    record: PhantomData<fn() -> T>,
}

fn key<T>(table: u8, id: u64, tail: &[u8]) -> Key<T> {
    let raw = RawKey { table, version: Version::LIVE, id, tail: SmallVec::from_slice(tail) };
    Key { raw, record: PhantomData }
}

pub fn checkpoint() -> Key<Checkpoint> {
    key(1, 0, &[])
}

pub fn totals() -> Key<Totals> {
    key(2, 0, &[])
}

/// The bytes of a segment that are still in use. Absent when there are none.
pub fn usage(segment: SegmentId) -> Key<u64> {
    key(3, segment.0.into(), &[])
}

pub fn node(node: NodeId) -> Key<TreeNode> {
    key(4, node.family, &node.copy.to_be_bytes())
}

/// How many leaves beyond the first point at a block. Absent when only one does.
pub fn sharers(block: Address) -> Key<u64> {
    key(5, block.0, &[])
}

/// A reference to a tree node that is waiting to be dropped.
pub fn garbage(number: u64) -> Key<NodeId> {
    key(6, number, &[])
}

pub fn object(object: ObjectId) -> Key<Object> {
    key(7, object.0, &[])
}

pub fn xattr(object: ObjectId, name: &[u8]) -> Key<Xattr> {
    key(8, object.0, name)
}

/// An object without a name, to be destroyed once nobody has it open.
pub fn orphan(object: ObjectId) -> Key<()> {
    key(9, object.0, &[])
}

pub fn entry(directory: ObjectId, name: &Name) -> Key<Entry> {
    key(10, directory.0, name.as_bytes())
}

/// The same entries in the order of their cookies.
pub fn listed(place: Place) -> Key<Listed> {
    key(11, place.directory.0, &place.cookie.to_be_bytes())
}

/// A name of an object besides the one in its own record.
pub fn other_place(object: ObjectId, place: Place) -> Key<()> {
    key(12, object.0, [place.directory.0, place.cookie].map(u64::to_be_bytes).as_flattened())
}

pub fn grant(grant: GrantId) -> Key<Grant> {
    key(13, grant.0, &[])
}

/// Present for each ancestor of each grant.
pub fn descendant(ancestor: GrantId, grant: GrantId) -> Key<()> {
    key(14, ancestor.0, &grant.0.to_be_bytes())
}

/// Grants in the order of the second at which they expire.
pub fn expiry(second: u64, grant: GrantId) -> Key<()> {
    key(15, second, &grant.0.to_be_bytes())
}

/// One slot of the ring of the latest requests' ids.
pub fn receipt(slot: u64) -> Key<RequestId> {
    key(16, slot, &[])
}

pub fn tally(directory: ObjectId) -> Key<Tally> {
    key(17, directory.0, &[])
}

/// How many links lead to an object. Absent when none does.
pub fn keepers(object: ObjectId) -> Key<u64> {
    key(18, object.0, &[])
}

pub fn view(view: ViewId) -> Key<Route> {
    key(19, view.0, &[])
}

/// How many views start from a grant. Absent when none does.
pub fn view_count(grant: GrantId) -> Key<u64> {
    key(20, grant.0, &[])
}

/// In seconds since 1970.
pub fn last_use(grant: GrantId) -> Key<i64> {
    key(21, grant.0, &[])
}

pub fn user(name: &str) -> Key<User> {
    key(22, 0, name.as_bytes())
}

/// The last change that survived each earlier run, oldest first.
pub fn survivors() -> Key<Vec<Stamp>> {
    key(23, 0, &[])
}

/// How many grants with the right `w` have an object as their root. Absent when none has.
pub fn writers(root: ObjectId) -> Key<u64> {
    key(24, root.0, &[])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_their_encodings_do() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut random_key = || {
            let tail: Vec<u8> = (0..random.usize(..3)).map(|_| random.u8(..3)).collect();
            key::<()>(random.u8(1..3), 1 << random.u32(6..11), &tail).raw
        };
        for _ in 0..2000 {
            let (a, b) = (random_key(), random_key());
            assert_eq!(a.cmp(&b), a.encode().cmp(&b.encode()));
            assert_eq!(RawKey::decode(&a.encode()), Some(a));
        }
    }
}
