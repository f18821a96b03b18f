//! Raw NFSv4.2 calls, written from RFC 8881 and RFC 7862 and sharing no code with the server.

use crate::nfs_client::{NFS, Nfs, Xdr};

pub const CLOSE: u32 = 4;
pub const CREATE: u32 = 6;
pub const GETATTR: u32 = 9;
pub const GETFH: u32 = 10;
pub const LOCK: u32 = 12;
pub const LOOKUP: u32 = 15;
pub const LOOKUPP: u32 = 16;
pub const OPEN: u32 = 18;
pub const PUTFH: u32 = 22;
pub const PUTROOTFH: u32 = 24;
pub const READ: u32 = 25;
pub const READDIR: u32 = 26;
pub const REMOVE: u32 = 28;
pub const RENAME: u32 = 29;
pub const SAVEFH: u32 = 32;
pub const WRITE: u32 = 38;
pub const EXCHANGE_ID: u32 = 42;
pub const CREATE_SESSION: u32 = 43;
pub const SEQUENCE: u32 = 53;
pub const RECLAIM_COMPLETE: u32 = 58;

pub const NOTSUPP: u32 = 10_004;
pub const DELAY: u32 = 10_008;
pub const DENIED: u32 = 10_010;
pub const GRACE: u32 = 10_013;
pub const BAD_STATEID: u32 = 10_025;
pub const RECLAIM_BAD: u32 = 10_034;
pub const ADMIN_REVOKED: u32 = 10_047;
pub const BADSESSION: u32 = 10_052;

/// A flag of SEQUENCE.
pub const EXPIRED_SOME_STATE_REVOKED: u32 = 0x10;

/// Shares of access, and of denial.
pub const READING: u32 = 1;
pub const WRITING: u32 = 2;
pub const BOTH: u32 = 3;
/// The state id that stands for no open.
pub const ANONYMOUS: [u32; 4] = [0; 4];

pub type StateId = [u32; 4];

pub fn op(number: u32) -> Xdr {
    Xdr::default().words(&[number])
}

pub fn put(handle: &[u8]) -> Xdr {
    op(PUTFH).opaque(handle)
}

pub fn read(state: StateId, length: u32) -> Xdr {
    op(READ).words(&state).words(&[0, 0, length])
}

pub fn write(state: StateId, data: &[u8]) -> Xdr {
    op(WRITE).words(&state).words(&[0, 0, 2]).opaque(data)
}

pub fn make_folder(name: &str) -> Xdr {
    op(CREATE).words(&[2]).opaque(name).words(&[0, 0])
}

/// `life` differs each time that the client has restarted.
pub fn exchange_id(name: &str, life: u32) -> Xdr {
    op(EXCHANGE_ID).words(&[0, life]).opaque(name).words(&[0, 0, 0])
}

/// Introduces a client and asks for a session with these bounds.
pub fn create_session(nfs: &mut Nfs, name: &str, life: u32, bounds: [u32; 7]) -> Result<Xdr, u32> {
    let known = call(nfs, 2, &[exchange_id(name, life)]).unwrap().rest();
    let create = op(CREATE_SESSION).words(&known[2..5]).words(&[0]).words(&bounds).words(&bounds);
    call(nfs, 2, &[create.words(&[0, 0])])
}

pub fn compound(minor: u32, operations: &[Xdr]) -> Xdr {
    let head = Xdr::default().opaque("").words(&[minor, operations.len() as u32]);
    Xdr(operations.iter().fold(head.0, |all, operation| [all, operation.0.clone()].concat()))
}

/// The results of all operations, each after its number and status, or else the status that ended them.
pub fn call(nfs: &mut Nfs, minor: u32, operations: &[Xdr]) -> Result<Xdr, u32> {
    let mut results = nfs.exchange(NFS, 4, 1, &compound(minor, operations));
    let (status, _tag, _count) = (results.word(), results.bytes(), results.word());
    if status == 0 { Ok(results) } else { Err(status) }
}

fn state_in(mut results: Xdr) -> StateId {
    [(); 4].map(|()| results.word())
}

pub struct Session {
    pub nfs: Nfs,
    pub id: Vec<u32>,
    /// The sequence number of the latest call in slot 0, which is the only slot that `ask` uses.
    pub number: u32,
}

