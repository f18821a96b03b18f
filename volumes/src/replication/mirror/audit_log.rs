//! Brings the primary's audit log along in a handover, after which the primary's folder is deleted.

use std::io::ErrorKind;

use helixfs_net::Binding;
use helixfs_store::disk::{self, Disk};
use helixfs_store::format::{MIRROR_AUDIT_FILE, NOTE_PREFIX, audit_file};
use helixfs_store::may_block;
use helixfs_wire::{Result, op};

use crate::limits;

/// The mirror's own lines, which are only of refusals, are kept beside them.
pub async fn fetch(owner: &Binding, disk: &dyn Disk) -> Result<()> {
    may_block(|| match disk::has_any(disk, &[MIRROR_AUDIT_FILE]) {
        Ok(false) => match disk.rename(&audit_file(false, 0), MIRROR_AUDIT_FILE) {
            Err(error) if error.kind() == ErrorKind::NotFound => disk.create(MIRROR_AUDIT_FILE).map(drop),
            renamed => renamed,
        },
        found => found.map(drop),
    })?;
    for (is_overflow, age) in (0..limits::AUDIT_FILES).flat_map(|age| [(false, age), (true, age)]) {
        let mut bytes = Vec::new();
        loop {
            let piece =
                owner.ask(op::ReadAudit { token: owner.token, is_overflow, age, offset: bytes.len() as u64 });
            match piece.await? {
                piece if piece.is_empty() => break,
                piece => bytes.extend(piece),
            }
        }
        if !bytes.is_empty() {
            let (name, unfinished) = (audit_file(is_overflow, age), format!("{NOTE_PREFIX}audit"));
            may_block(|| {
                disk::write_synced(disk, &unfinished, &bytes).and_then(|()| disk.rename(&unfinished, &name))
            })?;
        }
    }
    Ok(may_block(|| disk.sync_names())?)
}
