//! Says where an object is, as well as damaged records allow.

use helixfs_store::format::{Grant, ROOT, Tree, keys};
use helixfs_store::{Index, Until};
use helixfs_wire::{GrantId, Location, Name, ObjectId, Role};

use crate::limits;

/// An object, or a name in it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subject {
    pub tree: Tree,
    pub object: ObjectId,
    pub name: Option<Name>,
}

impl Subject {
    pub fn object(tree: Tree, object: ObjectId) -> Self {
        Self { tree, object, name: None }
    }

    pub fn entry(tree: Tree, directory: ObjectId, name: &Name) -> Self {
        Self { tree, object: directory, name: Some(name.clone()) }
    }

    pub fn locate(&self, index: &Index<'_>) -> Location {
        let snapshot = match self.tree {
            Tree::Past(epoch) => {
                index.get(&keys::snapshot(epoch)).ok().flatten().map(|snapshot| snapshot.name)
            }
            _ => None,
        };
        // A fork shows what is wrong with the epoch below it.
        let is_shown = |grant: &Grant| match (grant.tree, self.tree) {
            (Tree::Fork { base, .. }, Tree::Past(epoch)) => base == epoch,
            (tree, own) => tree == own,
        };
        let forks = (self.tree != Tree::Live && snapshot.is_none())
            .then(|| index.scan(&keys::fork(GrantId(0)), Until::EndOfTable, usize::MAX).ok());
        let grants = forks.into_iter().flatten().flatten();
        let grants = grants.filter_map(|(key, _)| index.get(&keys::grant(GrantId(key.id))).ok()?);
        let (fork, tree) = grants
            .filter(is_shown)
            .find_map(|grant| if let Role::Fork(name) = grant.role { Some((name, grant.tree)) } else { None })
            .unzip();
        // The fork may have moved a folder on the path, so its own tree is preferred.
        let tree = tree.filter(|tree| matches!(index.of(*tree).get(&keys::object(self.object)), Ok(Some(_))));
        Location { snapshot, fork, path: Some(self.path(&index.of(tree.unwrap_or(self.tree)))) }
    }

    fn path(&self, index: &Index<'_>) -> Vec<u8> {
        let step_up = |id| {
            let place = index.get(&keys::object(id)).ok()??.place?;
            Some((place.directory, index.get(&keys::listed(place)).ok()??.name))
        };
        let (mut path, mut top) = (Vec::new(), self.object);
        let mut next = self.name.clone().map(|name| (top, name)).or_else(|| step_up(top));
        while let Some((above, name)) = next.filter(|_| path.len() < limits::FINDING_PATH_BYTES) {
            path.splice(..0, [&b"/"[..], name.as_bytes()].concat());
            (top, next) = (above, step_up(above));
        }
        match top {
            ROOT if path.is_empty() => b"/".into(),
            ROOT => path,
            _ => [format!("…(object {})", top.0).as_bytes(), &path].concat(),
        }
    }
}
