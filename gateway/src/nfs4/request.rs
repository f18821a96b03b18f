//! The operations of a COMPOUND, decoded one at a time.

use bytes::Bytes;
use embednfs_proto::*;
use helixfs_wire::limits::{LINK_TARGET_LENGTH, TRANSFER, XATTR_VALUE};
use nfsserve::xdr::XDR;

use super::attributes::RawAttributes;
use super::bitmap::Bitmap;
use super::operations::{clients, copies, entries, locks, opens};
use super::wire::{ByteRange, HANDLE_LENGTH, Outcome, Sequence, StateId, fail};
use crate::limits;
use crate::rpc::xdr::{Decoder, Garbage};

/// These are from RFC 7862 and RFC 8276.
pub const OP_ALLOCATE: u32 = 59;
const OP_COPY: u32 = 60;
pub const OP_DEALLOCATE: u32 = 62;
const OP_SEEK: u32 = 69;
pub const OP_CLONE: u32 = 71;
pub const OP_GETXATTR: u32 = 72;
pub const OP_SETXATTR: u32 = 73;
pub const OP_LISTXATTRS: u32 = 74;
pub const OP_REMOVEXATTR: u32 = 75;

/// About the most that the results of an operation take, if it carries no data.
const SMALL_RESULTS: usize = 640;

pub enum Request {
    Access(u32),
    Allocate(ByteRange),
    BindConnection { session: [u8; 16], direction: u32 },
    Clone(copies::Arguments),
    Close(StateId),
    Commit { offset: u64, length: u32 },
    Copy { range: copies::Arguments, is_from_elsewhere: bool },
    Create(entries::Creation),
    CreateSession(clients::NewSession),
    Deallocate(ByteRange),
    DestroyClient(u64),
    DestroySession([u8; 16]),
    ExchangeId(clients::ClientOwner),
    FreeState(StateId),
    GetAttributes(Bitmap),
    GetHandle,
    GetXattr(Bytes),
    Link(Bytes),
    ListXattrs { after: u64, room: u32 },
    Lock(locks::Locking),
    Lookup(Bytes),
    LookupParent,
    Open(opens::Arguments),
    OpenDowngrade { state: StateId, access: u32, deny: u32 },
    PutHandle(Bytes),
    PutRoot,
    Read(ByteRange),
    ReadDirectory { after: u64, verifier: u64, room: u32, wanted: Bitmap },
    ReadLink,
    ReclaimComplete { is_of_one_filesystem: bool },
    Remove(Bytes),
    RemoveXattr(Bytes),
    Rename(Bytes, Bytes),
    RestoreHandle,
    SaveHandle,
    SecurityOf(Bytes),
    SecurityHere { of_parent: bool },
    Seek { state: StateId, offset: u64, what: u32 },
    Sequence(Sequence),
    SetAttributes(StateId, RawAttributes),
    SetXattr { option: u32, name: Bytes, value: Bytes },
    TestLock(locks::Range, Bytes),
    TestStates(Decoder),
    Unlock(StateId, locks::Range),
    Verify { given: RawAttributes, must_be_same: bool },
    Write { state: StateId, offset: u64, stability: u32, data: Bytes },
}

/// What is left of a COMPOUND's operations. Each comes with the number that its results go under.
#[derive(Clone)]
pub struct Requests {
    pub minor: u32,
    pub left: u32,
    pub arguments: Decoder,
}

impl Requests {
    /// Whether they change nothing but what the client holds, and add nothing to that.
    pub fn only_free_state(&self) -> bool {
        use Request::*;
        self.clone().all(|(_, request)| {
            matches!(
                request,
                Ok(PutHandle(_)
                    | GetAttributes(_)
                    | Close(_)
                    | OpenDowngrade { .. }
                    | Unlock(..)
                    | FreeState(_))
            )
        })
    }
}

impl Iterator for Requests {
    type Item = (u32, Outcome<Request>);

