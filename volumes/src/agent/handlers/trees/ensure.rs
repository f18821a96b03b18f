//! Brings one path to the state that a transfer wants, and leaves alone what is so already.

use bytes::Bytes;
use helixfs_store::Transaction;
use helixfs_store::format::{Body, Content, keys};
use helixfs_wire::limits::{INLINE, XATTR_VALUE};
use helixfs_wire::op::{self, Desired, DesiredBody, Durability, Expect, IfExists, NewObject, Xattrs};
use helixfs_wire::{Access, Error, Kind, Mode, Name, Result, Rights, SetTime, Settings};

use crate::agent::handlers::fs::xattrs::check_name;
use crate::agent::handlers::fs::{creation, files, names};
use crate::agent::request::{Growth, Scope, entries};
use crate::fs::{Inode, content, posix, xattrs};
use crate::open_state::Hold;

/// An object, with the scope that reaches it.
pub type Reached<'a> = (Scope<'a>, Inode);

pub struct Target<'a> {
    /// Its folder and its name, unless it is a root.
    pub entry: Option<(Scope<'a>, Inode, Name)>,
    /// What is there, beyond any link.
    pub old: Option<Reached<'a>>,
}

enum NewContent<'a> {
    Data(&'a Bytes),
    Of(Content),
}

/// `first` is the file of which a hard link is wanted.
pub fn ensure(
    transaction: &mut Transaction<'_>,
    Target { mut entry, mut old }: Target<'_>,
    desired: &Desired,
    first: Option<Reached<'_>>,
) -> Result<()> {
    let call = old.as_ref().map(|it| &it.0).or(entry.as_ref().map(|it| &it.0)).ok_or(Error::NotFound)?.call;
    // Whether an edit succeeds must not tell a drop box's holder what another's object is like.
    old.iter()
        .filter(|_| entry.is_some())
        .try_for_each(|(scope, old)| scope.require_on(old, Rights::empty()))?;
    let (what, content) = match &desired.body {
        DesiredBody::Existing => (None, None),
        DesiredBody::Directory => (Some(NewObject::Directory), None),
        DesiredBody::Symlink(target) => (Some(NewObject::Symlink { target: target.to_vec() }), None),
        DesiredBody::Data(data) if data.len() > INLINE => {
            return Err(Error::invalid("the content is too large for a batch"));
        }
        DesiredBody::Data(data) => (Some(FILE), Some(NewContent::Data(data))),
        DesiredBody::Draft { file, .. } => {
            let (scope, draft) = Scope::of_handle(call, transaction, file)?;
            (Some(FILE), Some(NewContent::Of(take_from_draft(transaction, scope, draft)?)))
        }
        DesiredBody::Shared { file, changed, .. } => {
            let (scope, source) = Scope::of_handle(call, transaction, file).map_err(changed_if_stale)?;
            if source.changed != *changed {
                return Err(Error::ChangedMeanwhile);
            }
            let content = scope.content(&source, Access::READ, None)?;
            (Some(FILE), Some(NewContent::Of(content::share(transaction, content)?)))
        }
        DesiredBody::HardLink(_) => {
            let (scope, file) = first.ok_or(Error::NotFound)?;
            if link(transaction, (&entry, &old), (&scope, &file))? {
                return Ok(());
            }
            let content = scope.content(&file, Access::READ, None)?;
            (Some(FILE), Some(NewContent::Of(content::share(transaction, content)?)))
        }
    };
    let gives_way = |(_, other): &Reached<'_>| match (&what, &other.body) {
        (Some(NewObject::Symlink { target }), Body::Symlink(earlier)) => earlier != target,
        (Some(NewObject::File(_)), Body::File(_)) => desired.unlinks,
        _ => false,
    };
    if let Some((scope, folder, name)) = entry.as_mut().filter(|_| old.as_ref().is_some_and(gives_way)) {
        remove(transaction, scope, folder, name)?;
        old = None;
    }
    match (old, entry.zip(what.as_ref())) {
        (Some((scope, inode)), _) => {
            require_alike(what.as_ref(), &inode)?;
            let growth =
                if content.is_none() && desired.xattrs.is_empty() { Growth::IN_PLACE } else { Growth::SMALL };
            scope.make_change(transaction, growth, |transaction, scope| {
                update(transaction, scope, inode, content, desired)
            })
        }
        (None, Some(((scope, mut folder, name), what))) => {
            scope.make_change(transaction, Growth::SMALL, |transaction, scope| {
                entries::require_addition(transaction, scope, &folder)?;
                let settings = Settings { mode: desired.settings.mode, ..Settings::default() };
                let mut inode =
                    creation::make(transaction, scope, &folder, creation::body_of(what, scope)?, &settings)?;
                if let Some(content) = content {
                    scope.require_on(&inode, Rights::WRITE)?;
                    fill(transaction, &mut inode, content)?;
                }
                set_metadata(transaction, scope, &mut inode, desired, |_| Ok(()))?;
                entries::add(transaction, scope, &mut folder, &name, &mut inode)
            })
        }
        (None, None) => Err(Error::NotFound),
    }
}

const FILE: NewObject = NewObject::File(IfExists::Fail);

fn changed_if_stale(error: Error) -> Error {
    if error == Error::Stale { Error::ChangedMeanwhile } else { error }
}

/// Empties a draft, so that no quota counts its content twice, and returns a reference to that.
fn take_from_draft(transaction: &mut Transaction<'_>, scope: Scope<'_>, mut draft: Inode) -> Result<Content> {
    if scope.hold(&draft) != Hold::Unnamed {
        return Err(Error::NotOpen);
    }
    scope.make_change(transaction, Growth::None, |transaction, _| {
        let content = std::mem::take(draft.file_mut(transaction)?).content;
        draft.save(transaction).map(|()| content)
    })
}

