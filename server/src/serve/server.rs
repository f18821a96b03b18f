//! `helixfs serve`: a folder of volumes, their native listener and a gateway in one process.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use helixfs_gateway::Gateway;
use helixfs_net::transport::{self, Policy};
use helixfs_volumes::{Host, Peers, Volume};
use helixfs_wire::{Error, Escaped, Mounts, PlainName};
use tokio::task::JoinSet;

use super::exports::Exports;
use super::joined::Joined;
use super::listeners::Listeners;
use super::native::NativeServer;
use super::process::{Banner, Process};
use super::recovery;
use crate::catalog::{Catalog, Registration};
use crate::config::{Config, Layers, ProcessSettings};
use crate::endpoint::{self, NATIVE_PORT};
use crate::home::{self, Keyring, KeyringEntry, Servers};
use crate::monitoring::{Monitor, Subject};
use crate::schedules::backups::{self, Backups};
use crate::schedules::{checks, snapshots};
use crate::{address, shell};

pub fn run(layers: Layers) -> Result<()> {
    let process = Process::start(layers)?;
    let Config { settings, tables, .. } = &process.config;
    let catalog = Catalog::for_serving(settings.catalog.clone(), settings.join.clone())?;
    let data = settings.data.clone().map_or_else(home::volumes_folder, Ok)?;
    let host = open_volumes(settings, &data)?;
    let repositories = backups::attach(&host, &data, tables)?;

    // The runtime goes first, and its requests with it, so the volumes stop with nothing under way.
    let runtime = tokio::runtime::Runtime::new()?;
    runtime.block_on(serve(&process, &catalog, &data, &host, repositories))?;
    drop(runtime);
    let volumes = host.volumes().into_iter().filter_map(|(name, volume)| Some((name, volume.ok()?)));
    let synced = volumes.map(|(name, volume)| {
        volume.sync().with_context(|| format!("the last changes to `{name}` may not have reached the disk"))
    });
    synced.fold(Ok(()), Result::and)
}

/// A volume that will not open stops the start only if it was asked for, or no other opens.
fn open_volumes(config: &ProcessSettings, data: &Path) -> Result<Arc<Host>> {
    let host =
        Host::open(data).with_context(|| format!("cannot open the volumes in {}", Escaped::path(data)))?;
    let failed =
        |name: &PlainName| format!("cannot open the volume in {}", Escaped::path(&data.join(name.as_str())));
    let (first, found) = (config.first_volume()?, host.volumes());
    host.stand_by_for(config.standby.clone());
    let is_here = found.contains_key(&first) || host.is_elsewhere(&first);
    if !is_here && (config.volume.is_some() || host.is_new()) {
        host.create(&first).with_context(|| failed(&first))?;
    }
    host.use_for_scratch(config.scratch.clone());
    for name in
        config.scratch.iter().filter(|name| !host.volumes().contains_key(name) && !host.is_elsewhere(name))
    {
        tracing::warn!(
            "there is no volume `{name}`; one that is made with that name will be for scratch data"
        );
    }
    let (gone, found): (Vec<_>, Vec<_>) = found.into_iter().partition(|(name, _)| host.is_elsewhere(name));
    let has_any =
        host.volumes().values().any(Result::is_ok) || !host.mirrors().is_empty() || !gone.is_empty();
    for (name, error) in found.into_iter().filter_map(|(name, volume)| Some((name, volume.err()?))) {
        let stops_start = !has_any || config.volume.as_ref() == Some(&name);
        let mut cause = error.to_string();
        if matches!(error, Error::Damaged(_) | Error::Inconsistent(_)) {
            let data = format!(" --data {}", shell::word(&data.to_string_lossy()));
            let flag = if stops_start { &data } else { "" };
            cause += &format!(
                "; `helixfs check {name}{flag}` shows what is lost, and with --repair --accept-loss saves the rest"
            );
        }
        ensure!(!stops_start, "{}: {cause}", failed(&name));
        tracing::error!("{}: {cause}", failed(&name));
    }
    Ok(host)
}

