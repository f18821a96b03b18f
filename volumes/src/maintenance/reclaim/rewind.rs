//! After a restore the live tree reads as the snapshot. This makes the stored records agree with that.

use helixfs_store::Transaction;
use helixfs_store::format::tables::{self, TREE_TABLES};
use helixfs_store::format::{Body, Object, RawKey, Tree, keys};
use helixfs_store::history::{self, Realigned};
use helixfs_store::index::{self, versions};
use helixfs_wire::{ObjectId, Result};

use crate::access::grants;
use crate::fs::content;
use crate::limits;

/// Does one batch after `cursor`, and says whether there was anything to do. Starting again is harmless.
pub fn advance(transaction: &mut Transaction<'_>, cursor: &mut Option<RawKey>) -> Result<bool> {
    let (Some(rewind), after) = (transaction.timeline.rewind, cursor.take()) else { return Ok(false) };
    let mut batch = Vec::new();
    for start in RawKey::starts(&TREE_TABLES, after.as_ref()) {
        for key in versions::keys(transaction, &start, u64::MAX)?.take(limits::REWIND_BATCH - batch.len()) {
            batch.push(key?);
        }
    }
    for key in &batch {
        let realigned = history::realign(transaction, key.clone())?;
        if key.table == tables::OBJECTS {
            account_for(transaction, ObjectId(key.id), realigned)?;
        }
    }
    if batch.len() == limits::REWIND_BATCH {
        *cursor = batch.pop();
        return Ok(true);
    }
    transaction.change_timeline(|timeline| timeline.rewind = None)?;
    rewind.pins().into_iter().try_for_each(|epoch| history::unpin(transaction, epoch)).map(|()| true)
}

/// Updates what refers to a rewound object from outside the tree: its content, the orphans and its link's grant.
fn account_for(
    transaction: &mut Transaction<'_>,
    id: ObjectId,
    Realigned { old, new }: Realigned,
) -> Result<()> {
    let [old, new] = [old, new].map(|record| record.as_deref().map(index::decode::<Object>).transpose());
    match (old?, new?) {
        (_, Some(object)) => {
            if let Body::File(file) = object.body {
                content::share(transaction, file.content)?;
            }
            if object.names == 0 {
                transaction.put(keys::orphan(Tree::Live.locate(id)), &Tree::Live)?;
            }
        }
        (Some(Object { body: Body::Link { grant, .. }, .. }), None) => {
            grants::revoke_if_present(transaction, grant)?;
        }
        (_, None) => {}
    }
    Ok(())
}
