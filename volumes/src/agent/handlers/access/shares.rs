//! Requests that make, limit and revoke grants.

use helixfs_store::Transaction;
use helixfs_store::format::{Body, Grant, HISTORY, OWNER_GRANT, Route, Tree};
use helixfs_wire::limits::{GRANT_NETWORKS, LABEL_LENGTH};
use helixfs_wire::op::Durability::Stable;
use helixfs_wire::{
    Error, GrantId, Name, ObjectId, Result, Rights, Role, Settings, Terms, Timestamp, Token, op,
};

use crate::access::audit::shown;
use crate::access::{Event, Lineage, grants, suspension};
use crate::agent::handlers::fs::creation;
use crate::agent::request::{Call, Growth, Scope, checked, entries, paths, snapshot_folder};
use crate::fs::Inode;

pub async fn share(call: Call<'_>, op: &op::Share) -> Result<Token> {
    checked::change_by_token(call, &op.token, Growth::SMALL, |transaction, scope| {
        let (id, grant) = pass_on(transaction, scope, &op.path, Role::Share, &op.terms)?;
        Ok(call.sealer().token(id, &grant))
    })
    .await
}

pub async fn deposit(call: Call<'_>, op: &op::Deposit) -> Result<GrantId> {
    if op.token.volume != op.directory.volume {
        return Err(Error::invalid("a link stays within one volume; pass a token on instead"));
    }
    if op.terms.rights.contains(Rights::ADMINISTER) || op.terms.history || op.terms.export.is_some() {
        return Err(Error::invalid("a link cannot carry the right `a` or history, or back an export"));
    }
    checked::change(call, &op.directory, Growth::SMALL, Stable, |transaction, scope, mut directory| {
        directory.require_outside_instance()?;
        if creation::occupant(transaction, scope, &directory, &op.name)?.is_some() {
            return Err(Error::Exists);
        }
        entries::require_addition(transaction, scope, &directory)?;
        // The entry and the grant name each other, so the entry is made first and filled in later.
        let blank = Body::Link { grant: GrantId(0), target: ObjectId(0) };
        let mut link = creation::make(transaction, scope, &directory, blank, &Settings::default())?;
        let giver = Scope::of_token(call, transaction, &op.token)?;
        let (id, grant) = pass_on(transaction, giver, &op.path, Role::Link(link.id), &op.terms)?;
        if [grant.tree, directory.tree] != [Tree::Live; 2] {
            return Err(Error::invalid("a link cannot be in a fork, or lead into a fork or a snapshot"));
        }
        link.body = Body::Link { grant: id, target: grant.root };
        entries::add(transaction, scope, &mut directory, &op.name, &mut link).map(|()| id)
    })
    .await
}

pub fn pass_on(
    transaction: &mut Transaction<'_>,
    mut scope: Scope<'_>,
    path: &[Name],
    role: Role,
    terms: &Terms,
) -> Result<(GrantId, Grant)> {
    let root = paths::resolve(transaction, &mut scope, path)?;
    if root.is_link() {
        return Err(Error::invalid("the path is a link that has ended, so it cannot be shared"));
    }
    let (id, grant) = derive(transaction, &scope, &root, role, terms)?;
    let (link, path, terms) = (matches!(grant.role, Role::Link(_)), shown_path(path), (&grant.terms).into());
    scope.call.audit(Event::Grant { by: scope.giver(), grant: id, link, path, terms });
    Ok((id, grant))
}

pub fn shown_path(path: &[Name]) -> String {
    let steps = path
        .iter()
        .map(|name| if *name == Name::history() { snapshot_folder::NAME } else { name.as_bytes() });
    format!("/{}", shown(&steps.collect::<Vec<_>>().join(&b'/')))
}

/// Makes a grant on an object that has been reached in `scope`.
pub fn derive(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    root: &Inode,
    role: Role,
    terms: &Terms,
) -> Result<(GrantId, Grant)> {
    if root.id == HISTORY {
        return Err(Error::invalid(
            "`.snapshots` cannot be shared; name a snapshot, or share the folder above with history",
        ));
    }
    check_terms(scope, terms)?;
    let route = Route { grant: scope.giver(), ..scope.view.route.clone() };
    let lineage = Lineage::of_all(transaction, route.grant, &route.links)?;
    let terms = Terms { user: scope.view.fixed_user().or(terms.user), ..terms.clone() };
    grants::create(transaction, (&route, &lineage), (root.tree, root.id), role, terms)
}

