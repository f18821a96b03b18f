//! Makes edits by path within a transaction, each checked as the request that it stands for.

use helixfs_store::format::HISTORY;
use helixfs_store::{Index, Transaction};
use helixfs_wire::op::{self, Desired, DesiredBody, Durability, Edit, Expect, Root};
use helixfs_wire::{Error, Handle, Name, ObjectId, Result, TreePath};

use super::ensure::{self, Target};
use crate::agent::handlers::fs::{attributes, creation, files, names};
use crate::agent::request::{Call, Growth, Scope, paths};
use crate::fs::{Inode, posix};

/// The handlers ignore this. Only a set or a batch as a whole is made stable.
const SOON: Durability = Durability::Soon;

pub struct Editor<'a, 'r> {
    call: Call<'a>,
    root: &'r Root,
    top: &'r [Name],
    /// The folder of the last edit, which is most often that of the next.
    folder: Option<(TreePath, Scope<'a>, ObjectId)>,
}

/// Closes the draft that an edit has used up. Call it once the transaction is sure to commit.
pub fn close(call: Call<'_>, edit: &Edit) {
    match edit {
        Edit::Put { open, .. } => call.core.open.close_file(call.agent, *open),
        Edit::Ensure(desired) if let DesiredBody::Draft { open, .. } = desired.body => {
            call.core.open.close_file(call.agent, open);
        }
        _ => {}
    }
}

impl<'a, 'r> Editor<'a, 'r> {
    pub fn new(call: Call<'a>, root: &'r Root, top: &'r [Name]) -> Self {
        Self { call, root, top, folder: None }
    }

    fn names(&self, path: &TreePath) -> Result<Vec<Name>> {
        self.top.iter().cloned().map(Ok).chain(path.names().map(Name::new)).collect()
    }

    fn reach(&self, index: &Index<'_>, names: &[Name]) -> Result<(Scope<'a>, Inode)> {
        let (scope, inode) = paths::locate_path(self.call, index, self.root, names)?;
        if inode.id == HISTORY { Err(Error::ReadOnly) } else { Ok((scope, inode)) }
    }

    fn entry_at(&self, index: &Index<'_>, names: &[Name]) -> Result<(Scope<'a>, Inode, Name)> {
        let (name, above) =
            names.split_last().ok_or_else(|| Error::invalid("the root of a share has no name"))?;
        self.reach(index, above).map(|(scope, folder)| (scope, folder, name.clone()))
    }

    /// The folder above a path, and the name in it.
    fn entry(&mut self, index: &Index<'_>, path: &TreePath) -> Result<(Scope<'a>, Inode, Name)> {
        let (last, split) = (self.folder.take(), path.split());
        let (scope, folder, name) = match last.zip(split.as_ref()) {
            Some(((known, scope, id), (above, name))) if known == *above => {
                let folder = Inode::load(&index.of(scope.view.tree()), id)?;
                (scope, folder, Name::new(name)?)
            }
            _ => self.entry_at(index, &self.names(path)?)?,
        };
        self.folder = split.map(|(above, _)| (above, scope.clone(), folder.id));
        Ok((scope, folder, name))
    }

