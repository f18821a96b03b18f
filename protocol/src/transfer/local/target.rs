//! Applies a transfer's steps to a local tree, in three rounds for each batch: folders and removals in order, then
//! files on several threads, and then hard links and attributes in order again.
//!
//! No path leads through a symbolic link, as each folder has been made or checked before anything goes into it.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, DirBuilder, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, fchown, lchown, symlink};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use helixfs_wire::limits::XATTR_VALUE;
use helixfs_wire::op::{Desired, DesiredBody, Xattrs};
use helixfs_wire::{Escaped, Kind, SetTime, Settings, TreePath};
use parking_lot::{Mutex, RwLock};
use rustix::fs::{
    AtFlags, CWD, Timespec, Timestamps, UTIME_OMIT, XattrFlags, fremovexattr, fsetxattr, futimens, lgetxattr,
    llistxattr, lremovexattr, lsetxattr, syncfs, utimensat,
};
use rustix::io::Errno;

use super::files::draft_names;
use super::{Draft, File, folder_of, is_draft_name, path_of};
use crate::transfer::report::{Context, Result, fail};
use crate::transfer::sides;
use crate::transfer::step::{Action, Step};

const OWNER_ALL: u32 = 0o700;
/// With more files to replace in a batch, one sync of the file system costs less than one for each.
const SINGLY_SYNCED: usize = 8;

pub struct Target {
    pub top: PathBuf,
    /// The read-only folders that have been made writable, with their modes.
    loosened: Mutex<BTreeMap<PathBuf, u32>>,
    /// Drafts of interrupted transfers, which are removed only once this one has had the chance to use them.
    partials: Mutex<Vec<PathBuf>>,
    /// Threads hold it while they have drafts to clean up.
    is_closed: RwLock<bool>,
    /// The first extended attribute that could not be set.
    pub warning: Mutex<Option<String>>,
}

impl Target {
    pub fn new(top: PathBuf) -> Self {
        let (loosened, partials, is_closed, warning) = Default::default();
        Self { top, loosened, partials, is_closed, warning }
    }

    /// Waits for the threads that place files, and stops those that have yet to start.
    pub fn close(&self) {
        *self.is_closed.write() = true;
    }

    /// Changes an entry, if need be after making its folder writable.
    fn change<T>(&self, path: &Path, change: impl Fn() -> io::Result<T>) -> io::Result<T> {
        match change() {
            Err(denied) if denied.kind() == ErrorKind::PermissionDenied && path != self.top => {
                let (folder, mut loosened) = (folder_of(path), self.loosened.lock());
                let mode = folder.metadata()?.mode();
                if mode & OWNER_ALL != OWNER_ALL
                    && fs::set_permissions(folder, Permissions::from_mode(mode | OWNER_ALL)).is_ok()
                {
                    loosened.insert(folder.to_owned(), mode);
                }
                change()
            }
            changed => changed,
        }
    }

    pub fn draft(
        &self,
        path: &TreePath,
        size: u64,
        old: Option<&File>,
        is_resumable: bool,
    ) -> io::Result<Draft> {
        let path = &path_of(&self.top, path);
        let draft =
            self.change(path, || if is_resumable { Draft::resumable(path) } else { Draft::new(path) })?;
        draft.start(size, old).map(|()| draft)
    }

