//! How most handlers start: with the capability checked, and the store's lock held for a read or a change.

use helixfs_store::{Index, Transaction};
use helixfs_wire::op::Durability;
use helixfs_wire::{Handle, Result, Token};

use super::call::{Call, Growth};
use super::scope::Scope;
use crate::fs::{Inode, Subject};

pub fn read<'a, T>(
    call: Call<'a>,
    handle: &Handle,
    look: impl FnOnce(&Index<'_>, &Scope<'a>, Inode) -> Result<T>,
) -> Result<T> {
    call.core.store.read(|index| {
        let (scope, inode) = Scope::of_handle(call, index, handle)?;
        let subject = Subject::object(inode.tree, inode.id);
        call.blame(look(&index.of(scope.view.tree()), &scope, inode), || subject)
    })
}

pub fn read_by_token<'a, T>(
    call: Call<'a>,
    token: &Token,
    look: impl FnOnce(&Index<'_>, Scope<'a>) -> Result<T>,
) -> Result<T> {
    call.core.store.read(|index| {
        let scope = Scope::of_token(call, index, token)?;
        look(&index.of(scope.view.tree()), scope)
    })
}

/// Checks the capability and makes the change in one transaction, so nothing can come between.
pub async fn change<'a, T>(
    call: Call<'a>,
    handle: &Handle,
    growth: Growth,
    durability: Durability,
    work: impl FnOnce(&mut Transaction<'_>, &Scope<'a>, Inode) -> Result<T>,
) -> Result<T> {
    let enter = |index: &Index<'_>| Scope::of_handle(call, index, handle);
    call.transact(enter, growth, durability, |transaction, (scope, inode)| {
        let subject = Subject::object(inode.tree, inode.id);
        let outcome =
            scope.make_change(transaction, growth, |transaction, scope| work(transaction, scope, inode));
        call.blame(outcome, || subject)
    })
    .await
}

/// A change to grants or users, which is always stable.
pub async fn change_by_token<'a, T>(
    call: Call<'a>,
    token: &Token,
    growth: Growth,
    work: impl FnOnce(&mut Transaction<'_>, Scope<'a>) -> Result<T>,
) -> Result<T> {
    call.transact(|index| Scope::of_token(call, index, token), growth, Durability::Stable, work).await
}
