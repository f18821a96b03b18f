//! How threads wait for the disk without holding up the async tasks that share them.

use helixfs_wire::{Error, Result};
use tokio::runtime::{Handle, RuntimeFlavor};

/// Runs something that may wait for the disk. On an async thread, that thread's other tasks move
/// to another thread first.
pub fn may_block<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}

/// Runs work that is sure to block on another thread, so that the connection's other requests go on.
pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    #[cfg(feature = "testing")]
    if crate::simulation::is_on() {
        return work();
    }
    tokio::task::spawn_blocking(work).await.unwrap_or_else(|error| Err(Error::Disk(error.to_string())))
}

/// Waits for a request from within such work.
pub fn block_on<T>(runtime: &Handle, request: impl Future<Output = T>) -> T {
    #[cfg(feature = "testing")]
    if crate::simulation::is_on() {
        return crate::simulation::block_on(request);
    }
    runtime.block_on(request)
}
