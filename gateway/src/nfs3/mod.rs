//! NFS version 3 and its MOUNT protocol (RFC 1813).

mod exchange;
mod listing;
mod mount;
mod procedures;
mod reply_cache;
mod wire;

use std::pin::pin;
use std::time::Instant;

use exchange::Exchange;
use helixfs_net::meters::Protocol;
use helixfs_net::pipeline::{Frame, Peer};
use helixfs_wire::limits::TRANSFER;
use helixfs_wire::{Caller, Error, RequestId, Result};
use num_traits::FromPrimitive;
use procedures::Procedure;
use reply_cache::ReplyCache;
use wire::Fault;

use crate::agents::Lane;
use crate::backend::Backend;
use crate::in_doubt::InDoubtList;
use crate::limits;
use crate::rpc::xdr::Decoder;
use crate::rpc::{Call, NFS_PROGRAM, NFS3_VERSION, Rejection};

pub struct Service {
    backend: Backend,
    in_doubt: InDoubtList,
    replies: ReplyCache,
}

impl Service {
    pub fn new(backend: Backend) -> Self {
        Self { backend, in_doubt: InDoubtList::new(), replies: ReplyCache::default() }
    }

    async fn answer_nfs(&self, call: Call, peer: &Peer) -> Result<Frame, Rejection> {
        let procedure = Procedure::from_u32(call.procedure).ok_or(Rejection::Procedure)?;
        if procedure == Procedure::Null {
            return Ok(call.accept().finish());
        }
        let request = procedure
            .changes_something()
            .then(|| reply_cache::request_id(&call.arguments.0, (call.xid, procedure), &call.identity, peer));

        // Pinned, or each future that it passed through would have room for a copy of it.
        let running = pin!(self.run(procedure, call, request, peer));
        let (Ok(frame) | Err(frame)) = match request {
            Some(request) => self.replies.once(request, procedure, running).await,
            None => running.await,
        };
        Ok(frame)
    }

    /// Returns the reply, as `Err` if a retransmission should run again and not get it from the cache.
    async fn run(
        &self,
        procedure: Procedure,
        call: Call,
        request: Option<RequestId>,
        peer: &Peer,
    ) -> Result<Frame, Frame> {
        let is_bulky = call.arguments.0.len() + Self::reply_weight(&call) > limits::BULKY_CALL;
        let (address, timeout) =
            (peer.address, if is_bulky { limits::BULKY_LOCK_TIMEOUT } else { limits::LOCK_TIMEOUT });
        let mut caller = Caller { address, timeout, request, ..call.identity.clone().into() };
        let moves_data = matches!(procedure, Procedure::Read | Procedure::Write);
        let lane = if is_bulky && moves_data { Lane::Bulk } else { Lane::Small };

        let (xid, mut results) = (call.xid, call.accept());
        let status_at = results.length();
        results.put(nfsserve::nfs::nfsstat3::NFS3_OK);
        // A write may be done twice, and its data is too much to hash.
        let arguments =
            caller.request.filter(|_| procedure != Procedure::Write).map(|_| call.arguments.0.clone());
        let without_xid =
            |arguments| reply_cache::request_id(arguments, (0, procedure), &call.identity, peer);
        let first =
            arguments.as_ref().and_then(|arguments| self.in_doubt.take(|| Some(without_xid(arguments))));
        caller.request = first.or(caller.request);

        let backend = &self.backend;
        let mut exchange = Exchange { backend, peer, caller, lane, arguments: call.arguments, results };
        let started = Instant::now();
        let outcome = procedure.run(&mut exchange).await;
        Protocol::Nfs3.count(procedure as usize, || format!("{procedure:?}"), started, outcome.is_err());
        let must_wait = matches!(&outcome, Err(Fault::Failed(error)) if error.is_passing());
        let is_in_doubt =
            matches!(outcome, Err(Fault::Failed(Error::Unreachable(_)))) || (must_wait && first.is_some());
        if let (true, Some(arguments), Some(first)) = (is_in_doubt, &arguments, exchange.caller.request) {
            self.in_doubt.record(without_xid(arguments), first, peer);
        }
        let mut results = exchange.results;
        let is_final = outcome.as_ref().err().is_none_or(Fault::is_from_volume);
        if is_final || must_wait {
            peer.mark_authenticated();
        }
        let Err(fault) = outcome else { return Ok(results.finish()) };
        if let Fault::Handle = fault {
            backend.paths.note_refusal(peer.address, &"a file handle is malformed");
        }

        results.truncate(status_at).put(fault.status().ok_or_else(|| Rejection::Arguments.reply(xid))?);
        match &fault {
            Fault::InDirectory(_, directory) => wire::put_optional_attributes(&mut results, directory),
            _ => (0..procedure.attributes_on_failure()).fold(&mut results, |results, _| results.put(false)),
        };
        if is_final { Ok(results.finish()) } else { Err(results.finish()) }
    }

    pub async fn answer(&self, call: Call, peer: &Peer) -> Result<Frame, Rejection> {
        call.require_version(NFS3_VERSION)?;
        match call.program {
            NFS_PROGRAM => self.answer_nfs(call, peer).await,
            // Boxed, so that its state does not enlarge every NFS call's.
            _ => Box::pin(mount::answer(&self.backend, call, peer)).await,
        }
    }

    pub fn reply_weight(call: &Call) -> usize {
        match Procedure::from_u32(call.procedure) {
            Some(Procedure::Read) => procedures::read_arguments(&mut Decoder(call.arguments.0.clone()))
                .map_or(0, |read| TRANSFER.min(read.length as usize)),
            Some(procedure @ (Procedure::ReadDir | Procedure::ReadDirPlus)) => {
                let with_nodes = procedure == Procedure::ReadDirPlus;
                listing::Arguments::decode(&mut Decoder(call.arguments.0.clone()), with_nodes)
                    .map_or(0, |list| TRANSFER.min(list.room as usize))
            }
            _ => 0,
        }
    }
}
