//! Requests that make forks, and compare them with what they were made of.

use helixfs_store::Index;
use helixfs_store::format::{Grant, OWNER_GRANT, RawKey, Tree, keys, tables};
use helixfs_wire::limits::LISTING_PAGE;
use helixfs_wire::{
    Difference, DifferenceKind, Error, Mode, Name, ObjectId, PlainName, Quota, Result, Rights, Role, Terms,
    Token, op,
};

use super::shares;
use crate::access::Event;
use crate::agent::request::{Call, Growth, Scope, checked, page, paths};
use crate::commits::{edits, in_doubt};
use crate::fs::forks;
use crate::limits;

/// Every change to a tree shows in one of these tables.
pub const COMPARED_TABLES: [u8; 2] = [tables::OBJECTS, tables::ENTRIES];

pub async fn create(call: Call<'_>, op: &op::CreateFork) -> Result<Token> {
    checked::change_by_token(call, &op.token, Growth::SMALL, |transaction, mut scope| {
        let mut root = paths::resolve(transaction, &mut scope, &op.path)?;
        root.directory()?;
        if scope.view.tree() != Tree::Live {
            return Err(Error::invalid("a fork is made of a live folder, and not of a fork or a snapshot"));
        }
        // A read-only share usually has no quota, so its holder could fill the disk through a fork.
        scope.require(Rights::READ | Rights::WRITE)?;
        scope.act_as(&root, Mode::ReadCopy)?;
        in_doubt::require_none_below(transaction, root.id)?;
        require_room(transaction, &scope)?;
        // The fork gets its maker's expiry too. Otherwise it would stay until the expired maker is forgotten.
        let expires = op.expires.into_iter().chain(scope.view.lineage.expiry()).min();
        let terms = Terms { expires, ..(scope.rights - Rights::ADMINISTER).into() };
        let (id, grant) = shares::derive(transaction, &scope, &root, Role::Fork(op.name.clone()), &terms)?;
        let path = shares::shown_path(&op.path);
        call.audit(Event::Fork { by: scope.giver(), grant: id, name: op.name.clone(), path });
        Ok(call.sealer().token(id, &grant))
    })
    .await
}

fn require_room(index: &Index<'_>, scope: &Scope<'_>) -> Result<()> {
    let makers = scope.view.lineage.members();
    for (id, _) in makers.filter(|(id, grant)| *id != OWNER_GRANT && grant.terms.quota != Quota::NONE) {
        if index.get(&keys::fork_count(id))? >= Some(limits::FORKS_PER_QUOTA) {
            return Err(Error::too_many("forks under one quota; commit or drop some first"));
        }
    }
    Ok(())
}

/// The fork's name, and the tree that it was made of.
pub fn origin(grant: &Grant) -> Result<(&PlainName, Tree)> {
    match (&grant.role, grant.tree) {
        (Role::Fork(name), Tree::Fork { base, .. }) => Ok((name, Tree::Past(base))),
        _ => Err(Error::invalid("that is not a fork")),
    }
}

pub fn diff(call: Call<'_>, op: &op::DiffFork) -> Result<(Vec<Difference>, Option<Vec<u8>>)> {
    checked::read_by_token(call, &op.token, |fork, scope| {
        let (root, base) = (scope.view.root(), &fork.of(origin(scope.view.lineage.grant())?.1));
        scope.find(fork, root)?;
        let after = RawKey::decode(&op.after);
        let changed =
            forks::changed_keys(fork, op.token.grant, &COMPARED_TABLES, after.as_ref(), LISTING_PAGE)?;
        let describe = |key: &RawKey| Ok(difference(fork, base, root, key)?.map(|it| (it.path.len(), it)));
        page(changed, describe).map(|(found, last)| (found, last.map(|key| key.encode().to_vec())))
    })
}

fn difference(
    fork: &Index<'_>,
    base: &Index<'_>,
    root: ObjectId,
    key: &RawKey,
) -> Result<Option<Difference>> {
    let id = ObjectId(key.id);
    if key.table == tables::OBJECTS {
        let is_modified = edits::differs(fork, base, id)?;
        let path = if is_modified { edits::path_of([fork, base], root, id, None)? } else { None };
        return Ok(path.map(|path| Difference { path, kind: DifferenceKind::Modified, non_exhaustive: () }));
    }
    let name = Name::new(&key.tail)?;
    let [before, after] = [base, fork].map(|index| edits::named(index, id, &name));
    let kind = match (before?, after?) {
        (before, after) if before == after => return Ok(None),
        (None, _) => DifferenceKind::Added,
        (_, None) => DifferenceKind::Removed,
        _ => DifferenceKind::Replaced,
    };
    let path = edits::path_of([fork, base], root, id, Some(&name))?;
    Ok(path.map(|path| Difference { path, kind, non_exhaustive: () }))
}
