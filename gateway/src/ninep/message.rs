//! The requests of 9P2000.L. No length in one is believed beyond the bytes that have arrived.

use bytes::{Buf, Bytes};
use helixfs_net::pipeline::Malformed;
use num_traits::FromPrimitive;
use rs9p::serialize::Decodable;
use rs9p::{MsgType, SetAttr, SetAttrMask};

use super::open_flags::OpenFlags;
use crate::limits;

const TRUNCATED: Malformed = Malformed("a 9P message is shorter than its fields");

pub struct Header {
    pub kind: u8,
    pub tag: u16,
}

/// A name in a directory, as the client gave it.
pub struct Entry {
    pub directory: u32,
    pub name: Bytes,
}

/// The fields that Tlock and Tgetlock share.
#[derive(Clone)]
pub struct LockRange {
    pub kind: u8,
    pub start: u64,
    /// Zero means to the end of the file, however far that moves.
    pub length: u64,
    pub process: u32,
    pub host: Bytes,
}

pub enum Message {
    Version { msize: u32, version: Bytes },
    Flush { old_tag: u16 },
    Request(Request),
}

/// A message that the session carries out. `Unknown` is one of another dialect, or of no dialect at all.
pub enum Request {
    Auth,
    Attach { fid: u32, auth_fid: u32, user: Bytes, path: Bytes, uid: u32 },
    Walk { fid: u32, new_fid: u32, names: Vec<Bytes> },
    Clunk { fid: u32 },
    StatFs { fid: u32 },
    GetAttr { fid: u32, wanted: u64 },
    SetAttr { fid: u32, valid: SetAttrMask, values: SetAttr },
    ReadLink { fid: u32 },
    Open { fid: u32, flags: OpenFlags },
    Read { fid: u32, offset: u64, count: u32 },
    Write { fid: u32, offset: u64, data: Bytes },
    ReadDir { fid: u32, offset: u64, count: u32 },
    Fsync { fid: u32 },
    Create { entry: Entry, flags: OpenFlags, mode: u32, gid: u32 },
    MkDir { entry: Entry, mode: u32, gid: u32 },
    Symlink { entry: Entry, target: Bytes, gid: u32 },
    MkNod { entry: Entry, mode: u32, major: u32, minor: u32, gid: u32 },
    Link { fid: u32, entry: Entry },
    Rename { fid: u32, to: Entry },
    RenameAt { from: Entry, to: Entry },
    Remove { fid: u32 },
    UnlinkAt { entry: Entry, flags: u32 },
    XattrWalk { fid: u32, new_fid: u32, name: Bytes },
    XattrCreate { fid: u32, name: Bytes, size: u64, flags: u32 },
    Lock { fid: u32, flags: u32, range: LockRange },
    GetLock { fid: u32, range: LockRange },
    Unknown,
}

/// The name of a type of message, without its T.
pub fn name(kind: u8) -> String {
    let known =
        MsgType::from_u8(kind).and_then(|kind| Some(format!("{kind:?}").strip_prefix('T')?.to_owned()));
    known.unwrap_or_else(|| format!("unknown_{kind}"))
}

/// Decodes a whole frame, its length included.
pub fn decode(frame: Bytes) -> Result<(Header, Message), Malformed> {
    let mut fields = Fields(frame);
    let (_length, header): (u32, _) = (fields.get()?, Header { kind: fields.get()?, tag: fields.get()? });
    let message = match MsgType::from_u8(header.kind) {
        Some(MsgType::TVersion) => Message::Version { msize: fields.get()?, version: fields.text()? },
        Some(MsgType::TFlush) => Message::Flush { old_tag: fields.get()? },
        Some(kind) => Message::Request(request(kind, &mut fields)?),
        None => Message::Request(Request::Unknown),
    };
    Ok((header, message))
}

