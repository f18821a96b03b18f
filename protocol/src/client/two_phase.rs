//! Commit across volumes, by two-phase commit: the client's part, and the recovery of a commit that was cut short.
//!
//! Volumes are taken from the highest id down, so two commits never wait for each other's prepares. All but the
//! last prepare. The last is the first by id: it prepares and records the decision in one step.

use std::sync::Arc;

use futures_util::TryFutureExt;
use futures_util::future::join_all;
use helixfs_wire::op::{self, Step};
use helixfs_wire::{
    Agent, Caller, Decision, Error, Outcome, Participant, Result, Stage, TransactionId, Unfinished,
};

use super::Client;
use super::pages::all_pages;

/// One volume's steps, and the client that sends them.
pub(super) type Part = (Client, Vec<Step>);

/// `parts` is in the order of the volumes' ids.
pub(super) async fn commit(mut parts: Vec<Part>) -> Result<()> {
    if parts.is_empty() {
        return Ok(());
    }
    let (first, steps) = parts.remove(0);
    if parts.is_empty() {
        return first.ask(op::CommitSet { steps, decides: None }).await.map(drop).map_err(maybe_undecided);
    }
    let (transaction, mut asked) = (first.ask(op::Begin { token: first.token() }).await?, Vec::new());
    for (other, steps) in parts.into_iter().rev() {
        let prepared =
            other.ask(op::Prepare { transaction, first: first.binding.address.clone(), steps }).await;
        asked.push(other);
        if let Err(cause) = prepared {
            give_up(&first, transaction, &asked).await;
            return Err(cause);
        }
    }
    let participant =
        |other: &Client| Participant { volume: other.token().volume, address: other.binding.address.clone() };
    let decides = Some((transaction, asked.iter().map(participant).collect()));
    match first.ask(op::CommitSet { steps, decides }).await {
        Ok(decision) => {
            announce(&first, decision, &asked).await;
            Ok(())
        }
        Err(cause) => match (give_up(&first, transaction, &asked).await, cause) {
            (Some(Outcome::Commit), _) => Ok(()),
            // An abort proves nothing here: once all volumes know of a commit, it is forgotten and reads as an abort.
            (_, cause) => Err(maybe_undecided(cause)),
        },
    }
}

/// Marks as undecided a failure after which the commit may have been made. A refusal stays as it is.
fn maybe_undecided(cause: Error) -> Error {
    match cause {
        Error::Unreachable(_) | Error::Disk(_) => Error::Undecided(cause.to_string()),
        refusal => refusal,
    }
}

/// Aborts, unless the first volume has committed already.
async fn give_up(first: &Client, transaction: TransactionId, others: &[Client]) -> Option<Outcome> {
    let decision = first.ask(op::GetDecision { transaction, give_up: true }).await.ok().flatten();
    let outcome = decision.as_ref().map(|decision| decision.outcome);
    announce(first, decision, others).await;
    outcome
}

/// Tells each volume the decision. Failures do not change the outcome, since a volume that is not told asks for it.
async fn announce(first: &Client, decision: Option<Decision>, others: &[Client]) {
    let Some(decision) = decision else { return };
    let all = others.iter().chain([first]);
    let settled = join_all(all.map(|volume| volume.ask(op::Settle { decision: decision.clone() }))).await;
    if decision.outcome == Outcome::Commit {
        let acknowledgements = settled.into_iter().flatten().map(|(signed, _)| signed).collect();
        let _ = first.ask(op::Forget { transaction: decision.transaction, acknowledgements }).await;
    }
}

impl Client {
    /// What the volume has prepared or committed for this client's grant, and cannot forget yet.
    #[doc(hidden)]
    pub async fn transactions(&self) -> Result<Vec<Unfinished>> {
        let page = |after| self.ask(op::ListTransactions { token: self.token(), after });
        all_pages(None, |after| page(after).map_ok(|(page, next)| (page, next.map(Some)))).await
    }
}

/// What became of an attempt to finish a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relayed {
    /// Its client may still commit it.
    Undecided,
    Settled(Outcome),
    /// Someone else has finished it, and its outcome has been forgotten.
    TooLate,
}

/// Takes the first volume's decision to another volume, and that volume's acknowledgement back. The decision is
/// signed, so anyone who can reach both volumes can relay it, with no capability.
pub async fn relay(
    transaction: TransactionId,
    first: &(dyn Agent + 'static),
    other: &(dyn Agent + 'static),
) -> Result<Relayed> {
    let caller = &Caller::anonymous();
    let Some(decision) = first.ask(caller, op::GetDecision { transaction, give_up: false }).await? else {
        return Ok(Relayed::Undecided);
    };
    let (outcome, (acknowledgement, was_in_doubt)) =
        (decision.outcome, other.ask(caller, op::Settle { decision }).await?);
    first.ask(caller, op::Forget { transaction, acknowledgements: vec![acknowledgement] }).await?;
    Ok(if was_in_doubt || outcome == Outcome::Commit { Relayed::Settled(outcome) } else { Relayed::TooLate })
}

/// Finishes what `volume` has listed, with [`relay`]. `reach` connects to the other volumes.
pub async fn recover<F: Future<Output = Result<Arc<dyn Agent>>>>(
    volume: &(dyn Agent + 'static),
    unfinished: Unfinished,
    reach: impl Fn(Participant) -> F,
) -> Result<Relayed> {
    let (id, reach) = (unfinished.id, &reach);
    match unfinished.stage {
        Stage::InDoubt(first) => relay(id, &*reach(first).await?, volume).await,
        Stage::Committed(others) => {
            let told =
                others.into_iter().map(|other| async move { relay(id, volume, &*reach(other).await?).await });
            join_all(told).await.into_iter().try_for_each(|told| told.map(drop))?;
            Ok(Relayed::Settled(Outcome::Commit))
        }
    }
}
