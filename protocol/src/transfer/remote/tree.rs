//! Walks a volume's tree, with several pages on their way.

use std::collections::VecDeque;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, MaybeDone, maybe_done};
use helixfs_net::Binding;
use helixfs_wire::limits::{BATCH, TRANSFER};
use helixfs_wire::op::{self, Locator, TreeEntry, TreePage, WalkOptions};
use helixfs_wire::{OpenId, Result, Seek, TreePath};

use super::Remote;
use crate::client::Client;

/// Pages on their way, without and with content. Two walks must leave room on their connection for other requests.
const WINDOWS: [usize; 2] = [4, 8];

pub struct Tree {
    pub remote: Remote,
    options: WalkOptions,
    /// Those that no request has named yet.
    parts: VecDeque<(TreePath, u32)>,
    open: Option<OpenId>,
    page: std::vec::IntoIter<TreeEntry>,
    /// The number of the next page to ask for, unless the last has come.
    next: Option<u64>,
    ahead: VecDeque<MaybeDone<BoxFuture<'static, Result<TreePage>>>>,
}

impl Tree {
    pub fn new(remote: Remote, mut options: WalkOptions) -> Self {
        let (parts, page, ahead) =
            (std::mem::take(&mut options.parts).into(), Default::default(), VecDeque::new());
        Self { remote, options, parts, open: None, page, next: None, ahead }
    }

    /// The request that starts a walk, for a caller that sends it itself and then calls [`Tree::started`].
    pub fn request(top: Locator, options: WalkOptions) -> op::OpenTree {
        op::OpenTree { open: Binding::next_open(), top, options }
    }

    pub fn started(client: &Client, request: op::OpenTree, first: TreePage) -> Self {
        let remote = Remote { client: client.clone(), top: request.top };
        let mut tree = Self::new(remote, WalkOptions { parts: Vec::new(), ..request.options });
        (tree.open, tree.next, tree.page) =
            (Some(request.open), (!first.is_last).then_some(1), first.entries.into_iter());
        tree
    }

    /// The next entry, if it has come already.
    pub fn peek(&self) -> Option<&TreeEntry> {
        self.page.as_slice().first()
    }

    /// What names the walk's moment in other requests, once it has started and for as long as it lives.
    pub fn isolation(&self) -> Option<OpenId> {
        self.open.filter(|_| self.options.is_isolated)
    }

    /// The next entry from a point on.
    pub async fn next(&mut self, from: &Seek) -> Result<Option<TreeEntry>> {
        loop {
            self.ask_ahead(from);
            if let Some(entry) = self.page.find(|entry| !from.has_passed(&entry.path)) {
                return Ok(Some(entry));
            }
            let page = match self.ahead.pop_front() {
                Some(MaybeDone::Done(page)) => page?,
                Some(MaybeDone::Future(page)) => page.await?,
                _ if self.parts.is_empty() => return Ok(None),
                _ => self.open_next().await?,
            };
            if page.is_last {
                self.next = None;
                self.ahead.clear();
            }
            self.page = page.entries.into_iter();
        }
    }

    async fn open_next(&mut self) -> Result<TreePage> {
        self.close();
        let mut bytes = 0;
        let overflows = |(path, _): &(TreePath, u32)| {
            bytes += path.byte_count();
            bytes > TRANSFER / 2
        };
        let count = self
            .parts
            .iter()
            .take(BATCH)
            .position(overflows)
            .map_or(BATCH.min(self.parts.len()), |last| last + 1);
        let options = WalkOptions { parts: self.parts.drain(..count).collect(), ..self.options };
        let request = Self::request(self.remote.top.clone(), options);
        self.open = Some(request.open);
        self.remote.client.ask(request).await.inspect(|_| self.next = Some(1))
    }

    fn ask_ahead(&mut self, from: &Seek) {
        while let Some((open, number)) = self.open.zip(self.next)
            && self.ahead.len() < WINDOWS[usize::from(self.options.with_content)]
        {
            let (client, request) =
                (self.remote.client.clone(), op::ReadTree { open, number, from: from.clone() });
            let mut page = maybe_done(async move { client.ask(request).await }.boxed());
            // The first poll sends it.
            (&mut page).now_or_never();
            self.ahead.push_back(page);
            self.next = Some(number + 1);
        }
    }

    fn close(&mut self) {
        self.ahead.clear();
        self.open.take().inspect(|open| self.remote.client.close_soon(*open));
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        self.close();
    }
}
