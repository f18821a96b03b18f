//! Relays the decision of a two-phase commit between volumes that cannot reach each other, when a mount waits for it.

use std::collections::HashSet;
use std::sync::Arc;

use helixfs_protocol::client;
use helixfs_wire::{Error, TransactionId, VolumeId};
use parking_lot::Mutex;

use crate::agents::Agents;
use crate::agents::Lane::Small;
use crate::limits;

pub struct DecisionRelay {
    agents: Arc<Agents>,
    under_way: Mutex<HashSet<(VolumeId, TransactionId)>>,
}

impl DecisionRelay {
    pub fn new(agents: Arc<Agents>) -> Arc<Self> {
        Arc::new(Self { agents, under_way: Mutex::default() })
    }

    /// Starts a relay if a volume's error says that it is in doubt. After a failure, the mount's retry starts another.
    pub fn notice(self: &Arc<Self>, volume: VolumeId, error: &Error) {
        let &Error::InDoubt(transaction) = error else { return };
        let (key, mut under_way) = ((volume, transaction), self.under_way.lock());
        if under_way.len() >= limits::RELAYED_DECISIONS || !under_way.insert(key) {
            return;
        }
        let relay = Arc::clone(self);
        tokio::spawn(async move {
            let agents = &relay.agents;
            if let (Ok(first), Ok(other)) =
                (agents.get(transaction.first, Small).await, agents.get(volume, Small).await)
            {
                let _ = client::relay(transaction, &*first, &*other).await;
            }
            tokio::time::sleep(limits::LOCK_TIMEOUT).await;
            relay.under_way.lock().remove(&key);
        });
    }
}
