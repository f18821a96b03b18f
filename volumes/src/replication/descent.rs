//! Which copy of a volume this is. All copies have one id, so backups and the archive go by the line of descent.

use helixfs_store::Transaction;
use helixfs_store::disk::Disk;
use helixfs_store::format::{TermState, keys};
use helixfs_wire::Result;

pub fn renew(state: &mut TermState) -> Result<()> {
    helixfs_wire::random().map(|random| state.descent = u64::from_le_bytes(random))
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
