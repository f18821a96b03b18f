//! Requests about users. A user is a password and a standing grant.
//!
//! A login is a child of that grant, and not a state of the agent. So it works in every later command, through any
//! gateway, and ends as any grant does.

use helixfs_store::format::{Body, Directory, Tree, User, keys};
use helixfs_store::{Index, Transaction, Until};
use helixfs_wire::limits::LISTING_PAGE;
use helixfs_wire::op::{self, Durability};
use helixfs_wire::{Error, GrantId, Name, PlainName, Result, Rights, Role, Settings, Terms, Token, UserInfo};

use super::{grant_lists, shares};
use crate::access::{Event, Lineage, View, grants, logger, quotas, suspension};
use crate::agent::handlers::fs::creation;
use crate::agent::request::{Call, Growth, Scope, checked, entries, paths};
use crate::fs::Inode;
use crate::limits;

const USERS: (&str, u32) = ("users", 0o755);
/// As at the top of a volume, the capability is what keeps others out.
const USER_DIRECTORY_MODE: u32 = 0o777;

pub async fn add(call: Call<'_>, op: &op::AddUser) -> Result<GrantId> {
    // Checked before hashing too, so that an unauthenticated client cannot make the server hash.
    checked::read_by_token(call, &op.token, |_, scope| scope.require(Rights::ADMINISTER))?;
    let password = logger::hash(&op.password).await?;
    checked::change_by_token(call, &op.token, Growth::SMALL, |transaction, scope| {
        scope.make_change(transaction, Growth::SMALL, |transaction, scope| {
            if transaction.get(&keys::user(op.name.as_str()))?.is_some() {
                return Err(Error::Exists);
            }
            let (root, name) = (scope.find(transaction, scope.view.root())?, Name::new(op.name.as_str())?);
            let mut users = ensure_directory(transaction, scope, root, &Name::new(USERS.0)?, USERS.1)?;
            move_aside(transaction, scope, &mut users, &op.name)?;
            let home = ensure_directory(transaction, scope, users, &name, USER_DIRECTORY_MODE)?;
            let rights = scope.rights - Rights::ADMINISTER;
            let terms = Terms { quota: op.quota, history: scope.view.has_history(), ..rights.into() };
            let (standing, _) =
                shares::derive(transaction, scope, &home, Role::Standing(op.name.clone()), &terms)?;
            transaction.put(keys::user(op.name.as_str()), &User { standing, password })?;
            call.audit(Event::UserAdded { by: scope.giver(), user: op.name.clone(), grant: standing });
            Ok(standing)
        })
    })
    .await
}

/// A folder of the user's name may be an earlier user's, and even an empty one has a past in snapshots.
fn move_aside(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    users: &mut Inode,
    user: &PlainName,
) -> Result<()> {
    let name = Name::new(user.as_str())?;
    let Some(old) = paths::child(transaction, scope, users, &name)?.filter(|it| it.inode.is_directory())
    else {
        return Ok(());
    };
    scope.require(Rights::LINK | Rights::UNLINK)?;
    // No user's name has a `~`, so no later user gets this one either.
    let aside = Name::new(format!("{user:.200}~{}", old.inode.id.0, user = user.as_str()))?;
    if paths::occupant(transaction, scope, users, &aside)?.is_some() {
        return Err(Error::Invalid(format!("`users/{user}` is there already; move it away")));
    }
    entries::rename(transaction, scope, (&mut users.clone(), &name, old), (users, &aside, None))
}

fn ensure_directory(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    mut parent: Inode,
    name: &Name,
    mode: u32,
) -> Result<Inode> {
    if let Some(mut found) = paths::child(transaction, scope, &parent, name)?.map(|child| child.inode) {
        return found.directory().map(drop).map(|()| found);
    }
    entries::require_addition(transaction, scope, &parent)?;
    let settings = Settings { mode: Some(mode), ..Settings::default() };
    let mut made =
        creation::make(transaction, scope, &parent, Body::Directory(Directory::default()), &settings)?;
    entries::add(transaction, scope, &mut parent, name, &mut made).map(|()| made)
}

/// An administrator may manage the users that descend from their grant, and a login its own user.
fn find(index: &Index<'_>, scope: &Scope<'_>, name: &PlainName) -> Result<User> {
    let user = index.get(&keys::user(name.as_str()))?;
    if user.is_none_or(|user| user.standing != scope.giver()) {
        scope.require(Rights::ADMINISTER)?;
    }
    let user = user.ok_or(Error::NotFound)?;
    scope.descendant(index, user.standing).map(|_| user)
}

/// A user's logins, oldest first.
fn logins(index: &Index<'_>, standing: GrantId) -> Result<Vec<GrantId>> {
    let mut logins = Vec::new();
    for id in grants::descendants(index, standing, standing, usize::MAX)? {
        let grant = index.require_shared(&keys::grant(id))?;
        logins.extend((grant.role == Role::Login && grant.parent == Some(standing)).then_some(id));
    }
    Ok(logins)
}

