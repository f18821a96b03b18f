//! `helixfs gateway`: mounts of other processes' volumes, with nothing on disk.

use std::sync::Arc;

use anyhow::{Result, ensure};
use helixfs_gateway::Gateway;
use helixfs_net::transport::Policy;
use helixfs_wire::KeyPair;

use super::listeners::Listeners;
use super::process::{Banner, Process};
use crate::catalog::Catalog;
use crate::config::Layers;
use crate::key_file;
use crate::monitoring::{Monitor, Subject};

pub fn run(layers: Layers) -> Result<()> {
    let process = Process::start(layers)?;
    let settings = &process.config.settings;
    let seed = settings.key_file.as_deref().map(|path| key_file::read(path, key_file::KeyKind::Gateway));
    let key = seed.transpose()?.as_ref().map(KeyPair::from_seed).transpose()?;
    let catalog = Catalog::for_serving(settings.catalog.clone(), settings.join.clone())?;
    let mut sources = catalog.joined.clone();
    sources.extend(catalog.etcd().map(|etcd| format!("the catalog at {etcd}")));
    ensure!(!sources.is_empty(), "name the servers with --join, or give a --catalog");
    let runtime = tokio::runtime::Runtime::new()?;
    runtime.block_on(async {
        let (listeners, identity) = (Listeners::bind(settings).await?, key.as_ref().map(KeyPair::id));
        let mut banner = Banner::new(format!("Serving mounts for {}", sources.join(", ")));
        listeners.describe(&mut banner)?;
        banner.add("identity", identity);
        let gateway = Gateway::new(Arc::new(catalog.servers_for_gateway(key)))
            .with_lease(settings.lease.unwrap_or(Policy::default().lease));
        let monitor = Monitor::new(Subject::Gateway(gateway.clone()), identity, catalog, settings);
        process.serve_until_stopped(banner, listeners.serve(&gateway, monitor)?, async |_| Ok(())).await
    })?;
    // Ending the sessions frees the mounts' locks now, and not when their lease ends.
    runtime.block_on(helixfs_protocol::client::wait_for_sessions_to_end());
    Ok(())
}
