//! Makes and revokes grants, and keeps the tables that find them.

use helixfs_store::format::{
    ExportRule, Grant, GrantState, Key, Located, OWNER_GRANT, ROOT, Route, TermState, Tree, keys,
};
use helixfs_store::{Index, Transaction, Until};
use helixfs_wire::{Error, GrantId, ObjectId, Result, Rights, Role, Terms, Timestamp};

use super::lineage::Lineage;
use super::seals::Sealer;
use super::snapshots;
use crate::fs::{Inode, directories, forks};
use crate::limits;

/// The second under which a revoked grant is listed among the expired ones, until all below it has been removed.
const REVOKED: u64 = 0;

/// Whether some grant with the right `w` covers the directory `to`, and not `from`.
pub fn gains_writers(index: &Index<'_>, from: &Inode, to: &Inode) -> Result<bool> {
    let Some(root) = nearest_root(index, to.id, keys::writers)? else { return Ok(false) };
    Ok(from.id != root && !directories::is_within(index, from, root)?)
}

/// The root of the smallest share that covers a directory.
pub fn share_around(index: &Index<'_>, directory: ObjectId) -> Result<Option<ObjectId>> {
    nearest_root(index, directory, keys::holders)
}

/// The nearest directory at or above this one that `count` has a record for. Grants further up cover it too.
fn nearest_root(
    index: &Index<'_>,
    directory: ObjectId,
    count: fn(Located) -> Key<u64>,
) -> Result<Option<ObjectId>> {
    let mut above = Some(directory);
    for _ in 0..limits::CONTAINMENT_STEPS {
        let Some(directory) = above else { return Ok(None) };
        if index.get(&count(index.tree.locate(directory)))?.is_some() {
            return Ok(above);
        }
        above = Inode::load(index, directory)?.place.map(|place| place.directory);
    }
    Err(Error::NameTooLong)
}

/// A move out of the `share` that was around an object ends access to it, and so counts as a revocation.
pub fn note_move(transaction: &mut Transaction<'_>, moved: &Inode, share: Option<ObjectId>) -> Result<()> {
    if !share.map_or(Ok(true), |share| directories::is_within(transaction, moved, share))? {
        transaction.note_revocation();
        let (state, epoch) = (transaction.term_state()?, Some(transaction.timeline.epoch));
        if transaction.tree == Tree::Live && state.moved_out_in != epoch {
            transaction.put(keys::term_state(), &TermState { moved_out_in: epoch, ..state })?;
        }
    }
    Ok(())
}

/// Adds a grant on what was reached by `route`, whose lineage is given.
/// With the role of a fork, it makes that fork too.
pub fn create(
    transaction: &mut Transaction<'_>,
    (route, lineage): (&Route, &Lineage),
    (tree, root): (Tree, ObjectId),
    role: Role,
    terms: Terms,
) -> Result<(GrantId, Grant)> {
    let ancestors = Vec::from_iter(lineage.members().map(|(id, _)| id));
    if ancestors.len() > limits::GRANT_ANCESTORS {
        return Err(Error::too_many("grants passed on one from another"));
    }
    transaction.totals.last_grant = transaction.totals.last_grant.saturating_add(1);
    let id = GrantId(transaction.totals.last_grant);
    // Logins have their own limit. A user who has reached this one must still get in, to revoke some grants.
    let is_login = role == Role::Login;
    for &ancestor in &ancestors {
        let most = if ancestor == OWNER_GRANT { limits::GRANTS } else { limits::GRANT_DESCENDANTS };
        let counted = update(transaction, ancestor, |it| it.descendants = it.descendants.saturating_add(1))?;
        if counted.descendants > most && !is_login {
            return Err(Error::too_many("grants; revoke some first"));
        }
        transaction.put(keys::descendant(ancestor, id), &())?;
    }
    let tree = match role {
        Role::Fork(_) => {
            forks::create(transaction, id, ancestors)?;
            Tree::Fork { grant: id, base: snapshots::freeze(transaction)? }
        }
        _ => tree,
    };
    let grant = Grant {
        parent: Some(route.grant),
        via: route.links.to_vec(),
        role,
        tree,
        root,
        secret: helixfs_wire::random()?,
        created: transaction.now,
        descendants: 0,
        terms,
        is_ticket_spent: false,
        export: ExportRule::default(),
        state: GrantState::Active,
    };
    if let Role::Link(_) = grant.role {
        transaction.add_to_count(keys::incoming_links(root), 1)?;
    }
    list(transaction, id, &grant, true)?;
    transaction.put(keys::grant(id), &grant)?;
    Ok((id, grant))
}

