//! `helixfs gateway`: mounts of other processes' volumes, with nothing on disk.

use std::sync::Arc;

use anyhow::{Result, ensure};
use helixfs_gateway::Gateway;
use helixfs_protocol::KeyPair;
use helixfs_protocol::network::Policy;

use super::listeners::Listeners;
use super::process::{self, fact};
use crate::catalog::Catalog;
use crate::cli::GatewayOptions;
use crate::key_file;

pub fn run(options: GatewayOptions) -> Result<()> {
    let seed =
        options.key_file.as_deref().map(|path| key_file::read(path, key_file::Kind::Gateway)).transpose()?;
    let key = seed.as_ref().map(KeyPair::from_seed).transpose()?;
    let catalog = Catalog::for_serving(options.catalog.choice()?, options.join)?;
    let sources = Vec::from_iter(
        catalog.joined.iter().cloned().chain(catalog.etcd().map(|etcd| format!("the catalog at {etcd}"))),
    );
    ensure!(!sources.is_empty(), "name the servers with --join, or give a --catalog");
    process::prepare();
    let runtime = tokio::runtime::Runtime::new()?;
    runtime.block_on(async {
        let listeners = Listeners::bind(&options.mounts).await?;
        let mut greeting = format!("Serving mounts for {}\n{}", sources.join(", "), listeners.describe()?);
        greeting.extend(key.iter().map(|key| fact("identity", key.id())));
        let gateway = Gateway::new(Arc::new(catalog.servers_for_gateway(key)), Vec::new());
        let services =
            listeners.serve(&gateway.with_lease(options.lease.unwrap_or(Policy::default().lease)))?;
        ensure!(!services.is_empty(), "there is nothing to serve while NFS and 9P are both off");
        process::serve_until_stopped(&greeting, services).await
    })?;
    // Its mounts' locks then end now, and not with their lease.
    runtime.block_on(crate::commands::say_goodbyes());
    Ok(())
}
