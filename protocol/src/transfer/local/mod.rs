//! A tree on this machine.

mod files;
mod target;
mod walk;

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub use files::pieces_of;
pub(super) use files::{Draft, File, is_draft_name, read_small};
use helixfs_wire::{Name, TreePath};
pub(super) use target::Target;
use tokio::sync::Semaphore;
pub(super) use walk::Walk;

/// Each thread has its own heap, of several MiB.
const MOST_THREADS: usize = 4;

pub fn path_of(top: &Path, below: &TreePath) -> PathBuf {
    if below.is_top() { top.to_owned() } else { top.join(OsStr::from_bytes(&below.to_bytes())) }
}

pub fn local_name(name: &Name) -> &OsStr {
    OsStr::from_bytes(name.as_bytes())
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The only way to read the mask is to set it.
pub fn umask() -> u32 {
    let mask = rustix::process::umask(rustix::fs::Mode::RWXG | rustix::fs::Mode::RWXO);
    rustix::process::umask(mask);
    mask.bits()
}

pub(super) async fn off_thread<T: Send + 'static, E: From<io::Error> + Send + 'static>(
    work: impl FnOnce() -> Result<T, E> + Send + 'static,
) -> Result<T, E> {
    static THREADS: Semaphore = Semaphore::const_new(MOST_THREADS);
    // In a task, since a caller that is not being polled must not hold a permit.
    let bounded = async {
        let _permit = THREADS.acquire().await;
        tokio::task::spawn_blocking(work).await
    };
    tokio::spawn(bounded).await.flatten().map_err(io::Error::other)?
}
