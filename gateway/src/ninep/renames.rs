//! Lets Tremove and Trename find a fid's entry after the session has renamed it.
//!
//! Renames are common and those two are rare, so a rename is only noted, and the work falls to them.

use std::collections::VecDeque;

use helixfs_net::Allocation;
use helixfs_wire::{Handle, Name};
use parking_lot::Mutex;

use crate::limits;

/// A directory, and a name in it.
type Entry = (Handle, Name);

/// An entry, and how many renames the session had made when a fid came through it.
pub struct WalkedEntry {
    entry: Entry,
    renames: usize,
}

impl WalkedEntry {
    pub fn name(&self) -> &Name {
        &self.entry.1
    }
}

pub struct Renames(Mutex<History>);

struct History {
    memory: Allocation,
    forgotten: usize,
    latest: VecDeque<(Entry, Entry)>,
}

impl Renames {
    pub fn new(memory: Allocation) -> Self {
        Self(Mutex::new(History { memory, forgotten: 0, latest: VecDeque::new() }))
    }

    pub fn walked(&self, directory: Handle, name: Name) -> WalkedEntry {
        let history = self.0.lock();
        WalkedEntry { entry: (directory, name), renames: history.forgotten + history.latest.len() }
    }

    pub fn record(&self, from: Entry, to: Entry) {
        let mut history = self.0.lock();
        let count = history.latest.len() + 1;
        let bytes = (count - count % limits::RENAME_BATCH) * limits::RENAME_BYTES;
        if count > limits::REMEMBERED_RENAMES || !history.memory.resize(bytes) {
            history.latest.pop_front();
            history.forgotten += 1;
        }
        history.latest.push_back((from, to));
    }

    /// A forgotten rename, or another client's, makes this wrong. The volume then refuses the
    /// request, which says what object the entry must name.
    pub fn current(&self, walked: &WalkedEntry) -> Entry {
        let history = self.0.lock();
        let since = history.latest.iter().skip(walked.renames.saturating_sub(history.forgotten));
        since.fold(&walked.entry, |entry, (from, to)| if entry == from { to } else { entry }).clone()
    }
}
