//! Lets Tflush and Tversion cancel a request that waits, and wait for it to end.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::Semaphore;

use crate::limits;

/// One request of a connection.
pub struct InFlight {
    pub tag: u16,
    pub is_flushed: AtomicBool,
    /// Has no permits, and is closed when the request ends.
    pub ended: Semaphore,
}

tokio::task_local! {
    /// The request on whose behalf a handler runs.
    pub static CURRENT: Arc<InFlight>;
}

/// Waits between two attempts, and says whether the client still wants another.
pub async fn pause() -> bool {
    let is_wanted = || CURRENT.try_with(|request| !request.is_flushed.load(Relaxed)).unwrap_or(false);
    if is_wanted() {
        Box::pin(tokio::time::sleep(limits::RETRY_PAUSE)).await;
    }
    is_wanted()
}
