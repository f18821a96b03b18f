//! The paths by which a view could find objects below a folder, for reports that start from the objects.

use foldhash::HashMap;
use helixfs_store::Index;
use helixfs_store::format::{ParentEntry, keys};
use helixfs_wire::limits::PATH_DEPTH;
use helixfs_wire::{Access, Error, Identity, ObjectId, Owner, Result, TreePath};

use super::View;
use crate::fs::{Inode, User, posix};
use crate::limits;

pub struct VisiblePaths<'a> {
    index: Index<'a>,
    view: &'a View,
    top: ObjectId,
    folders: HashMap<ObjectId, Option<TreePath>>,
}

impl<'a> VisiblePaths<'a> {
    /// `index` is of the tree to look in. The caller has checked that the view holds `top`, and may read it.
    pub fn new(index: Index<'a>, view: &'a View, top: ObjectId) -> Self {
        Self { index, view, top, folders: HashMap::default() }
    }

    /// The path of a folder whose entries the view may see.
    pub fn of_folder(&mut self, id: ObjectId) -> Result<Option<TreePath>> {
        let (mut below, mut next) = (Vec::new(), id);
        let mut path = loop {
            if let Some(known) = self.folders.get(&next) {
                break known.clone();
            }
            let folder = Inode::find_hot(&self.index, next)?.filter(|folder| self.may_list(folder));
            match folder.map(|folder| folder.place) {
                Some(_) if next == self.top => break Some(TreePath::default()),
                Some(Some(place)) if below.len() < PATH_DEPTH => {
                    below.push((std::mem::replace(&mut next, place.directory), place));
                }
                _ => break None,
            }
        };
        self.folders.insert(next, path.clone());
        for (id, place) in below.into_iter().rev() {
            path = path.map(|above| self.join(&above, place)).transpose()?;
            self.folders.insert(id, path.clone());
        }
        Ok(path)
    }

    pub fn of_entry(&mut self, place: ParentEntry) -> Result<Option<TreePath>> {
        self.of_folder(place.directory)?.map(|folder| self.join(&folder, place)).transpose()
    }

    fn join(&self, folder: &TreePath, place: ParentEntry) -> Result<TreePath> {
        if folder.byte_count() > limits::TRACED_PATH {
            return Err(Error::too_many("bytes in a path"));
        }
        Ok(folder.join(self.index.require(&keys::listed(place))?.name.as_bytes()))
    }

    /// A user that a client only claims to be is no boundary.
    fn may_list(&self, folder: &Inode) -> bool {
        let allows = |fixed| {
            let holder = Identity::holder(Owner::ROOT);
            posix::require(&User::claimed(&holder).fixed_to(fixed), folder, Access::READ | Access::EXECUTE)
                .is_ok()
        };
        !self.view.hides(folder.id) && self.view.fixed_user().is_none_or(allows)
    }
}
