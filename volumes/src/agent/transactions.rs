//! Requests that commit file sets, on one volume or in two phases.

use helixfs_protocol::limits::{ADDRESS_LENGTH, PARTIES};
use helixfs_protocol::op::{self, Durability, Step};
use helixfs_protocol::{
    Acknowledgement, Error, GrantId, Outcome, Party, Refusal, Result, Stage, TransactionId, Unfinished,
    Verdict,
};

use super::{Call, Growth, history, promises, sharing, steps};
use crate::audit::Event;
use crate::format::keys;
use crate::index::{Index, Until};
use crate::limits;
use crate::store::Transaction;

/// Each of a page may name many volumes.
const PAGE_PARTIES: usize = 1024;

pub fn begin(call: Call<'_>, op: &op::Begin) -> Result<TransactionId> {
    call.read_by_token(&op.token, |_, _| {
        let id = TransactionId { first: call.core.key.id(), number: helixfs_protocol::random()? };
        call.core.begun.add(id, call.agent).map(|()| id)
    })
}

pub async fn commit(call: Call<'_>, op: &op::CommitSet) -> Result<Option<Verdict>> {
    run(call, &op.steps, |transaction, by| match &op.decides {
        None => steps::take(call, transaction, &op.steps),
        Some((id, others)) => decide(call, transaction, (*id, by), others, &op.steps),
    })
    .await?;
    op.decides.as_ref().map(|(id, _)| Verdict::sign(&call.core.key, *id, Outcome::Commit)).transpose()
}

/// This volume's own part is only promised too, so that nobody sees it before the decision is stable.
fn decide(
    call: Call<'_>,
    transaction: &mut Transaction<'_>,
    (id, by): (TransactionId, GrantId),
    others: &[Party],
    steps: &[Step],
) -> Result<()> {
    check_parties(others)?;
    let own = Party { volume: call.core.key.id(), address: None };
    let record = Unfinished { id, since: transaction.now, by, stage: Stage::InDoubt(own.clone()) };
    promises::make(call, transaction, &record, steps)?;
    transaction.totals.decisions += 1;
    if transaction.totals.decisions > limits::DECISIONS {
        return Err(Error::too_many("commits that other volumes have not heard of; see `helixfs txn list`"));
    }
    if !call.core.begun.take(id, call.agent) {
        return Err(Error::invalid("the commit took too long, and has been aborted"));
    }
    let stage = Stage::Committed([&[own], others].concat());
    transaction.put(keys::decision(Some(id)), &Unfinished { stage, ..record })
}

pub async fn prepare(call: Call<'_>, op: &op::Prepare) -> Result<()> {
    let (id, first) = (op.transaction, Party { volume: op.transaction.first, address: op.first.clone() });
    run(call, &op.steps, |transaction, by| {
        check_parties(std::slice::from_ref(&first))?;
        if first.volume >= call.core.key.id() {
            return Err(Error::invalid("a transaction's first volume is the one with the lowest id"));
        }
        let record = Unfinished { id, since: transaction.now, by, stage: Stage::InDoubt(first.clone()) };
        promises::make(call, transaction, &record, &op.steps)
    })
    .await
}

