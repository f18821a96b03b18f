//! A volume's part in commits across volumes, and in requests that are sent again.

mod begun;
pub mod edits;
pub mod in_doubt;
mod request_ids;
pub mod unfinished;

use std::sync::Arc;

use begun::Begun;
use helixfs_store::{Index, Store, Transaction};
use helixfs_wire::{Error, GrantId, RequestId, Result, TransactionId, VolumeId};
use request_ids::RequestIds;
use tokio::sync::{OwnedRwLockWriteGuard, RwLock, RwLockReadGuard};
use tokio::time::{Instant, timeout_at};

use crate::limits;
use crate::open_state::{AgentId, Instances};

/// The bytes of a transaction's number that say when its volume had last lost any decisions.
const DATE: std::ops::Range<usize> = 12..16;

pub struct Commits {
    begun: Begun,
    request_ids: RequestIds,
    /// Held shared by each prepare, and alone by a snapshot or a cut. Taken before the store's lock.
    precedence: Arc<RwLock<()>>,
}

impl Commits {
    pub fn load(index: &Index<'_>) -> Result<Self> {
        let request_ids = RequestIds::load(index)?;
        Ok(Self { begun: Begun::default(), request_ids, precedence: Arc::default() })
    }

    /// Numbers a new transaction, of which this volume is the `first`.
    pub fn begin(
        &self,
        index: &Index<'_>,
        first: VolumeId,
        agent: AgentId,
        share: GrantId,
    ) -> Result<TransactionId> {
        let mut id = TransactionId { first, number: helixfs_wire::random()? };
        id.number[DATE].copy_from_slice(&index.totals()?.decisions_lost_at.to_be_bytes());
        self.begun.add(id, agent, share).map(|()| id)
    }

    pub fn begun(&self) -> &Begun {
        &self.begun
    }

    /// Whether a transaction that has no decision here is aborted. An abort needs no record: no number is given
    /// twice, so a transaction that is neither open nor decided can never be committed. The outcome of a
    /// transaction that began before damage took some decisions is unknown.
    pub fn is_aborted(&self, index: &Index<'_>, id: TransactionId) -> Result<bool> {
        Ok(!self.begun.is_open(id) && id.number[DATE] >= index.totals()?.decisions_lost_at.to_be_bytes()[..])
    }

    /// Whether a request has already been carried out. If not, `transaction` stores its id.
    pub fn is_repeat(&self, transaction: &mut Transaction<'_>, request: Option<RequestId>) -> Result<bool> {
        self.request_ids.check_in(transaction, request)
    }

    pub async fn admit_prepare(&self) -> RwLockReadGuard<'_, ()> {
        self.precedence.read().await
    }

    /// Keeps new prepares out, and waits a moment until `require_none` finds nothing in doubt. Otherwise
    /// overlapping transactions could keep a snapshot or a cut out for ever.
    pub async fn take_precedence(
        &self,
        store: &Store,
        instances: &Instances,
        require_none: fn(&Index<'_>) -> Result<()>,
    ) -> OwnedRwLockWriteGuard<()> {
        let turn = Arc::clone(&self.precedence).write_owned().await;
        let end = Instant::now() + limits::SNAPSHOT_PRECEDENCE;
        loop {
            let settled = instances.freed.notified();
            let is_in_doubt = matches!(store.read(require_none), Err(Error::InDoubt(_)));
            if !is_in_doubt || timeout_at(end, settled).await.is_err() {
                return turn;
            }
        }
    }
}
