//! Views that a mirror's mounts have entered and that have no record yet. Only the primary can record them.

use bytes::Bytes;
use foldhash::HashMap;
use helixfs_store::format::{Route, keys};
use helixfs_store::{Index, Store, index};
use helixfs_wire::{Error, Result, ViewId};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use crate::limits;

#[derive(Default)]
pub struct PendingViews {
    routes: Mutex<HashMap<ViewId, Route>>,
    /// Notified when the mirror has taken in changes.
    pub advanced: Notify,
}

impl PendingViews {
    pub async fn await_records(&self, store: &Store, views: Vec<(ViewId, Route)>) -> Result<()> {
        let ids = Vec::from_iter(views.iter().map(|(id, _)| *id));
        {
            let mut routes = self.routes.lock();
            let room = limits::PENDING_VIEWS.saturating_sub(routes.len());
            routes.extend(views.into_iter().take(room));
        }
        let are_recorded = |index: &Index<'_>| {
            ids.iter().try_fold(true, |all, id| Ok(all && index.get(&keys::view(*id))?.is_some()))
        };
        self.await_copy(store, "the link or snapshot on this path", are_recorded).await
    }

    /// Waits until something that the primary was asked to record has come back to this mirror.
    pub async fn await_copy(
        &self,
        store: &Store,
        what: &str,
        has_come: impl Fn(&Index<'_>) -> Result<bool>,
    ) -> Result<()> {
        let end = Instant::now() + limits::VIEW_TIMEOUT;
        loop {
            let advanced = self.advanced.notified();
            if store.read(&has_come)? {
                return Ok(());
            }
            let slow = |_| {
                Error::Unreachable(format!("the mirror's primary has not yet recorded {what}; try again"))
            };
            timeout_at(end, advanced).await.map_err(slow)?;
        }
    }

    /// Encodes the pending views for a report, and forgets them.
    pub fn take(&self) -> Result<Bytes> {
        let routes = Vec::from_iter(self.routes.lock().drain());
        if routes.is_empty() { Ok(Bytes::new()) } else { index::encode(&routes).map(Bytes::from) }
    }
}