    pub fn begin(&self, step: &Step) -> Result<()> {
        let path = &path_of(&self.top, &step.path);
        match &step.action {
            Action::Remove if step.old.as_ref().is_some_and(|old| old.is_folder()) => {
                self.remove_partials(path);
                self.change(path, || fs::remove_dir(path))?;
                self.loosened.lock().remove(path);
            }
            Action::Remove if step.path.names().last().is_some_and(is_draft_name) => {
                self.partials.lock().push(path.clone())
            }
            Action::Remove => self.change(path, || fs::remove_file(path))?,
            Action::Ensure(desired) if matches!(desired.body, DesiredBody::Directory) => {
                match self.change(path, || DirBuilder::new().mode(OWNER_ALL).create(path)) {
                    Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error.into()),
                    Err(_) if path.symlink_metadata()?.is_dir() => {}
                    Err(_) => return fail("something that is not a folder is in the way"),
                    Ok(()) => self.set_metadata(path, desired)?,
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn remove_partials(&self, below: &Path) {
        // One that has been used is gone already.
        self.partials
            .lock()
            .extract_if(.., |path| path.starts_with(below))
            .for_each(|path| drop(fs::remove_file(path)));
    }

    /// Each file appears whole, and what it replaces stays until the new content is on the disk.
    pub fn place_files(&self, steps: &mut [Step]) -> Result<()> {
        let is_closed = self.is_closed.read();
        let (mut replacing, mut open) = (Vec::new(), Vec::new());
        if *is_closed {
            steps.iter_mut().for_each(|step| step.draft = None);
            return Ok(());
        }
        for step in steps {
            let (Action::Ensure(desired), path) = (&step.action, path_of(&self.top, &step.path)) else {
                continue;
            };
            let mut place = || {
                let draft = match (&desired.body, step.draft.take()) {
                    (_, Some(sides::Draft::Local(draft))) => draft,
                    (DesiredBody::Data(data), _) => self
                        .change(&path, || Draft::new(&path))
                        .and_then(|draft| draft.write(0, data).map(|()| Arc::new(draft)))?,
                    _ => return Ok(None),
                };
                let old = replaced(&path)?.filter(Metadata::is_file);
                self.finish_file(&draft.file.0, &path, old.as_ref(), desired)?;
                if old.is_none() && !step.path.is_top() {
                    return Result::<_>::Ok(draft.publish(&path).map(|()| None)?);
                }
                // The others are closed, to save descriptors.
                open.extend((open.len() <= SINGLY_SYNCED).then(|| draft.file.clone()));
                Ok(draft.take_path())
            };
            replacing.extend(place().below(&step.path)?.map(|draft| (draft, path, &step.path)));
        }
        match open.get(SINGLY_SYNCED) {
            Some(any) => syncfs(&*any.0).map_err(io::Error::from)?,
            None => open.iter().try_for_each(|file| file.0.sync_all())?,
        }
        replacing.into_iter().try_for_each(|(draft, local, path)| {
            draft.persist(local).map_err(|failure| failure.error).below(path)
        })
    }

    fn finish_file(
        &self,
        file: &fs::File,
        path: &Path,
        old: Option<&Metadata>,
        desired: &Desired,
    ) -> Result<()> {
        let Settings { mode, uid, gid, modified, .. } = desired.settings;
        old.map_or(Ok(()), |old| inherit(file, path, old, uid.is_none()))
            .at(|| "cannot keep its owner and ACL; remove it first")?;
        self.set_xattrs(path, desired, |name, value| match value {
            Some(value) => fsetxattr(file, name, value, XattrFlags::empty()),
            None => fremovexattr(file, name),
        });
        if uid.or(gid).is_some() {
            fchown(file, uid, gid).at(|| "cannot keep its owner")?;
        }
        mode.map_or(Ok(()), |mode| file.set_permissions(Permissions::from_mode(mode)))?;
        Ok(times(modified).map_or(Ok(()), |times| futimens(file, &times)).map_err(io::Error::from)?)
    }

    pub fn end(&self, step: &Step) -> Result<()> {
        let (Action::Ensure(desired), path) = (&step.action, &path_of(&self.top, &step.path)) else {
            return Ok(());
        };
        let link = |make: &dyn Fn(&Path) -> io::Result<()>| {
            let made = self.change(path, || draft_names().make_in(folder_of(path), make))?;
            Result::<()>::Ok(made.persist(path).map_err(|failure| failure.error)?)
        };
        match &desired.body {
            DesiredBody::Existing => self.set_metadata(path, desired),
            DesiredBody::Symlink(target) => {
                let target = Path::new(OsStr::from_bytes(target));
                if replaced(path)?.is_none()
                    || path.read_link().ok().is_none_or(|old| old.as_os_str() != target.as_os_str())
                {
                    link(&|at| symlink(target, at))?;
                }
                self.set_metadata(path, desired)
            }
            DesiredBody::HardLink(first) => {
                let (first, id) = (path_of(&self.top, first), |found: Metadata| (found.dev(), found.ino()));
                let is_linked = replaced(path)?.map(id) == Some(id(first.symlink_metadata()?));
                if is_linked { Ok(()) } else { link(&|at| fs::hard_link(&first, at)) }
            }
            _ => Ok(()),
        }
    }

    fn set_metadata(&self, path: &Path, desired: &Desired) -> Result<()> {
        let (found, Settings { uid, gid, modified, .. }) = (path.symlink_metadata()?, desired.settings);
        self.set_xattrs(path, desired, |name, value| match value {
            Some(value) => lsetxattr(path, name, value, XattrFlags::empty()),
            None => lremovexattr(path, name),
        });
        let gets_owner =
            uid.is_some_and(|uid| uid != found.uid()) || gid.is_some_and(|gid| gid != found.gid());
        if gets_owner {
            lchown(path, uid, gid).at(|| "cannot keep its owner")?;
        }
        let kind = if found.is_dir() {
            Kind::Directory
        } else if found.is_symlink() {
            Kind::Symlink
        } else {
            Kind::File
        };
        if let Some(mode) = desired.mode_over(kind, found.mode()) {
            self.loosened.lock().remove(path);
            if gets_owner || mode != found.mode() & 0o7777 {
                fs::set_permissions(path, Permissions::from_mode(mode))?;
            }
        }
        let is_due = |it: &Timestamps| {
            (it.last_modification.tv_sec, it.last_modification.tv_nsec) != (found.mtime(), found.mtime_nsec())
        };
        match times(modified)
            .filter(is_due)
            .map(|times| utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW))
        {
            // Anyone may write into a shared folder, but only its owner can set its time.
            None | Some(Ok(()) | Err(Errno::PERM)) => Ok(()),
            Some(Err(error)) => Err(io::Error::from(error).into()),
        }
    }

    /// Many file systems have none, or little room for them.
    fn set_xattrs(
        &self,
        path: &Path,
        desired: &Desired,
        set: impl Fn(&[u8], Option<&[u8]>) -> rustix::io::Result<()>,
    ) {
        // A server could send others, which give privileges.
        let copied = desired.xattrs.iter().filter(|(name, _)| name.starts_with(Xattrs::COPIED));
        if let Some(error) = copied.filter_map(|(name, value)| set(name, value).err()).last() {
            let warning = || format!("left out extended attributes, as of {}: {error}", Escaped::path(path));
            self.warning.lock().get_or_insert_with(warning);
        }
    }

    /// Returns once all of it is on the disk.
    pub fn sync(&self) -> io::Result<()> {
        self.remove_partials(&self.top);
        let is_folder = self.top.symlink_metadata()?.is_dir();
        match fs::File::open(if is_folder { &self.top } else { folder_of(&self.top) }) {
            // A drop box cannot be opened.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(()),
            // One sync of the file system costs far less than one for each file.
            opened if is_folder => Ok(syncfs(opened?)?),
            opened => opened?.sync_all(),
        }
    }
}

impl Drop for Target {
    fn drop(&mut self) {
        for (folder, mode) in self.loosened.get_mut().iter().rev() {
            // The transfer has failed or ended already.
            let _ = fs::set_permissions(folder, Permissions::from_mode(*mode));
        }
    }
}

fn replaced(path: &Path) -> Result<Option<Metadata>> {
    match path.symlink_metadata().ok() {
        Some(old) if old.is_dir() => fail("a folder is in the way"),
        old => Ok(old),
    }
}

fn times(modified: Option<SetTime>) -> Option<Timestamps> {
    let SetTime::To(time) = modified? else { return None };
    let last_modification = Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() };
    Some(Timestamps { last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT }, last_modification })
}

/// Gives `new` the ACL and extended attributes of the file that it will replace, and perhaps its owner.
fn inherit(new: &fs::File, path: &Path, old: &Metadata, with_owner: bool) -> io::Result<()> {
    if with_owner {
        fchown(new, Some(old.uid()), Some(old.gid()))?;
    }
    // The folder may have given it an ACL. Most have none to give.
    let _ = fremovexattr(new, "system.posix_acl_access");
    let (mut names, mut value) = (vec![0; XATTR_VALUE], vec![0; XATTR_VALUE]);
    let length = match llistxattr(path, &mut names[..]) {
        Err(Errno::NOTSUP) => 0,
        length => length?,
    };
    // Capabilities and integrity marks vouch for the old content, and labels come from the system's policy.
    for name in
        names[..length].split(|byte| *byte == 0).filter(|it| !it.is_empty() && !it.starts_with(b"security."))
    {
        let length = lgetxattr(path, name, &mut value[..])?;
        fsetxattr(new, name, &value[..length], XattrFlags::empty())?;
    }
    Ok(())
}
