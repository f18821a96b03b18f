//! Lets a process answer what it has begun before it stops.

use std::sync::LazyLock;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::watch;

/// How long a peer has to read its last replies and hang up.
const LINGER: Duration = Duration::from_millis(500);

/// Each listener has a receiver for as long as it has connections.
static DRAINING: LazyLock<watch::Sender<bool>> = LazyLock::new(watch::Sender::default);
/// The same signal, for receivers that the drain does not wait for.
static BEGUN: LazyLock<watch::Sender<bool>> = LazyLock::new(watch::Sender::default);

/// Closes all listeners of this process, starts no more requests, and returns once the running ones are answered.
pub async fn drain() {
    BEGUN.send_replace(true);
    DRAINING.send_replace(true);
    DRAINING.closed().await;
}

/// Runs `work`, but gives up with the default value once the process has begun to stop.
pub(crate) async fn unless_draining<T: Default>(work: impl Future<Output = T>) -> T {
    let mut begun = BEGUN.subscribe();
    tokio::select! {
        biased;
        outcome = work => outcome,
        _ = begun.wait_for(|begun| *begun) => T::default(),
    }
}

pub(super) fn notice() -> watch::Receiver<bool> {
    DRAINING.subscribe()
}

/// Closing a socket with unread requests would reset the connection, and lose the replies that are on their way.
pub(super) async fn linger(mut stream: impl AsyncRead + AsyncWrite + Unpin) {
    let hang_up = async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    let _ = tokio::time::timeout(LINGER, hang_up).await;
}