pub async fn set_password(call: Call<'_>, op: &op::SetPassword) -> Result<()> {
    let (checked, is_own) = checked::read_by_token(call, &op.token, |index, scope| {
        find(index, &scope, &op.name).map(|user| (user.password, user.standing == scope.giver()))
    })?;
    if is_own {
        let current = op.current.as_ref().ok_or_else(|| Error::invalid("the current password is needed"))?;
        call.core.authority.logger().check(call.caller, &op.name, Some(checked), current).await?;
    }
    let password = logger::hash(&op.password).await?;
    checked::change_by_token(call, &op.token, Growth::None, |transaction, scope| {
        let user = find(transaction, &scope, &op.name)?;
        if is_own && user.password != checked {
            return Err(Error::LoginFailed);
        }
        transaction.put(keys::user(op.name.as_str()), &User { password, ..user })?;
        // This counts as a revocation, because damage or a mirror must not bring the old password back.
        transaction.note_revocation();
        for login in logins(transaction, user.standing)?.into_iter().filter(|login| *login != op.token.grant)
        {
            grants::revoke(transaction, login)?;
        }
        if !is_own {
            // Whoever had the old password may have made these. The user can resume those that are theirs.
            let made = grants::descendants(transaction, user.standing, user.standing, usize::MAX)?;
            made.into_iter().try_for_each(|id| suspension::suspend(transaction, id))?;
            suspension::resume(transaction, user.standing)?;
        }
        call.audit(Event::PasswordChanged { by: scope.giver(), user: op.name.clone() });
        Ok(())
    })
    .await?;
    shares::end_lapsed(call)
}

pub async fn remove(call: Call<'_>, op: &op::RemoveUser) -> Result<u64> {
    let ended = checked::change_by_token(call, &op.token, Growth::None, |transaction, scope| {
        scope.require(Rights::ADMINISTER)?;
        let grant = find(transaction, &scope, &op.name)?.standing;
        let ended = grants::revoke(transaction, grant)?;
        call.audit(Event::UserRemoved { by: scope.giver(), user: op.name.clone(), grant, ended });
        Ok(ended)
    });
    ended.await.and_then(|ended| shares::end_lapsed(call).map(|()| ended))
}

pub fn list(call: Call<'_>, op: &op::ListUsers) -> Result<(Vec<UserInfo>, Option<PlainName>)> {
    checked::read_by_token(call, &op.token, |index, scope| {
        scope.require(Rights::ADMINISTER)?;
        let from = op.after.as_ref().map_or(String::new(), |after| format!("{after}\0"));
        let (mut page, mut path_bytes) = (Vec::new(), 0);
        for (count, (_, user)) in (1..).zip(index.scan(&keys::user(&from), Until::EndOfId, LISTING_PAGE)?) {
            let standing = Lineage::even_if_revoked(index, user.standing, &[])?;
            let (name, grant) = (standing.user().ok_or(Error::NotFound)?.clone(), standing.grant());
            if standing.includes(scope.giver()) {
                let (id, path) = (user.standing, grant_lists::path_of(index, &scope, grant.root)?);
                let (usage, quota) = (quotas::usage_of(index, id, grant)?, grant.terms.quota);
                path_bytes += path.as_ref().map_or(0, Vec::len);
                page.push(UserInfo { name: name.clone(), grant: id, path, usage, quota, non_exhaustive: () });
            }
            if count == LISTING_PAGE || path_bytes > limits::PAGE_PATH_BYTES {
                return Ok((page, Some(name)));
            }
        }
        Ok((page, None))
    })
}

/// It works on a full disk, where the user may be the one who can make room.
pub async fn login(call: Call<'_>, op: &op::Login) -> Result<(Token, PlainName)> {
    let stored = |index: &Index<'_>| index.get(&keys::user(op.name.as_str()));
    let checked = call.core.store.read(stored)?.map(|user| user.password);
    call.core.authority.logger().check(call.caller, &op.name, checked, &op.password).await?;
    let enter = |index: &Index<'_>| {
        let user = stored(index)?.filter(|user| Some(user.password) == checked).ok_or(Error::LoginFailed)?;
        call.present(Some(user.standing));
        Scope::enter(call, View::of_grant(index, user.standing)?)
    };
    let token = call.transact(enter, Growth::None, Durability::Stable, |transaction, scope| {
        let (route, standing) = (&scope.view.route, scope.view.lineage.grant());
        let earlier = logins(transaction, route.grant)?;
        for &oldest in &earlier[..(earlier.len() + 1).saturating_sub(limits::LOGINS_PER_USER)] {
            grants::revoke(transaction, oldest)?;
            call.audit(Event::Logout { by: route.grant, user: Some(op.name.clone()), grant: oldest });
        }
        let terms =
            Terms { user: standing.terms.user, history: standing.terms.history, ..scope.rights.into() };
        let giver = (route, &scope.view.lineage);
        let (id, grant) =
            grants::create(transaction, giver, (Tree::Live, standing.root), Role::Login, terms)?;
        call.audit(Event::Login { user: op.name.clone(), grant: id });
        Ok(call.sealer().token(id, &grant))
    });
    let name = call.core.name.clone().map_or_else(|| call.core.authority.id().to_string().parse(), Ok)?;
    Ok((token.await?, name))
}
