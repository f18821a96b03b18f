//! Tells an append from a write that is aimed at its offset.
//!
//! Linux appends by writing at the size that its inode has, which is stale if another client, hard link or process has
//! added to the file. But a fid that was opened to append also carries pages that are written back, and the writes of a
//! program that has cleared the flag. So the gateway follows the size that each of the client's inodes has. Only a
//! write at that size goes to the file's true end.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use helixfs_net::Allocation;
use helixfs_net::pipeline::Peer;
use helixfs_wire::{Handle, Name};
use parking_lot::Mutex;

use super::open_flags::Appending;
use super::tags::Answered;
use crate::limits;

/// What Linux sets aside in each message for the fields of a read or write.
const IO_HEADER: u32 = 24;
const PAGE: u64 = 4096;
/// What pages are written back in multiples of, even at the least msize.
const HALF_PAGE: u64 = PAGE / 2;

/// The size of a transfer. Linux would otherwise cut pages that it writes back at any byte, and they would look like
/// appends.
pub fn io_unit(msize: u32) -> u32 {
    let most = u64::from(msize - IO_HEADER);
    (most / PAGE * PAGE).max(HALF_PAGE) as u32
}

/// A session's inodes of files. Linux has one for each name of a file that is in use.
#[derive(Default)]
pub struct ClientInodes(Mutex<HashMap<u64, Weak<ClientInode>>>);

impl ClientInodes {
    pub fn of(&self, file: Handle, directory: Handle, name: &Name) -> Arc<ClientInode> {
        let by_digest = &mut *self.0.lock();
        if by_digest.len() == by_digest.capacity() {
            by_digest.retain(|_, inode| inode.strong_count() > 0);
            by_digest.shrink_to(2 * by_digest.len());
            by_digest.reserve(by_digest.len().max(limits::FID_BATCH));
        }
        let digest = by_digest.hasher().hash_one((file.seal.0, directory.object.0, name.as_bytes()));
        let known = by_digest.entry(digest).or_default();
        known.upgrade().unwrap_or_else(|| {
            let new = Arc::new(ClientInode(State { digest, ..State::default() }.into()));
            *known = Arc::downgrade(&new);
            new
        })
    }

    /// The client is making an inode for a name. Returns a new one if it has one there already, as it does when
    /// another client has moved a folder on the path.
    pub fn note_made(&self, inode: &ClientInode) -> Option<Arc<ClientInode>> {
        let (digest, had_one) = {
            let state = &mut *inode.0.lock();
            (state.digest, std::mem::replace(&mut state.is_made, true))
        };
        let new = had_one
            .then(|| Arc::new(ClientInode(State { digest, is_made: true, ..State::default() }.into())))?;
        self.0.lock().insert(digest, Arc::downgrade(&new));
        Some(new)
    }
}

#[derive(Default)]
pub struct ClientInode(Mutex<State>);

#[derive(Default)]
struct State {
    digest: u64,
    is_made: bool,
    /// Absent until the client has been told one.
    size: Option<u64>,
    /// Several processes use the inode at once, so a write may be at a size that it no longer has.
    is_contended: bool,
    /// The sizes that it has had, the latest first.
    earlier: VecDeque<u64>,
    memory: Option<Allocation>,
    latest_request: Answered,
    /// A size that the client has been told. If it is slow to take that in, it undoes what has been added since.
    told: (u64, Answered),
    may_be_mapped: bool,
    has_appender: bool,
}

/// The least size that an open fid's next write can have found.
pub struct Floor(AtomicU64);

impl State {
    fn note_request(&mut self) {
        let request = Answered::current();
        self.is_contended |= self.latest_request.overlaps(&request);
        self.latest_request = request;
    }

    /// The least that the client's size can become, now that it is `size`.
    fn least(&self, size: u64) -> u64 {
        let (told, request) = &self.told;
        if request.may_be_unread() { size.min(*told) } else { size }
    }

    fn remember(&mut self, size: u64, peer: &Peer) {
        self.earlier.push_front(size);
        // Without contention, only the request that shows it can need one.
        let most = if self.is_contended { limits::EARLIER_SIZES } else { 2 };
        let bytes = self.earlier.len().saturating_sub(4) * 2 * size_of::<u64>();
        let has_room = bytes == 0 || self.memory.get_or_insert_with(|| peer.table_allocation()).resize(bytes);
        self.earlier.truncate(most.min(self.earlier.len() - usize::from(!has_room)));
    }
}

impl ClientInode {
    /// Linux 6.12 asks for an extended attribute between reading the size and sending the write.
    pub fn note_request(&self) {
        self.0.lock().note_request();
    }

    pub fn has_appender(&self) -> bool {
        self.0.lock().has_appender
    }

    pub fn note_open(&self, true_size: u64, appending: Appending) -> Floor {
        let state = &mut *self.0.lock();
        state.has_appender |= appending == Appending::Yes;
        state.note_request();
        let size = *state.size.get_or_insert(true_size);
        Floor(AtomicU64::new(match appending {
            _ if !state.is_contended => size,
            Appending::Yes => 0,
            // A program that does not append would most likely write a header.
            _ if state.has_appender => state.least(size).min(1),
            _ => state.least(size),
        }))
    }

    pub fn note_read(&self, offset: u64) {
        self.0.lock().may_be_mapped |= offset.is_multiple_of(PAGE);
    }

    pub fn note_told(&self, size: u64, peer: &Peer) {
        let state = &mut *self.0.lock();
        if let Some(old) = state.size.replace(size).filter(|old| *old != size) {
            state.remember(old, peer);
        }
        if !state.told.1.may_be_unread() {
            state.told = (size, Answered::current());
        }
    }

    pub fn note_truncated(&self, size: u64) {
        let state = &mut *self.0.lock();
        state.size = Some(size);
        state.earlier.clear();
    }

    /// Whether a write is at what the client has taken for the end of the file.
    pub fn is_at_end(&self, floor: &Floor, offset: u64, length: u64) -> bool {
        let state = self.0.lock();
        let is_of_pages = offset.is_multiple_of(HALF_PAGE)
            && (length.is_multiple_of(HALF_PAGE) || Some(offset.saturating_add(length)) == state.size);
        let may_have_raced =
            state.is_contended && offset >= floor.0.load(Relaxed) && !(state.may_be_mapped && is_of_pages);
        Some(offset) == state.size || (may_have_raced && state.earlier.contains(&offset))
    }

    /// `end` is where the client thinks that the write has ended.
    pub fn note_written(&self, floor: &Floor, end: u64, was_at_end: bool, peer: &Peer) {
        let state = &mut *self.0.lock();
        let size = state.size.unwrap_or(0);
        state.size = Some(size.max(end));
        if end > size || was_at_end {
            state.remember(size.min(end), peer);
            floor.0.store(state.least(end), Relaxed);
        }
    }
}
