//! Which copy of a volume this is. All copies have one id, so backups and the archive go by the line of descent.

use helixfs_store::Transaction;
use helixfs_store::disk::Disk;
use helixfs_store::format::{TermState, keys};
use helixfs_wire::Result;

pub fn renew(state: &mut TermState) -> Result<()> {
    helixfs_wire::random().map(|random| state.descent = u64::from_le_bytes(random))
}

/// Records a random tag for a backup. A VM that is reverted with its memory goes on with its run, and its log soon
/// passes the points of the backups that it has lost. Only their tags show that it has never been there.
pub fn tag_backup(transaction: &mut Transaction<'_>) -> Result<u64> {
    let mut state = transaction.term_state()?;
    let tag = u64::from_le_bytes(helixfs_wire::random()?) << u16::BITS | u64::from(state.next_tag_slot);
    state.next_tag_slot = state.next_tag_slot.wrapping_add(1);
    transaction.put(keys::term_state(), &state)?;
    transaction.put(keys::backup_tag(tag), &tag).map(|()| tag)
}

/// Starts a new line if the volume was last opened in another folder, which may still be in use.
pub fn note_folder(transaction: &mut Transaction<'_>, disk: &dyn Disk) -> Result<()> {
    let (mut state, identity) = (transaction.term_state()?, disk.identity()?);
    match state.folder.replace(identity) {
        Some(earlier) if earlier == identity => return Ok(()),
        Some(_) => {
            tracing::warn!(
                volume = disk.label(),
                "the volume's folder is a copy, so it leaves the original's backups and archived objects alone"
            );
            renew(&mut state)?;
            state.first_own = state.next_cold.0;
        }
        None => {}
    }
    transaction.put(keys::term_state(), &state)
}
