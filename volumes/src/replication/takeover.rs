//! Turns a copy into the volume, or takes back a volume that had stepped down.

use std::sync::Arc;

use helixfs_store::disk::Disk;
use helixfs_store::format::tables::{ARCHIVED, LOCK_STATES, MIRRORS};
use helixfs_store::format::{
    Address, OWNER_GRANT, RawKey, SUCCESSOR_FILE, SegmentId, TermState, User, VOLUME_FILES, keys,
};
use helixfs_store::{Index, Store, Transaction, Tuning, Until, following, runs};
use helixfs_wire::{Error, GrantId, PlainName, Result, Role, Timestamp};

use super::{descent, notes};
use crate::access::{Sealer, grants, logger, secrets, suspension};
use crate::limits;

/// The start of 2026.
const ERA: i64 = 1_767_225_600;
/// More objects than a volume can make in a millisecond.
const OBJECTS_PER_TICK: u64 = 4096;

/// More segments than the original can have begun since the copy. Another copy may hold parts of those.
const SKIPPED_SEGMENTS: u32 = 1 << 16;

#[derive(Clone, Debug, Default)]
pub struct Succession {
    /// The original has stopped for good, at the point that the copy has.
    pub is_lossless: bool,
    pub shares: Shares,
    /// For a mirror: what the volume calls it, and the term that it has claimed. A copy from a backup has no mirrors.
    pub mirror: Option<(PlainName, u64)>,
}

/// What becomes of every token but the owner's, every link and every password. They may have been revoked since the copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Shares {
    #[default]
    Suspend,
    Keep,
    End,
}

/// What the volume has now, suspended or not. Links count as tokens.
#[derive(Clone, Copy, Debug, Default)]
pub struct Succeeded {
    pub tokens: u64,
    pub passwords: u64,
}

/// Milliseconds since `ERA`. Counters restart from this and grow slower, so two copies never give out one number.
fn ticks(now: Timestamp) -> u64 {
    u64::try_from(now.seconds - ERA).unwrap_or(0) * 1000 + u64::from(now.nanos / 1_000_000)
}

pub fn next_term(latest: u64) -> u64 {
    latest.saturating_add(1).max(ticks(Timestamp::now()))
}

/// The folder has a finished [`Filling`](super::Filling). If this is cut short, it is safe to repeat.
pub fn take_over(disk: Arc<dyn Disk>, succession: &Succession) -> Result<Succeeded> {
    let (mut store, sealer) = (open_store(&disk)?, Sealer::of(&secrets::read(&*disk, VOLUME_FILES)?)?);
    if let Some(point) = store.read(|index| index.get(&keys::copied()))? {
        if following::is_following(&store) {
            following::leave(store, beyond(Address(point.log).segment().next(), succession))?;
            store = open_store(&disk)?;
        }
        let mut after = (succession.shares != Shares::Keep).then_some(OWNER_GRANT);
        while let Some(from) = after {
            store.catch_up()?;
            after = store.change(|transaction| stop_shares(transaction, from, succession.shares))?;
        }
        store.change(|transaction| {
            runs::close(transaction, Address(point.log))?;
            runs::ensure(transaction)?;
            begin_term(transaction, succession)?;
            // The copy may have been given keys of its own.
            grants::update(transaction, OWNER_GRANT, |owner| owner.secret = sealer.owner_secret())?;
            if !succession.is_lossless {
                allow_for_loss(transaction)?;
            }
            transaction.remove(keys::copied())
        })?;
    }
    store.checkpoint()?;
    store.log.raise_mark()?;
    store.read(count_holders)
}

pub fn promoted_elsewhere() -> Error {
    Error::invalid("another server has been promoted meanwhile; use that one as the primary")
}

/// Makes the closed folder of a volume that had stepped down the primary again, in a term that it has claimed.
pub fn resume(disk: &Arc<dyn Disk>, term: u64) -> Result<()> {
    let store = open_store(disk)?;
    store.change(|transaction| {
        runs::close(transaction, store.earlier_end).and_then(|()| runs::ensure(transaction))?;
        let state = transaction.term_state()?;
        transaction.put(keys::term_state(), &TermState { term: term.max(state.term), ..state })?;
        allow_for_loss(transaction)
    })?;
    store.checkpoint().and_then(|()| notes::remove(&**disk, SUCCESSOR_FILE))
}

