//! Shows on a terminal how a long command is getting on. Elsewhere it shows nothing.

use std::sync::LazyLock;
use std::time::Duration;

use helixfs_protocol::transfer::Event;
use helixfs_server::logs::PROGRESS;
use helixfs_wire::{Escaped, Sanitized};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const TICK: Duration = Duration::from_millis(100);

/// It is wiped when it is dropped.
fn start(template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_spinner());
    PROGRESS.add(ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear))
}

/// Shows the events of a transfer or a removal.
pub fn transfer() -> impl Fn(Event) + Sync {
    let bytes = start("{spinner} {binary_bytes} at {binary_bytes_per_sec}");
    let removed = LazyLock::new(|| start("{spinner} removed {human_pos} files and folders"));
    move |event| match event {
        Event::Copied(count) => bytes.inc(count),
        Event::Removed(count) => removed.inc(count),
        Event::Changed(_) => {}
        Event::Warning(text) => remark!("helixfs: {}", Sanitized(&text)),
        Event::Indirect(cause) => remark!("Copying through this machine: {}.", Escaped(cause.as_bytes())),
    }
}

/// Counts bytes towards a total, with a message for each stage.
pub fn staged() -> ProgressBar {
    start("{msg:18} {wide_bar} {binary_bytes} of {binary_total_bytes}")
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
