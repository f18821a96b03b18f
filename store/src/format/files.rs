//! The files of a volume's folder, and the two small ones' contents.

use helixfs_wire::{Error, Result};

use super::{Address, Salt, SegmentId, VERSION, with_checksum, without_checksum};

/// Each holds the [`Secrets`]. A folder with either is a volume.
pub const VOLUME_FILES: [&str; 2] = ["volume", "volume.copy"];
/// Stands in for the first of those until the other files of a new volume are stable.
pub const UNFINISHED_FILE: &str = "volume.new";
pub const INDEX_FILES: [&str; 2] = ["index", "index.copy"];
/// An index that is being made from what is left of a damaged one.
pub const NEW_INDEX_FILES: [&str; 2] = ["index.new", "index.copy.new"];
/// When the last scheduled check began, as text.
pub const CHECKED_FILE: &str = "checked";
pub const MARK_FILE: &str = "mark";
/// Its [`Successor`](super::Successor), once the volume has stopped for another's sake.
pub const SUCCESSOR_FILE: &str = "successor";

/// In a server's folder of volumes: its own [`Secrets`], and what a volume is called while it is
/// being deleted. No volume's name starts with a dot.
pub const SERVER_FILES: [&str; 2] = [".server", ".server.copy"];
pub const UNFINISHED_SERVER_FILE: &str = ".server.new";
pub const REMOVED_PREFIX: &str = ".removed-";
/// Likewise: the [`MirrorAssignment`](super::MirrorAssignment) of the mirror of a name, and the successor of a volume that has been removed, by its id.
pub const MIRROR_PREFIX: &str = ".mirror-";
pub const MOVED_PREFIX: &str = ".moved-";
/// One of those small files, until it is whole.
pub const NOTE_PREFIX: &str = ".note-";

const SEGMENT_PREFIX: &str = "segment-";
const COLD_PREFIX: &str = "cold-";
const MAGIC: &[u8; 8] = b"helixfs\n";

pub fn segment_file(segment: SegmentId) -> String {
    let prefix = if segment.is_cold() { COLD_PREFIX } else { SEGMENT_PREFIX };
    format!("{prefix}{:08x}", segment.0 & !SegmentId::LOG)
}

/// The audit log that is being written has the age 0.
pub fn audit_file(age: u32) -> String {
    if age == 0 { "audit.jsonl".into() } else { format!("audit.{age}.jsonl") }
}

pub fn segment_of_file(name: &str) -> Option<SegmentId> {
    let number = u32::from_str_radix(name.split_once('-')?.1, 16).ok()?;
    [number, number | SegmentId::LOG]
        .map(SegmentId)
        .into_iter()
        .find(|segment| segment_file(*segment) == name)
}

/// A volume's or a server's keys, which never change.
pub struct Secrets {
    /// The seed of the key pair whose fingerprint is the volume's id.
    pub identity: [u8; 32],
    /// Seals tokens and handles.
    pub sealing: [u8; 32],
}

impl Secrets {
    /// Leaves room for a later version's, so that it is not taken for damage.
    pub const READ_LIMIT: u64 = 4096;

    pub fn generate() -> Result<Self> {
        Ok(Self { identity: helixfs_wire::random()?, sealing: helixfs_wire::random()? })
    }

    /// Secret, so that nobody can write data that passes for a record when a damaged log is searched.
    pub fn salt(&self) -> Salt {
        let secret = self.derived(b"helixfs log");
        Salt(std::array::from_fn(|index| secret[index]))
    }

    pub fn derived(&self, purpose: &[u8]) -> [u8; 32] {
        let digest = ring::digest::digest(&ring::digest::SHA256, &[purpose, &self.sealing].concat());
        std::array::from_fn(|index| digest.as_ref()[index])
    }

    pub fn encode(&self) -> Vec<u8> {
        with_checksum([&MAGIC[..], &VERSION.to_le_bytes(), &self.identity, &self.sealing].concat())
    }

    pub fn decode(bytes: &[u8], file: &str) -> Result<Self> {
        let damaged = || Error::Damaged(format!("the file `{file}` fails its checksum"));
        let rest = without_checksum(bytes).and_then(|body| body.strip_prefix(MAGIC)).ok_or_else(damaged)?;
        let (version, keys) = rest.split_first_chunk().ok_or_else(damaged)?;
        let version = u32::from_le_bytes(*version);
        if version != VERSION {
            return Err(Error::Invalid(format!(
                "it has format version {version}, and this helixfs reads version {VERSION}; use a newer one"
            )));
        }
        let (identity, sealing) = keys.split_first_chunk().ok_or_else(damaged)?;
        Ok(Self { identity: *identity, sealing: sealing.try_into().map_err(|_| damaged())? })
    }
}

/// Where the two copies of the high-water mark lie. Each has a page, so one write cannot tear both.
pub const MARK_SLOTS: [u64; 2] = [0, 4096];
pub const MARK_LENGTH: usize = 12;

pub fn encode_mark(mark: Address) -> Vec<u8> {
    with_checksum(mark.0.to_le_bytes().to_vec())
}

pub fn decode_mark(bytes: &[u8]) -> Option<Address> {
    Some(Address(u64::from_le_bytes(without_checksum(bytes)?.try_into().ok()?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_format_is_told_from_damage() {
        let mut bytes = Secrets { identity: [1; 32], sealing: [2; 32] }.encode();
        assert_eq!(bytes.len(), 8 + 4 + 32 + 32 + 4);
        bytes[8] += 1;
        assert!(matches!(Secrets::decode(&bytes, "volume"), Err(Error::Damaged(_))));
        let later = with_checksum(bytes[..bytes.len() - 4].to_vec());
        assert!(
            matches!(Secrets::decode(&later, "volume"), Err(Error::Invalid(text)) if text.contains("version 2"))
        );
    }
}