/// Says whether the path is a name of the file now. No hard link crosses a link, and it takes the right `u` to replace a file.
fn link(
    transaction: &mut Transaction<'_>,
    (entry, old): (&Option<(Scope<'_>, Inode, Name)>, &Option<Reached<'_>>),
    (first_scope, file): (&Scope<'_>, &Inode),
) -> Result<bool> {
    let Some((scope, mut folder, name)) = entry.clone() else { return Ok(false) };
    match old {
        Some((_, old)) if old.located() == file.located() => return Ok(true),
        _ if scope.view.id != first_scope.view.id || folder.private.is_some() => return Ok(false),
        Some((own, old)) if own.view.id != scope.view.id || old.kind() != Kind::File => return Ok(false),
        Some(_) if !scope.rights.contains(Rights::UNLINK) => return Ok(false),
        Some(_) => remove(transaction, &scope, &mut folder, &name)?,
        None => {}
    }
    let (object, directory) = (scope.handle(file), scope.handle(&folder));
    let op = op::Link { object, directory, name, durability: Durability::Soon };
    scope.make_change(transaction, Growth::SMALL, |transaction, scope| {
        names::link_in(transaction, scope, folder, &op)
    })?;
    Ok(true)
}

fn remove(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    folder: &mut Inode,
    name: &Name,
) -> Result<()> {
    scope.clone().make_change(transaction, Growth::IN_PLACE, |transaction, scope| {
        names::remove_in(transaction, scope, folder.clone(), name, Expect::NotDirectory)?;
        Inode::load(transaction, folder.id).map(|changed| *folder = changed)
    })
}

fn require_alike(wanted: Option<&NewObject>, old: &Inode) -> Result<()> {
    match (wanted, &old.body) {
        (None, _)
        | (Some(NewObject::Directory), Body::Directory(_))
        | (Some(NewObject::File(_)), Body::File(_))
        | (Some(NewObject::Symlink { .. }), Body::Symlink(_)) => Ok(()),
        (Some(NewObject::Directory), _) => Err(Error::NotDirectory),
        (_, Body::Directory(_)) => Err(Error::IsDirectory),
        _ => Err(Error::invalid("something of another kind is in the way; remove it first")),
    }
}

fn update(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    mut inode: Inode,
    content: Option<NewContent<'_>>,
    desired: &Desired,
) -> Result<()> {
    inode.require_intact()?;
    let require_change =
        |inode: &Inode| scope.require_on(inode, Rights::WRITE).and(scope.act_as(inode, Mode::WriteOriginal));
    let is_rewritten = match content {
        Some(NewContent::Of(same)) if Some(same) == inode.content() => {
            content::discard(transaction, same).map(|()| false)?
        }
        Some(content) => {
            scope.content(&inode, Access::WRITE, None)?;
            fill(transaction, &mut inode, content)?;
            files::note_new_content(transaction, scope, &mut inode)?;
            scope.call.note_replaced(inode.located());
            true
        }
        None => false,
    };
    if set_metadata(transaction, scope, &mut inode, desired, require_change)? || is_rewritten {
        inode.save(transaction)?;
    }
    Ok(())
}

/// It takes over the reference to shared content.
fn fill(transaction: &mut Transaction<'_>, inode: &mut Inode, new: NewContent<'_>) -> Result<()> {
    let content = match new {
        NewContent::Of(content) => content,
        NewContent::Data(data) => {
            let mut content = Content::default();
            content::write(transaction, &mut content, 0, data).map(|()| content)?
        }
    };
    inode.adopt_content(transaction, content)
}

/// Says whether anything had to change, for which `require_change` must pass. The caller saves the object.
fn set_metadata(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    inode: &mut Inode,
    desired: &Desired,
    require_change: impl Fn(&Inode) -> Result<()>,
) -> Result<bool> {
    let Settings { uid, gid, modified, .. } = desired.settings;
    let (uid, gid) = (uid.filter(|uid| *uid != inode.owner.uid), gid.filter(|gid| *gid != inode.owner.gid));
    let mut settings = Settings { uid, gid, ..Settings::default() };
    if posix::owns(&scope.user, inode) {
        // A new owner takes the set-id bits away.
        settings.mode = desired
            .mode_over(inode.kind(), inode.mode)
            .filter(|mode| *mode != inode.mode || uid.or(gid).is_some());
        settings.modified = modified.filter(|time| *time != SetTime::To(inode.modified));
    }
    let mut has_changed = settings != Settings::default();
    for (name, value) in desired.xattrs.iter() {
        check_name(name)?;
        if !name.starts_with(Xattrs::COPIED) || value.is_some_and(|value| value.len() > XATTR_VALUE) {
            return Err(Error::Unsupported);
        }
        let may_compare =
            scope.sees(inode) && posix::require_xattr(&scope.user, inode, name, Access::READ).is_ok();
        if inode.xattrs > 0
            && may_compare
            && transaction.get(&keys::xattr(inode.id, name))?.as_deref() == value
        {
            continue;
        }
        // An owner could make it writable first.
        match posix::require_xattr(&scope.user, inode, name, Access::WRITE) {
            Err(Error::ModeForbids) if posix::owns(&scope.user, inode) => {}
            allowed => allowed.and(scope.require_on(inode, Rights::WRITE))?,
        }
        xattrs::store(transaction, inode, name, value.map(Vec::from))?;
        has_changed = true;
    }
    if has_changed {
        require_change(inode)?;
        posix::apply(&scope.user, inode, &settings, true, transaction.now)?;
    }
    Ok(has_changed)
}
