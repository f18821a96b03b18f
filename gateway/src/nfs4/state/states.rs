//! One client's state ids (RFC 8881, section 8.2): one for each owner's opening of a file, and one for each owner's
//! locks through such an opening.

use std::collections::VecDeque;
use std::sync::Arc;

use embednfs_proto::NfsStat4;
use foldhash::HashMap;
use helixfs_wire::op::Opening;
use helixfs_wire::{Handle, OpenId, VolumeId};

use super::memory::{MemoryBudget, Reservation};
use crate::limits;
use crate::nfs4::wire::{Outcome, StateId, fail, require};

/// Held across each request that changes an opening, so that the volume sees those in the client's order.
pub type OpenMutex = Arc<tokio::sync::Mutex<()>>;

/// A file's handle and an owner.
type OpenKey = ([u8; Handle::LENGTH], Arc<[u8]>);

pub struct States {
    /// Tells this client's state ids from those that it had before its restarts.
    tag: u32,
    memory: Arc<MemoryBudget>,
    last_number: u64,
    by_number: HashMap<u64, State>,
    opens: HashMap<OpenKey, u64>,
    lost: VecDeque<LostLocks>,
}

/// An owner whose locks on a file have been taken away, and who may not know.
struct LostLocks {
    file: Handle,
    open_owner: Arc<[u8]>,
    owner: Arc<[u8]>,
    _memory: Reservation,
}

struct State {
    sequence: u32,
    file: Handle,
    owner: Arc<[u8]>,
    kind: Kind,
    _memory: Reservation,
}

enum Kind {
    Open { opening: Opening, mutex: OpenMutex, lockers: HashMap<Arc<[u8]>, u64> },
    Locks { open: u64, holds_any: bool },
}

