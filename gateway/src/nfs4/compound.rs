//! One COMPOUND call: its slot in a session, its operations in turn, and its reply.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use bytes::Bytes;
use embednfs_proto::{NfsStat4, OP_SEQUENCE, OP_SETATTR};
use helixfs_net::pipeline::{Frame, Peer};

use super::bitmap::Bitmap;
use super::exchange::Exchange;
use super::main_operation::MainOperation;
use super::request::{Request, Requests};
use super::state::{Admission, CallSummary, Session};
use super::wire::{Outcome, Sequence, Status, fail, require};
use super::{Service, dispatch, listed_errors, request_ids};
use crate::limits;
use crate::rpc::Call;
use crate::rpc::xdr::Garbage;

const MINOR_VERSIONS: [u32; 2] = [1, 2];
const TAG_LENGTH: usize = 512;
const EXPIRED_SOME_STATE_REVOKED: u32 = 0x10;
const ADMIN_STATE_REVOKED: u32 = 0x20;

pub struct Compound {
    tag: Bytes,
    requests: Requests,
}

/// The state of a running call.
struct Progress<'a> {
    x: Exchange<'a>,
    /// Operations that have results.
    done: u32,
    main_operation: MainOperation,
    /// The most that the reply may have, and the status if it has more.
    bound: (usize, NfsStat4),
}

impl Compound {
    pub fn decode(call: &Call) -> Result<Self, Garbage> {
        let mut arguments = call.arguments.clone();
        let (tag, minor, left) = (arguments.opaque(TAG_LENGTH)?, arguments.get()?, arguments.get()?);
        Ok(Self { tag, requests: Requests { minor, left, arguments } })
    }

    /// A reply that grows can for a moment take twice its size.
    pub fn weight(&self) -> usize {
        let requests =
            self.requests.clone().take(limits::OPERATIONS as usize).filter_map(|(_, request)| request.ok());
        requests.map(|request| request.weight()).sum::<usize>().min(2 * limits::RPC_RECORD)
    }

    pub async fn run(self, service: &Service, call: &Call, peer: &Arc<Peer>) -> Frame {
        let (Self { tag, mut requests }, started) = (self, Instant::now());
        let (x, bound) =
            (Exchange::new(service, call, peer, requests.minor), (limits::RPC_RECORD, NfsStat4::RepTooBig));
        let mut progress = Progress { x, done: 0, main_operation: MainOperation::SEQUENCE, bound };
        let status_at = progress.x.results.length();
        let count_at = progress.x.results.put(0_u32).opaque(&tag).length();
        progress.x.results.put(0_u32);

        let (count, mut admission) = (requests.left, None);
        let outcome = match requests.next() {
            _ if !MINOR_VERSIONS.contains(&requests.minor) => fail(NfsStat4::MinorVersMismatch),
            _ if str::from_utf8(&tag).is_err() => fail(NfsStat4::Inval),
            None => Ok(()),
            Some((_, Ok(Request::Sequence(sequence)))) => {
                match progress.enter_slot(sequence, &requests, call) {
                    Ok(Admission::Cached(reply)) => {
                        progress.x.results.truncate(status_at).fixed(&reply);
                        return progress.x.results.finish();
                    }
                    Ok(Admission::Uncached) => match requests.next() {
                        Some((number, _)) => progress.refuse(number, NfsStat4::RetryUncachedRep.into()),
                        None => Ok(()),
                    },
                    Ok(Admission::New(guard)) => {
                        admission = Some(guard);
                        progress.report_losses().await;
                        progress.run_all(requests, sequence).await
                    }
                    Err(status) => progress.refuse(OP_SEQUENCE, status),
                }
            }
            Some((number, Ok(first))) if !first.stands_alone() => {
                progress.refuse(number, NfsStat4::OpNotInSession.into())
            }
            Some((number, Ok(_))) if count > 1 => progress.refuse(number, NfsStat4::NotOnlyOp.into()),
            Some((number, first)) => Box::pin(progress.run_one(number, first)).await,
        };

        progress.main_operation.count(started, outcome.is_err());
        let mut results = progress.x.results;
        results.set(status_at, outcome.err().map_or(0, |status| status.0)).set(count_at, progress.done);
        if let Some(guard) = admission.filter(|_| progress.x.is_cached) {
            guard.cache_reply(results.since(status_at));
        }
        results.finish()
    }
}

