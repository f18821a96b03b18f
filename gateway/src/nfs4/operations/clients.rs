//! Operations that make and end clients and sessions.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use embednfs_proto::*;

use crate::limits;
use crate::nfs4::exchange::Exchange;
use crate::nfs4::state::{Bounds, Principal};
use crate::nfs4::wire::{self, OWNER_LENGTH, Outcome, fail, require};
use crate::rpc::xdr::{Decoder, Encoder, Garbage};
use crate::rpc::{self, AUTH_NONE, AUTH_SYS};

/// All gateways share one scope, since any of them takes a volume's handles and reclaims.
const SCOPE: &[u8] = b"helixfs";
const NO_PROTECTION: u32 = 0;
const MACHINE_PROTECTION: u32 = 1;
const SECRET_PROTECTION: u32 = 2;
const RPCSEC_GSS: u32 = 6;
const CALLBACK_FLAVOURS: u32 = 16;
const FORE_CHANNEL: u32 = 1;
const FORE_CHANNEL_OR_BOTH: u32 = 3;

const CLIENT_FLAGS: u32 = EXCHGID4_FLAG_SUPP_MOVED_REFER
    | EXCHGID4_FLAG_SUPP_MOVED_MIGR
    | EXCHGID4_FLAG_BIND_PRINC_STATEID
    | EXCHGID4_FLAG_MASK_PNFS
    | EXCHGID4_FLAG_UPD_CONFIRMED_REC_A;
const SESSION_FLAGS: u32 =
    CREATE_SESSION4_FLAG_PERSIST | CREATE_SESSION4_FLAG_CONN_BACK_CHAN | CREATE_SESSION4_FLAG_CONN_RDMA;
/// A call of SEQUENCE alone, and its reply, have at least so many bytes.
const LEAST_MESSAGE: u32 = 80;
/// There are no callbacks, but the results must have bounds for them.
const BACK_CHANNEL: Bounds = Bounds { request: 1024, reply: 1024, cached_reply: 0, operations: 2, slots: 1 };

pub struct ClientOwner {
    verifier: [u8; 8],
    name: Bytes,
    flags: u32,
}

impl ClientOwner {
    pub fn decode(x: &mut Decoder) -> Outcome<Self> {
        let owner = Self { verifier: x.array()?, name: x.opaque(OWNER_LENGTH)?, flags: x.get()? };
        match x.get()? {
            NO_PROTECTION => {}
            // Both need Kerberos.
            MACHINE_PROTECTION => return fail(NfsStat4::Inval),
            SECRET_PROTECTION => return fail(NfsStat4::EncrAlgUnsupp),
            _ => return Err(Garbage.into()),
        }
        for _ in 0..x.count(1)? {
            let _domain_name_and_date = (x.opaque(usize::MAX)?, x.opaque(usize::MAX)?, x.array::<12>()?);
        }
        Ok(owner)
    }
}

pub fn exchange_id(x: &mut Exchange<'_>, ClientOwner { verifier, name, flags }: &ClientOwner) -> Outcome {
    require(flags & !CLIENT_FLAGS == 0, NfsStat4::Inval)?;
    let who =
        (Principal::of(name, x.peer.address, x.peer.reached_at), *verifier, x.caller.identity.owner.uid);
    let (id, next_session, is_confirmed) =
        x.service.clients.exchange_id(who, flags & EXCHGID4_FLAG_UPD_CONFIRMED_REC_A != 0, x.peer)?;
    let flags = EXCHGID4_FLAG_USE_NON_PNFS | if is_confirmed { EXCHGID4_FLAG_CONFIRMED_R } else { 0 };
    x.results.put(id).words([next_session, flags, NO_PROTECTION]);
    // Each address is a server of its own, since a client is known by the one that it has reached.
    let (minor_id, no_implementation) = (0_u64, 0_u32);
    let major_id = Principal::of(&wire::version(x.service.started).to_le_bytes(), None, x.peer.reached_at);
    x.results.put(minor_id).opaque(&major_id.0).opaque(SCOPE).put(no_implementation);
    Ok(())
}

pub struct NewSession {
    client: u64,
    number: u32,
    flags: u32,
    fore: Bounds,
    back: Bounds,
}

