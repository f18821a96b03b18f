//! What a volume shows, in the model's terms.

use std::collections::BTreeMap;

use helixfs_wire::{Error, Kind, Node, Result};

use crate::model::{Dump, File, WINDOW, WINDOWS, trimmed};
use crate::rig::User;

pub const XATTR: &str = "user.note";

/// Of the live tree, of `@SNAPSHOT`, and of each fork.
pub fn dumps(user: &User) -> Result<BTreeMap<String, Dump>> {
    let snapshots = user.snapshots()?.into_iter().map(|name| format!("@{name}"));
    let past = snapshots.chain([String::new()]).map(|top| Ok((top.clone(), dump(user, &top)?)));
    past.chain(user.forks()?.into_iter().map(|(name, fork)| Ok((name, dump(&fork, "")?)))).collect()
}

pub fn dump(user: &User, top: &str) -> Result<Dump> {
    let (mut dump, mut folders) = (Dump::new(), vec![top.to_owned()]);
    while let Some(folder) = folders.pop() {
        for entry in user.list_page(user.find(&folder)?.handle, 2, 1000)?.entries {
            let path = format!("{folder}/{}", entry.name);
            let node = user.find(&path)?;
            assert_eq!(entry.node, Some(node));
            dump.insert(path[top.len()..].to_owned(), (content(user, &node)?, node.attributes.links));
            folders.extend((entry.kind == Kind::Directory).then_some(path));
        }
    }
    Ok(dump)
}

pub fn content(user: &User, node: &Node) -> Result<Option<File>> {
    if node.attributes.kind != Kind::File {
        return Ok(None);
    }
    let [a, b, c] = WINDOWS.map(|start| user.read_at(node.handle, start, WINDOW).map(trimmed));
    let xattr = match user.xattr(node.handle, XATTR) {
        Err(Error::NoAttribute) => None,
        value => Some(value?),
    };
    let (size, modified) = (node.attributes.size, node.attributes.modified);
    Ok(Some(File { size, windows: [a?, b?, c?], xattr, modified }))
}
