//! Requests that commit file sets, on one volume or in two phases.

use helixfs_store::format::keys;
use helixfs_store::{Index, Transaction};
use helixfs_wire::limits::{ADDRESS_LENGTH, PARTICIPANTS};
use helixfs_wire::op::{self, Durability, Step};
use helixfs_wire::{
    Decision, Error, GrantId, Outcome, Participant, Result, Stage, TransactionId, Unfinished,
};

use super::{prepare, restores, steps};
use crate::agent::Core;
use crate::agent::handlers::access::shares;
use crate::agent::request::{Call, checked};
use crate::commits::{in_doubt, unfinished};

pub fn begin(call: Call<'_>, op: &op::Begin) -> Result<TransactionId> {
    checked::read_by_token(call, &op.token, |index, scope| {
        call.core.commits.begin(index, call.core.authority.id(), call.agent, scope.view.lineage.top_share())
    })
}

pub async fn commit(call: Call<'_>, op: &op::CommitSet) -> Result<Option<Decision>> {
    if let ([Step::Restore { token, restore }], None) = (&op.steps[..], &op.decides) {
        return restores::restore_alone(call, token, restore).await.map(|()| None);
    }
    run(call, &op.steps, op.decides.is_some(), |transaction, by| match &op.decides {
        None => steps::take(call, transaction, &op.steps),
        Some((id, others)) => decide(call, transaction, (*id, by), others, &op.steps),
    })
    .await?;
    Ok(op.decides.as_ref().map(|(id, _)| Decision::sign(call.core.authority.key(), *id, Outcome::Commit)))
}

/// This volume's own part is only prepared too, so that nobody sees it before the decision is stable.
fn decide(
    call: Call<'_>,
    transaction: &mut Transaction<'_>,
    (id, by): (TransactionId, GrantId),
    others: &[Participant],
    steps: &[Step],
) -> Result<()> {
    check_participants(others)?;
    let own = Participant { volume: call.core.authority.id(), address: None };
    let record = Unfinished { id, since: transaction.now, by, stage: Stage::InDoubt(own.clone()) };
    prepare::make(call, transaction, &record, steps)?;
    let stage = Stage::Committed([&[own], others].concat());
    unfinished::add(transaction, keys::decision(Some(id)), Unfinished { stage, ..record })?;
    if call.core.commits.begun().end(id, call.agent) {
        Ok(())
    } else {
        Err(Error::invalid("the commit took too long, and has been aborted; try again"))
    }
}

pub async fn prepare(call: Call<'_>, op: &op::Prepare) -> Result<()> {
    let (id, first) =
        (op.transaction, Participant { volume: op.transaction.first, address: op.first.clone() });
    run(call, &op.steps, true, |transaction, by| {
        check_participants(std::slice::from_ref(&first))?;
        if first.volume >= call.core.authority.id() {
            return Err(Error::invalid("a transaction's first volume is the one with the lowest id"));
        }
        let record = Unfinished { id, since: transaction.now, by, stage: Stage::InDoubt(first.clone()) };
        prepare::make(call, transaction, &record, &op.steps)
    })
    .await
}

async fn run(
    call: Call<'_>,
    steps: &[Step],
    prepares: bool,
    work: impl FnOnce(&mut Transaction<'_>, GrantId) -> Result<()>,
) -> Result<()> {
    // Only a gateway sends request ids. With one, each step would look like a repeat of the step before.
    if call.caller.request.is_some() {
        return Err(Error::invalid("a commit cannot have a request id"));
    }
    call.own_instances(steps);
    let enter = |index: &Index<'_>| steps::enter(call, index, steps);
    let Core { store, commits, .. } = &**call.core;
    let takes_snapshot =
        steps.iter().any(|step| matches!(step, Step::Snapshot { .. } | Step::Restore { .. }));
    let _turn = match takes_snapshot && !call.is_waiting() {
        true => {
            store.read(|index| steps::require_snapshot_rights(call, index, steps))?;
            (Some(commits.take_precedence(store, call.instances(), in_doubt::require_none).await), None)
        }
        false if prepares => (None, Some(commits.admit_prepare().await)),
        false => (None, None),
    };
    call.transact(enter, steps::growth(steps), Durability::Stable, |transaction, by| {
        work(transaction, by).map(|()| steps::close(call, steps))
    })
    .await?;
    if steps.iter().any(|step| matches!(step, Step::Merge { .. })) {
        shares::end_lapsed(call)
    } else {
        Ok(())
    }
}

fn check_participants(participants: &[Participant]) -> Result<()> {
    let fits = |participant: &Participant| {
        participant.address.as_ref().is_none_or(|address| address.len() <= ADDRESS_LENGTH)
    };
    if (1..PARTICIPANTS).contains(&participants.len()) && participants.iter().all(fits) {
        Ok(())
    } else {
        Err(Error::Invalid(format!("a commit spans up to {PARTICIPANTS} volumes, each at HOST:PORT")))
    }
}
