//! What every process that serves does: log, say that it is ready, and wait for a signal.

use std::io::{IsTerminal, Write};

use anyhow::{Result, bail};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tracing_subscriber::EnvFilter;

pub fn prepare() {
    let filter =
        EnvFilter::builder().with_default_directive(tracing::Level::INFO.into()).with_env_var("HELIXFS_LOG");
    tracing_subscriber::fmt()
        .with_env_filter(filter.from_env_lossy())
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false)
        .log_internal_errors(false)
        .init();

    // The usual soft limit of 1,024 files would let connections leave none for segments.
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
    // The allocator asks for huge pages, and its threads leave most of each unused. That doubles resident memory.
    if let Err(error) = rustix::thread::disable_transparent_huge_pages(true) {
        tracing::debug!(%error, "cannot turn huge pages off");
    }
}

/// One line of a greeting.
pub fn fact(label: &str, value: impl std::fmt::Display) -> String {
    format!("  {label:<11}{value}\n")
}

/// Dropping the set ends the services and their connections.
pub async fn serve_until_stopped(greeting: &str, mut services: JoinSet<()>) -> Result<()> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    // A server whose output has been closed still serves.
    let _ = std::io::stderr().write_all(greeting.as_bytes());
    let _ = writeln!(std::io::stdout(), "ready");
    tokio::select! {
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
        ended = services.join_next() => bail!("a listener has stopped: {ended:?}"),
    }
}
