//! Moves bytes between a TCP connection and a stream of the link.

use std::pin::pin;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::select;
use helixfs_net::meters::Port;
use helixfs_wire::Throttle;
use quinn::{RecvStream, SendStream};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::limits;

static STALLED: Semaphore = Semaphore::const_new(limits::STALLED_CIRCUITS);
static DROPS: Throttle = Throttle::new();

/// Returns once both directions have ended, or soon after one has.
pub async fn splice(mut socket: TcpStream, send: SendStream, receive: RecvStream) {
    let (reader, writer) = socket.split();
    let outward = pin!(pass_on(reader, send, Port::Native.received(), None));
    let inward = pin!(pass_on(receive, writer, Port::Native.sent(), Some(&STALLED)));
    let ((), other) = select(outward, inward).await.factor_first();
    let _ = timeout(limits::LINGER, other).await;
}

/// A failure is not reported, as TLS tells the two ends that their connection was cut.
async fn pass_on(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    passed: &AtomicU64,
    stalled: Option<&Semaphore>,
) {
    let mut piece = vec![0; limits::PIECE];
    while let Ok(count @ 1..) = from.read(&mut piece).await {
        if deliver(to.write_all(&piece[..count]), stalled).await.is_none() {
            break;
        }
        passed.fetch_add(count as u64, Relaxed);
    }
    let _ = to.shutdown().await;
}

/// A write that stalls needs a permit from `stalled`, if those are counted.
async fn deliver(
    write: impl Future<Output = std::io::Result<()>>,
    stalled: Option<&Semaphore>,
) -> Option<()> {
    let mut write = pin!(write);
    if let Ok(written) = timeout(limits::STALLED_AFTER, &mut write).await {
        return written.ok();
    }
    let Ok(_permit) = stalled.map(Semaphore::try_acquire).transpose() else {
        if let Some(total) = DROPS.record() {
            tracing::warn!(total, "dropped a connection that does not read, as too many have stalled");
        }
        return None;
    };
    timeout(limits::STALL_TIMEOUT, write).await.ok()?.ok()
}
