//! The changes below a path, as they commit.

use std::time::Duration;

use helixfs_wire::op::{self, ChangePage, Cursor, Locator, Root};
use helixfs_wire::{Difference, Error, Result};

use super::{AsPath, Client};

/// How long one request waits for a change, and so how long the end of a share may go unnoticed.
const WAITING_TIME: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(50);

/// Made by [`Client::watch`].
pub struct Watcher {
    client: Client,
    folder: Locator,
    /// For a file, its path in the folder.
    only: Option<Vec<u8>>,
    cursor: Cursor,
    has_missed: bool,
    page: std::vec::IntoIter<Difference>,
}

/// What a [`Watcher`] has to tell.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// A folder that is moved is one removal and one addition, with all that is in it.
    Changed(Difference),
    /// Changes may have been made that will not be told, so read the tree again.
    Missed,
}

impl Client {
    /// Watches a file, or all below a folder, from an earlier watcher's cursor on or else from now. It takes the right `r`.
    pub async fn watch(&self, path: &(impl AsPath + ?Sized), since: Option<Cursor>) -> Result<Watcher> {
        let (mut folder, mut only) = (Locator { root: Root::Token(self.token()), path: path.names()? }, None);
        let page = match self.ask(op::ReadChanges { at: folder.clone(), since }).await {
            // Editors replace a file with another, so it is watched by its name.
            Err(Error::NotDirectory) if let Some(name) = folder.path.pop() => {
                only = Some([b"/", name.as_bytes()].concat());
                self.ask(op::ReadChanges { at: folder.clone(), since }).await?
            }
            page => page?,
        };
        let (client, cursor) = (self.clone().with_patience(WAITING_TIME), since.unwrap_or(page.start));
        let mut watcher =
            Watcher { client, folder, only, cursor, has_missed: false, page: Default::default() };
        watcher.take(page);
        Ok(watcher)
    }
}

impl Watcher {
    /// Where a later watcher of the same path and token goes on after the last notice.
    pub fn cursor(&self) -> Cursor {
        self.cursor
    }

    /// Waits for the next notice. Dropping the future loses none. It fails once the folder or the share is gone.
    pub async fn next(&mut self) -> Result<Notice> {
        loop {
            if let Some(notice) = self.try_next() {
                return Ok(notice);
            }
            let page = self
                .client
                .ask(op::ReadChanges { at: self.folder.clone(), since: Some(self.cursor) })
                .await?;
            if page.changes.is_empty() && page.start == self.cursor {
                // An agent with too many requests waiting answers at once.
                tokio::time::sleep(PAUSE).await;
            }
            self.take(page);
        }
    }

    /// The next notice, if it has come already.
    pub fn try_next(&mut self) -> Option<Notice> {
        if std::mem::take(&mut self.has_missed) {
            return Some(Notice::Missed);
        }
        let mut changes = self.page.by_ref().inspect(|_| self.cursor.position += 1);
        changes.find(|change| self.only.as_ref().is_none_or(|only| *only == change.path)).map(Notice::Changed)
    }

    fn take(&mut self, ChangePage { start, changes }: ChangePage) {
        (self.has_missed, self.cursor, self.page) = (start != self.cursor, start, changes.into_iter());
    }
}