impl Progress<'_> {
    /// SEQUENCE. An error leaves the slot as it was.
    fn enter_slot(&mut self, sequence: Sequence, rest: &Requests, call: &Call) -> Outcome<Admission> {
        let Exchange { service, peer, .. } = self.x;
        let Some(session) = service.clients.session(sequence.session, peer) else {
            // The call may be a retry of one that this gateway ran before it restarted.
            if let Some(fingerprint) = request_ids::fingerprint(rest.clone(), &call.identity, peer) {
                service.in_doubt.record(fingerprint, request_ids::id_of(sequence), peer);
            }
            return fail(NfsStat4::BadSession);
        };
        let bounds = session.bounds;
        require(call.length <= bounds.request as usize, NfsStat4::ReqTooBig)?;
        require(rest.left < bounds.operations, NfsStat4::TooManyOps)?;
        self.bound = match sequence.is_cached && bounds.cached_reply < bounds.reply {
            true => (bounds.cached_reply as usize, NfsStat4::RepTooBigToCache),
            false => (bounds.reply as usize, NfsStat4::RepTooBig),
        };

        let (start, highest_slot, no_flags) = (self.x.results.length(), bounds.slots - 1, 0);
        self.x.results.words([OP_SEQUENCE, 0]).fixed(&sequence.session);
        self.x.results.words([sequence.number, sequence.slot, highest_slot, highest_slot, no_flags]);
        let summary = CallSummary { uid: call.identity.owner.uid, length: rest.arguments.0.len() };
        let admission = self
            .require_room()
            .and_then(|()| session.enter(sequence, summary, peer, || rest.only_free_state()));
        let admission = admission.inspect_err(|_| _ = self.x.results.truncate(start))?;
        (self.done, self.x.session, self.x.is_cached) = (1, Some(session), sequence.is_cached);
        Ok(admission)
    }

    /// Sets the flags that end the results of SEQUENCE. Linux then tests each of its state ids.
    async fn report_losses(&mut self) {
        let Some(Session { client, .. }) = self.x.session.as_deref() else { return };
        let had_expired = client.has_expired();
        if had_expired {
            Box::pin(self.x.service.keeper.revive(client)).await;
        }
        if client.has_lost_file.load(Relaxed) && client.has_lost_file.swap(false, Relaxed) {
            let flag = if had_expired { EXPIRED_SOME_STATE_REVOKED } else { ADMIN_STATE_REVOKED };
            self.x.results.set(self.x.results.length() - 4, flag);
        }
    }

    fn require_room(&self) -> Outcome {
        require(self.x.results.record_length() <= self.bound.0, self.bound.1)
    }

    async fn run_all(&mut self, mut requests: Requests, sequence: Sequence) -> Outcome {
        let (Exchange { service, peer, .. }, whole) = (&self.x, requests.clone());
        let (in_doubt, peer, mut first_id) = (&service.in_doubt, *peer, None);
        let fingerprint =
            |x: &Exchange<'_>| request_ids::fingerprint(whole.clone(), &x.caller.identity, peer);
        while let Some((number, request)) = requests.next() {
            let is_unrepeatable = request.as_ref().is_ok_and(|request| request.unrepeatable().is_some());
            self.x.caller.request = is_unrepeatable.then(|| {
                let earlier = || in_doubt.take(|| fingerprint(&self.x));
                let first = first_id.get_or_insert_with(|| earlier().unwrap_or(request_ids::id_of(sequence)));
                request_ids::of_operation(*first, self.done)
            });
            self.x.is_last = requests.left == 0;
            let outcome = self.run_one(number, request).await;
            let has_failed_with = |wanted| outcome.is_err_and(|status| status.is(wanted));
            // Linux does not retry a call that failed after its change had succeeded.
            if has_failed_with(NfsStat4::Delay)
                && let Some(first) = first_id.filter(|_| is_unrepeatable)
                && let Some(call) = fingerprint(&self.x)
            {
                in_doubt.record(call, first, peer);
            }
            // Linux asks for the attributes before it closes a file, and gives up if that is damaged or has left the share.
            if [NfsStat4::Stale, NfsStat4::Io, NfsStat4::Serverfault].into_iter().any(has_failed_with)
                && let Some((_, Ok(close @ Request::Close(_)))) = requests.next()
            {
                let end = self.x.results.length();
                let _ = Box::pin(dispatch::run(&mut self.x, close)).await;
                self.x.results.truncate(end);
            }
            outcome?;
        }
        Ok(())
    }

    async fn run_one(&mut self, number: u32, request: Outcome<Request>) -> Outcome {
        let start = self.x.results.length();
        self.main_operation.note(number);
        self.x.results.words([number, 0]);
        self.x.room = self.bound.0.saturating_sub(self.x.results.record_length());
        let outcome = match request {
            Ok(request) => dispatch::run(&mut self.x, request)
                .await
                .map_err(|it| listed_errors::for_operation(number, it)),
            Err(status) => Err(status),
        };
        // Only a lock that is denied has results to go with its error.
        let has_results = outcome.err().is_none_or(|status| status.is(NfsStat4::Denied));
        if let Err(status) = if has_results { self.require_room() } else { outcome } {
            self.x.results.truncate(start);
            return self.refuse(number, status);
        }
        self.x.results.set(start + 4, outcome.err().map_or(0, |status| status.0));
        self.done += 1;
        outcome
    }

    fn refuse(&mut self, number: u32, status: Status) -> Outcome {
        self.main_operation.note(number);
        self.x.results.words([number, status.0]);
        if number == OP_SETATTR {
            Bitmap::default().put(&mut self.x.results);
        }
        self.done += 1;
        Err(status)
    }
}
