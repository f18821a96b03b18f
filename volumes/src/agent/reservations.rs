//! Openings that deny reading or writing to others, which NFSv4 calls share reservations.

use helixfs_store::format::{Located, LockState};
use helixfs_wire::op::{self, Opening};
use helixfs_wire::{Access, Error, Mode, Result, Rights};

use super::Call;
use super::locking::busy_if;
use super::scope::Scope;
use crate::objects::Inode;

/// For a request that reads or writes without an opening.
pub fn require_undenied(call: Call<'_>, file: Located, wanted: Access) -> Result<()> {
    let opens = &call.core.opens;
    busy_if(opens.grace.awaits_others(file, call.agent, LockState::Reservation))?;
    if opens.denies(file, wanted) { Err(Error::Denied) } else { Ok(()) }
}

/// All that a new opening must pass, but for its clashes with the other openings.
pub fn admit(scope: &Scope<'_>, inode: &Inode, opening: Opening) -> Result<()> {
    let (call, denies) = (scope.call, !opening.deny.is_empty());
    if denies {
        scope.require_on(inode, Rights::WRITE)?;
        scope.act_as(inode, Mode::WriteOriginal)?;
    }
    if call.reclaims() {
        return Ok(());
    }
    // Plain openings leave no record, so any tenant may yet reclaim one.
    let grace = &call.core.opens.grace;
    busy_if(
        (denies && grace.is_on()) || grace.awaits_others(inode.located(), call.agent, LockState::Reservation),
    )
}

/// Needs no capability, as it allows nothing new.
pub fn reshape(call: Call<'_>, op: &op::Reshape) -> Result<()> {
    let opens = &call.core.opens;
    let file = opens.opened_as(call.agent, &op.file).ok_or(Error::Lapsed)?;
    opens.reshape(call.agent, (op.file.view, file), op.opening, op.absorbed)?;
    op.absorbed.inspect(|absorbed| opens.close(call.agent, *absorbed));
    Ok(())
}
