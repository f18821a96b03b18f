//! The headers of calls and replies (RFC 5531).

use bytes::Bytes;
use helixfs_net::pipeline::{Frame, Malformed};
use helixfs_wire::{Groups, Identity, Owner};

use super::xdr::{Decoder, Encoder, Garbage};

const CALL: u32 = 0;
const REPLY: u32 = 1;
const RPC_VERSION: u32 = 2;

const ACCEPTED: u32 = 0;
const SUCCESS: u32 = 0;
const PROG_UNAVAIL: u32 = 1;
const PROG_MISMATCH: u32 = 2;
const PROC_UNAVAIL: u32 = 3;
const GARBAGE_ARGS: u32 = 4;

const DENIED: u32 = 1;
const RPC_MISMATCH: u32 = 0;
const AUTH_ERROR: u32 = 1;
const AUTH_BADCRED: u32 = 1;

pub const AUTH_NONE: u32 = 0;
pub const AUTH_SYS: u32 = 1;
const AUTH_BODY_LENGTH: usize = 400;
const MACHINE_NAME_LENGTH: usize = 255;
const GROUPS: u32 = 16;

pub struct Call {
    pub xid: u32,
    pub program: u32,
    pub version: u32,
    pub procedure: u32,
    pub identity: Identity,
    pub arguments: Decoder,
    /// The length of the whole record.
    pub length: usize,
}

/// Why a call gets no results.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    RpcVersion,
    Credentials,
    Program,
    /// The program has only the versions from the one to the other.
    Version(u32, u32),
    Procedure,
    Arguments,
}

impl From<Garbage> for Rejection {
    fn from(_: Garbage) -> Self {
        Self::Arguments
    }
}

impl Call {
    /// The call in a record, or the reply that turns it down.
    pub fn decode(record: Bytes) -> Result<Result<Self, Frame>, Malformed> {
        Self::decode_header(Decoder(record)).map_err(|Garbage| Malformed("an RPC record is not a call"))
    }

    fn decode_header(mut record: Decoder) -> Result<Result<Self, Frame>, Garbage> {
        let (length, xid) = (record.0.len(), record.get()?);
        if record.get::<u32>()? != CALL {
            return Err(Garbage);
        }
        if record.get::<u32>()? != RPC_VERSION {
            return Ok(Err(Rejection::RpcVersion.reply(xid)));
        }
        let (program, version, procedure) = (record.get()?, record.get()?, record.get()?);
        Ok(match identity(&mut record) {
            Ok(identity) => {
                Ok(Self { xid, program, version, procedure, identity, arguments: record, length })
            }
            Err(Garbage) => Err(Rejection::Credentials.reply(xid)),
        })
    }

    /// A reply that awaits its results.
    pub fn accept(&self) -> Encoder {
        let mut reply = Encoder::new();
        reply.words([self.xid, REPLY, ACCEPTED, AUTH_NONE, 0, SUCCESS]);
        reply
    }

    pub fn require_version(&self, version: u32) -> Result<(), Rejection> {
        if self.version == version { Ok(()) } else { Err(Rejection::Version(version, version)) }
    }
}

/// Reads the credentials and the verifier.
fn identity(record: &mut Decoder) -> Result<Identity, Garbage> {
    let (flavour, mut body) = (record.get()?, Decoder(record.opaque(AUTH_BODY_LENGTH)?));
    let _verifier = (record.get::<u32>()?, record.opaque(AUTH_BODY_LENGTH)?);
    match flavour {
        AUTH_NONE => Ok(Identity::user(Owner::NOBODY, Groups::none())),
        AUTH_SYS => unix_identity(&mut body),
        _ => Err(Garbage),
    }
}

/// Reads an `authsys_parms`.
pub fn unix_identity(body: &mut Decoder) -> Result<Identity, Garbage> {
    let _stamp_and_machine = (body.get::<u32>()?, body.opaque(MACHINE_NAME_LENGTH)?);
    let owner = Owner { uid: body.get()?, gid: body.get()? };
    let groups = (0..body.count(GROUPS)?).map(|_| body.get()).collect::<Result<_, _>>()?;
    Ok(Identity::user(owner, Groups::Listed(groups)))
}

impl Rejection {
    pub fn reply(self, xid: u32) -> Frame {
        let mut reply = Encoder::new();
        reply.words([xid, REPLY]);
        match self {
            Self::RpcVersion => reply.words([DENIED, RPC_MISMATCH, RPC_VERSION, RPC_VERSION]),
            Self::Credentials => reply.words([DENIED, AUTH_ERROR, AUTH_BADCRED]),
            Self::Program => reply.words([ACCEPTED, AUTH_NONE, 0, PROG_UNAVAIL]),
            Self::Version(low, high) => reply.words([ACCEPTED, AUTH_NONE, 0, PROG_MISMATCH, low, high]),
            Self::Procedure => reply.words([ACCEPTED, AUTH_NONE, 0, PROC_UNAVAIL]),
            Self::Arguments => reply.words([ACCEPTED, AUTH_NONE, 0, GARBAGE_ARGS]),
        };
        reply.finish()
    }
}