    fn next(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        let known = OP_ACCESS..=if self.minor < 2 { OP_RECLAIM_COMPLETE } else { OP_REMOVEXATTR };
        let (number, request) = match self.arguments.get() {
            Ok(number) if known.contains(&number) => (number, decode(number, &mut self.arguments)),
            Ok(_) => (OP_ILLEGAL, fail(NfsStat4::OpIllegal)),
            Err(garbage) => (OP_ILLEGAL, Err(garbage.into())),
        };
        if request.is_err() {
            self.left = 0;
        }
        Some((number, request))
    }
}

fn decode(number: u32, x: &mut Decoder) -> Outcome<Request> {
    let text = |x: &mut Decoder| x.opaque(usize::MAX);
    // Minor version 1 ignores the sequence numbers of owners.
    let unused_word = |x: &mut Decoder| x.get::<u32>();
    Ok(match number {
        OP_ACCESS => Request::Access(x.get()?),
        OP_ALLOCATE => Request::Allocate(byte_range::<u64>(x)?),
        OP_BIND_CONN_TO_SESSION => {
            let (session, direction, _is_rdma) = (x.array()?, x.get()?, x.get::<bool>()?);
            Request::BindConnection { session, direction }
        }
        OP_CLONE => Request::Clone(copies::Arguments::decode(x)?),
        OP_CLOSE => Request::Close(unused_word(x).and_then(|_| StateId::decode(x))?),
        OP_COMMIT => Request::Commit { offset: x.get()?, length: x.get()? },
        OP_COPY => {
            let (range, _is_consecutive, _is_synchronous) =
                (copies::Arguments::decode(x)?, x.get::<bool>()?, x.get::<bool>()?);
            // A copy from another server is refused, so its list of servers is never read.
            Request::Copy { range, is_from_elsewhere: x.get::<u32>()? > 0 }
        }
        OP_CREATE => Request::Create(entries::Creation::decode(x)?),
        OP_CREATE_SESSION => Request::CreateSession(clients::NewSession::decode(x)?),
        OP_DEALLOCATE => Request::Deallocate(byte_range::<u64>(x)?),
        OP_DESTROY_CLIENTID => Request::DestroyClient(x.get()?),
        OP_DESTROY_SESSION => Request::DestroySession(x.array()?),
        OP_EXCHANGE_ID => Request::ExchangeId(clients::ClientOwner::decode(x)?),
        OP_FREE_STATEID => Request::FreeState(StateId::decode(x)?),
        OP_GETATTR => Request::GetAttributes(Bitmap::decode(x)?),
        OP_GETFH => Request::GetHandle,
        OP_GETXATTR => Request::GetXattr(text(x)?),
        OP_LINK => Request::Link(text(x)?),
        OP_LISTXATTRS => Request::ListXattrs { after: x.get()?, room: x.get()? },
        OP_LOCK => Request::Lock(locks::Locking::decode(x)?),
        OP_LOCKT => Request::TestLock(locks::Range::decode(x.get()?, x)?, opens::owner(x)?),
        OP_LOCKU => {
            let (kind, _, state) = (x.get()?, unused_word(x)?, StateId::decode(x)?);
            Request::Unlock(state, locks::Range::decode(kind, x)?)
        }
        OP_LOOKUP => Request::Lookup(text(x)?),
        OP_LOOKUPP => Request::LookupParent,
        OP_OPEN => Request::Open(opens::Arguments::decode(x)?),
        OP_OPEN_DOWNGRADE => {
            let (state, _) = (StateId::decode(x)?, unused_word(x)?);
            Request::OpenDowngrade { state, access: x.get()?, deny: x.get()? }
        }
        OP_PUTFH => Request::PutHandle(x.opaque(HANDLE_LENGTH)?),
        OP_PUTPUBFH | OP_PUTROOTFH => Request::PutRoot,
        OP_READ => Request::Read(byte_range::<u32>(x)?),
        OP_READDIR => {
            let (after, verifier, _room_for_names) = (x.get()?, x.get()?, x.get::<u32>()?);
            Request::ReadDirectory { after, verifier, room: x.get()?, wanted: Bitmap::decode(x)? }
        }
        OP_READLINK => Request::ReadLink,
        OP_RECLAIM_COMPLETE => Request::ReclaimComplete { is_of_one_filesystem: x.get()? },
        OP_REMOVE => Request::Remove(text(x)?),
        OP_REMOVEXATTR => Request::RemoveXattr(text(x)?),
        OP_RENAME => Request::Rename(text(x)?, text(x)?),
        OP_RESTOREFH => Request::RestoreHandle,
        OP_SAVEFH => Request::SaveHandle,
        OP_SECINFO => Request::SecurityOf(text(x)?),
        OP_SECINFO_NO_NAME => Request::SecurityHere { of_parent: x.count(1)? == 1 },
        OP_SEEK => Request::Seek { state: StateId::decode(x)?, offset: x.get()?, what: x.get()? },
        OP_SEQUENCE => {
            let (session, number, slot, _highest_slot) = (x.array()?, x.get()?, x.get()?, x.get::<u32>()?);
            Request::Sequence(Sequence { session, number, slot, is_cached: x.get()? })
        }
        OP_SETATTR => Request::SetAttributes(StateId::decode(x)?, RawAttributes::decode(x)?),
        OP_SETXATTR => Request::SetXattr { option: x.get()?, name: text(x)?, value: text(x)? },
        OP_TEST_STATEID => {
            let count = x.count(limits::TESTED_STATES)? as usize;
            Request::TestStates(Decoder(x.fixed(count * size_of::<StateId>())?))
        }
        OP_VERIFY | OP_NVERIFY => {
            Request::Verify { given: RawAttributes::decode(x)?, must_be_same: number == OP_VERIFY }
        }
        OP_WRITE => Request::Write {
            state: StateId::decode(x)?,
            offset: x.get()?,
            stability: x.count(FILE_SYNC4)?,
            data: text(x)?,
        },
        // Delegations, layouts, named attributes, callbacks, and what only minor version 0 has.
        _ => return fail(NfsStat4::Notsupp),
    })
}

