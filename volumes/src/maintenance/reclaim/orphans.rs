//! Destroys the objects that have no name, once nobody has them open.

use helixfs_store::format::{Located, Tree, keys};
use helixfs_store::{Index, Store, Transaction, Until};
use helixfs_wire::{Error, ObjectId, Result};

use crate::commits::in_doubt;
use crate::fs::{Inode, directories, forks};
use crate::limits;
use crate::open_state::{Hold, OpenState, Opens, removal};

/// How far each directory that is being emptied has been listed. In a fork, the removed names would be passed again.
pub type Cookies = foldhash::HashMap<Located, u64>;

/// Goes through all orphans, since only what can be open becomes one. A damaged orphan stops no other.
pub fn destroy_unused(store: &Store, open: &OpenState, cookies: &mut Cookies) -> Result<bool> {
    let (opens, earlier) = (open.opens(), std::mem::take(cookies));
    let may_be_reclaimed = |tree: &Index<'_>, id| {
        let is_nameless_file = |inode: Inode| inode.file().is_ok() && inode.private.is_none();
        opens.grace.is_on() && Inode::find(tree, id).is_ok_and(|found| found.is_some_and(is_nameless_file))
    };
    let (mut from, mut outcome) = (keys::orphan(Tree::Live.locate(ObjectId(0))), Ok(false));
    loop {
        let page = store.read(|index| index.scan(&from, Until::EndOfTable, limits::BACKGROUND_BATCH))?;
        let Some((last, _)) = page.last() else { return outcome };
        from = last.successor().into();
        for (object, tree) in page.into_iter().map(|(key, tree)| (tree.locate(ObjectId(key.id)), tree)) {
            if open.is_in_use(object) {
                continue;
            }
            store.catch_up()?;
            let more = store.change(|transaction| {
                // It may have been given a name, or opened again and closed, since it was listed.
                if may_be_reclaimed(&transaction.of(tree), object.id)
                    || open.is_in_use(object)
                    || transaction.get(&keys::orphan(object))?.is_none()
                {
                    return Ok(None);
                }
                let after = earlier.get(&object).copied().unwrap_or(0);
                transaction.within(tree, |transaction| destroy_in_part(transaction, opens, object.id, after))
            });
            let more = more.map(|next| next.map(|cookie| cookies.insert(object, cookie)).is_some());
            // What a transaction in doubt has locked is left for a later round.
            let more = more.or_else(|error| if error.is_passing() { Ok(false) } else { Err(error) });
            outcome = outcome.and_then(|earlier| Ok(earlier | more?));
        }
    }
}

/// Destroys an orphan, or returns the cookie to go on from. A directory that links alone had kept may be full, and
/// loses a batch of entries at a time.
fn destroy_in_part(
    transaction: &mut Transaction<'_>,
    opens: &Opens,
    id: ObjectId,
    after: u64,
) -> Result<Option<u64>> {
    let located = transaction.tree.locate(id);
    let found =
        if forks::is_live(transaction, transaction.tree)? { Inode::find(transaction, id)? } else { None };
    let mut orphan = match found {
        Some(orphan) if !orphan.is_alive(transaction)? => orphan,
        // Its fork has ended, or a restore has undone its making or its removal.
        _ => return transaction.remove(keys::orphan(located)).map(|()| None),
    };
    in_doubt::require_whole(transaction, located)?;
    let page = directories::list(transaction, id, after, limits::BACKGROUND_BATCH, limits::LISTING_STEPS)?;
    let Some(next) = page.stopped_at.or(page.entries.last().map(|(cookie, _)| *cookie)) else {
        // A restore may have brought earlier entries back.
        let starts_again = after > 0 && orphan.has_entries();
        return if starts_again { Ok(Some(0)) } else { orphan.destroy_orphan(transaction).map(|()| None) };
    };
    let mut unlinked = Vec::new();
    for (_, listed) in page.entries {
        let child = directories::find(transaction, id, &listed.name)?;
        let child =
            child.ok_or_else(|| Error::Inconsistent("a directory lists a name that it lacks".into()))?;
        in_doubt::require_whole(transaction, child.inode.located())?;
        removal::unlink(transaction, opens, &mut orphan, &listed.name, child, |view, id| {
            unlinked.push((view, id))
        })?;
    }
    orphan.save(transaction)?;
    unlinked.into_iter().for_each(|(view, id)| opens.set_hold(view, id, Hold::Unlinked));
    Ok(Some(next))
}
