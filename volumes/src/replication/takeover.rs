//! Turns a copy into the volume, or takes back a volume that had stepped down.

use std::sync::Arc;

use helixfs_store::disk::Disk;
use helixfs_store::format::tables::{ARCHIVED, CLIENT_RECORDS, LOCK_STATES, MIRRORS, RUNS};
use helixfs_store::format::{
    Address, MirrorRecord, OWNER_GRANT, RawKey, SUCCESSOR_FILE, Secrets, SegmentId, TermState, User,
    VOLUME_FILES, keys,
};
use helixfs_store::{Index, Store, Transaction, Tuning, Until, following, runs};
use helixfs_wire::{Error, GrantId, PlainName, Result, Role, Timestamp};

use super::primary::followers;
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
    /// The original has stopped for good, and the copy has all that it has acknowledged as stable.
    pub is_lossless: bool,
    pub shares: Shares,
    /// A copy from a backup has no mirrors.
    pub mirror: Option<Promotee>,
}

#[derive(Clone, Debug)]
pub struct Promotee {
    /// What the volume calls the mirror, and the term that it has claimed.
    pub name: PlainName,
    pub term: u64,
    /// The mirrors that were in sync stay so.
    pub awaits_others: bool,
    pub is_move: bool,
}

/// What becomes of every token but the owner's, every link and every password. They may have been revoked since the copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Shares {
    #[default]
    Suspend,
    Keep,
    End,
}

impl Shares {
    pub fn after(is_lossless: bool) -> Self {
        if is_lossless { Self::Keep } else { Self::Suspend }
    }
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
        stop_all_shares(&store, succession.shares)?;
        store.change(|transaction| {
            runs::close(transaction, Address(point.log))?;
            begin_run(transaction, succession.shares)?;
            begin_term(transaction, succession)?;
            // The copy may have been given keys of its own.
            grants::update(transaction, OWNER_GRANT, |owner| owner.secret = sealer.owner_secret())?;
            // Otherwise it has lost no more than a power cut takes, for which every start allows.
            if !succession.is_lossless {
                allow_for_loss(transaction)?;
            }
            transaction.remove(keys::copied())
        })?;
    }
    store.checkpoint()?;
    store.log.raise_mark()?;
    // A mirror's clients are waiting, and nobody is told the counts.
    if succession.mirror.is_some() { Ok(Succeeded::default()) } else { store.read(count_holders) }
}

pub fn promoted_elsewhere() -> Error {
    Error::invalid("another server has been promoted meanwhile; use that one as the primary")
}

/// Makes the closed folder of a volume that had stepped down the primary again, in a term that it has claimed.
pub fn resume(disk: &Arc<dyn Disk>, term: u64, is_lossless: bool) -> Result<()> {
    let (store, shares) = (open_store(disk)?, Shares::after(is_lossless));
    stop_all_shares(&store, shares)?;
    store.change(|transaction| {
        // Looking at the closed folder may have left a gap in the log.
        runs::close(transaction, store.earlier_end).and_then(|()| begin_run(transaction, Shares::Suspend))?;
        let state = transaction.term_state()?;
        let term = term.max(state.term);
        transaction.put(keys::term_state(), &TermState { term, predecessor: None, ..state })?;
        await_no_mirror(transaction)?;
        allow_for_loss(transaction)
    })?;
    store.checkpoint().and_then(|()| notes::remove(&**disk, SUCCESSOR_FILE))
}

/// Makes the closed folder of an old primary a volume of its own, which only its owner can reach. It is safe to repeat.
pub fn set_aside(disk: Arc<dyn Disk>, tuning: Tuning) -> Result<()> {
    let old = secrets::read(&*disk, VOLUME_FILES)?;
    let store = Store::open(Arc::clone(&disk), old.salt(), tuning)?;
    stop_all_shares(&store, Shares::End)?;
    while store.catch_up().and_then(|()| store.change(grants::remove_revoked))? {}
    store.change(|transaction| {
        [MIRRORS, RUNS, CLIENT_RECORDS, LOCK_STATES]
            .into_iter()
            .try_for_each(|table| clear(transaction, table))?;
        let mut state = TermState { term: 0, predecessor: None, ..transaction.term_state()? };
        descent::renew(&mut state).and_then(|()| transaction.put(keys::term_state(), &state))
    })?;
    store.checkpoint()?;
    // The log's checksums depend on the sealing key, so that stays.
    secrets::repair(&*disk, VOLUME_FILES, &Secrets { identity: helixfs_wire::random()?, ..old })?;
    notes::remove(&*disk, SUCCESSOR_FILE)
}

fn stop_all_shares(store: &Store, how: Shares) -> Result<()> {
    let mut after = (how != Shares::Keep).then_some(OWNER_GRANT);
    while let Some(from) = after {
        store.catch_up()?;
        after = store.change(|transaction| stop_shares(transaction, from, how))?;
    }
    Ok(())
}

/// Shares are stopped before the new run begins, so a mirror that went on from the log would miss that.
fn begin_run(transaction: &mut Transaction<'_>, shares: Shares) -> Result<()> {
    if shares != Shares::Keep {
        runs::note_gap(transaction)?;
    }
    runs::ensure(transaction)
}

fn await_no_mirror(transaction: &mut Transaction<'_>) -> Result<()> {
    followers::records(transaction)?.into_iter().try_for_each(|(name, record)| {
        transaction.put(keys::mirror(name.as_str()), &MirrorRecord { is_awaited: false, ..record })
    })
}

fn open_store(disk: &Arc<dyn Disk>) -> Result<Store> {
    Store::open(Arc::clone(disk), secrets::read(&**disk, VOLUME_FILES)?.salt(), Tuning::default())
}

fn beyond(next: SegmentId, succession: &Succession) -> SegmentId {
    SegmentId(next.0.saturating_add(if succession.is_lossless { 0 } else { SKIPPED_SEGMENTS }))
}

fn begin_term(transaction: &mut Transaction<'_>, succession: &Succession) -> Result<()> {
    let mut state = transaction.term_state()?;
    (state.term, state.predecessor) = match &succession.mirror {
        Some(Promotee { name, term, awaits_others, is_move }) => {
            let own = transaction.get(&keys::mirror(name.as_str()))?.unwrap_or(limits::USUAL_MIRROR);
            transaction.remove(keys::mirror(name.as_str()))?;
            if !awaits_others {
                await_no_mirror(transaction)?;
            }
            (*term, (!is_move).then_some(MirrorRecord { is_awaited: false, ..own }))
        }
        None => clear(transaction, MIRRORS).map(|()| (next_term(state.term), None))?,
    };
    state.next_cold = beyond(state.next_cold, succession);
    // The copy must not change the original's archive, and has all of that data itself.
    (state.archive_term, state.first_archived) = (state.term, state.next_cold);
    clear(transaction, ARCHIVED)?;
    state.folder = None;
    // A backup has only what was stable, so after a lossless promotion the line goes on here.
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
