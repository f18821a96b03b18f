//! Takes the steps of a file set within one transaction, each checked as the request that it stands for.

use helixfs_store::{Index, Transaction, may_block};
use helixfs_wire::op::{DesiredBody, Edit, Root, Step};
use helixfs_wire::{Error, GrantId, Name, Result, TreePath, VolumeId, limits};

use super::{merge, restores};
use crate::access::{Event, snapshots};
use crate::agent::handlers::access::shares;
use crate::agent::handlers::open_state::instances;
use crate::agent::handlers::trees::editor::{self, Editor};
use crate::agent::request::{Call, Growth, Scope};
use crate::commits::in_doubt;

/// Checks the capability of a set's first step, and gives its grant.
pub fn enter(call: Call<'_>, index: &Index<'_>, steps: &[Step]) -> Result<GrantId> {
    if steps.len() > limits::STEPS {
        return Err(Error::too_many("changes for one commit"));
    }
    let scope = match steps.first().ok_or_else(|| Error::invalid("the commit has no steps"))? {
        Step::Edit { token, .. }
        | Step::Merge { token, .. }
        | Step::Snapshot { token, .. }
        | Step::Restore { token, .. } => Scope::of_token(call, index, token)?,
        Step::Instance(open) => {
            let instance = call.instances().find(call.agent, *open)?;
            instance.check()?;
            Scope::of_handle(call, index, &instance.original)?.0
        }
    };
    Ok(scope.giver())
}

pub fn require_snapshot_rights(call: Call<'_>, index: &Index<'_>, steps: &[Step]) -> Result<()> {
    steps.iter().try_for_each(|step| match step {
        Step::Snapshot { token, .. } | Step::Restore { token, .. } => {
            Scope::of_token(call, index, token)?.require_administrator()
        }
        _ => Ok(()),
    })
}

/// Removals go ahead on a full disk.
pub fn growth(steps: &[Step]) -> Growth {
    let adds = |step: &Step| !matches!(step, Step::Edit { edit: Edit::Remove | Edit::Rename { .. }, .. });
    if steps.iter().any(adds) { Growth::SMALL } else { Growth::IN_PLACE }
}

/// Changes nothing outside the transaction, so that a prepare can roll the steps back.
pub fn take(call: Call<'_>, transaction: &mut Transaction<'_>, steps: &[Step]) -> Result<()> {
    for step in steps {
        if let Step::Snapshot { token, name } = step {
            let scope = Scope::of_token(call, transaction, token)?;
            scope.require_administrator()?;
            in_doubt::require_none(transaction)?;
            let epoch = snapshots::prepare(transaction, name)?;
            snapshots::create(transaction, epoch, name, transaction.now)?;
            call.audit(Event::Snapshot { by: scope.giver(), name: name.clone() });
        }
    }
    // Instances come before edits, because a folder's instance relies on its entries being unchanged.
    for step in steps {
        if let Step::Instance(open) = step {
            instances::commit_in_set(call, transaction, *open)?;
        }
    }
    for step in steps {
        match step {
            Step::Edit { token, path, edit } => {
                // A prepare record cannot refer to nodes that its rollback has taken back.
                if matches!(edit, Edit::Ensure(it) if matches!(it.body, DesiredBody::Data(_))) {
                    return Err(Error::invalid("a set takes content through an instance or a draft"));
                }
                let edited = Editor::new(call, &Root::Token(*token), path).edit(
                    transaction,
                    &TreePath::default(),
                    edit,
                );
                edited.map_err(|cause| explain(cause, token.volume, path))?;
            }
            Step::Merge { token, fork } => {
                let scope = Scope::of_token(call, transaction, token)?;
                // The quotas of the fork's makers need no check: the merge only moves what they already hold.
                scope.make_change(transaction, Growth::SMALL, |transaction, scope| {
                    may_block(|| merge::merge(transaction, scope, *fork))
                })?;
            }
            // It is only checked here, since it ends locks, which no rollback could give back.
            Step::Restore { token, restore } if steps.len() == 1 => {
                restores::check(transaction, &Scope::of_token(call, transaction, token)?, restore)?;
            }
            Step::Restore { .. } => return Err(Error::invalid("a restore must be its volume's only change")),
            Step::Instance(_) | Step::Snapshot { .. } => {}
        }
    }
    Ok(())
}

/// Says which step was refused, unless the cause is one that the volume or its client acts on.
fn explain(cause: Error, volume: VolumeId, path: &[Name]) -> Error {
    use Error::*;
    match cause {
        _ if cause.is_passing() || cause.is_fault() => cause,
        Refused(_) | NoSpace | QuotaExceeded => cause,
        _ => StepFailed { volume, path: shares::shown_path(path), cause: cause.to_string() },
    }
}

/// Closes what the steps used. Call it under the same lock as they were taken or prepared.
pub fn close(call: Call<'_>, steps: &[Step]) {
    for step in steps {
        match step {
            Step::Instance(open) => {
                call.instances().find(call.agent, *open).iter().for_each(|it| it.end(Error::Lapsed))
            }
            Step::Edit { edit, .. } => editor::close(call, edit),
            _ => {}
        }
    }
}
