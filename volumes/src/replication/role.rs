//! Whether this copy of a volume may serve: it may be a mirror, have lost its lease, or have stepped down.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use helixfs_store::Store;
use helixfs_store::format::{SUCCESSOR_FILE, Successor};
use helixfs_wire::op::Request;
use helixfs_wire::{Error, Result, Rights};
use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};

use super::notes;

/// A time by a clock that goes on while the machine sleeps.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(u64);

impl Moment {
    const NEVER: Self = Self(u64::MAX);

    pub fn now() -> Self {
        let time = clock_gettime(ClockId::Boottime);
        Self(time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000)
    }

    /// The end of a lease that starts now. It is a little early, as the other machine's clock may run faster.
    pub fn after(self, lease: Duration) -> Self {
        Self(self.0.saturating_add((lease - lease / 32).as_millis() as u64))
    }
}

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
        let lease = if is_mirror { 0 } else { Moment::NEVER.0 };
        Self { is_mirror, lease: lease.into(), ..Self::default() }
    }

    pub fn is_mirror(&self) -> bool {
        self.is_mirror
    }

    /// The most that any grant allows here.
    pub fn rights(&self) -> Rights {
        if self.is_mirror { Rights::READ } else { Rights::all() }
    }

    pub fn admit(&self, request: &Request) -> Result<()> {
        use Request::*;
        match request {
            Retire(_) | Close(_) => Ok(()),
            _ if self.has_left() => Err(moved_away()),
            Follow(_) | OpenFeed(_) | ReadFeed(_) | ReadExtents(_) | ReadAudit(_) | HandOver(_) | Ping(_)
                if self.has_stepped_down() =>
            {
                Ok(())
            }
            _ if self.has_stepped_down() => {
                Err(Error::Unreachable("the volume is moving to another server".into()))
            }
            _ => self.require_lease(),
        }
    }

    pub fn require_lease(&self) -> Result<()> {
        match Moment(self.lease.load(SeqCst)) {
            until if until == Moment::NEVER || Moment::now() < until => Ok(()),
            _ if self.is_mirror => {
                Err(Error::Unreachable("this mirror has no lease from its primary; check that it can reach the primary".into()))
            }
            _ => Err(Error::Unreachable(
                "etcd has not confirmed that this is still the volume's primary; check that the server can reach etcd".into(),
            )),
        }
    }

    pub fn needs_lease(&self) -> bool {
        Moment(self.lease.load(SeqCst)) != Moment::NEVER
    }

    /// With `None`, the volume needs no lease.
    pub fn set_lease(&self, until: Option<Moment>) {
        self.lease.store(until.unwrap_or(Moment::NEVER).0, SeqCst);
    }

    /// If the volume has needed no lease so far, it now has one that ends at `until`.
    pub fn start_needing_lease(&self, until: Moment) {
        let _ = self.lease.compare_exchange(Moment::NEVER.0, until.0, SeqCst, SeqCst);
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
        let has_all = next.has_all || earlier.has_all;
        let next = Successor { address: next.address.or(earlier.address), has_taken_over, has_all };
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
