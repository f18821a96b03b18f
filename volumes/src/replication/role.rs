//! Whether this copy of a volume may serve: it may be a mirror, have lost its lease, or have stepped down.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use helixfs_store::format::{OWNER_GRANT, SUCCESSOR_FILE, Successor};
use helixfs_store::{Moment, Store};
use helixfs_wire::op::Request;
use helixfs_wire::{Error, Result, Rights};
use parking_lot::Mutex;

use super::notes;

#[derive(Default)]
pub struct ReplicaRole {
    is_mirror: bool,
    /// The moment until which the volume may serve.
    lease: AtomicU64,
    has_stepped_down: AtomicBool,
    has_left: AtomicBool,
    /// Held while its file is written.
    successor: Mutex<Option<Successor>>,
}

pub fn moved_away() -> Error {
    Error::Unreachable("the volume has moved to another server".into())
}

impl ReplicaRole {
    pub fn new(is_mirror: bool) -> Self {
        Self { is_mirror, ..Self::default() }
    }

    pub fn is_mirror(&self) -> bool {
        self.is_mirror
    }

    /// The most that any grant allows here.
    pub fn rights(&self) -> Rights {
        if self.is_mirror { Rights::READ } else { Rights::all() }
    }

    /// Says whether the request needs the lease. Those by which a volume regains it do not.
    pub fn admit(&self, request: &Request) -> Result<bool> {
        use Request::*;
        match request {
            Retire(_) | Close(_) => Ok(false),
            _ if self.has_left() => Err(moved_away()),
            Follow(_) | ReadLog(_) => Ok(self.is_mirror),
            OpenFeed(_) | ReadFeed(_) | ReadExtents(_) | ReadAudit(_) | HandOver(_) | Ping(_)
                if self.has_stepped_down() =>
            {
                Ok(false)
            }
            _ if self.has_stepped_down() => {
                Err(Error::Unreachable("the volume is moving to another server".into()))
            }
            AddMirror(_) | RemoveMirror(_) | Rejoin(_) => Ok(self.is_mirror),
            GetHealth(op) => Ok(self.is_mirror || op.token.grant != OWNER_GRANT),
            _ => Ok(true),
        }
    }

    /// For how long the volume has had no lease.
    pub fn lapse(&self) -> Option<Duration> {
        let until = Moment(self.lease.load(SeqCst));
        (until != Moment::NEVER && until <= Moment::now()).then(|| until.elapsed())
    }

    pub fn set_lease(&self, until: Moment) {
        self.lease.store(until.0, SeqCst);
    }

    pub fn has_stepped_down(&self) -> bool {
        self.has_stepped_down.load(SeqCst)
    }

    pub fn has_left(&self) -> bool {
        self.has_left.load(SeqCst)
    }

    /// Refuses all requests from now on, so that clients look for the volume again.
    pub fn leave(&self, store: &Store) {
        store.refuse_changes(moved_away());
        self.has_left.store(true, SeqCst);
    }

    pub fn successor(&self) -> Option<Successor> {
        self.successor.lock().clone()
    }

    /// Stops the volume for a successor, and stores that. It waits for the disk.
    pub fn step_down(&self, store: &Store, next: Successor) -> Result<()> {
        let mut successor = self.successor.lock();
        let earlier = successor.clone().unwrap_or_default();
        if !next.has_taken_over && successor.is_some() && earlier.address != next.address {
            return Err(Error::invalid("the volume is being handed to another server already"));
        }
        let has_taken_over = next.has_taken_over || earlier.has_taken_over;
        let (has_all, rejoins) = (next.has_all || earlier.has_all, next.rejoins || earlier.rejoins);
        let next = Successor { address: next.address.or(earlier.address), has_taken_over, has_all, rejoins };
        let noted = notes::write(store.log.segments.disk(), SUCCESSOR_FILE, &next);
        // A volume that has been replaced must stop even if it cannot store that.
        if noted.is_ok() || has_taken_over {
            store.refuse_changes(moved_away());
            *successor = Some(next);
            self.has_stepped_down.store(true, SeqCst);
            self.has_left.fetch_or(has_taken_over, SeqCst);
        }
        noted
    }
}
