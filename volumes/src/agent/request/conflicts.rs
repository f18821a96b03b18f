//! What mounts hold that keeps a request out: byte-range locks, and openings that deny access to others.

use helixfs_store::format::{Located, LockState};
use helixfs_wire::{Access, Claim, Error, Holder, Mode, Result};

use super::call::Call;

/// The claim that all mounts of a file share while any of them has a lock on it. Without locks they hold it only within
/// each request, and each write commits as it is made. So they need no second version and no timer.
pub const MOUNTS: Claim =
    Claim { mode: Mode::WriteOriginal, holder: Holder::Mounts, waiting: false, non_exhaustive: () };

fn busy_if(is_held_by_mounts: bool) -> Result<()> {
    if is_held_by_mounts { Err(Error::Busy(Box::new(MOUNTS))) } else { Ok(()) }
}

/// Fails if mounts hold byte-range locks on a file.
pub fn require_unlocked(call: Call<'_>, file: Located) -> Result<()> {
    require_unawaited(call, file)?;
    let lockers =
        call.opens().with_locks(|locks| Vec::from_iter(locks.openings_of(file).map(|(agent, _)| agent)));
    busy_if(!lockers.is_empty()).inspect_err(|_| call.note_rivals(file, lockers))
}

/// Fails if another client may yet reclaim a lock on a file.
pub fn require_unawaited(call: Call<'_>, file: Located) -> Result<()> {
    busy_if(call.opens().grace.awaits_others(file, call.agent, LockState::Locks))
}

/// Fails if an opening denies this access, for a request that has no opening of its own.
pub fn require_undenied(call: Call<'_>, file: Located, wanted: Access) -> Result<()> {
    let opens = call.opens();
    busy_if(opens.grace.awaits_others(file, call.agent, LockState::Reservation))?;
    let deniers = opens.deniers(file, wanted);
    if deniers.is_empty() {
        return Ok(());
    }
    call.note_rivals(file, deniers);
    Err(Error::Denied)
}

/// Fails if a new opening could clash with one that another client may yet reclaim.
pub fn require_no_reclaim(call: Call<'_>, file: Located, denies: bool) -> Result<()> {
    // Plain openings leave no record, so any client may yet reclaim one.
    let grace = &call.opens().grace;
    busy_if((denies && grace.is_on()) || grace.awaits_others(file, call.agent, LockState::Reservation))
}
