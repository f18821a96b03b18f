//! An open instance: a lock, and a private version.

use std::time::Duration;

use futures_util::TryStreamExt;
use helixfs_wire::op::{self, Durability};
use helixfs_wire::{Attributes, Claim, Error, Handle, Mode, Node, OpenId, Result, Settings};
use parking_lot::Mutex;

use super::opening::Opening;
use super::{AsPath, Client};

/// How long one `Watch` request waits. A dropped [`Instance::wanted`] leaves it running that long.
const WATCH_TIME: Duration = Duration::from_secs(5);
const WATCH_PAUSE: Duration = Duration::from_millis(50);

/// Made by [`Client::open`]. Dropping it frees the lock soon, and discards what was not committed.
pub struct Instance {
    opening: Opening,
    version: Node,
    mode: Mode,
    last_waiter: Mutex<Option<Claim>>,
}

impl Client {
    /// Locks a file or folder in one of the six modes, and gives a private version of it.
    /// Dropping the future gives up the wait.
    pub async fn open(&self, path: &(impl AsPath + ?Sized), mode: Mode) -> Result<Instance> {
        self.open_object(self.resolve(path).await?.handle, mode).await
    }

    /// [`Client::open`], by handle.
    pub async fn open_object(&self, object: Handle, mode: Mode) -> Result<Instance> {
        let request = |open| op::OpenInstance { object, open, mode, note: self.note.to_string() };
        let (opening, version) = Opening::by(self, request).await?;
        Ok(Instance { opening, version, mode, last_waiter: Mutex::new(None) })
    }
}

impl Instance {
    pub(super) fn id(&self) -> OpenId {
        self.opening.id
    }

    pub fn mode(&self) -> Mode {
        self.mode
    }

    /// The private version as it was opened. Its handle works in this client's other requests, such as
    /// [`Client::entries`] and [`Client::create`] on a folder.
    pub fn version(&self) -> &Node {
        &self.version
    }

    /// All of the private version of a file.
    pub async fn read(&self) -> Result<Vec<u8>> {
        let (client, object) = (&self.opening.client, self.version.handle);
        self.explained(async {
            let size = client.ask(op::GetAttributes { object }).await?.size;
            client.pieces(object, size).map_ok(Vec::from).try_concat().await
        })
        .await
    }

    pub async fn write_at(&self, offset: u64, data: &[u8]) -> Result<()> {
        self.explained(self.opening.client.write_at(self.version.handle, offset, data)).await
    }

    /// Cuts the file, or extends it with zeros.
    pub async fn resize(&self, size: u64) -> Result<()> {
        let request = op::SetAttributes {
            object: self.version.handle,
            settings: Settings { size: Some(size), ..Settings::default() },
            unchanged_since: None,
            open: None,
            durability: Durability::Soon,
        };
        self.explained(self.opening.client.ask(request)).await.map(drop)
    }

    /// Makes `data` all of the file.
    pub async fn replace(&self, data: &[u8]) -> Result<()> {
        self.resize(0).await?;
        self.write_at(0, data).await
    }

    /// Returns when someone new waits for this lock. The holder may give way, or carry on.
    /// It fails as soon as the lock is lost.
    pub async fn wanted(&self) -> Result<Claim> {
        let client = self.opening.client.clone().with_patience(WATCH_TIME);
        loop {
            let seen = self.last_waiter.lock().clone();
            let latest = client.ask(op::Watch { open: self.opening.id, seen: seen.clone() }).await?;
            self.last_waiter.lock().clone_from(&latest);
            match latest {
                // An agent with too many requests waiting answers at once.
                _ if latest == seen => tokio::time::sleep(WATCH_PAUSE).await,
                Some(claim) => return Ok(claim),
                None => {}
            }
        }
    }

    /// In mode WO or WX, makes the private version the object's own, atomically and stably, and closes.
    pub async fn commit(self) -> Result<Attributes> {
        let committed = self.opening.client.ask(op::Commit { open: self.opening.id }).await;
        // A failure to close does not undo the commit, and the lock then ends with the lease.
        let _ = self.close().await;
        Ok(committed?.after)
    }

    /// Frees the lock, and discards the private version. It fails if the lock had been lost before.
    pub async fn close(self) -> Result<()> {
        self.check().await.and(self.opening.close().await)
    }

    /// Fails if the lock has been lost, and says why.
    pub async fn check(&self) -> Result<()> {
        let client = self.opening.client.clone().with_patience(Duration::ZERO);
        client.ask(op::Watch { open: self.opening.id, seen: None }).await.map(drop)
    }

    /// After a lock is lost, requests fail only as stale. This replaces that error with the reason.
    async fn explained<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        match request.await {
            Err(Error::Stale) => self.check().await.and(Err(Error::Stale)),
            outcome => outcome,
        }
    }
}
