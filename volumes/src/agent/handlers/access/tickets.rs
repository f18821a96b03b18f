//! Attaching by a [ticket](Token::ticket). It is stably spent before the reply, and so before it can show in a table of
//! mounts.

use helixfs_store::Index;
use helixfs_store::format::keys;
use helixfs_wire::op::{self, Durability};
use helixfs_wire::{GrantId, Node, Refusal, Result, Token};

use crate::access::{View, grants};
use crate::agent::request::{Call, Growth, Scope, paths};

pub async fn attach(call: Call<'_>, op: &op::Attach, grant: GrantId) -> Result<Node> {
    call.present(Some(grant));
    if call.core.replication.role().is_mirror() {
        return attach_at_mirror(call, op, grant).await;
    }
    let enter = |index: &Index<'_>| match view(call, index, &op.token, grant)? {
        view if view.lineage.grant().is_ticket_spent => Err(Refusal::Expired.into()),
        view => Scope::enter(call, view),
    };
    call.transact(enter, Growth::None, Durability::Stable, |transaction, mut scope| {
        let inode = paths::resolve(&transaction.of(scope.view.tree()), &mut scope, &op.path)?;
        grants::update(transaction, grant, |grant| grant.is_ticket_spent = true)?;
        Ok(scope.node(&inode))
    })
    .await
}

/// Only the primary can spend it. The grant is usually so new that the mirror has yet to receive it.
async fn attach_at_mirror(call: Call<'_>, op: &op::Attach, grant: GrantId) -> Result<Node> {
    let (replication, store) = (&call.core.replication, &call.core.store);
    let mut primary = replication.primary()?;
    primary.caller.address = call.caller.address;
    primary.ask(op::Attach { token: op.token, path: Vec::new() }).await?;
    let has_come = |index: &Index<'_>| Ok(index.get_shared(&keys::grant(grant))?.is_some());
    replication.pending_views().await_copy(store, "this share", has_come).await?;
    store.read(|index| {
        let mut scope = Scope::enter(call, view(call, index, &op.token, grant)?)?;
        paths::resolve(&index.of(scope.view.tree()), &mut scope, &op.path).map(|inode| scope.node(&inode))
    })
}

fn view(call: Call<'_>, index: &Index<'_>, ticket: &Token, grant: GrantId) -> Result<View> {
    let view = View::of_grant(index, grant)?;
    let is_genuine = call.sealer().token(grant, view.lineage.grant()).ticket() == *ticket;
    if is_genuine { Ok(view) } else { Err(Refusal::Forged.into()) }
}
