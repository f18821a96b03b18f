//! ONC RPC over TCP: records of fragments, each holding one call.

mod message;
pub mod portmap;
pub mod xdr;

use std::sync::Arc;

use bytes::Bytes;
use helixfs_net::meters::Port;
use helixfs_net::pipeline;
use helixfs_net::pipeline::{Input, Job, Listener, Malformed, Peer, ProtocolHandler};
pub use message::{AUTH_NONE, AUTH_SYS, Call, Rejection, unix_identity};
use xdr::LAST_FRAGMENT;

use crate::limits;

pub const NFS_PROGRAM: u32 = nfsserve::nfs::PROGRAM;
pub const MOUNT_PROGRAM: u32 = 100_005;
/// MOUNT has this version too.
pub const NFS3_VERSION: u32 = 3;
pub const NFS4_VERSION: u32 = 4;

/// The programs on one port.
pub trait Programs: Send + Sync + 'static {
    /// The job's weight is how many bytes the reply may have beyond a header.
    fn job(self: Arc<Self>, call: Call, peer: Arc<Peer>) -> Job;
}

pub async fn serve(listener: impl Listener, programs: Arc<impl Programs>) {
    pipeline::accept(listener, |stream, peer| {
        let connection =
            Connection { programs: Arc::clone(&programs), peer, fragments: Vec::new(), marks: 0 };
        pipeline::serve_connection(stream, Arc::clone(&connection.peer), connection)
    })
    .await;
}

struct Connection<P> {
    programs: Arc<P>,
    peer: Arc<Peer>,
    /// The record so far, when it comes in more than one fragment.
    fragments: Vec<u8>,
    /// How many fragments it has come in. Empty ones must not keep a record arriving for ever.
    marks: usize,
}

impl<P> Connection<P> {
    fn next_record(&mut self, input: &mut Input) -> Result<Option<Bytes>, Malformed> {
        while let Some(mark) = input.first_chunk().copied().map(u32::from_be_bytes) {
            let length = (mark & !LAST_FRAGMENT) as usize;
            if self.fragments.len() + length > limits::RPC_RECORD || self.marks >= limits::RPC_FRAGMENTS {
                return Err(Malformed("an RPC record is too long"));
            }
            let Some(fragment) = input.take_frame(4 + length).map(|marked| marked.slice(4..)) else { break };
            let is_last = mark & LAST_FRAGMENT != 0;
            self.marks = if is_last { 0 } else { self.marks + 1 };
            if is_last && self.fragments.is_empty() {
                return Ok(Some(fragment));
            }
            self.fragments.reserve_exact(length);
            self.fragments.extend_from_slice(&fragment);
            if is_last {
                return Ok(Some(std::mem::take(&mut self.fragments).into()));
            }
        }
        Ok(None)
    }
}

impl<P: Programs> ProtocolHandler for Connection<P> {
    const PORT: Port = Port::Nfs;

    fn next_job(&mut self, input: &mut Input) -> Result<Option<Job>, Malformed> {
        let Some(record) = self.next_record(input)? else { return Ok(None) };
        let length = record.len();
        Ok(Some(match Call::decode(record)? {
            Err(refusal) => Job::answered(refusal),
            Ok(call) => {
                let job = Arc::clone(&self.programs).job(call, Arc::clone(&self.peer));
                Job { weight: length + job.weight, ..job }
            }
        }))
    }

    fn gathered(&self) -> usize {
        self.fragments.capacity()
    }

    fn hang_up(&mut self) {
        self.fragments = Vec::new();
    }
}
