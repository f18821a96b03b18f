//! `helixfs serve`: a folder of volumes, their native listener and a gateway in one process.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use helixfs_gateway::Gateway;
use helixfs_protocol::network::{self, Policy};
use helixfs_protocol::{Error, PlainName};
use helixfs_volumes::{Host, Surroundings};

use super::backups::Backups;
use super::config::Config;
use super::joined::Joined;
use super::listeners::Listeners;
use super::native::NativeServer;
use super::process::{self, fact};
use super::{backups, checks, endpoint, exports, recovery, schedules};
use crate::catalog::{Catalog, Registration};
use crate::cli::ServeOptions;
use crate::commands::shell_word;
use crate::home::{self, Entry, Keyring, Servers};
use crate::typed::{self, NATIVE_PORT};

pub fn run(options: ServeOptions) -> Result<()> {
    let mut config = Config::load(options)?;
    let catalog = Catalog::for_serving(config.catalog.take(), config.join.clone())?;
    process::prepare();
    let data = config.data.clone().map_or_else(home::volumes_folder, Ok)?;
    let host = open_volumes(&config, &data)?;
    let repositories = backups::equip(&host, &config)?;

    // The runtime goes first, and its requests with it, so the volumes stop with nothing under way.
    let runtime = tokio::runtime::Runtime::new()?;
    runtime.block_on(serve(&config, &catalog, &data, &host, repositories))?;
    drop(runtime);
    let volumes = host.volumes().into_iter().filter_map(|(name, volume)| Some((name, volume.ok()?)));
    let synced = volumes.map(|(name, volume)| {
        volume.sync().with_context(|| format!("the last changes to `{name}` may not have reached the disk"))
    });
    synced.fold(Ok(()), Result::and)
}

/// A volume that will not open stops the start only if it was asked for, or no other opens.
fn open_volumes(config: &Config, data: &Path) -> Result<Arc<Host>> {
    let host = Host::open(data).with_context(|| format!("cannot open the volumes in {}", data.display()))?;
    let failed =
        |name: &PlainName| format!("cannot open the volume in {}", data.join(name.as_str()).display());
    let (first, found) = (config.first_volume()?, host.volumes());
    let is_here = found.contains_key(&first) || host.mirrors().contains(&first);
    if !is_here && (config.volume.is_some() || host.is_new()) {
        host.create(&first).with_context(|| failed(&first))?;
    }
    host.use_for_scratch(config.scratch.clone());
    for name in config.scratch.iter().filter(|name| !host.volumes().contains_key(name)) {
        tracing::warn!(
            "there is no volume `{name}`; one that is made with that name will be for scratch data"
        );
    }
    let (gone, found): (Vec<_>, Vec<_>) = found.into_iter().partition(|(name, _)| host.has_given_up(name));
    let has_any =
        host.volumes().values().any(Result::is_ok) || !host.mirrors().is_empty() || !gone.is_empty();
    for (name, error) in found.into_iter().filter_map(|(name, volume)| Some((name, volume.err()?))) {
        let stops_start = !has_any || config.volume.as_ref() == Some(&name);
        let mut cause = error.to_string();
        if matches!(error, Error::Damaged(_) | Error::Inconsistent(_)) {
            let data = format!(" --data {}", shell_word(&data.to_string_lossy()));
            let place = if stops_start { &data } else { "" };
            cause += &format!(
                "; `helixfs check {name}{place}` shows what is lost, and with --repair saves the rest"
            );
        }
        ensure!(!stops_start, "{}: {cause}", failed(&name));
        tracing::error!("{}: {cause}", failed(&name));
    }
    Ok(host)
}

async fn serve(
    config: &Config,
    catalog: &Catalog,
    data: &Path,
    host: &Arc<Host>,
    backups: Vec<Backups>,
) -> Result<()> {
    let native = config.listen.bind_tcp("listen", NATIVE_PORT).await?;
    let native = native.context("--listen cannot be off, as helixfs commands connect there")?;
    let listeners = Listeners::bind(&config.mounts()).await?;
    let (address, mounts) =
        (endpoint::local(native.local_addr()?).to_string(), listeners.mounts(config.advertise)?);
    host.advertise(mounts.clone());
    Servers::open()?.accept(host.key().id(), &address, Some(host.administrator()))?;

    let (keyring, machine) = (Keyring::open()?, typed::this_machine());
    let (mut names, mut entries) = (Vec::new(), Vec::new());
    for (name, volume) in host.volumes().into_iter().filter_map(|(name, volume)| Some((name, volume.ok()?))) {
        let mut entry = Entry::new(volume.owner_token()?, &address, &mounts);
        entry.ninep.extend(listeners.sockets());
        entries.push(keyring.enter(&name, &machine, &entry)?.0);
        names.push(format!("`{name}`"));
    }
    let served = match names.len() {
        0 => "no volume of its own".into(),
        1 => format!("the volume {}", names[0]),
        _ => format!("the volumes {}", names.join(", ")),
    };
    let mut greeting = format!("Serving {served} from {}\n", data.display());
    greeting += &(fact("commands", native.local_addr()?)
        + &listeners.describe()?
        + &fact("identity", host.key().id()));
    greeting.extend(config.scratch.iter().map(|name| fact("scratch", name)));
    greeting.extend(host.mirrors().iter().map(|name| fact("mirror", name)));
    greeting.extend(catalog.etcd().map(|etcd| fact("catalog", etcd)));
    if let Some(entry) = entries.first() {
        greeting +=
            &format!("To get a mount line, run:\n  {} share {entry}:/ --rights rwlu\n", own_command());
    }

    let others = catalog.servers_for_gateway(Some(host.key().clone()));
    let reach = Arc::new(Joined { own: Arc::clone(host), others });
    let policy = Policy {
        lease: config.lease.unwrap_or(Policy::default().lease),
        trusted_gateways: config.trusted_gateways.clone(),
    };
    let gateway = Gateway::new(reach.clone(), exports::reconcile(host, config).await?);
    let listening = native.local_addr()?;
    let address = SocketAddr::new(config.advertise.unwrap_or(listening.ip()), listening.port()).to_string();
    // Before anything is served, as a volume may have been taken over while this server was down.
    let tending =
        host.tend(Surroundings { servers: catalog.servers(None), address, arbiter: catalog.arbiter() });
    let mut services = listeners.serve(&gateway.with_lease(policy.lease))?;
    services.spawn(tending);
    if let Some(registration) =
        Registration::new(catalog, host.key().id(), native.local_addr()?, config.advertise)
    {
        let host = Arc::clone(host);
        services.spawn(registration.run(move || std::future::ready(Ok(host.describe()))));
    }
    services.spawn(network::serve(
        native,
        Arc::new(NativeServer { own: host.clone(), sources: reach, mounts }),
        policy,
    )?);
    services.spawn(recovery::run(Arc::clone(host), catalog.clone()));
    for schedule in &config.schedules {
        let mut schedule = schedule.clone();
        if schedule.volumes.is_empty() {
            schedule.volumes.push(config.first_volume()?);
        }
        services.spawn(schedules::run(Arc::clone(host), schedule));
    }
    backups.into_iter().for_each(|backups| drop(services.spawn(backups.run(Arc::clone(host)))));
    if !config.checks.is_empty() {
        services.spawn(checks::run(Arc::clone(host), config.checks.clone()));
    }
    process::serve_until_stopped(&greeting, services).await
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
