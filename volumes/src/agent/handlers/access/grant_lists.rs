//! Requests that describe grants.

use helixfs_store::Index;
use helixfs_store::format::{GrantState, Tree, keys};
use helixfs_wire::limits::LISTING_PAGE;
use helixfs_wire::{GrantId, GrantInfo, ObjectId, Operation, Result, Rights, Role, Standing, op};

use crate::access::{grants, quotas};
use crate::agent::request::{Call, Scope, checked, page, paths};
use crate::fs::{Inode, directories, forks};

pub fn list(call: Call<'_>, op: &op::ListGrants) -> Result<(Vec<GrantInfo>, Option<GrantId>)> {
    checked::read_by_token(call, &op.token, |index, scope| {
        let top = paths::resolve(index, &mut scope.clone(), &op.path)?.id;
        page(grants::descendants(index, scope.giver(), op.after, LISTING_PAGE)?, |&id| {
            let info = describe(index, &scope, id)?;
            // A grant whose root has gone is listed at the top, so that it can be found and revoked.
            let below = |root: Inode| directories::is_within(index, &root, top);
            let is_shown =
                top == scope.view.root() || Inode::find(index, info.root)?.map_or(Ok(false), below)?;
            Ok(is_shown.then(|| (info.path.iter().chain(&info.link_path).map(Vec::len).sum(), info)))
        })
    })
}

pub fn suspended(call: Call<'_>, op: &op::ListSuspended) -> Result<<op::ListSuspended as Operation>::Output> {
    checked::read_by_token(call, &op.token, |index, scope| {
        page(grants::descendants(index, scope.giver(), op.after, LISTING_PAGE)?, |&id| {
            let state = index.require_shared(&keys::grant(id))?.state;
            Ok(state.is_suspended().then_some((0, (id, state == GrantState::SuspendedAgain))))
        })
    })
}

fn describe(index: &Index<'_>, scope: &Scope<'_>, id: GrantId) -> Result<GrantInfo> {
    let grant = index.require(&keys::grant(id))?;
    let snapshot =
        if let Tree::Past(epoch) = grant.tree { Some(index.get(&keys::snapshot(epoch))?) } else { None };
    Ok(GrantInfo {
        id,
        parent: grant.parent.unwrap_or(id),
        path: path_of(&index.of(grant.tree), scope, grant.root)?,
        snapshot: snapshot.flatten().map(|snapshot| snapshot.name),
        link_path: if let Role::Link(entry) = grant.role { path_of(index, scope, entry)? } else { None },
        last_used: scope.call.core.authority.uses().last(index, id)?,
        via: grant.via,
        role: grant.role,
        root: grant.root,
        created: grant.created,
        terms: grant.terms,
        non_exhaustive: (),
    })
}

/// An object's path from the root of the share, if it is in the share and names may be read there.
pub fn path_of(index: &Index<'_>, scope: &Scope<'_>, object: ObjectId) -> Result<Option<Vec<u8>>> {
    let top = scope.view.root();
    match Inode::find(index, object)? {
        Some(inode) if object == top || scope.rights.contains(Rights::READ) => {
            directories::path_from(index, top, &inode)
        }
        _ => Ok(None),
    }
}

pub fn standing(call: Call<'_>, op: &op::GetStanding) -> Result<Standing> {
    checked::read_by_token(call, &op.token, |index, scope| {
        let (lineage, giver) = (&scope.view.lineage, scope.giver());
        Ok(Standing {
            giver,
            login: lineage.user().filter(|_| giver != op.token.grant).cloned(),
            rights: scope.rights,
            expires: lineage.expiry(),
            user: scope.view.fixed_user(),
            history: scope.view.has_history(),
            usage: quotas::usage_of(index, giver, lineage.member(giver)?)?,
            fork: matches!(lineage.grant().role, Role::Fork(_))
                .then(|| forks::usage(index, giver))
                .transpose()?,
            quota: lineage.member(giver)?.terms.quota,
            non_exhaustive: (),
        })
    })
}
