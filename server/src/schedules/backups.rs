//! Gives volumes their archives and the backups that they repair damage from, and backs them up on a schedule.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use helixfs_backup::{BackupSource, Repository, VolumeArchive};
use helixfs_protocol::client::Client;
use helixfs_volumes::{Host, Volume};
use helixfs_wire::{PlainName, VolumeId};
use indicatif::ProgressBar;
use tokio::sync::{oneshot, watch};

use crate::config::{ArchiveConfig, BackupConfig, Tables};
use crate::key_file;

/// The longest sleep, so that a change of the clock is soon made up for, and the pause after a failure.
const POLL_INTERVAL: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_secs(300);

type Owners = Vec<(PlainName, Client)>;

/// One `[[backup]]`.
#[derive(Clone)]
pub struct Backups {
    config: BackupConfig,
    repository: Arc<Repository>,
    latest: watch::Sender<Option<SystemTime>>,
}

/// Attaches archives and backups to the host's volumes. It fails on a mistake in the settings, and sends no request.
pub fn attach(host: &Host, tables: &Tables) -> Result<Vec<Backups>> {
    let open = |config: &BackupConfig| {
        let key = key_file::backup_key(config.key_file.as_deref())?;
        let repository = Repository::create(config.to.clone(), key);
        let repository = repository.with_context(|| format!("cannot keep backups at {}", config.to))?;
        Ok(Backups { config: config.clone(), repository: repository.into(), latest: Default::default() })
    };
    let (all, archives) =
        (tables.backups.iter().map(open).collect::<Result<Vec<_>>>()?, tables.archives.clone());
    let (volumes, mirrors) = (host.volumes(), host.mirrors());
    let named =
        archives.iter().flat_map(|it| &it.volumes).chain(all.iter().flat_map(|it| &it.config.volumes));
    for name in named.filter(|name| !volumes.contains_key(name) && !mirrors.contains(name)) {
        tracing::warn!("an archive or a backup is set for the volume `{name}`, which is not here yet");
    }
    for (name, volume) in volumes {
        volume.map_or(Ok(()), |volume| attach_to(&name, &volume, &archives, &all))?;
    }
    let backups = all.clone();
    host.on_open(move |name, volume| {
        if let Err(error) = attach_to(name, volume, &archives, &backups) {
            tracing::error!("{error:#}");
        }
    });
    Ok(all)
}

fn attach_to(name: &PlainName, volume: &Volume, archives: &[ArchiveConfig], all: &[Backups]) -> Result<()> {
    for backups in all.iter().filter(|backups| backups.config.volumes.contains(name)) {
        volume.add_spare(Arc::new(BackupSource::new(Arc::clone(&backups.repository), volume.key().id())));
    }
    let Some(ArchiveConfig { url, local_limit, .. }) = archives.iter().find(|it| it.volumes.contains(name))
    else {
        return Ok(());
    };
    let archive = VolumeArchive::open(url, volume)
        .with_context(|| format!("cannot keep the archive of `{name}` at {url}"))?;
    Ok(volume.use_archive(Arc::new(archive), *local_limit)?)
}

impl Backups {
    /// Each volume of the schedule, and the time of its latest backup.
    pub fn latest(&self) -> impl Iterator<Item = (&PlainName, Option<SystemTime>)> {
        let scheduled = self.config.volumes.iter().filter(|_| self.config.every.is_some());
        scheduled.map(|volume| (volume, *self.latest.borrow()))
    }

    /// It runs until it is dropped. The backups themselves are its only state.
    pub async fn run(self, host: Arc<Host>) {
        let Some(every) = self.config.every else { return std::future::pending().await };
        loop {
            let mut pause = POLL_INTERVAL.min(every);
            let is_due = !self.latest.borrow().is_some_and(|at| is_within(at, every));
            if let Some(owners) = self.owners(&host).filter(|_| is_due) {
                match self.clone().catch_up_on_thread(owners, every).await {
                    Ok(taken) => drop(self.latest.send_replace(Some(taken))),
                    Err(error) => {
                        tracing::error!(to = %self.config.to, "a scheduled backup failed, and will be tried again: {error:#}");
                        pause = RETRY_PAUSE.min(every);
                    }
                }
            }
            tokio::time::sleep(pause).await;
        }
    }

    /// Returns `None` while another server is the primary of any of the volumes, since that server backs them up.
    fn owners(&self, host: &Host) -> Option<Result<Owners>> {
        let (volumes, mirrors, names) = (host.volumes(), host.mirrors(), self.config.volumes.iter());
        let owner = |name: &PlainName| {
            let volume =
                volumes.get(name).with_context(|| format!("there is no volume `{name}`"))?.clone()?;
            Ok((name.clone(), Client::new(volume.new_agent(), volume.owner_token()?)))
        };
        let is_elsewhere = names.clone().any(|name| mirrors.contains(name) || host.has_given_up(name));
        (!is_elsewhere).then(|| names.map(owner).collect())
    }

    /// A backup has a thread of its own, so that a server that stops need not wait for it.
    async fn catch_up_on_thread(self, owners: Result<Owners>, every: Duration) -> Result<SystemTime> {
        let (owners, (done, outcome)) = (owners?, oneshot::channel());
        let thread = std::thread::Builder::new().name("backup".into());
        thread.spawn(move || done.send(self.catch_up(&owners, every)))?;
        outcome.await?
    }

    /// Returns the time of the latest backup.
    fn catch_up(&self, owners: &[(PlainName, Client)], every: Duration) -> Result<SystemTime> {
        let ids = Vec::from_iter(owners.iter().map(|(_, owner)| owner.token().volume));
        if let Some(taken) = self.latest_of(&ids)?.filter(|taken| is_within(*taken, every)) {
            return Ok(taken);
        }
        let (started, to) = (SystemTime::now(), &self.config.to);
        let made = helixfs_backup::back_up(&self.repository, owners, false, &ProgressBar::hidden())?;
        tracing::debug!(%to, name = made.name, sent_bytes = made.sent_bytes, "made a backup");
        self.config.keep.map(|keep| helixfs_backup::prune(&self.repository, keep, Some(&ids))).transpose()?;
        Ok(started)
    }

    fn latest_of(&self, ids: &[VolumeId]) -> Result<Option<SystemTime>> {
        for name in self.repository.names()?.iter().rev() {
            let Ok(listed) = self.repository.describe(name)? else { continue };
            if ids.iter().all(|id| listed.volumes.iter().any(|volume| volume.id == *id)) {
                return Ok(listed.taken.to_system_time());
            }
        }
        Ok(None)
    }
}

fn is_within(time: SystemTime, period: Duration) -> bool {
    time.elapsed().is_ok_and(|age| age < period)
}
