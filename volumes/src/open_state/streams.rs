//! Series of numbered requests, which a client sends without waiting and which run one after another.

use std::collections::BTreeMap;
use std::sync::Arc;

use helixfs_net::{Allocation, FairShare};
use helixfs_wire::{Error, GrantId, OpenId, Result};
use parking_lot::Mutex;
use tokio::sync::{MutexGuard, watch};

use super::locks::AgentId;
use crate::limits;

type Opening = (AgentId, OpenId);

pub struct Streams<T> {
    open: Mutex<BTreeMap<Opening, Arc<Stream<T>>>>,
    capacity: FairShare<GrantId>,
}

pub struct Stream<T> {
    /// The number whose turn it is, until the stream is closed.
    next: watch::Sender<Option<u64>>,
    pub state: T,
    running: tokio::sync::Mutex<()>,
    _allocation: Allocation,
}

/// Dropping it unfinished leaves the turn with the same number, so that its request can be tried again.
pub struct Turn<'a> {
    next: &'a watch::Sender<Option<u64>>,
    _running: MutexGuard<'a, ()>,
}

impl<T> Default for Streams<T> {
    fn default() -> Self {
        Self { open: Mutex::default(), capacity: FairShare::new(limits::STREAMS) }
    }
}

impl<T> Streams<T> {
    pub fn get(&self, agent: AgentId, open: OpenId) -> Result<Arc<Stream<T>>> {
        self.open.lock().get(&(agent, open)).cloned().ok_or(Error::Lapsed)
    }

    pub fn get_or_open(
        &self,
        (agent, open): Opening,
        share: GrantId,
        state: impl FnOnce() -> T,
    ) -> Result<Arc<Stream<T>>> {
        let mut all = self.open.lock();
        if let Some(stream) = all.get(&(agent, open)) {
            return Ok(Arc::clone(stream));
        }
        let _allocation = self.capacity.take(share).ok_or_else(|| Error::too_many("transfers at once"))?;
        let (next, running) = (watch::Sender::new(Some(0)), Default::default());
        let stream = Arc::new(Stream { next, state: state(), running, _allocation });
        all.insert((agent, open), Arc::clone(&stream));
        Ok(stream)
    }

    pub fn close(&self, agent: AgentId, open: OpenId) -> Option<Arc<Stream<T>>> {
        self.open.lock().remove(&(agent, open)).inspect(|stream| stream.end())
    }

    pub fn close_agent(&self, agent: AgentId) {
        let own = (agent, OpenId(0))..=(agent, OpenId(u64::MAX));
        self.open.lock().extract_if(own, |_, _| true).for_each(|(_, stream)| stream.end());
    }
}

impl<T> Stream<T> {
    fn end(&self) {
        self.next.send_replace(None);
    }

    pub async fn turn(&self, number: u64) -> Result<Turn<'_>> {
        // The sender is in `self`, so this cannot fail.
        let _ = self.next.subscribe().wait_for(|next| next.is_none_or(|next| next >= number)).await;
        let _running = self.running.lock().await;
        let is_due = *self.next.borrow() == Some(number);
        if is_due { Ok(Turn { next: &self.next, _running }) } else { Err(Error::Lapsed) }
    }
}

impl Turn<'_> {
    pub fn finish(self) {
        self.next.send_modify(|next| *next = next.map(|number| number.saturating_add(1)));
    }
}