impl States {
    pub fn new(tag: u32, memory: Arc<MemoryBudget>) -> Self {
        Self {
            tag,
            memory,
            last_number: 0,
            by_number: HashMap::default(),
            opens: HashMap::default(),
            lost: VecDeque::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.by_number.is_empty()
    }

    pub fn has_any_in(&self, volume: VolumeId) -> bool {
        self.by_number.values().any(|state| state.file.volume == volume)
    }

    /// Reserves the memory for one more state id of this owner.
    pub fn reserve(&self, owner: &[u8]) -> Outcome<Reservation> {
        self.memory.reserve(limits::STATE_BYTES + owner.len()).ok_or(NfsStat4::Nospc.into())
    }

    fn id(&self, number: u64) -> StateId {
        let bytes = (u128::from(number) << 32 | u128::from(self.tag)).to_le_bytes();
        let sequence = self.by_number.get(&number).map_or(0, |state| state.sequence);
        StateId { sequence, other: std::array::from_fn(|index| bytes[index]) }
    }

    fn find(&self, id: StateId) -> Outcome<(u64, &State)> {
        let number = u64::from_le_bytes(std::array::from_fn(|index| id.other[4 + index]));
        let state = self.by_number.get(&number).filter(|_| id.other[..4] == self.tag.to_le_bytes());
        let state = state.ok_or(NfsStat4::BadStateid)?;
        // Zero stands for the latest.
        match id.sequence.wrapping_sub(state.sequence) as i32 {
            ahead if ahead == 0 || id.sequence == 0 => Ok((number, state)),
            ..0 => fail(NfsStat4::OldStateid),
            _ => fail(NfsStat4::BadStateid),
        }
    }

    fn find_of(&self, id: StateId, file: Handle) -> Outcome<(u64, &State)> {
        self.find(id).and_then(|found| require(found.1.file == file, NfsStat4::BadStateid).map(|()| found))
    }

    fn opening_of(&self, state: &State) -> Outcome<OpenId> {
        match &state.kind {
            Kind::Open { opening, .. } => Ok(opening.id),
            Kind::Locks { open, .. } => {
                self.opening_of(self.by_number.get(open).ok_or(NfsStat4::BadStateid)?)
            }
        }
    }

    /// The opening behind a state id of either kind.
    pub fn opening_for(&self, id: StateId, file: Handle) -> Outcome<OpenId> {
        self.opening_of(self.find_of(id, file)?.1)
    }

    /// The file and the opening, for asking its volume whether that is still there.
    pub fn behind(&self, id: StateId) -> Outcome<(Handle, OpenId)> {
        self.find(id).and_then(|(_, state)| Ok((state.file, self.opening_of(state)?)))
    }

    pub fn open(&self, id: StateId, file: Handle) -> Outcome<(Opening, OpenMutex)> {
        match &self.find_of(id, file)?.1.kind {
            Kind::Open { opening, mutex, .. } => Ok((*opening, Arc::clone(mutex))),
            Kind::Locks { .. } => fail(NfsStat4::BadStateid),
        }
    }

    fn insert(&mut self, file: Handle, owner: Arc<[u8]>, kind: Kind, _memory: Reservation) -> u64 {
        self.last_number += 1;
        self.by_number.insert(self.last_number, State { sequence: 0, file, owner, kind, _memory });
        self.last_number
    }

    /// Counts a change, and returns the state id that shows it.
    fn advance(&mut self, number: u64, change: impl FnOnce(&mut Kind)) -> StateId {
        if let Some(state) = self.by_number.get_mut(&number) {
            state.sequence = state.sequence.wrapping_add(1).max(1);
            change(&mut state.kind);
        }
        self.id(number)
    }

    /// The state id, with the sequence 0, under which an owner has a file open.
    pub fn open_by(&self, file: Handle, owner: &Arc<[u8]>) -> Option<StateId> {
        let number = self.opens.get(&(file.to_bytes(), Arc::clone(owner)))?;
        Some(StateId { sequence: 0, ..self.id(*number) })
    }

    pub fn add_open(
        &mut self,
        file: Handle,
        owner: Arc<[u8]>,
        opening: Opening,
        memory: Reservation,
    ) -> StateId {
        let kind = Kind::Open { opening, mutex: OpenMutex::default(), lockers: HashMap::default() };
        let number = self.insert(file, Arc::clone(&owner), kind, memory);
        self.opens.insert((file.to_bytes(), owner), number);
        self.advance(number, |_| {})
    }

    pub fn reshape(&mut self, id: StateId, new: Opening) -> Outcome<StateId> {
        let (number, _) = self.find(StateId { sequence: 0, ..id })?;
        Ok(self.advance(number, |kind| {
            if let Kind::Open { opening, .. } = kind {
                *opening = new;
            }
        }))
    }

    /// Forgets the opening behind a state id of either kind, with its locks. Returns its file.
    pub fn remove_open(&mut self, id: StateId, is_revoked: bool) -> Option<Handle> {
        let number = match self.find(StateId { sequence: 0, ..id }).ok()? {
            (_, State { kind: Kind::Locks { open, .. }, .. }) => *open,
            (number, _) => number,
        };
        let State { file, owner, kind, .. } = self.by_number.remove(&number)?;
        self.lost.retain(|lost| is_revoked || (lost.file, &lost.open_owner) != (file, &owner));
        let lockers = if let Kind::Open { lockers, .. } = kind { lockers } else { HashMap::default() };
        for locks in lockers.values() {
            if let Some(State { kind: Kind::Locks { holds_any: true, .. }, owner: locker, _memory, .. }) =
                self.by_number.remove(locks).filter(|_| is_revoked)
            {
                self.push_lost(LostLocks { file, open_owner: Arc::clone(&owner), owner: locker, _memory });
            }
        }
        self.opens.remove(&(file.to_bytes(), owner));
        // A client that once had many open must not keep their memory.
        if self.by_number.capacity() > 4 * self.by_number.len() + 64 {
            self.by_number.shrink_to(2 * self.by_number.len());
            self.opens.shrink_to(2 * self.opens.len());
        }
        Some(file)
    }

    /// An owner has failed to reclaim a lock through an opening.
    pub fn note_lost(&mut self, open: StateId, owner: Arc<[u8]>, _memory: Reservation) {
        if let Ok((_, State { file, owner: open_owner, .. })) = self.find(StateId { sequence: 0, ..open }) {
            self.push_lost(LostLocks { file: *file, open_owner: Arc::clone(open_owner), owner, _memory });
        }
    }

    fn push_lost(&mut self, lost: LostLocks) {
        self.lost.push_front(lost);
        self.lost.truncate(limits::LOST_LOCK_OWNERS);
    }

    /// Whether an owner has lost locks on a file since it opened that, and since this was last asked.
    pub fn take_loss(&mut self, file: Handle, owner: &[u8]) -> bool {
        let before = self.lost.len();
        self.lost.retain(|lost| (lost.file, &*lost.owner) != (file, owner));
        self.lost.len() < before
    }

    /// The state id of the opening that some locks were taken through, and their owner.
    pub fn locker(&self, id: StateId, file: Handle) -> Outcome<(StateId, Arc<[u8]>)> {
        match self.find_of(id, file)?.1 {
            State { kind: Kind::Locks { open, .. }, owner, .. } => {
                Ok((StateId { sequence: 0, ..self.id(*open) }, Arc::clone(owner)))
            }
            _ => fail(NfsStat4::BadStateid),
        }
    }

    /// Records that an owner has taken or dropped a lock through an opening. `memory` is for an owner that is new.
    pub fn note_locking(
        &mut self,
        open: StateId,
        owner: Arc<[u8]>,
        holds_any: bool,
        memory: Option<Reservation>,
    ) -> Outcome<StateId> {
        let (open, State { file, kind: Kind::Open { lockers, .. }, .. }) =
            self.find(StateId { sequence: 0, ..open })?
        else {
            return fail(NfsStat4::BadStateid);
        };
        let (file, kind) = (*file, || Kind::Locks { open, holds_any });
        let number = match lockers.get(&owner) {
            Some(number) => *number,
            None => self.insert(file, Arc::clone(&owner), kind(), memory.ok_or(NfsStat4::BadStateid)?),
        };
        self.lockers_of(open, |lockers| _ = lockers.insert(owner, number));
        Ok(self.advance(number, |old| *old = kind()))
    }

    fn lockers_of(&mut self, open: u64, change: impl FnOnce(&mut HashMap<Arc<[u8]>, u64>)) {
        if let Some(State { kind: Kind::Open { lockers, .. }, .. }) = self.by_number.get_mut(&open) {
            change(lockers);
        }
    }

    /// FREE_STATEID.
    pub fn free(&mut self, id: StateId) -> Outcome {
        let (number, State { kind: Kind::Locks { open, holds_any: false }, owner, .. }) = self.find(id)?
        else {
            return fail(NfsStat4::LocksHeld);
        };
        let (open, owner) = (*open, Arc::clone(owner));
        self.lockers_of(open, |lockers| {
            lockers.remove(&owner);
            lockers.shrink_to(2 * lockers.len());
        });
        self.by_number.remove(&number);
        Ok(())
    }
}
