//! Shows on a terminal how a long command is getting on. Elsewhere it shows nothing.

use std::time::Duration;

use helixfs_server::logs::PROGRESS;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const TICK: Duration = Duration::from_millis(100);

/// It is wiped when it is dropped.
fn start(template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_spinner());
    PROGRESS.add(ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear))
}

/// Counts bytes.
pub fn transfer() -> ProgressBar {
    start("{spinner} {binary_bytes} at {binary_bytes_per_sec}")
}

/// Likewise, with a message and a total.
pub fn staged() -> ProgressBar {
    start("{msg:18} {wide_bar} {binary_bytes} of {binary_total_bytes}")
}

pub fn removal() -> ProgressBar {
    start("{spinner} removed {human_pos} files and folders")
}

/// For work that a server does, and that has nothing to count.
pub fn waiting(message: String) -> ProgressBar {
    let spinner = start("{spinner} {msg}, {elapsed}").with_message(message);
    if !spinner.is_hidden() {
        spinner.enable_steady_tick(TICK);
    }
    spinner
}

pub async fn during<T>(message: &str, work: impl Future<Output = T>) -> T {
    let _spinner = waiting(message.into());
    work.await
}
