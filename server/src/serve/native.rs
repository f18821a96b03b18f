//! The requests to a volume that only the process around it can answer: `GetMounts`, `Pull` and `CopyTree`.
//!
//! For a pull, the server acts as a gateway does: it shows the client's handle, and passes on the client's
//! address. So it lends neither authority nor its place in the network.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use helixfs_net::transport::KeyedServer;
use helixfs_wire::limits::TRANSFER;
use helixfs_wire::op::{self, Durability, Reply, Request};
use helixfs_wire::{
    Agent, Caller, Error, Fingerprint, KeyPair, Leadership, Mounts, Pending, Result, Server, VolumeId, blocks,
};
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::tree_copies::TreeCopies;

/// How long a search for a source may take, and how long its failure is remembered.
const SEARCH_TIME: Duration = Duration::from_secs(5);

pub struct NativeServer {
    pub own: Arc<dyn KeyedServer>,
    pub sources: Arc<dyn Server>,
    pub mounts: Mounts,
}

impl Server for NativeServer {
    fn agent(&self, volume: VolumeId) -> Pending<'_, Result<Arc<dyn Agent>>> {
        Box::pin(async move {
            let (own, sources) = (self.own.agent(volume).await?, Arc::clone(&self.sources));
            let (server, mounts, (latest, copies)) =
                (Arc::clone(&self.own), self.mounts.clone(), Default::default());
            Ok(Arc::new(NativeAgent { own, server, volume, sources, mounts, latest, copies })
                as Arc<dyn Agent>)
        })
    }
}

impl KeyedServer for NativeServer {
    fn key_of(&self, id: Option<Fingerprint>) -> Option<KeyPair> {
        self.own.key_of(id)
    }
}

struct NativeAgent {
    own: Arc<dyn Agent>,
    server: Arc<dyn KeyedServer>,
    volume: VolumeId,
    copies: TreeCopies,
    sources: Arc<dyn Server>,
    mounts: Mounts,
    /// Held during a search, so that one client causes one at a time.
    latest: Mutex<Option<Search>>,
}

struct Search {
    volume: VolumeId,
    ended: Instant,
    found: Result<Arc<dyn Agent>>,
}

impl NativeAgent {
    async fn pull(&self, caller: &Caller, request: op::Pull) -> Result<u32> {
        let op::Pull { from, unchanged_since, to, offset } = request;
        let caller = &Caller { request: None, ..caller.clone() };
        let write = |within: usize, data| {
            let (offset, durability) = (offset.saturating_add(within as u64), Durability::Soon);
            self.own.ask(caller, op::Write { file: to, offset, data, open: None, durability })
        };
        // Only someone who may write here can make this server call another.
        write(0, Bytes::new()).await?;
        let read = op::Read { file: from, offset, length: TRANSFER as u32, open: None };
        let (data, attributes) = self.source(from.volume).await?.ask(caller, read).await?;
        if attributes.changed != unchanged_since {
            return Err(Error::ChangedMeanwhile);
        }
        for range in blocks::stored_ranges(&data, attributes.used < attributes.size) {
            write(range.start, data.slice(range)).await?;
        }
        Ok(data.len() as u32)
    }

    async fn source(&self, volume: VolumeId) -> Result<Arc<dyn Agent>> {
        let mut latest = self.latest.lock().await;
        let is_fresh = |search: &&Search| search.found.is_ok() || search.ended.elapsed() < SEARCH_TIME;
        if let Some(search) = latest.as_ref().filter(|search| search.volume == volume).filter(is_fresh) {
            return search.found.clone();
        }
        let silent = |_| Err(Error::Unreachable("no server has answered for the volume".into()));
        let found = timeout(SEARCH_TIME, self.sources.agent(volume)).await.unwrap_or_else(silent);
        latest.insert(Search { volume, ended: Instant::now(), found }).found.clone()
    }
}

impl Agent for NativeAgent {
    fn call<'a>(&'a self, caller: &'a Caller, request: Request) -> Pending<'a, Result<Reply>> {
        match request {
            Request::Pull(op) => Box::pin(async move { self.pull(caller, op).await.map(Reply::Pull) }),
            Request::GetMounts(_) => {
                let mounts = caller.reached_at.map(|_| self.mounts.clone().as_reached_at(caller.reached_at));
                Box::pin(std::future::ready(Ok(Reply::GetMounts(mounts.unwrap_or_default()))))
            }
            Request::CopyTree(op) => Box::pin(async move {
                self.copies.run(self.server.agent(self.volume), caller, op).await.map(Reply::CopyTree)
            }),
            Request::Close(op::Close { open }) => {
                self.copies.close(open);
                self.own.call(caller, request)
            }
            other => self.own.call(caller, other),
        }
    }

    fn has_left(&self) -> bool {
        self.own.has_left()
    }

    fn leadership(&self) -> Leadership {
        self.own.leadership()
    }
}
