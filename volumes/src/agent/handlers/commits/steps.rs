//! Takes the steps of a file set within one transaction, each checked as the request that it stands for.

use helixfs_store::format::HISTORY;
use helixfs_store::{Index, Transaction, may_block};
use helixfs_wire::op::{self, Durability, Edit, Expect, Step};
use helixfs_wire::{Error, GrantId, Handle, Name, Result, Token, VolumeId, limits};

use super::{merge, restores};
use crate::access::{Event, snapshots};
use crate::agent::handlers::access::shares;
use crate::agent::handlers::fs::{attributes, creation, files, names};
use crate::agent::handlers::open_state::instances;
use crate::agent::request::{Call, Growth, Scope, paths};
use crate::commits::in_doubt;
use crate::fs::{Inode, posix};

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
                edit_at(call, transaction, token, path, edit)
                    .map_err(|cause| explain(cause, token.volume, path))?;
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
            Step::Edit { edit: Edit::Put { open, .. }, .. } => call.opens().close(call.agent, *open),
            _ => {}
        }
    }
}

fn edit_at(
    call: Call<'_>,
    transaction: &mut Transaction<'_>,
    token: &Token,
    path: &[Name],
    edit: &Edit,
) -> Result<()> {
    // The handlers ignore this. Only the set as a whole is made stable.
    let (root, durability) = (Scope::of_token(call, transaction, token)?, Durability::Soon);
    let reach = |index: &Index<'_>, path: &[Name]| {
        let mut scope = root.clone();
        let inode = paths::resolve(index, &mut scope, path)?;
        if inode.id == HISTORY { Err(Error::ReadOnly) } else { Ok((scope, inode)) }
    };
    let entry = |index: &Index<'_>, path: &[Name]| {
        let (name, above) =
            path.split_last().ok_or_else(|| Error::invalid("the root of a share has no name"))?;
        reach(index, above).map(|(scope, directory)| (scope, directory, name.clone()))
    };
    #[warn(clippy::wildcard_enum_match_arm)]
    match edit {
        // Cutting content makes new nodes, which a prepare record cannot refer to after its rollback.
        Edit::Set(settings) | Edit::Create { settings, .. } if settings.size.is_some() => {
            Err(Error::invalid("a set changes a file's size through an instance or a draft"))
        }
        Edit::Set(settings) => {
            let (scope, inode) = reach(transaction, path)?;
            let (object, settings) = (scope.handle(&inode), *settings);
            let op = op::SetAttributes { object, settings, unchanged_since: None, open: None, durability };
            scope.make_change(transaction, Growth::IN_PLACE, |transaction, scope| {
                attributes::set_in(transaction, scope, inode, &op).map(drop)
            })
        }
        Edit::Create { what, settings } => {
            let (scope, parent, name) = entry(transaction, path)?;
            let (directory, what) = (scope.handle(&parent), what.clone());
            let op = op::Create { directory, name, what, settings: *settings, open: None, durability };
            scope.make_change(transaction, Growth::SMALL, |transaction, scope| {
                creation::create_in(transaction, scope, parent, &op).map(drop)
            })
        }
        Edit::Remove => {
            let (scope, parent, name) = entry(transaction, path)?;
            let op =
                op::Remove { directory: scope.handle(&parent), name, expect: Expect::Anything, durability };
            scope.make_change(transaction, Growth::IN_PLACE, |transaction, scope| {
                names::remove_in(transaction, scope, parent, &op).map(drop)
            })
        }
        Edit::Rename { to } => {
            let ((scope, parent, from_name), (to_scope, to, to_name)) =
                (entry(transaction, path)?, entry(transaction, to)?);
            let (from, to) = (scope.handle(&parent), to_scope.handle(&to));
            let op = op::Rename { from, from_name, to, to_name, expect: Expect::Anything, durability };
            scope.make_change(transaction, Growth::IN_PLACE, |transaction, scope| {
                names::rename_in(transaction, scope, parent, &op).map(drop)
            })
        }
        Edit::Put { file, .. } => match reach(transaction, path) {
            Ok((scope, old)) => replace(transaction, scope, old, *file),
            Err(Error::NotFound) => {
                let (scope, parent, name) = entry(transaction, path)?;
                let op = op::Link { object: *file, directory: scope.handle(&parent), name, durability };
                scope.make_change(transaction, Growth::SMALL, |transaction, scope| {
                    names::link_in(transaction, scope, parent, &op).map(drop)
                })
            }
            Err(error) => Err(error),
        },
        _ => Err(Error::Unsupported),
    }
}

fn replace(transaction: &mut Transaction<'_>, scope: Scope<'_>, old: Inode, from: Handle) -> Result<()> {
    let (modified, id) = (Scope::of_handle(scope.call, transaction, &from)?.1.modified, old.id);
    let op = op::CopyContent { from, to: scope.handle(&old), empties: true, durability: Durability::Soon };
    scope.make_change(transaction, Growth::SMALL, |transaction, scope| {
        files::copy_in(transaction, scope, old, &op)?;
        let mut file = Inode::load(transaction, id)?;
        if !posix::owns(&scope.user, &file) {
            return Ok(());
        }
        file.modified = modified;
        file.save(transaction)
    })
}