/// Puts a grant into the tables that find it by something other than its number, or takes it out.
fn list(transaction: &mut Transaction<'_>, id: GrantId, grant: &Grant, is_listed: bool) -> Result<()> {
    for key in listings(id, grant) {
        if is_listed { transaction.put(key, &())? } else { transaction.remove(key)? }
    }
    counts_of(grant)
        .try_for_each(|key| transaction.add_to_count(key, if is_listed { 1 } else { -1 }).map(drop))
}

pub fn listings(id: GrantId, grant: &Grant) -> impl Iterator<Item = Key<()>> + use<> {
    // An expired fork holds space, so it is removed at once.
    let kept = if let Role::Fork(_) = grant.role { 1 } else { limits::EXPIRED_GRANTS_KEPT.as_secs() };
    let by_expiry = grant.terms.expires.map(|end| keys::expiry(second_of(end).saturating_add(kept), id));
    let by_snapshot =
        if let Tree::Past(epoch) = grant.tree { Some(keys::snapshot_share(epoch, id)) } else { None };
    let revoked = (grant.state == GrantState::Revoked).then(|| keys::expiry(REVOKED, id));
    by_expiry.into_iter().chain(by_snapshot).chain(revoked)
}

/// The keys that count a grant among the holders, and the writers, of its root.
pub fn counts_of(grant: &Grant) -> impl Iterator<Item = Key<u64>> + use<> {
    let root = grant.tree.locate(grant.root);
    let writers = grant.terms.rights.contains(Rights::WRITE).then(|| keys::writers(root));
    writers.into_iter().chain([keys::holders(root)])
}

/// The owner's grant. It can be made again if its record is lost, because nobody can revoke it.
pub fn of_owner(sealer: &Sealer, created: Timestamp) -> Grant {
    let terms = Terms { history: true, ..Rights::all().into() };
    let (role, tree, secret) = (Role::Share, Tree::Live, sealer.owner_secret());
    Grant {
        parent: None,
        via: Vec::new(),
        role,
        tree,
        root: ROOT,
        secret,
        created,
        descendants: 0,
        terms,
        is_ticket_spent: true,
        export: ExportRule::default(),
        state: GrantState::Active,
    }
}

pub fn create_owner(transaction: &mut Transaction<'_>, sealer: &Sealer) -> Result<()> {
    let grant = of_owner(sealer, transaction.now);
    transaction.totals.last_grant = OWNER_GRANT.0;
    list(transaction, OWNER_GRANT, &grant, true)?;
    transaction.put(keys::grant(OWNER_GRANT), &grant)
}

pub fn update(
    transaction: &mut Transaction<'_>,
    id: GrantId,
    change: impl FnOnce(&mut Grant),
) -> Result<Grant> {
    let mut grant = transaction.require(&keys::grant(id))?;
    change(&mut grant);
    transaction.put(keys::grant(id), &grant).map(|()| grant)
}

/// Up to `limit` of a grant's descendants, oldest first.
pub fn descendants(index: &Index<'_>, of: GrantId, after: GrantId, limit: usize) -> Result<Vec<GrantId>> {
    let records =
        index.scan(&keys::descendant(of, GrantId(after.0.saturating_add(1))), Until::EndOfId, limit)?;
    Ok(records.into_iter().map(|(key, ())| GrantId(key.number(0))).collect())
}

/// Ends a grant and all that descend from it, and returns how many that is. A user goes with their standing grant.
/// The entry of a link stays, and leads nowhere. Of more than a batch, [`remove_revoked`] removes the rest.
pub fn revoke(transaction: &mut Transaction<'_>, id: GrantId) -> Result<u64> {
    if id == OWNER_GRANT {
        return Err(Error::invalid("the owner's grant cannot be revoked"));
    }
    transaction.note_revocation();
    let count = transaction.require_shared(&keys::grant(id))?.descendants.saturating_add(1);
    let mut removed = 0;
    while removed < limits::BACKGROUND_BATCH {
        let (top, ending) = small_subtree(transaction, id)?;
        // Youngest first, so that each one's ancestors are still there to be read.
        ending.iter().rev().chain([&top]).try_for_each(|&id| remove(transaction, id))?;
        if top == id {
            return Ok(count);
        }
        removed += ending.len() + 1;
    }
    update(transaction, id, |grant| grant.state = GrantState::Revoked)?;
    transaction.put(keys::expiry(REVOKED, id), &()).map(|()| count)
}

