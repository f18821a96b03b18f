//! `helixfs serve`: one volume, its gateway and its native listener in one process.

mod config;
mod endpoint;
mod exports;
mod listeners;

use std::io::{IsTerminal, Write};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use helixfs_gateway::Gateway;
use helixfs_volumes::Volume;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

pub use endpoint::Endpoint;
pub use listeners::NATIVE_PORT;

use crate::cli::ServeOptions;
use crate::commands::shell_word;
use crate::home;
use crate::keyring::{Entry, EntryName, Keyring};
use config::Config;
use listeners::Listeners;

const FIRST_VOLUME: &str = "main";

pub fn run(options: ServeOptions) -> Result<()> {
    let config = Config::load(options)?;
    start_logging();
    allow_many_connections();
    let name = config.volume.clone().map_or_else(|| FIRST_VOLUME.parse(), Ok)?;
    let data = config.data.clone().map_or_else(|| home::folder().map(|home| home.join("volumes")), Ok)?;
    let folder = data.join(name.to_string());
    let volume =
        Volume::open(&folder).with_context(|| format!("cannot open the volume in {}", folder.display()))?;
    let volume = Arc::new(volume);

    // The runtime goes first, and its requests with it, so the volume stops with nothing under way.
    let runtime = tokio::runtime::Runtime::new()?;
    runtime.block_on(serve(&config, &name, &folder, Arc::clone(&volume)))?;
    drop(runtime);
    volume.sync().context("the last changes may not have reached the disk")
}

async fn serve(config: &Config, name: &EntryName, folder: &Path, volume: Arc<Volume>) -> Result<()> {
    let listeners = Listeners::bind(config).await?;
    let gateway = Gateway::new(volume.clone(), exports::reconcile(&volume, config).await?);
    let entry = enter_in_keyring(name, &listeners.keyring_entry(volume.owner_token()?, config.advertise)?)?;
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);

    let mut greeting = format!("Serving the volume `{name}` from {}\n", folder.display());
    for (service, address) in listeners.describe()? {
        greeting += &format!("  {service:<11}{address}\n");
    }
    greeting += &format!("To get a mount line, run:\n  {} share {entry}:/ --rights rwlu\n", own_command());
    let mut services = listeners.serve(volume, &gateway)?;
    // A server whose output has been closed still serves.
    let _ = std::io::stderr().write_all(greeting.as_bytes());
    let _ = writeln!(std::io::stdout(), "ready");

    tokio::select! {
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
        ended = services.join_next() => bail!("a listener has stopped: {ended:?}"),
    }
}

/// Stores the owner's capability under the volume's name or, if another volume has that, under a
/// longer one.
fn enter_in_keyring(volume: &EntryName, entry: &Entry) -> Result<EntryName> {
    let keyring = Keyring::open()?;
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let names = [volume.to_string(), format!("{host}.{volume}"), format!("{}.{volume}", entry.token.volume)];
    let mut vacant = None;
    for name in names.iter().filter_map(|name| name.parse().ok()) {
        match keyring.find(&name)? {
            Some(held) if held.token.volume == entry.token.volume => {
                return keyring.put(&name, entry).map(|()| name);
            }
            Some(_) => {}
            None => vacant = vacant.or(Some(name)),
        }
    }
    let name = vacant.context("the keyring has no free name for this volume")?;
    keyring.put(&name, entry).map(|()| name)
}

/// How to run this program from another shell, where it may not be on the path.
fn own_command() -> String {
    let own = std::env::current_exe().ok();
    let mut on_path =
        std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect::<Vec<_>>().into_iter();
    let found = on_path.find_map(|folder| folder.join("helixfs").canonicalize().ok());
    own.filter(|own| Some(own) != found.as_ref())
        .map_or("helixfs".into(), |own| shell_word(&own.to_string_lossy()))
}

fn start_logging() {
    let filter =
        EnvFilter::builder().with_default_directive(tracing::Level::INFO.into()).with_env_var("HELIXFS_LOG");
    tracing_subscriber::fmt()
        .with_env_filter(filter.from_env_lossy())
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false)
        .log_internal_errors(false)
        .init();
}

/// The usual soft limit of 1,024 files would let connections leave none for segments.
fn allow_many_connections() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}
