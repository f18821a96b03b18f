//! Carries verdicts between volumes that cannot reach each other, when a mount has to wait for one.

use std::collections::HashSet;
use std::sync::Arc;

use helixfs_protocol::client;
use helixfs_wire::{Error, TransactionId, VolumeId};
use parking_lot::Mutex;

use crate::agents::Agents;
use crate::agents::Lane::Small;
use crate::limits;

pub struct Courier {
    agents: Arc<Agents>,
    under_way: Mutex<HashSet<(VolumeId, TransactionId)>>,
}

impl Courier {
    pub fn new(agents: Arc<Agents>) -> Arc<Self> {
        Arc::new(Self { agents, under_way: Mutex::default() })
    }

    /// Takes note of an error from a volume. A failure here is left to the mount's next attempt.
    pub fn notice(self: &Arc<Self>, volume: VolumeId, error: &Error) {
        let &Error::InDoubt(transaction) = error else { return };
        let (errand, mut under_way) = ((volume, transaction), self.under_way.lock());
        if under_way.len() >= limits::CARRIED_DECISIONS || !under_way.insert(errand) {
            return;
        }
        let courier = Arc::clone(self);
        tokio::spawn(async move {
            let agents = &courier.agents;
            if let (Ok(first), Ok(other)) =
                (agents.get(transaction.first, Small).await, agents.get(volume, Small).await)
            {
                let _ = client::carry(transaction, &*first, &*other).await;
            }
            tokio::time::sleep(limits::LOCK_TIMEOUT).await;
            courier.under_way.lock().remove(&errand);
        });
    }
}