async fn run(
    call: Call<'_>,
    steps: &[Step],
    work: impl FnOnce(&mut Transaction<'_>, GrantId) -> Result<()>,
) -> Result<()> {
    // Only a gateway sends these, and each step would take the one before it for a repeat.
    if call.caller.request.is_some() {
        return Err(Error::invalid("a commit cannot have a request id"));
    }
    call.own_instances(steps);
    let enter = |index: &Index<'_>| steps::enter(call, index, steps);
    call.transact(enter, steps::growth(steps), Durability::Stable, |transaction, by| {
        work(transaction, by).map(|()| steps::close(call, steps))
    })
    .await?;
    if steps.iter().any(|step| matches!(step, Step::Merge { .. })) {
        sharing::end_lapsed(call)
    } else {
        Ok(())
    }
}

fn check_parties(parties: &[Party]) -> Result<()> {
    let fits = |party: &Party| party.address.as_ref().is_none_or(|address| address.len() <= ADDRESS_LENGTH);
    if (1..PARTIES).contains(&parties.len()) && parties.iter().all(fits) {
        Ok(())
    } else {
        Err(Error::Invalid(format!("a commit spans up to {PARTIES} volumes, each at HOST:PORT")))
    }
}

/// A transaction that is neither decided nor open never will be, as its number is never given again.
pub async fn verdict(call: Call<'_>, op: &op::GetVerdict) -> Result<Option<Verdict>> {
    let (core, id) = (call.core, op.transaction);
    if id.first != core.key.id() {
        return Err(Refusal::UnknownVolume.into());
    }
    let outcome = core.store.read(|index| {
        if op.give_up {
            core.begun.take(id, call.agent);
        }
        let undecided = (!core.begun.is_open(id)).then_some(Outcome::Abort);
        Ok(index.get(&keys::decision(Some(id)))?.map(|_| Outcome::Commit).or(undecided))
    })?;
    if outcome == Some(Outcome::Commit) {
        core.store.log.synced().await?;
    }
    outcome.map(|outcome| Verdict::sign(&core.key, id, outcome)).transpose()
}

pub async fn settle(call: Call<'_>, op: &op::Settle) -> Result<Acknowledgement> {
    let Verdict { transaction: id, outcome, .. } = op.verdict;
    if !op.verdict.is_genuine() {
        return Err(Refusal::Forged.into());
    }
    let find = |index: &Index<'_>| index.get(&keys::in_doubt(Some(id)));
    if call.core.store.read(find)?.is_some() {
        call.transact(find, Growth::None, Durability::Soon, |transaction, record| {
            record.map_or(Ok(()), |record| promises::settle(call, transaction, &record, outcome))
        })
        .await?;
        call.core.instances.freed.notify_waiters();
    }
    // Someone else may have settled it a moment ago.
    call.core.store.log.synced().await?;
    Acknowledgement::sign(&call.core.key, &op.verdict)
}

/// It need not be stable: a record that comes back is acknowledged again.
pub async fn forget(call: Call<'_>, op: &op::Forget) -> Result<()> {
    let find = |index: &Index<'_>| index.get(&keys::decision(Some(op.transaction)));
    if call.core.store.read(find)?.is_none() {
        return Ok(());
    }
    let acknowledgements = op.acknowledgements.iter().take(PARTIES);
    let informed: Vec<_> = acknowledgements.filter_map(|word| word.giver(op.transaction)).collect();
    if informed.is_empty() {
        return Ok(());
    }
    call.transact(find, Growth::None, Durability::Soon, |transaction, record| {
        let Some(mut record) = record else { return Ok(()) };
        if let Stage::Committed(others) = &mut record.stage {
            others.retain(|other| !informed.contains(&other.volume));
            if !others.is_empty() {
                return transaction.put(keys::decision(Some(record.id)), &record);
            }
        }
        drop_decision(transaction, record.id)
    })
    .await
}

fn drop_decision(transaction: &mut Transaction<'_>, id: TransactionId) -> Result<()> {
    transaction.totals.decisions = transaction.totals.decisions.saturating_sub(1);
    transaction.remove(keys::decision(Some(id)))
}

pub fn list(call: Call<'_>, op: &op::ListTransactions) -> Result<(Vec<Unfinished>, Option<TransactionId>)> {
    call.read_by_token(&op.token, |index, scope| {
        let mut all = Vec::new();
        // Where the first volume has both, its decision says more.
        for first in [keys::decision(op.after), keys::in_doubt(op.after)] {
            all.extend(
                index.scan(&first, Until::EndOfId, PAGE_PARTIES + 1)?.into_iter().map(|(_, record)| record),
            );
        }
        all.retain(|record| Some(record.id) != op.after);
        all.sort_by_key(|record| record.id);
        all.dedup_by_key(|record| record.id);
        let (mut page, mut parties, sees_all) =
            (Vec::new(), 0, history::require_administrator(&scope).is_ok());
        for record in all {
            let id = record.id;
            parties += if let Stage::Committed(others) = &record.stage { others.len() } else { 1 };
            page.extend((sees_all || scope.descendant(index, record.by).is_ok()).then_some(record));
            if parties >= PAGE_PARTIES {
                return Ok((page, Some(id)));
            }
        }
        Ok((page, None))
    })
}

pub async fn force(call: Call<'_>, op: &op::ForceOutcome) -> Result<()> {
    let (id, outcome) = (op.transaction, op.outcome);
    call.change_by_token(&op.token, Growth::None, |transaction, scope| {
        history::require_administrator(&scope)?;
        call.audit(Event::Forced { by: scope.giver(), transaction: id.to_string(), outcome: outcome.word() });
        let [promised, decided] = [keys::in_doubt, keys::decision].map(|key| transaction.get(&key(Some(id))));
        let (promised, decided) = (promised?, decided?);
        match (&promised, decided, outcome) {
            (None, None, _) => return Err(Error::NotFound),
            (_, Some(_), Outcome::Abort) => {
                return Err(Error::invalid("this volume has committed it, which cannot be taken back"));
            }
            (_, Some(_), Outcome::Commit) => drop_decision(transaction, id)?,
            (Some(_), None, _) => {}
        }
        promised.map_or(Ok(()), |record| promises::settle(call, transaction, &record, outcome))
    })
    .await?;
    call.core.instances.freed.notify_waiters();
    Ok(())
}