fn check_terms(scope: &Scope<'_>, terms: &Terms) -> Result<()> {
    let needed = if terms.export.is_some() { terms.rights | Rights::ADMINISTER } else { terms.rights };
    if !scope.rights.contains(needed) {
        return Err(Error::MissingRights(needed - scope.rights));
    }
    if let Some((fixed, _)) = scope.view.fixed_user().zip(terms.user).filter(|(fixed, asked)| fixed != asked)
    {
        return Err(Error::Invalid(format!("the share is fixed to the user {fixed}, and passes that on")));
    }
    if terms.history && !(scope.view.has_history() && terms.rights.contains(Rights::READ)) {
        return Err(Error::invalid("history takes the right `r`, and a live share that has history itself"));
    }
    if terms.expires.is_some_and(|end| !end.is_valid() || end <= Timestamp::now()) {
        return Err(Error::invalid("the expiry is not in the future"));
    }
    if terms.label.len().max(terms.export.as_ref().map_or(0, String::len)) > LABEL_LENGTH {
        return Err(Error::Invalid(format!("a label has at most {LABEL_LENGTH} bytes")));
    }
    if terms.networks.len() > GRANT_NETWORKS {
        return Err(Error::Invalid(format!("a grant has at most {GRANT_NETWORKS} networks")));
    }
    Ok(())
}

pub async fn revoke(call: Call<'_>, op: &op::Revoke) -> Result<u64> {
    let ended = checked::change_by_token(call, &op.token, Growth::None, |transaction, scope| {
        let (by, grant, target) = (scope.giver(), op.grant, scope.descendant(transaction, op.grant)?);
        if grant == by && grant != op.token.grant {
            return Err(Error::invalid("only an administrator can end a user's standing grant"));
        }
        let ended = grants::revoke(transaction, grant)?;
        call.audit(match &target.grant().role {
            Role::Login => Event::Logout { by, user: target.user().cloned(), grant },
            Role::Standing(user) => Event::UserRemoved { by, user: user.clone(), grant, ended },
            _ => Event::Revoke { by, grant, ended },
        });
        Ok(ended)
    });
    ended.await.and_then(|ended| end_lapsed(call).map(|()| ended))
}

pub async fn resume(call: Call<'_>, op: &op::ResumeGrant) -> Result<()> {
    checked::change_by_token(call, &op.token, Growth::None, |transaction, scope| {
        let (by, grant) = (scope.giver(), op.grant);
        // A login must not bring its own password back.
        if grant == by {
            return Err(Error::invalid("a grant cannot resume itself; ask its giver"));
        }
        scope.descendant(transaction, grant)?;
        if suspension::resume(transaction, grant)? {
            call.audit(Event::Resumed { by, grant });
        }
        Ok(())
    })
    .await
}

/// Frees at once what the holders of ended grants had open.
pub fn end_lapsed(call: Call<'_>) -> Result<()> {
    match call.core.open.end_lapsed(&call.core.store) {
        // The request has taken effect, and must not be tried again. The reclaimer will do this later.
        Err(Error::Inconsistent(_)) => Ok(()),
        outcome => outcome,
    }
}

pub async fn set_quota(call: Call<'_>, op: &op::SetQuota) -> Result<()> {
    checked::change_by_token(call, &op.token, Growth::None, |transaction, scope| {
        scope.require(Rights::ADMINISTER)?;
        scope.descendant(transaction, op.grant)?;
        if op.grant == scope.giver() && op.grant != OWNER_GRANT {
            return Err(Error::invalid("a grant cannot change its own quota; ask its giver"));
        }
        grants::update(transaction, op.grant, |grant| grant.terms.quota = op.quota)?;
        call.audit(Event::Quota { by: scope.giver(), grant: op.grant, quota: op.quota });
        Ok(())
    })
    .await
}