/// A grant at or below this one that has less than a batch of descendants, and those.
fn small_subtree(index: &Index<'_>, mut top: GrantId) -> Result<(GrantId, Vec<GrantId>)> {
    loop {
        match descendants(index, top, top, limits::BACKGROUND_BATCH)? {
            many if many.len() == limits::BACKGROUND_BATCH => top = many[many.len() - 1],
            few => return Ok((top, few)),
        }
    }
}

/// Removes a batch of the grants that a revocation has left, and says whether there were any.
pub fn remove_revoked(transaction: &mut Transaction<'_>) -> Result<bool> {
    forget(transaction, REVOKED)
}

pub fn revoke_if_present(transaction: &mut Transaction<'_>, id: GrantId) -> Result<Option<u64>> {
    transaction.get(&keys::grant(id))?.map(|_| revoke(transaction, id)).transpose()
}

fn remove(transaction: &mut Transaction<'_>, id: GrantId) -> Result<()> {
    let lineage = Lineage::even_if_revoked(transaction, id, &[])?;
    for (ancestor, _) in lineage.members().skip(1) {
        update(transaction, ancestor, |grant| grant.descendants = grant.descendants.saturating_sub(1))?;
        transaction.remove(keys::descendant(ancestor, id))?;
    }
    let grant = lineage.grant();
    list(transaction, id, grant, false)?;
    match (&grant.role, grant.tree) {
        (Role::Standing(name), _) => transaction.remove(keys::user(name.as_str()))?,
        (Role::Bundle { .. }, _) => transaction.remove(keys::members(id))?,
        (Role::Link(_), _) => transaction.within(Tree::Live, |live| release_target(live, grant.root))?,
        (Role::Fork(_), Tree::Fork { base, .. }) => forks::end(transaction, id, base)?,
        _ => {}
    }
    transaction.remove(keys::last_use(id))?;
    transaction.remove(keys::grant(id))
}

fn release_target(transaction: &mut Transaction<'_>, target: ObjectId) -> Result<()> {
    let incoming_links = transaction.add_to_count(keys::incoming_links(target), -1)?;
    // Damage to the target must not stand in the way of a revocation.
    if incoming_links == 0 && Inode::load(transaction, target).is_ok_and(|target| target.names == 0) {
        transaction.put(keys::orphan(Tree::Live.locate(target)), &Tree::Live)?;
    }
    Ok(())
}

/// Removes a grant that expired long enough ago to be forgotten, and says whether there was one.
pub fn forget_expired(transaction: &mut Transaction<'_>) -> Result<bool> {
    forget(transaction, second_of(Timestamp::now()))
}

fn forget(transaction: &mut Transaction<'_>, until: u64) -> Result<bool> {
    let due = transaction.scan(&keys::expiry(REVOKED, GrantId(0)), Until::Id(until), 1)?.pop();
    due.map_or(Ok(false), |(key, ())| revoke(transaction, GrantId(key.number(0))).map(|_| true))
}

/// Records that some grants have expired, from the key `from` on. It returns the key to go on from, if there were any.
pub fn note_expired(transaction: &mut Transaction<'_>, from: &Key<()>) -> Result<Option<Key<()>>> {
    // Grants are listed by when they are forgotten. Those of this very second have not all expired.
    let last = (second_of(transaction.now) + limits::EXPIRED_GRANTS_KEPT.as_secs()).saturating_sub(1);
    let due = transaction.scan(from, Until::Id(last), limits::BACKGROUND_BATCH)?;
    for id in due.iter().map(|(key, ())| GrantId(key.number(0))) {
        let grant = transaction.require(&keys::grant(id))?;
        if !grant.state.has_ended() && grant.terms.expires.is_some_and(|end| end <= transaction.now) {
            transaction.put(keys::grant(id), &Grant { state: GrantState::Expired, ..grant })?;
        }
    }
    Ok(due.last().map(|(key, ())| key.successor().into()))
}

fn second_of(time: Timestamp) -> u64 {
    time.seconds.try_into().unwrap_or(0)
}