fn open_store(disk: &Arc<dyn Disk>) -> Result<Store> {
    Store::open(Arc::clone(disk), secrets::read(&**disk, VOLUME_FILES)?.salt(), Tuning::default())
}

fn beyond(next: SegmentId, succession: &Succession) -> SegmentId {
    SegmentId(next.0.saturating_add(if succession.is_lossless { 0 } else { SKIPPED_SEGMENTS }))
}

fn begin_term(transaction: &mut Transaction<'_>, succession: &Succession) -> Result<()> {
    let mut state = transaction.term_state()?;
    state.term = match &succession.mirror {
        Some((name, term)) => transaction.remove(keys::mirror(name.as_str())).map(|()| *term)?,
        None => clear(transaction, MIRRORS).map(|()| next_term(state.term))?,
    };
    state.next_cold = beyond(state.next_cold, succession);
    // The copy must not change the original's archive, and has all of that data itself.
    (state.archive_term, state.first_archived) = (state.term, state.next_cold);
    clear(transaction, ARCHIVED)?;
    state.folder = None;
    // After a handover the original has stopped for good, so its line goes on here.
    if !succession.is_lossless {
        descent::renew(&mut state)?;
    }
    transaction.put(keys::term_state(), &state)
}

/// The original may have gone on to give out numbers, decide commits and pass locks on.
fn allow_for_loss(transaction: &mut Transaction<'_>) -> Result<()> {
    let (now, ticks) = (transaction.now, ticks(transaction.now));
    let totals = &mut transaction.totals;
    totals.last_object =
        totals.last_object.saturating_add(helixfs_store::limits::SKIPPED_IDS).max(ticks * OBJECTS_PER_TICK);
    totals.last_grant = totals.last_grant.saturating_add(limits::GRANTS).max(ticks);
    totals.decisions_lost_at = (now.seconds as u32).max(totals.decisions_lost_at.saturating_add(1));
    transaction.change_timeline(|timeline| timeline.epoch.0 = timeline.epoch.0.max(ticks))?;
    clear(transaction, LOCK_STATES)
}

fn clear(transaction: &mut Transaction<'_>, table: u8) -> Result<()> {
    let records = transaction.records().scan(RawKey::first_of(table), u64::MAX)?;
    let stored = records.map(|record| Ok(record?.0)).collect::<Result<Vec<_>>>()?;
    stored.into_iter().try_for_each(|key| transaction.remove::<()>(key.into()))
}

/// Deals with a batch of grants, and returns the last of them.
fn stop_shares(transaction: &mut Transaction<'_>, after: GrantId, how: Shares) -> Result<Option<GrantId>> {
    let batch = grants::descendants(transaction, OWNER_GRANT, after, limits::BACKGROUND_BATCH)?;
    for &id in &batch {
        let Some(grant) = transaction.get(&keys::grant(id))? else { continue };
        match (how, grant.role) {
            (Shares::End, Role::Standing(name)) => {
                let user = User { standing: id, password: logger::NO_PASSWORD };
                transaction.put(keys::user(name.as_str()), &user)?;
            }
            (Shares::End, _) => drop(grants::revoke(transaction, id)?),
            // The server ends an export that its configuration no longer has.
            _ if grant.terms.export.is_some() => {}
            _ => suspension::suspend(transaction, id)?,
        }
    }
    Ok(batch.last().copied())
}

fn count_holders(index: &Index<'_>) -> Result<Succeeded> {
    let (mut found, mut next) = (Succeeded::default(), OWNER_GRANT.0 + 1);
    loop {
        let page = index.scan(&keys::grant(GrantId(next)), Until::EndOfTable, limits::BACKGROUND_BATCH)?;
        let Some((last, _)) = page.last() else { return Ok(found) };
        let impossible = || Error::Damaged("a grant has an impossible number".into());
        next = last.id.checked_add(1).ok_or_else(impossible)?;
        for (_, grant) in page {
            match grant.role {
                Role::Standing(name) => {
                    let user = index.require(&keys::user(name.as_str()))?;
                    found.passwords += u64::from(user.password != logger::NO_PASSWORD);
                }
                _ => found.tokens += u64::from(grant.terms.export.is_none()),
            }
        }
    }
}
