//! The files of a volume's folder, and the two small ones' contents.

use helixfs_wire::{Error, Result};

use super::{Address, Salt, with_checksum, without_checksum};

/// Each holds the [`Secrets`]. A folder with either is a volume.
pub const VOLUME_FILES: [&str; 2] = ["volume", "volume.copy"];
/// The name of the first of those files until the other files of a new volume are stable.
pub const UNFINISHED_FILE: &str = "volume.new";
pub const INDEX_FILES: [&str; 2] = ["index", "index.copy"];
/// An index that is being made from what is left of a damaged one.
pub(crate) const NEW_INDEX_FILES: [&str; 2] = ["index.new", "index.copy.new"];
/// When the last scheduled check began, as text.
pub const CHECKED_FILE: &str = "checked";
/// What a mirror had audited before it took the primary's audit log over.
pub const MIRROR_AUDIT_FILE: &str = "audit-mirror.jsonl";
/// Only holds space. It is in a server's data folder, or else in the volume's own.
pub(crate) const RESERVE_FILE: &str = ".reserve";
/// Beside that, with empty files that only hold inodes.
pub(crate) const SPARE_INODES_FOLDER: &str = ".spare-inodes";
/// Format 1 has one in each volume's folder.
pub(crate) const FORMAT_1_RESERVE_FILE: &str = "reserve";
pub const MARK_FILE: &str = "mark";
/// Holds the [`Successor`](super::Successor), once the volume has handed over to another server.
pub const SUCCESSOR_FILE: &str = "successor";

/// In a mirror's folder: the [changes of run](super::RunChange) in the log that it has yet to apply.
pub const RUN_CHANGES_FILE: &str = "runs";

/// In a server's folder of volumes: its own [`Secrets`], and what a volume is called while it is
/// being deleted. No volume's name starts with a dot.
pub const SERVER_FILES: [&str; 2] = [".server", ".server.copy"];
pub const UNFINISHED_SERVER_FILE: &str = ".server.new";
pub const REMOVED_PREFIX: &str = ".removed-";
/// In the same folder: a mirror's [`MirrorAssignment`](super::MirrorAssignment), by the mirror's name, and the
/// successor of a removed volume, by the volume's id.
pub const MIRROR_PREFIX: &str = ".mirror-";
pub const MOVED_PREFIX: &str = ".moved-";
/// An old primary's folder, by the volume's name, until it is set aside or the mirror in its place has been filled.
pub const FORMER_PREFIX: &str = ".former-";
/// The name of one of those small files while it is being written.
pub const NOTE_PREFIX: &str = ".note-";

/// Any change to an encoding in this module raises the version.
pub const VERSION: u32 = 2;
/// Every record of this version on is also a valid record of the latest.
const OLDEST_VERSION: u32 = 1;
const MAGIC: &[u8; 8] = b"helixfs\n";

/// The audit log that is being written has the age 0.
pub fn audit_file(is_overflow: bool, age: u32) -> String {
    let stem = if is_overflow { "audit-overflow" } else { "audit" };
    if age == 0 { format!("{stem}.jsonl") } else { format!("{stem}.{age}.jsonl") }
}

/// A volume's or a server's keys, which never change.
pub struct Secrets {
    /// The seed of the key pair whose fingerprint is the volume's id.
    pub identity: [u8; 32],
    /// Seals tokens and handles.
    pub sealing: [u8; 32],
}

impl Secrets {
    /// Leaves room for a later version's longer file, so that such a file is not taken for damage.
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
        if !(OLDEST_VERSION..=VERSION).contains(&version) {
            return Err(Error::Invalid(format!(
                "it has format version {version}, and this helixfs reads versions {OLDEST_VERSION} to {VERSION}; use a newer one"
            )));
        }
        let (identity, sealing) = keys.split_first_chunk().ok_or_else(damaged)?;
        Ok(Self { identity: *identity, sealing: sealing.try_into().map_err(|_| damaged())? })
    }
}

/// Where the two copies of the high-water mark lie. Each has a page, so one write cannot tear both.
pub(crate) const MARK_SLOTS: [u64; 2] = [0, 4096];
pub(crate) const MARK_LENGTH: usize = 12;

pub(crate) fn encode_mark(mark: Address) -> Vec<u8> {
    with_checksum(mark.0.to_le_bytes().to_vec())
}

pub(crate) fn decode_mark(bytes: &[u8]) -> Option<Address> {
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
            matches!(Secrets::decode(&later, "volume"), Err(Error::Invalid(text)) if text.contains("version 3"))
        );
    }
}