impl NewSession {
    pub fn decode(x: &mut Decoder) -> Result<Self, Garbage> {
        let new =
            Self { client: x.get()?, number: x.get()?, flags: x.get()?, fore: bounds(x)?, back: bounds(x)? };
        let _callback_program = x.get::<u32>()?;
        for _ in 0..x.count(CALLBACK_FLAVOURS)? {
            match x.get()? {
                AUTH_NONE => {}
                AUTH_SYS => drop(rpc::unix_identity(x)?),
                RPCSEC_GSS => drop((x.get::<u32>()?, x.opaque(usize::MAX)?, x.opaque(usize::MAX)?)),
                _ => return Err(Garbage),
            }
        }
        Ok(new)
    }

    fn agreed(&self) -> Outcome<Bounds> {
        require(self.flags & !SESSION_FLAGS == 0, NfsStat4::Inval)?;
        let is_usable = |it: Bounds| it.request.min(it.reply) >= LEAST_MESSAGE;
        let has_any = self.fore.slots > 0 && self.fore.operations > 0;
        require(is_usable(self.fore) && is_usable(self.back) && has_any, NfsStat4::Toosmall)?;
        let record = limits::RPC_RECORD as u32;
        let (cached_reply, operations, slots) = (limits::SLOT_REPLY_BYTES, limits::OPERATIONS, limits::SLOTS);
        Ok(least(self.fore, Bounds { request: record, reply: record, cached_reply, operations, slots }))
    }
}

fn least(one: Bounds, other: Bounds) -> Bounds {
    Bounds {
        request: one.request.min(other.request),
        reply: one.reply.min(other.reply),
        cached_reply: one.cached_reply.min(other.cached_reply),
        operations: one.operations.min(other.operations),
        slots: one.slots.min(other.slots),
    }
}

fn bounds(x: &mut Decoder) -> Result<Bounds, Garbage> {
    let _padding = x.get::<u32>()?;
    let bounds = Bounds {
        request: x.get()?,
        reply: x.get()?,
        cached_reply: x.get()?,
        operations: x.get()?,
        slots: x.get()?,
    };
    (0..x.count(1)?).try_for_each(|_rdma_depth| x.get::<u32>().map(drop)).map(|()| bounds)
}

fn put_bounds(results: &mut Encoder, Bounds { request, reply, cached_reply, operations, slots }: Bounds) {
    let (no_padding, no_rdma) = (0, 0);
    results.words([no_padding, request, reply, cached_reply, operations, slots, no_rdma]);
}

pub fn create_session(x: &mut Exchange<'_>, new: &NewSession) -> Outcome {
    let asker = (new.client, new.number, x.caller.identity.owner.uid);
    let ((session, bounds), no_flags) = (x.service.clients.create_session(asker, new.agreed(), x.peer)?, 0);
    put_bounds(x.results.fixed(&session).words([new.number, no_flags]), bounds);
    put_bounds(&mut x.results, least(new.back, BACK_CHANNEL));
    Ok(())
}

pub fn bind_connection(x: &mut Exchange<'_>, id: [u8; 16], direction: u32) -> Outcome {
    require(x.session.is_none(), NfsStat4::NotOnlyOp)?;
    let session = x.service.clients.session(id, x.peer).ok_or(NfsStat4::BadSession)?;
    require([FORE_CHANNEL, FORE_CHANNEL_OR_BOTH].contains(&direction), NfsStat4::Inval)?;
    session.bind(x.peer);
    session.client.renew_lease(x.peer);
    let is_rdma = false;
    x.results.fixed(&id).put(FORE_CHANNEL).put(is_rdma);
    Ok(())
}

pub fn destroy_session(x: &mut Exchange<'_>, id: [u8; 16]) -> Outcome {
    require(x.is_last || x.session.as_ref().is_none_or(|own| own.id != id), NfsStat4::NotOnlyOp)?;
    let session = x.service.clients.session(id, x.peer).ok_or(NfsStat4::BadSession)?;
    require(session.is_bound_to(x.peer), NfsStat4::ConnNotBoundToSession)?;
    x.service.clients.destroy_session(&session);
    Ok(())
}

pub async fn end_reclaim(x: &mut Exchange<'_>) -> Outcome {
    let client = x.client()?;
    require(!client.has_reclaimed.swap(true, Relaxed), NfsStat4::CompleteAlready)?;
    x.service.keeper.end_reclaim(&client).await;
    Ok(())
}
