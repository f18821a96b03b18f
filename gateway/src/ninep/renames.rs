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
pub struct Reached {
    entry: Entry,
    renames: usize,
}

pub struct Renames(Mutex<History>);

struct History {
    room: Allocation,
    forgotten: usize,
    latest: VecDeque<(Entry, Entry)>,
}

impl Renames {
    pub fn new(room: Allocation) -> Self {
        Self(Mutex::new(History { room, forgotten: 0, latest: VecDeque::new() }))
    }

    pub fn reached(&self, directory: Handle, name: Name) -> Reached {
        let history = self.0.lock();
        Reached { entry: (directory, name), renames: history.forgotten + history.latest.len() }
    }

    pub fn record(&self, from: Entry, to: Entry) {
        let mut history = self.0.lock();
        let count = history.latest.len() + 1;
        let bytes = (count - count % limits::RENAME_BATCH) * limits::RENAME_BYTES;
        if count > limits::REMEMBERED_RENAMES || !history.room.resize(bytes) {
            history.latest.pop_front();
            history.forgotten += 1;
        }
        history.latest.push_back((from, to));
    }

    /// A forgotten rename, or another client's, makes this wrong. The volume then refuses the
    /// request, which says what object the entry must name.
    pub fn current(&self, reached: &Reached) -> Entry {
        let history = self.0.lock();
        let since = history.latest.iter().skip(reached.renames.saturating_sub(history.forgotten));
        since.fold(&reached.entry, |entry, (from, to)| if entry == from { to } else { entry }).clone()
    }
}
