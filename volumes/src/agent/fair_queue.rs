//! Divides the log fairly among shares, by start-time fair queuing in which each sync is one round.
//!
//! A sync takes as long as all that was logged before it. So while one share waits for syncs and others write, a round
//! admits only [`limits::ROUND_BYTES`]. A share that has logged little goes at once, and the others go in later rounds.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use helixfs_store::log::Log;
use helixfs_wire::{GrantId, Result};
use parking_lot::Mutex;

use crate::limits;

/// About what the records of one change take in the log.
const RECORD_BYTES: u64 = 256;

#[derive(Default)]
pub struct FairQueue {
    last_writer: AtomicU64,
    /// The rounds before which several shares count as writing, and before which changes are queued.
    shared_until: AtomicU64,
    in_force_until: AtomicU64,
    tags: Mutex<Tags>,
}

#[derive(Default)]
struct Tags {
    round: u64,
    /// Where each share's last change ends, in bytes of rounds.
    finish: HashMap<GrantId, u64>,
    /// The shares that had changes left over for this round.
    backlogged: u64,
}

impl Tags {
    /// Returns the round in which the change may go.
    fn enqueue(&mut self, round: u64, share: GrantId, bytes: u64) -> u64 {
        let now = round * limits::ROUND_BYTES;
        if std::mem::replace(&mut self.round, round) != round {
            self.finish.retain(|_, finish| *finish > now);
            self.backlogged = self.finish.len() as u64;
        }
        let finish = self.finish.entry(share).or_insert(now);
        let start = std::mem::replace(finish, *finish + (bytes + RECORD_BYTES) * self.backlogged.max(1));
        start / limits::ROUND_BYTES
    }
}

impl FairQueue {
    pub fn is_in_force(&self, log: &Log) -> bool {
        log.round() < self.in_force_until.load(Relaxed)
    }

    /// Returns when a change with so much data may go.
    pub async fn admit(&self, log: &Log, share: GrantId, bytes: u64) {
        let round = self.tags.lock().enqueue(log.round(), share, bytes.min(limits::ROUND_BYTES));
        log.reach_round(round).await;
    }

    pub fn note_change(&self, log: &Log, share: GrantId) {
        let last = self.last_writer.swap(share.0, Relaxed);
        if last != share.0 && last != 0 {
            self.shared_until.store(log.round() + 2, Relaxed);
        }
    }

    /// [`Log::synced`], for a client that waits for it.
    pub async fn synced(&self, log: &Log) -> Result<()> {
        if log.round() < self.shared_until.load(Relaxed) {
            self.in_force_until.store(log.round() + limits::QUEUED_ROUNDS, Relaxed);
        }
        log.synced().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_get_equal_parts_of_a_round_however_many_changes_each_has_waiting() {
        let (mut tags, bytes) = (Tags::default(), limits::ROUND_BYTES / 16);
        let mut clients = Vec::from_iter([1; 200].into_iter().chain([2; 20]).map(|share| (share, 0)));
        let mut admitted = [0; 3];
        for round in 1..=300 {
            for (share, due) in &mut clients {
                while *due <= round {
                    admitted[*share] += u64::from(round > 100);
                    *due = tags.enqueue(round, GrantId(*share as u64), bytes);
                }
            }
            assert_eq!(tags.enqueue(round, GrantId(3), 4096), round);
        }
        assert!(admitted[1..].iter().all(|count| count.abs_diff(200 * 8) < 32), "{admitted:?}");
    }
}
