//! Gives a retransmitted call the reply of the first, whether that has finished or is still running.
//!
//! A crash loses this cache, so each change also takes its id to the volume, which stores it with the change. Otherwise
//! a `mkdir` or `rename` that is sent again after a crash would fail on its own result.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use dashmap::DashMap;
use foldhash::fast::RandomState;
use helixfs_net::pipeline::{Frame, Peer};
use helixfs_wire::{Identity, RequestId};
use parking_lot::Mutex;
use ring::digest::{Context, SHA256};
use tokio::sync::OnceCell;

use super::procedures::Procedure;
use crate::{digests, limits};

/// Covers a write's handle, offset and count, and the start of its data.
const HASHED_WRITE_BYTES: usize = 192;

/// Leaves out the client's port, which changes when it connects again. The arguments keep apart
/// two clients behind one address that happen on the same xid.
pub fn request_id(
    arguments: &[u8],
    (xid, procedure): (u32, Procedure),
    user: &Identity,
    peer: &Peer,
) -> RequestId {
    let hashed = if procedure == Procedure::Write { HASHED_WRITE_BYTES } else { usize::MAX };
    let mut hash = Context::new(&SHA256);
    hash.update(&digests::address_bytes(peer.address));
    hash.update([xid, procedure as u32, user.owner.uid].map(u32::to_le_bytes).as_flattened());
    hash.update(&arguments[..arguments.len().min(hashed)]);
    RequestId(digests::shortened(hash))
}

#[derive(Default)]
pub struct ReplyCache {
    replies: DashMap<RequestId, Arc<OnceCell<Bytes>>, RandomState>,
    /// Writes age apart, so that a busy writer cannot push out what is unsafe to repeat.
    writes: Finished,
    others: Finished,
}

/// Finished calls, oldest first. Those still running are bounded by their connections.
type Finished = Mutex<VecDeque<(RequestId, Instant)>>;

/// Removes the entry of a call that has left no reply, whether it failed or was dropped.
struct EntryGuard<'a>(&'a ReplyCache, RequestId);

impl Drop for EntryGuard<'_> {
    fn drop(&mut self) {
        // The entry stays while a retransmission holds it, as that is about to run.
        self.0.replies.remove_if(&self.1, |_, cell| Arc::strong_count(cell) == 1 && !cell.initialized());
    }
}

impl ReplyCache {
    /// Runs `running` unless this request has run or is running. A reply given as `Err` is not kept.
    pub async fn once(
        &self,
        request: RequestId,
        procedure: Procedure,
        running: impl Future<Output = Result<Frame, Frame>>,
    ) -> Result<Frame, Frame> {
        let finished = if procedure == Procedure::Write { &self.writes } else { &self.others };
        self.forget_old(finished);
        let guard = EntryGuard(self, request);
        let cell = Arc::clone(&self.replies.entry(request).or_default());
        let first_reply = || async {
            let reply = running.await?;
            finished.lock().push_back((request, Instant::now()));
            Ok::<_, Frame>(reply.concat().into())
        };
        let reply = cell.get_or_try_init(first_reply).await?;
        std::mem::forget(guard);
        Ok(Frame::from_iter([reply.clone()]))
    }

    fn forget_old(&self, finished: &Finished) {
        let mut finished = finished.lock();
        while let Some(&(request, at)) = finished.front()
            && (finished.len() >= limits::CACHED_REPLIES || at.elapsed() >= limits::CACHED_REPLY_LIFETIME)
        {
            finished.pop_front();
            self.replies.remove(&request);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(number: usize) -> RequestId {
        RequestId((number as u128).to_le_bytes())
    }

    fn frame(text: &'static str) -> Frame {
        Frame::from_iter([Bytes::from(text)])
    }

    #[tokio::test]
    async fn a_running_call_is_awaited_even_after_the_cache_has_turned_over() {
        let cache = ReplyCache::default();
        let (finish, finished) = tokio::sync::oneshot::channel();
        let first = cache.once(id(0), Procedure::Remove, async {
            finished.await.map(|()| frame("first")).map_err(|_| Frame::new())
        });
        let again = async {
            for number in 1..2 * limits::CACHED_REPLIES {
                cache.once(id(number), Procedure::Remove, async { Ok(frame("other")) }).await.unwrap();
            }
            assert!(cache.replies.len() <= limits::CACHED_REPLIES + 1);
            tokio::join!(biased; cache.once(id(0), Procedure::Remove, async { Ok(frame("second")) }), async { finish.send(()) })
                .0
        };
        assert_eq!(tokio::join!(biased; first, again), (Ok(frame("first")), Ok(frame("first"))));
    }

    #[tokio::test]
    async fn a_reply_that_asks_for_a_retry_is_not_kept() {
        let cache = ReplyCache::default();
        assert_eq!(
            cache.once(id(0), Procedure::Remove, async { Err(frame("later")) }).await,
            Err(frame("later"))
        );
        assert_eq!(
            cache.once(id(0), Procedure::Remove, async { Ok(frame("done")) }).await,
            Ok(frame("done"))
        );
    }

    #[test]
    fn a_call_that_is_dropped_leaves_nothing() {
        let cache = ReplyCache::default();
        let call = cache.once(id(0), Procedure::Remove, std::future::pending());
        assert!(futures_util::FutureExt::now_or_never(call).is_none() && cache.replies.is_empty());
    }

    #[tokio::test]
    async fn neither_writes_nor_refusals_push_out_other_replies() {
        let cache = ReplyCache::default();
        cache.once(id(0), Procedure::Remove, async { Ok(frame("first")) }).await.unwrap();
        for number in 1..=limits::CACHED_REPLIES {
            cache.once(id(2 * number), Procedure::Write, async { Ok(frame("written")) }).await.unwrap();
            cache
                .once(id(2 * number + 1), Procedure::Remove, async { Err(frame("refused")) })
                .await
                .unwrap_err();
        }
        assert_eq!(cache.replies.len(), limits::CACHED_REPLIES + 1);
        assert_eq!(
            cache.once(id(0), Procedure::Remove, async { Ok(frame("second")) }).await,
            Ok(frame("first"))
        );
    }
}
