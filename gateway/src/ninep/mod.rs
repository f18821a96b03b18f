//! 9P2000.L. This file frames messages and keeps the order that Tflush and Tversion promise.

mod appends;
mod attributes;
mod channel;
mod dispatch;
mod fids;
mod files;
mod flush;
mod locks;
mod losses;
mod message;
mod names;
mod open_flags;
mod opens;
mod renames;
mod reply;
mod session;
mod tags;
mod walks;
mod xattrs;

use std::collections::hash_map::Entry;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use flush::{CURRENT, InFlight};
use foldhash::HashMap;
use helixfs_net::meters::{Port, Protocol};
use helixfs_net::pipeline::{Frame, Input, Job, Malformed, Peer, ProtocolHandler};
use message::{Header, Message, Request};
use parking_lot::Mutex;
use reply::{Errno, HEADER, Outcome, Reply};
use session::Session;
use tags::LatestRequests;
use tokio::sync::Semaphore;

use crate::backend::Backend;
use crate::limits;

const DIALECT: &[u8] = b"9P2000.L";

pub struct Connection {
    backend: Backend,
    peer: Arc<Peer>,
    /// Set by Tversion. Dropping the last reference frees all that the client held.
    session: Option<Arc<Session>>,
    in_flight: Tags,
    latest: LatestRequests,
}

type Tags = Arc<Mutex<HashMap<u16, Arc<InFlight>>>>;

/// A request's entry under its tag.
struct Tracked {
    header: Header,
    started: Instant,
    own: Arc<InFlight>,
    all: Tags,
}

impl Tracked {
    /// A request that gave up has no outcome, and no reply.
    fn end(self, outcome: Option<Outcome>) -> Frame {
        let Header { kind, tag } = self.header;
        let has_failed = !matches!(outcome, Some(Ok(_)));
        Protocol::NineP.count(kind.into(), || message::name(kind), self.started, has_failed);
        self.all.lock().remove(&tag);
        self.own.ended.close();
        outcome.map_or_else(Frame::new, |outcome| Reply::frame(outcome, kind, tag))
    }
}

impl Connection {
    pub fn new(backend: Backend, peer: Arc<Peer>) -> Self {
        Self { backend, peer, session: None, in_flight: Arc::default(), latest: LatestRequests::default() }
    }

    fn track(&mut self, header: Header) -> Result<Tracked, Malformed> {
        let own = Arc::new(InFlight {
            tag: header.tag,
            is_flushed: AtomicBool::new(false),
            ended: Semaphore::new(0),
        });
        match self.in_flight.lock().entry(header.tag) {
            Entry::Occupied(_) => return Err(Malformed("a 9P tag is already in use")),
            Entry::Vacant(vacancy) => vacancy.insert(Arc::clone(&own)),
        };
        self.latest.note(&own);
        Ok(Tracked { header, started: Instant::now(), own, all: Arc::clone(&self.in_flight) })
    }

    /// Asks `earlier` requests to give up, and sends `outcome` once they have ended.
    fn after(
        &mut self,
        header: Header,
        earlier: Vec<Arc<InFlight>>,
        outcome: Outcome,
    ) -> Result<Job, Malformed> {
        earlier.iter().for_each(|request| request.is_flushed.store(true, Relaxed));
        let tracked = self.track(header)?;
        let reply = Box::pin(async move {
            for request in earlier {
                // One task runs all of a connection's requests, so this reply is also sent after theirs.
                let _closed = request.ended.acquire().await;
            }
            tracked.end(Some(outcome))
        });
        Ok(Job { weight: 0, reply })
    }

    fn negotiate(&mut self, msize: u32, version: &[u8]) -> Outcome {
        self.session = None;
        let msize = msize.min(limits::MAX_MSIZE);
        if version != DIALECT {
            return Ok(Reply::new().put(msize).text(b"unknown"));
        }
        if msize < limits::MIN_MSIZE {
            return Err(Errno::MESSAGE_SIZE);
        }
        self.session = Some(Arc::new(Session::new(self.backend.clone(), Arc::clone(&self.peer), msize)));
        Ok(Reply::new().put(msize).text(DIALECT))
    }

    fn start(&mut self, header: Header, length: usize, request: Request) -> Result<Job, Malformed> {
        let Some(session) = self.session.clone() else {
            return self.after(header, Vec::new(), Err(Errno::PROTOCOL));
        };
        let weight = match request {
            Request::Read { count, .. } | Request::ReadDir { count, .. } => {
                length + count.min(session.msize) as usize
            }
            _ => length,
        };
        let tracked = self.track(header)?;
        let reply = Box::pin(async move {
            // These two have ended their fid whatever else happened, and the client must hear so.
            let may_go_unanswered = !matches!(request, Request::Clunk { .. } | Request::Remove { .. });
            // A request gives up only between attempts, so that nothing is left half done.
            let outcome =
                CURRENT.scope(Arc::clone(&tracked.own), pin!(dispatch::run(&session, request))).await;
            let gave_up = matches!(outcome, Err(Errno::LOCKED | Errno::VOLUME_DOWN))
                && tracked.own.is_flushed.load(Relaxed);
            tracked.end((!gave_up || !may_go_unanswered).then_some(outcome))
        });
        Ok(Job { weight, reply })
    }
}

impl ProtocolHandler for Connection {
    const PORT: Port = Port::NineP;

    fn next_job(&mut self, input: &mut Input) -> Result<Option<Job>, Malformed> {
        let Some(length) = input.first_chunk().copied().map(u32::from_le_bytes) else { return Ok(None) };
        let msize = self.session.as_ref().map_or(limits::MIN_MSIZE, |session| session.msize);
        if !(HEADER as u32..=msize).contains(&length) {
            return Err(Malformed("a 9P message's length is out of bounds"));
        }
        let Some(frame) = input.take_frame(length as usize) else { return Ok(None) };
        let (header, message) = message::decode(frame)?;
        match message {
            Message::Request(request) => self.start(header, length as usize, request),
            Message::Flush { old_tag } => {
                let flushed = self.in_flight.lock().get(&old_tag).cloned();
                self.after(header, Vec::from_iter(flushed), Ok(Reply::new()))
            }
            Message::Version { msize, version } => {
                let all = self.in_flight.lock().values().cloned().collect();
                let outcome = self.negotiate(msize, &version);
                self.after(header, all, outcome)
            }
        }
        .map(Some)
    }

    fn hang_up(&mut self) {
        self.in_flight.lock().values().for_each(|request| request.is_flushed.store(true, Relaxed));
        self.session = None;
    }
}
