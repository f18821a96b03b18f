//! Visits all that is below a folder, holding one page of each level in memory.

use helixfs_wire::limits::LISTING_PAGE;
use helixfs_wire::op::{self, Entry};
use helixfs_wire::{Error, Handle, Kind, Name, Node};

use super::report::{Context, RemotePath, Result};
use crate::client::Client;

#[derive(Clone)]
pub struct Item {
    pub folder: Handle,
    pub name: Name,
    /// From the top of the walk, `name` included.
    pub path: Vec<Name>,
    pub node: Node,
}

pub enum Step {
    /// Comes before a folder's contents.
    Enter(Item),
    /// Comes after a folder's contents.
    Leave(Item),
    /// Anything that is not entered.
    Leaf(Item),
}

#[derive(Clone, Copy)]
pub enum Reach {
    OneLevel,
    /// All folders but those that links lead to.
    UpToLinks,
    /// All folders but one that the walk is already in.
    AcrossLinks,
}

pub struct Tree<'a> {
    client: &'a Client,
    top: &'a RemotePath,
    reach: Reach,
    levels: Vec<Level>,
}

struct Level {
    /// `None` for the top of the walk.
    item: Option<Item>,
    folder: Handle,
    page: std::vec::IntoIter<Entry>,
    /// Where the next page starts, if there is one.
    after: Option<u64>,
    last_cookie: Option<u64>,
}

impl Level {
    fn new(folder: Handle, item: Option<Item>) -> Self {
        Self { item, folder, page: Vec::new().into_iter(), after: Some(0), last_cookie: None }
    }
}

impl<'a> Tree<'a> {
    pub fn new(client: &'a Client, top: &'a RemotePath, folder: Handle, reach: Reach) -> Self {
        Self { client, top, reach, levels: vec![Level::new(folder, None)] }
    }

    fn enters(&self, node: &Node) -> bool {
        node.attributes.kind == Kind::Directory
            && match self.reach {
                Reach::OneLevel => false,
                Reach::UpToLinks => !node.attributes.linked,
                Reach::AcrossLinks => {
                    self.levels.iter().all(|level| level.folder.object != node.handle.object)
                }
            }
    }

    /// Skips the folder that has just been entered, and its [`Step::Leave`] too.
    pub fn skip(&mut self) {
        self.levels.pop();
    }

    pub async fn next(&mut self) -> Result<Option<Step>> {
        while let Some(level) = self.levels.last_mut() {
            let (folder, above) = (level.folder, level.item.as_ref().map_or(&[][..], |item| &item.path));
            if let Some(Entry { name, node, .. }) = level.page.find(|entry| !entry.name.is_dots()) {
                let path = [above, std::slice::from_ref(&name)].concat();
                let node = match node {
                    Some(node) => Ok(node),
                    None => self.client.child(folder, &name).await.and_then(|it| it.ok_or(Error::NotFound)),
                };
                let item = Item { folder, name, node: node.at(|| self.top.join(&path).shown)?, path };
                if !self.enters(&item.node) {
                    return Ok(Some(Step::Leaf(item)));
                }
                self.levels.push(Level::new(item.node.handle, Some(item.clone())));
                return Ok(Some(Step::Enter(item)));
            }
            let Some(after) = level.after else {
                return Ok(self.levels.pop().and_then(|level| level.item).map(Step::Leave));
            };
            let (directory, limit) = (folder, LISTING_PAGE as u32);
            let request = op::List { directory, after, limit, with_nodes: true, open: None };
            let listing = self.client.ask(request).await.at(|| self.top.join(above).shown)?;
            let listing = listing.up_to(level.last_cookie);
            level.last_cookie = listing.last_cookie;
            level.after = listing.entries.last().filter(|_| !listing.complete).map(|entry| entry.cookie);
            level.page = listing.entries.into_iter();
        }
        Ok(None)
    }
}