    pub fn edit(&mut self, transaction: &mut Transaction<'_>, path: &TreePath, edit: &Edit) -> Result<()> {
        #[warn(clippy::wildcard_enum_match_arm)]
        match edit {
            // Cutting content makes new nodes, which a prepare record cannot refer to after its rollback.
            Edit::Set(settings) | Edit::Create { settings, .. } if settings.size.is_some() => {
                Err(Error::invalid("a set changes a file's size through an instance or a draft"))
            }
            Edit::Set(settings) => {
                let (scope, inode) = self.reach(transaction, &self.names(path)?)?;
                let (object, settings) = (scope.handle(&inode), *settings);
                let op = op::SetAttributes {
                    object,
                    settings,
                    unchanged_since: None,
                    open: None,
                    durability: SOON,
                };
                self.folder = None;
                scope.make_change(transaction, Growth::IN_PLACE, |transaction, scope| {
                    attributes::set_in(transaction, scope, inode, &op).map(drop)
                })
            }
            Edit::Create { what, settings } => {
                let (scope, parent, name) = self.entry(transaction, path)?;
                let (directory, what) = (scope.handle(&parent), what.clone());
                let op =
                    op::Create { directory, name, what, settings: *settings, open: None, durability: SOON };
                scope.make_change(transaction, Growth::SMALL, |transaction, scope| {
                    creation::create_in(transaction, scope, parent, &op).map(drop)
                })
            }
            Edit::Remove => {
                let (scope, parent, name) = self.entry(transaction, path)?;
                scope.make_change(transaction, Growth::IN_PLACE, |transaction, scope| {
                    names::remove_in(transaction, scope, parent, &name, Expect::Anything).map(drop)
                })
            }
            Edit::Rename { to } => {
                let ((scope, parent, from_name), (to_scope, to, to_name)) =
                    (self.entry(transaction, path)?, self.entry_at(transaction, to)?);
                let (from, to) = (scope.handle(&parent), to_scope.handle(&to));
                let op =
                    op::Rename { from, from_name, to, to_name, expect: Expect::Anything, durability: SOON };
                self.folder = None;
                scope.make_change(transaction, Growth::IN_PLACE, |transaction, scope| {
                    names::rename_in(transaction, scope, parent, &op).map(drop)
                })
            }
            Edit::Put { file, .. } => match self.reach(transaction, &self.names(path)?) {
                Ok((scope, old)) => replace(transaction, scope, old, *file),
                Err(Error::NotFound) => {
                    let (scope, parent, name) = self.entry(transaction, path)?;
                    let op =
                        op::Link { object: *file, directory: scope.handle(&parent), name, durability: SOON };
                    scope.make_change(transaction, Growth::SMALL, |transaction, scope| {
                        names::link_in(transaction, scope, parent, &op).map(drop)
                    })
                }
                Err(error) => Err(error),
            },
            Edit::Ensure(desired) => self.ensure(transaction, path, desired),
            _ => Err(Error::Unsupported),
        }
    }

    fn ensure(
        &mut self,
        transaction: &mut Transaction<'_>,
        path: &TreePath,
        desired: &Desired,
    ) -> Result<()> {
        let first = match &desired.body {
            DesiredBody::HardLink(first) => {
                // In a set, each edit is its own top.
                let names =
                    if path.is_top() { first.names().map(Name::new).collect() } else { self.names(first) };
                Some(self.reach(transaction, &names?)?)
            }
            _ => None,
        };
        if path.is_top() && self.top.last().is_none_or(Name::is_dots) {
            let (scope, inode) = self.reach(transaction, self.top)?;
            return ensure::ensure(
                transaction,
                Target { entry: None, old: Some((scope, inode)) },
                desired,
                first,
            );
        }
        let (scope, folder, name) = self.entry(transaction, path)?;
        let old = match creation::occupant(transaction, &scope, &folder, &name)? {
            Some(inode) if scope.view.hides(inode.id) => return Err(Error::Exists),
            Some(inode) => {
                let mut beyond = scope.clone();
                let inode =
                    if scope.sees(&inode) { paths::cross(transaction, &mut beyond, inode)? } else { inode };
                Some((beyond, inode))
            }
            None => None,
        };
        ensure::ensure(transaction, Target { entry: Some((scope, folder, name)), old }, desired, first)
    }
}

fn replace(transaction: &mut Transaction<'_>, scope: Scope<'_>, old: Inode, from: Handle) -> Result<()> {
    let (modified, id) = (Scope::of_handle(scope.call, transaction, &from)?.1.modified, old.id);
    let op = op::CopyContent { from, to: scope.handle(&old), empties: true, durability: SOON };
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
