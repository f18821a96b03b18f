//! Has one server fetch files from another, under a grant that lasts no longer than the copy.
//!
//! The client sends one request for each piece, so the server keeps no job: progress, retries, cancelling and bounds are
//! those of any request. The source's change time shows that all pieces are of one version.

use std::cell::Cell;
use std::future::ready;
use std::time::{Duration, Instant, SystemTime};

use futures_util::TryStreamExt;
use helixfs_wire::limits::TRANSFER;
use helixfs_wire::{Error, Handle, Kind, Name, Node, Result, Rights, Terms, Token, op};

use crate::client::{Client, TRANSFERS_IN_FLIGHT};

/// A grant is replaced half way through its life. It is short, so that one left by a killed command soon expires.
const GRANT_LIFE: Duration = Duration::from_secs(600);
/// How long to retry when the target's server can no longer reach the source's, and the pause between attempts.
const OUTAGE: Duration = Duration::from_secs(20);
const PAUSE: Duration = Duration::from_millis(250);

pub struct Pull<'a> {
    from: &'a Client,
    to: &'a Client,
    /// What is being copied.
    top: &'a [Name],
    grant: Option<(Token, Instant)>,
    has_connected: Cell<bool>,
}

impl<'a> Pull<'a> {
    pub fn new(from: &'a Client, top: &'a [Name], to: &'a Client) -> Self {
        Self { from, to, top, grant: None, has_connected: Cell::new(false) }
    }

    /// Fills an empty file with one version of the file at `path` below the top, and returns its size. After a
    /// failure, writes to `to` may still be under way.
    pub async fn file(&mut self, path: &[Name], to: Handle, count: impl Fn(u64)) -> Result<u64> {
        let (mut file, mut renewal) = self.attach(path).await?;
        let (object, version, mut next) = (file.handle.object, file.attributes, 0);
        while version.kind == Kind::File && file.handle.object == object {
            let (this, mut is_cut_short) = (&*self, false);
            let offsets = this.from.stored_offsets(Node { attributes: version, ..file }, next);
            let in_time = offsets.try_take_while(|_| {
                is_cut_short = Instant::now() >= renewal;
                ready(Ok(!is_cut_short))
            });
            let pull = |offset: u64| {
                next = offset.saturating_add(TRANSFER as u64);
                this.transfer(op::Pull { from: file.handle, unchanged_since: version.changed, to, offset })
            };
            let lengths = in_time.map_ok(pull).try_buffer_unordered(TRANSFERS_IN_FLIGHT);
            lengths.map_ok(|length| count(length.into())).try_collect::<()>().await?;
            if !is_cut_short {
                // The holes that were skipped must be those of the same version.
                let is_sparse = version.used < version.size;
                let now = op::GetAttributes { object: file.handle };
                if is_sparse && self.from.ask(now).await?.changed != version.changed {
                    break;
                }
                return Ok(version.size);
            }
            (file, renewal) = self.attach(path).await?;
        }
        Err(Error::ChangedMeanwhile)
    }

    /// Finds a file through the grant, and says when to do so again. The other server is shown only
    /// the file's handle.
    async fn attach(&mut self, path: &[Name]) -> Result<(Node, Instant)> {
        let (token, renewal) = match self.grant.filter(|(_, renewal)| Instant::now() < *renewal) {
            Some(grant) => grant,
            None => {
                self.end().await;
                let (expires, label) = (Some((SystemTime::now() + GRANT_LIFE).into()), "helixfs cp".into());
                let token =
                    self.from.share(self.top, Terms { expires, label, ..Rights::READ.into() }).await?;
                *self.grant.insert((token, Instant::now() + GRANT_LIFE / 2))
            }
        };
        Ok((self.from.ask(op::Attach { token, path: path.to_vec() }).await?, renewal))
    }

    async fn transfer(&self, request: op::Pull) -> Result<u32> {
        let start = Instant::now();
        loop {
            match self.to.ask(request.clone()).await {
                // If the ping works, only the link between the servers is down, and that may come back.
                Err(Error::Unreachable(_))
                    if self.has_connected.get()
                        && start.elapsed() < OUTAGE
                        && self.to.ask(op::Ping {}).await.is_ok() =>
                {
                    tokio::time::sleep(PAUSE).await
                }
                outcome => return outcome.inspect(|_| self.has_connected.set(true)),
            }
        }
    }

    /// Revokes the grant. Should that fail, it expires.
    pub async fn end(&mut self) {
        if let Some((token, _)) = self.grant.take() {
            let _ = self.from.revoke(token.grant).await;
        }
    }
}
