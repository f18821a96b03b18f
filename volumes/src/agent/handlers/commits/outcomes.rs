//! Requests that ask for a transaction's outcome, deliver it, and clear up after it.
//!
//! A decision is signed, so whoever can reach both volumes can carry it and needs no trust.

use helixfs_store::format::{UnfinishedRecord, keys};
use helixfs_store::{Index, Transaction, Until, may_block};
use helixfs_wire::limits::PARTICIPANTS;
use helixfs_wire::op::{self, Durability};
use helixfs_wire::{
    Acknowledgement, Decision, Error, Outcome, Refusal, Result, Stage, TransactionId, Unfinished, VolumeId,
};

use super::{prepare, restores};
use crate::access::Event;
use crate::agent::request::{Call, Growth, checked};
use crate::commits::unfinished;

/// A page is measured in participants, because one transaction may name many volumes.
const PAGE_PARTICIPANTS: usize = 1024;

/// Gives `None` while the transaction is open, or if damage may have taken its decision.
pub async fn decision(call: Call<'_>, op: &op::GetDecision) -> Result<Option<Decision>> {
    let (core, id) = (call.core, op.transaction);
    if id.first != core.authority.id() {
        return Err(Refusal::UnknownVolume.into());
    }
    let outcome = core.store.read(|index| {
        let is_given_up = op.give_up && core.commits.begun().end(id, call.agent);
        let undecided = (is_given_up || core.commits.is_aborted(index, id)?).then_some(Outcome::Abort);
        Ok(index.get(&keys::decision(Some(id)))?.map(|_| Outcome::Commit).or(undecided))
    })?;
    if outcome == Some(Outcome::Commit) {
        core.store.log.synced().await?;
    }
    Ok(outcome.map(|outcome| Decision::sign(core.authority.key(), id, outcome)))
}

pub async fn settle(call: Call<'_>, op: &op::Settle) -> Result<(Acknowledgement, bool)> {
    let Decision { transaction: id, outcome, .. } = op.decision;
    if !op.decision.is_genuine() {
        return Err(Refusal::Forged.into());
    }
    let find = |index: &Index<'_>| index.get(&keys::in_doubt(Some(id)));
    let mut was_in_doubt = call.core.store.read(find)?.is_some();
    if was_in_doubt {
        let regained = restores::regained_by(call, id, outcome)?;
        let settled = call.transact(find, Growth::None, Durability::Soon, |transaction, kept| {
            kept.map(|kept| {
                may_block(|| prepare::settle(call, transaction, &kept.record, outcome, regained.as_ref()))
            })
            .transpose()
        });
        was_in_doubt = settled.await?.is_some();
        call.instances().freed.notify_waiters();
    }
    // Someone else may have settled it a moment ago.
    call.core.store.log.synced().await?;
    Ok((Acknowledgement::sign(call.core.authority.key(), &op.decision), was_in_doubt))
}

/// This need not be stable: a decision that comes back after a crash is acknowledged again.
pub async fn forget(call: Call<'_>, op: &op::Forget) -> Result<()> {
    let find = |index: &Index<'_>| index.get(&keys::decision(Some(op.transaction)));
    if call.core.store.read(find)?.is_none() {
        return Ok(());
    }
    let acknowledgements = op.acknowledgements.iter().take(PARTICIPANTS);
    let informed: Vec<_> = acknowledgements.filter_map(|it| it.giver(op.transaction)).collect();
    if informed.is_empty() {
        return Ok(());
    }
    call.transact(find, Growth::None, Durability::Soon, |transaction, kept| {
        kept.map_or(Ok(()), |kept| stop_awaiting(transaction, kept, &informed).map(drop))
    })
    .await
}

/// Drops a decision once it awaits nobody. It says whether any of `volumes` was awaited.
fn stop_awaiting(
    transaction: &mut Transaction<'_>,
    mut kept: UnfinishedRecord,
    volumes: &[VolumeId],
) -> Result<bool> {
    let key = keys::decision(Some(kept.record.id));
    let Stage::Committed(awaited) = &mut kept.record.stage else { return Ok(false) };
    if awaited.extract_if(.., |participant| volumes.contains(&participant.volume)).count() == 0 {
        return Ok(false);
    }
    if awaited.is_empty() {
        unfinished::remove(transaction, key)?
    } else {
        transaction.put(key, &kept)?
    }
    Ok(true)
}

pub fn list(call: Call<'_>, op: &op::ListTransactions) -> Result<(Vec<Unfinished>, Option<TransactionId>)> {
    checked::read_by_token(call, &op.token, |index, scope| {
        let mut all = Vec::new();
        // The first volume may have both records of one transaction. The decision says more, so it comes first.
        for first in [keys::decision(op.after), keys::in_doubt(op.after)] {
            let found = index.scan(&first, Until::EndOfId, PAGE_PARTICIPANTS + 1)?;
            all.extend(found.into_iter().map(|(_, kept)| kept.record));
        }
        all.retain(|record| Some(record.id) != op.after);
        all.sort_by_key(|record| record.id);
        all.dedup_by_key(|record| record.id);
        let (mut page, mut participants, sees_all) = (Vec::new(), 0, scope.require_administrator().is_ok());
        for record in all {
            let id = record.id;
            participants += if let Stage::Committed(others) = &record.stage { others.len() } else { 1 };
            page.extend((sees_all || scope.descendant(index, record.by).is_ok()).then_some(record));
            if participants >= PAGE_PARTICIPANTS {
                return Ok((page, Some(id)));
            }
        }
        Ok((page, None))
    })
}

pub async fn force(call: Call<'_>, op: &op::ForceOutcome) -> Result<()> {
    let (id, outcome) = (op.transaction, op.outcome);
    checked::read_by_token(call, &op.token, |_, scope| scope.require_administrator())?;
    let regained = restores::regained_by(call, id, outcome)?;
    checked::change_by_token(call, &op.token, Growth::None, |transaction, scope| {
        scope.require_administrator()?;
        call.audit(Event::Forced { by: scope.giver(), transaction: id.to_string(), outcome: outcome.word() });
        if outcome == Outcome::Abort && transaction.get(&keys::decision(Some(id)))?.is_some() {
            return Err(Error::invalid("this volume has committed it, which cannot be taken back"));
        }
        let kept = transaction.get(&keys::in_doubt(Some(id)))?.ok_or(Error::NotFound)?;
        prepare::settle(call, transaction, &kept.record, outcome, regained.as_ref())
    })
    .await?;
    call.instances().freed.notify_waiters();
    Ok(())
}

pub async fn write_off(call: Call<'_>, op: &op::WriteOff) -> Result<()> {
    checked::change_by_token(call, &op.token, Growth::None, |transaction, scope| {
        scope.require_administrator()?;
        if op.gone == call.core.authority.id() {
            return Err(Error::invalid("a volume cannot write itself off; name the volume that is gone"));
        }
        let kept = transaction.get(&keys::decision(Some(op.transaction)))?.ok_or(Error::NotFound)?;
        let (id, gone) = (op.transaction.to_string(), op.gone.to_string());
        call.audit(Event::WrittenOff { by: scope.giver(), transaction: id, gone });
        if stop_awaiting(transaction, kept, &[op.gone])? { Ok(()) } else { Err(Error::NotFound) }
    })
    .await
}