impl Request {
    /// About the most bytes that its results have, or that making them takes.
    pub fn weight(&self) -> usize {
        SMALL_RESULTS
            + match self {
                Self::Read(ByteRange { length, .. }) => TRANSFER.min(*length as usize),
                Self::ReadDirectory { room, .. } => TRANSFER.min(*room as usize),
                Self::Copy { .. } | Self::Clone(_) => TRANSFER,
                Self::GetXattr(_) | Self::ListXattrs { .. } => XATTR_VALUE,
                Self::ReadLink => LINK_TARGET_LENGTH,
                Self::TestStates(states) => states.0.len() / 4,
                _ => 0,
            }
    }

    /// Whether it may come without a session, as the only operation.
    pub fn stands_alone(&self) -> bool {
        use Request::*;
        matches!(
            self,
            BindConnection { .. } | CreateSession(_) | DestroyClient(_) | DestroySession(_) | ExchangeId(_)
        )
    }

    /// For an operation that would fail on its own result if repeated: the names that every retry has in common.
    pub fn unrepeatable(&self) -> Option<[&[u8]; 2]> {
        match self {
            Self::Create(entries::Creation { name, .. })
            | Self::Link(name)
            | Self::Remove(name)
            | Self::RemoveXattr(name) => Some([name, &[]]),
            Self::SetXattr { option, name, value } => (*option != 0).then_some([name, value]),
            Self::Rename(from, to) => Some([from, to]),
            Self::Open(open) => open.exclusive_name().map(|name| [name, &[]]),
            _ => None,
        }
    }
}

fn byte_range<L: XDR + Default + Into<u64>>(x: &mut Decoder) -> Result<ByteRange, Garbage> {
    Ok(ByteRange { state: StateId::decode(x)?, offset: x.get()?, length: x.get::<L>()?.into() })
}