/// Fields are read in the order in which they are written here.
fn request(kind: MsgType, f: &mut Fields) -> Result<Request, Malformed> {
    Ok(match kind {
        MsgType::TAuth => Request::Auth,
        MsgType::TAttach => {
            let (fid, auth_fid) = (f.get()?, f.get()?);
            Request::Attach { fid, auth_fid, user: f.text()?, path: f.text()?, uid: f.get()? }
        }
        MsgType::TWalk => Request::Walk { fid: f.get()?, new_fid: f.get()?, names: f.names()? },
        MsgType::TClunk => Request::Clunk { fid: f.get()? },
        MsgType::TStatFs => Request::StatFs { fid: f.get()? },
        MsgType::TGetAttr => Request::GetAttr { fid: f.get()?, wanted: f.get()? },
        MsgType::TSetAttr => Request::SetAttr {
            fid: f.get()?,
            valid: SetAttrMask::from_bits_truncate(f.get()?),
            values: f.get()?,
        },
        MsgType::TReadLink => Request::ReadLink { fid: f.get()? },
        MsgType::TlOpen => Request::Open { fid: f.get()?, flags: OpenFlags(f.get()?) },
        MsgType::TRead => Request::Read { fid: f.get()?, offset: f.get()?, count: f.get()? },
        MsgType::TWrite => Request::Write { fid: f.get()?, offset: f.get()?, data: f.data()? },
        MsgType::TReadDir => Request::ReadDir { fid: f.get()?, offset: f.get()?, count: f.get()? },
        // Linux adds a word that asks for the data alone. One sync covers both.
        MsgType::TFSync => Request::Fsync { fid: f.get()? },
        MsgType::TlCreate => {
            Request::Create { entry: f.entry()?, flags: OpenFlags(f.get()?), mode: f.get()?, gid: f.get()? }
        }
        MsgType::TMkDir => Request::MkDir { entry: f.entry()?, mode: f.get()?, gid: f.get()? },
        MsgType::TSymlink => Request::Symlink { entry: f.entry()?, target: f.text()?, gid: f.get()? },
        MsgType::TMkNod => Request::MkNod {
            entry: f.entry()?,
            mode: f.get()?,
            major: f.get()?,
            minor: f.get()?,
            gid: f.get()?,
        },
        MsgType::TLink => {
            let (directory, fid) = (f.get()?, f.get()?);
            Request::Link { fid, entry: Entry { directory, name: f.text()? } }
        }
        MsgType::TRename => Request::Rename { fid: f.get()?, to: f.entry()? },
        MsgType::TRenameAt => Request::RenameAt { from: f.entry()?, to: f.entry()? },
        MsgType::TRemove => Request::Remove { fid: f.get()? },
        MsgType::TUnlinkAt => Request::UnlinkAt { entry: f.entry()?, flags: f.get()? },
        MsgType::TxAttrWalk => Request::XattrWalk { fid: f.get()?, new_fid: f.get()?, name: f.text()? },
        MsgType::TxAttrCreate => {
            Request::XattrCreate { fid: f.get()?, name: f.text()?, size: f.get()?, flags: f.get()? }
        }
        MsgType::TLock => {
            let (fid, kind, flags) = (f.get()?, f.get()?, f.get()?);
            Request::Lock { fid, flags, range: f.lock_range(kind)? }
        }
        MsgType::TGetLock => {
            let (fid, kind) = (f.get()?, f.get()?);
            Request::GetLock { fid, range: f.lock_range(kind)? }
        }
        _ => Request::Unknown,
    })
}

struct Fields(Bytes);

impl Fields {
    /// Only for types of a fixed size: `rs9p` allocates whatever length the others claim.
    fn get<T: Decodable + Copy>(&mut self) -> Result<T, Malformed> {
        T::decode(&mut (&mut self.0).reader()).map_err(|_| TRUNCATED)
    }

    fn take(&mut self, length: usize) -> Result<Bytes, Malformed> {
        if length <= self.0.len() { Ok(self.0.split_to(length)) } else { Err(TRUNCATED) }
    }

    fn text(&mut self) -> Result<Bytes, Malformed> {
        let length = self.get::<u16>()?;
        self.take(length.into())
    }

    fn data(&mut self) -> Result<Bytes, Malformed> {
        let length = self.get::<u32>()?;
        self.take(length as usize)
    }

    fn entry(&mut self) -> Result<Entry, Malformed> {
        Ok(Entry { directory: self.get()?, name: self.text()? })
    }

    fn names(&mut self) -> Result<Vec<Bytes>, Malformed> {
        match usize::from(self.get::<u16>()?) {
            count @ ..=limits::WALK_NAMES => (0..count).map(|_| self.text()).collect(),
            _ => Err(Malformed("a 9P walk has more than 16 names")),
        }
    }

    fn lock_range(&mut self, kind: u8) -> Result<LockRange, Malformed> {
        let (start, length) = (self.get()?, self.get()?);
        Ok(LockRange { kind, start, length, process: self.get()?, host: self.text()? })
    }
}
