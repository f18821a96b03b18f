//! A key of the index as it is stored, whatever its table.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{Epoch, Version, checksum};

const FIXED_LENGTH: usize = 1 + 8 + 8;
/// What a key of the past has after the live key's tail: a zero, which no name holds, and an epoch.
const PAST_SUFFIX: usize = 1 + 8;

pub type EncodedKey = SmallVec<[u8; 64]>;

/// Sorts as its encoding does.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RawKey {
    pub table: u8,
    pub version: Version,
    pub id: u64,
    pub tail: SmallVec<[u8; 24]>,
}

impl RawKey {
    pub(super) fn new(table: u8, id: u64, tail: &[u8]) -> Self {
        Self { table, version: Version::LIVE, id, tail: SmallVec::from_slice(tail) }
    }

    pub fn encode(&self) -> EncodedKey {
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

    pub fn in_version(&self, version: Version) -> Self {
        self.clone().into_version(version)
    }

    pub fn into_version(self, version: Version) -> Self {
        Self { version, ..self }
    }

    /// Where a live record goes when it is replaced or removed in `epoch`.
    pub fn superseded_in(&self, epoch: Epoch) -> Self {
        let mut past = self.in_version(Version::PAST);
        past.tail.push(0);
        past.tail.extend(epoch.0.to_be_bytes());
        past
    }

    /// The key by which trees know the record that is stored under this one.
    pub fn as_live(&self) -> Self {
        let mut live = self.in_version(Version::LIVE);
        if self.version == Version::PAST {
            live.tail.truncate(self.tail.len().saturating_sub(PAST_SUFFIX));
        }
        live
    }

    /// The epoch in which a record of the past was superseded.
    pub fn superseded_at(&self) -> Option<Epoch> {
        let suffix = self.tail.last_chunk::<PAST_SUFFIX>().filter(|_| self.version == Version::PAST)?;
        Some(Epoch(u64::from_be_bytes(*suffix.last_chunk()?)))
    }

    pub fn first_of(table: u8) -> Self {
        Self::new(table, 0, &[])
    }

    /// The least key after this one.
    pub fn successor(&self) -> Self {
        let mut next = self.clone();
        next.tail.push(0);
        next
    }

    /// Where to start in each of some tables, for a scan that has got as far as `from`.
    pub fn starts<'a>(tables: &'a [u8], from: Option<&'a Self>) -> impl Iterator<Item = Self> + 'a {
        tables.iter().filter_map(move |&table| match from {
            Some(from) if table < from.table => None,
            Some(from) if table == from.table => Some(from.clone()),
            _ => Some(Self::first_of(table)),
        })
    }
}

/// The checksums that follow a value in the index file. The key has its own, so that a damaged record can be named.
pub(crate) fn record_checksums(encoded_key: &[u8], value: &[u8]) -> [[u8; 4]; 2] {
    [encoded_key, value].map(|bytes| checksum(bytes).to_le_bytes())
}

/// The value, if both checksums hold.
pub(crate) fn verified_value<'a>(encoded_key: &[u8], summed: &'a [u8]) -> Option<&'a [u8]> {
    let (value, sums) = summed.split_last_chunk::<8>()?;
    (record_checksums(encoded_key, value).as_flattened() == sums).then_some(value)
}

pub(crate) fn is_key_intact(encoded_key: &[u8], summed: &[u8]) -> bool {
    summed.last_chunk::<8>().is_some_and(|sums| sums[..4] == checksum(encoded_key).to_le_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_their_encodings_do() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut random_key = || {
            let tail: Vec<u8> = (0..random.usize(..3)).map(|_| random.u8(..3)).collect();
            RawKey::new(random.u8(1..3), 1 << random.u32(6..11), &tail)
        };
        for _ in 0..2000 {
            let (a, b) = (random_key(), random_key());
            assert_eq!(a.cmp(&b), a.encode().cmp(&b.encode()));
            assert_eq!(RawKey::decode(&a.encode()), Some(a));
        }
    }
}