impl Session {
    /// A session of a client that has nothing to reclaim.
    pub fn new(port: u16, name: &str) -> Self {
        let mut session = Self::reclaiming(port, name, 1);
        session.end_reclaim();
        session
    }

    pub fn reclaiming(port: u16, name: &str, life: u32) -> Self {
        Self::on(Nfs::connect(port), name, life)
    }

    pub fn on(mut nfs: Nfs, name: &str, life: u32) -> Self {
        let bounds = [0, 2 << 20, 2 << 20, 4096, 1000, 1000, 0];
        let id = create_session(&mut nfs, name, life, bounds).unwrap().rest()[2..6].to_vec();
        Self { nfs, id, number: 0 }
    }

    pub fn end_reclaim(&mut self) {
        self.ask(&[op(RECLAIM_COMPLETE).words(&[0])]).unwrap();
    }

    pub fn sequence(&self, slot: u32, number: u32, is_cached: bool) -> Xdr {
        op(SEQUENCE).words(&self.id).words(&[number, slot, slot, is_cached.into()])
    }

    /// The results of the last operation. Those before it must have none of their own.
    pub fn ask(&mut self, operations: &[Xdr]) -> Result<Xdr, u32> {
        self.number += 1;
        let all = [&[self.sequence(0, self.number, false)], operations].concat();
        let mut results = call(&mut self.nfs, 2, &all)?;
        results.take(4 * (11 + 2 * operations.len()));
        Ok(results)
    }

    /// The flags in the reply to a SEQUENCE.
    pub fn flags(&mut self) -> u32 {
        self.number += 1;
        let sequence = self.sequence(0, self.number, false);
        call(&mut self.nfs, 2, &[sequence]).unwrap().rest().pop().unwrap()
    }

    pub fn status(&mut self, operations: &[Xdr]) -> u32 {
        self.ask(operations).err().unwrap_or(0)
    }

    /// The handle at the end of a path from the root, in which `..` goes up.
    pub fn find(&mut self, path: &str) -> Result<Vec<u8>, u32> {
        let step = |name| if name == ".." { op(LOOKUPP) } else { op(LOOKUP).opaque(name) };
        let steps = path.split('/').filter(|name| !name.is_empty()).map(step);
        Ok(self.ask(&Vec::from_iter([op(PUTROOTFH)].into_iter().chain(steps).chain([op(GETFH)])))?.bytes())
    }

    pub fn open_as(&mut self, file: &[u8], [access, deny]: [u32; 2], reclaims: bool) -> Result<StateId, u32> {
        let claim: &[u32] = if reclaims { &[1, 0] } else { &[4] };
        let open = op(OPEN).words(&[0, access, deny, 0, 0]).opaque("owner").words(&[0]).words(claim);
        self.ask(&[put(file), open]).map(state_in)
    }

    /// Opens a file and locks all of it, exclusively. Returns the state id of the lock.
    pub fn lock(&mut self, file: &[u8], reclaims: bool) -> Result<StateId, u32> {
        let open = self.open_as(file, [BOTH, 0], reclaims)?;
        let lock = op(LOCK).words(&[2, reclaims.into(), 0, 0, !0, !0, 1, 0]).words(&open).words(&[0, 0, 0]);
        self.ask(&[put(file), lock.opaque("locker")]).map(state_in)
    }

    pub fn read(&mut self, file: &[u8], state: StateId) -> Result<Vec<u8>, u32> {
        let mut results = self.ask(&[put(file), read(state, 4096)])?;
        results.word();
        Ok(results.bytes())
    }

    pub fn names(&mut self, directory: &[u8]) -> Result<Vec<String>, u32> {
        let mut page = self.ask(&[put(directory), op(READDIR).words(&[0, 0, 0, 0, 4096, 4096, 0])])?;
        page.take(8);
        let mut entry = || {
            (page.word() == 1).then(|| {
                let (_cookie, name, _no_attributes) = (page.take(8), page.bytes(), page.take(8));
                String::from_utf8(name).unwrap()
            })
        };
        Ok(std::iter::from_fn(&mut entry).collect())
    }
}
