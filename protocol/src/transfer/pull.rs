//! Has one server fetch large files from another, under a grant that lasts no longer than the copy.
//!
//! The client sends one request for each piece, so the server keeps no job: progress, retries, cancelling and bounds are
//! those of any request. The source's change time shows that all pieces are of the walk's moment.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use helixfs_wire::op::{self, Locator, Root, TreeEntry};
use helixfs_wire::{Error, Handle, Refusal, Result, Rights, Terms, Token};
use tokio::sync::Mutex;

use super::remote::Remote;
use super::report::{Event, Report};
use crate::client::Client;

/// A grant is replaced half way through its life. It is short, so that one left by a killed command soon expires.
const GRANT_LIFE: Duration = Duration::from_secs(600);
/// How long to retry when the target's server can no longer reach the source's, and the pause between attempts.
const OUTAGE: Duration = Duration::from_secs(20);
const PAUSE: Duration = Duration::from_millis(250);

pub struct Pull {
    from: Remote,
    to: Client,
    /// Each with when to replace it. Only the last two can still be in use.
    grants: Mutex<Vec<(Token, Instant)>>,
    has_connected: AtomicBool,
    /// The target's server has failed to reach the source's.
    has_given_up: AtomicBool,
}

pub struct PulledFile<'a> {
    pull: &'a Pull,
    source: &'a TreeEntry,
    /// Its handle under the latest grant, which is all that the other server is shown.
    handle: Mutex<Option<(Handle, Instant)>>,
    has_changed: AtomicBool,
}

impl Pull {
    pub fn new(from: Remote, to: Client) -> Self {
        Self { from, to, grants: Mutex::default(), has_connected: false.into(), has_given_up: false.into() }
    }

    pub fn file<'a>(&'a self, source: &'a TreeEntry) -> PulledFile<'a> {
        PulledFile { pull: self, source, handle: Mutex::default(), has_changed: false.into() }
    }

    async fn grant(&self) -> Result<(Token, Instant)> {
        let mut grants = self.grants.lock().await;
        if let Some(latest) = grants.last().filter(|(_, renewal)| Instant::now() < *renewal) {
            return Ok(*latest);
        }
        if grants.len() > 1 {
            self.revoke(grants.remove(0).0).await;
        }
        let (expires, label) = (Some((SystemTime::now() + GRANT_LIFE).into()), "helixfs cp".into());
        let token = self
            .from
            .client
            .share(&self.from.top.path, Terms { expires, label, ..Rights::READ.into() })
            .await?;
        Ok(*grants.push_mut((token, Instant::now() + GRANT_LIFE / 2)))
    }

    async fn send(&self, request: op::Pull) -> Result<u32> {
        let start = Instant::now();
        loop {
            match self.to.ask(request.clone()).await {
                // If the ping works, only the link between the servers is down, and that may come back.
                Err(Error::Unreachable(_))
                    if self.has_connected.load(Relaxed)
                        && start.elapsed() < OUTAGE
                        && self.to.ask(op::Ping {}).await.is_ok() =>
                {
                    tokio::time::sleep(PAUSE).await
                }
                outcome => return outcome.inspect(|_| self.has_connected.store(true, Relaxed)),
            }
        }
    }

    /// Should this fail, the grant expires.
    async fn revoke(&self, token: Token) {
        let _ = self.from.client.revoke(token.grant).await;
    }

    pub async fn end(&self) {
        for (token, _) in self.grants.lock().await.drain(..) {
            self.revoke(token).await;
        }
    }
}

impl PulledFile<'_> {
    /// Fills one transfer of a draft that has a hole there. If this returns false, the caller must carry it. A late write
    /// of a failed attempt does no harm, as it has the same bytes.
    pub async fn transfer(&self, to: Handle, offset: u64, report: Report<'_>) -> Result<bool> {
        if self.has_changed.load(Relaxed) || self.pull.has_given_up.load(Relaxed) {
            return Ok(false);
        }
        let unchanged_since = self.source.attributes.changed;
        let pulled = async {
            self.pull.send(op::Pull { from: self.attach().await?, unchanged_since, to, offset }).await
        };
        let cause = match pulled.await {
            Ok(_) => return Ok(true),
            Err(full @ (Error::QuotaExceeded | Error::NoSpace)) => return Err(full),
            Err(Error::ChangedMeanwhile | Error::NotFound | Error::Stale | Error::Busy(_)) => {
                self.has_changed.store(true, Relaxed);
                return Ok(false);
            }
            Err(Error::Refused(Refusal::UnknownVolume)) => {
                "the target's server has not joined the source's".into()
            }
            Err(other) => other.to_string(),
        };
        if !self.pull.has_given_up.swap(true, Relaxed) {
            report(Event::Indirect(cause));
        }
        Ok(false)
    }

    async fn attach(&self) -> Result<Handle> {
        let mut known = self.handle.lock().await;
        if let Some((handle, _)) = known.filter(|(_, renewal)| Instant::now() < *renewal) {
            return Ok(handle);
        }
        let (token, renewal) = self.pull.grant().await?;
        let path = Locator { root: Root::Token(token), path: Vec::new() }.join(&self.source.path)?.path;
        let handle = self.pull.from.client.ask(op::Attach { token, path }).await?.handle;
        let is_same = self.source.handle.is_some_and(|own| own.object == handle.object);
        if is_same { Ok(known.insert((handle, renewal)).0) } else { Err(Error::ChangedMeanwhile) }
    }
}