async fn serve(
    process: &Process,
    catalog: &Catalog,
    data: &Path,
    host: &Arc<Host>,
    backups: Vec<Backups>,
) -> Result<()> {
    let Config { settings, tables, .. } = &process.config;
    let native = settings.listen.clone().unwrap_or_default().bind_tcp("listen", NATIVE_PORT).await?;
    let native = native.context("--listen cannot be off")?;
    let (listeners, listening) = (Listeners::bind(settings).await?, native.local_addr()?);
    let mounts = listeners.mounts(settings.advertise)?;
    host.advertise(mounts.clone());
    let entries = enter_in_home(host, listening, &mounts, &listeners)?;

    let mut banner = Banner::new(format!("Serving {} from {}", served(&entries), Escaped::path(data)));
    banner.add("commands", [listening]);
    listeners.describe(&mut banner)?;
    banner.add("identity", [host.key().id()]);
    banner.add("scratch", &settings.scratch);
    banner.add("mirror", host.mirrors());
    banner.add("catalog", catalog.etcd());
    banner.advice = entries.first().map(|(_, entry)| {
        format!("To get a mount line, run:\n  {} share {entry}:/ --rights rwlu", shell::own_command())
    });

    let others = catalog.servers_for_gateway(Some(host.key().clone()));
    let reach = Arc::new(Joined { own: Arc::clone(host), others });
    let lease = settings.lease.unwrap_or(Policy::default().lease);
    let policy = Policy { lease, trusted_gateways: settings.trusted_gateways.clone() };
    let gateway = Gateway::new(reach.clone()).with_lease(lease);
    let address = SocketAddr::new(settings.advertise.unwrap_or(listening.ip()), listening.port()).to_string();
    // These two come first, as a volume with mirrors does nothing until it has heard that it is still the primary.
    let peers = Peers::new(Arc::new(catalog.servers(None)), (host.key().id(), address), catalog.arbiter());
    let (mut first, native_server) =
        (JoinSet::new(), NativeServer { own: host.clone(), sources: reach, mounts });
    first.spawn(host.run_replication(peers));
    first.spawn(transport::serve(native, Arc::new(native_server), policy)?);
    let exports = Exports::start(Arc::clone(host), gateway.clone(), &process.config).await?;
    let subject =
        Subject::Server { host: Arc::clone(host), gateway: gateway.clone(), backups: backups.clone() };
    let mut services =
        listeners.serve(&gateway, Monitor::new(subject, Some(host.key().id()), catalog.clone(), settings))?;
    services.spawn(async move { drop(first.join_next().await) });
    services.spawn(Arc::clone(&exports).watch());
    if let Some(registration) = Registration::new(catalog, host.key().id(), listening, settings.advertise) {
        let host = Arc::clone(host);
        services.spawn(registration.run(move || std::future::ready(Ok(host.describe()))));
    }
    services.spawn(recovery::run(Arc::clone(host), catalog.clone()));
    for schedule in &tables.schedules {
        services.spawn(snapshots::run(Arc::clone(host), schedule.clone()));
    }
    backups.into_iter().for_each(|backups| drop(services.spawn(backups.run(Arc::clone(host)))));
    if !tables.checks.is_empty() {
        services.spawn(checks::run(Arc::clone(host), tables.checks.clone()));
    }
    process.serve_until_stopped(banner, services, async |config| exports.apply(config).await).await
}

/// Makes this user the server's administrator and the owner of its volumes. Returns each volume's name, and its entry's.
fn enter_in_home(
    host: &Host,
    listening: SocketAddr,
    mounts: &Mounts,
    listeners: &Listeners,
) -> Result<Vec<(PlainName, PlainName)>> {
    let (address, keyring, machine) =
        (endpoint::local(listening).to_string(), Keyring::open()?, address::this_machine());
    Servers::open()?.accept(host.key().id(), &address, Some(host.administrator()))?;
    let (mounts, sockets) = (mounts.clone(), Vec::from_iter(listeners.sockets()));
    let enter = move |name: &PlainName, volume: &Volume| {
        let mut entry = KeyringEntry::new(volume.owner_token()?, &address, &mounts);
        entry.ninep.extend(sockets.iter().cloned());
        keyring.enter(name, &machine, &entry).map(|(entered, _)| (name.clone(), entered))
    };
    let open = host.volumes().into_iter().filter_map(|(name, volume)| Some((name, volume.ok()?)));
    let entries = open.map(|(name, volume)| match entry_of_successor(host, &volume)? {
        Some(held) => Ok((name, held)),
        None => enter(&name, &volume),
    });
    let entries = entries.collect();
    host.on_failover(move |name, volume| {
        if let Err(error) = enter(name, volume) {
            tracing::warn!(volume = %name, "cannot enter a volume in the keyring: {error:#}");
        }
    });
    entries
}

/// A volume with mirrors may have been taken over, so it leaves an entry alone that points at another known server.
fn entry_of_successor(host: &Host, volume: &Volume) -> Result<Option<PlainName>> {
    if !volume.has_mirrors() {
        return Ok(None);
    }
    let owner = volume.owner_token()?;
    let Some((name, entry)) = Keyring::open()?.entries()?.into_iter().find(|(_, it)| it.token == owner)
    else {
        return Ok(None);
    };
    Ok(Servers::open()?.at(&entry.server)?.filter(|(id, _)| *id != host.key().id()).map(|_| name))
}

fn served(volumes: &[(PlainName, PlainName)]) -> String {
    match &Vec::from_iter(volumes.iter().map(|(name, _)| format!("`{name}`")))[..] {
        [] => "no volume of its own".into(),
        [only] => format!("the volume {only}"),
        names => format!("the volumes {}", names.join(", ")),
    }
}
