//! Gives volumes their archives and the backups that they repair damage from, and backs them up on a schedule.

use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail};
use helixfs_backup::{Repository, VolumeArchive};
use helixfs_protocol::client::Client;
use helixfs_volumes::{ArchivePolicy, Host, Volume};
use helixfs_wire::{BackupState, PlainName};
use indicatif::ProgressBar;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::config::{ArchiveConfig, BackupConfig, Tables};
use crate::home::Repositories;
use crate::key_file;
use crate::spares::ConfiguredBackups;

/// The longest sleep, so that a change of the clock is soon made up for, and the pause after a failure.
const POLL_INTERVAL: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_secs(300);
/// A backup is overdue once it has been running for a period and this long.
const SLACK: Duration = Duration::from_secs(60);
/// A clone of this machine may go on with the line. The backup before its first must last until the original's next.
const LEAST_KEPT: NonZeroUsize = NonZeroUsize::new(2).unwrap();

type Owners = Vec<(PlainName, Client)>;

/// One `[[backup]]`.
#[derive(Clone)]
pub struct Backups {
    config: BackupConfig,
    repository: Arc<Repository>,
    state: Arc<Mutex<State>>,
}

struct State {
    latest: Option<SystemTime>,
    failure: Option<String>,
    /// When there was last nothing to do.
    current_at: Instant,
}

/// Attaches archives and backups to the host's volumes. It fails on a mistake in the settings, and sends no request.
pub fn attach(host: &Host, data: &Path, tables: &Tables) -> Result<Vec<Backups>> {
    let open = |config: &BackupConfig| {
        let key = key_file::backup_key(config.key_file.as_deref())?;
        let ready = Repository::open(config.to.clone(), key).and_then(|repository| {
            // One that has been used may be on a disk that is not mounted, and nothing may be made in its place.
            let is_new = !Repositories::open()?.has_seen(&repository)?;
            is_new.then(|| repository.prepare()).transpose().map(|_| repository)
        });
        let repository = ready.with_context(|| format!("cannot keep backups at {}", config.to))?.into();
        let state = Arc::new(Mutex::new(State { latest: None, failure: None, current_at: Instant::now() }));
        Ok(Backups { config: config.clone(), repository, state })
    };
    let (all, archives) =
        (tables.backups.iter().map(open).collect::<Result<Vec<_>>>()?, tables.archives.clone());
    let volumes = host.volumes();
    let named =
        archives.iter().flat_map(|it| &it.volumes).chain(all.iter().flat_map(|it| &it.config.volumes));
    for name in named.filter(|name| !volumes.contains_key(name) && !host.is_elsewhere(name)) {
        tracing::warn!("an archive or a backup is set for the volume `{name}`, which is not here yet");
    }
    for (name, volume) in volumes {
        volume.map_or(Ok(()), |volume| attach_to(&name, &volume, &archives, &all))?;
    }
    let configured = ConfiguredBackups::of(&tables.backups)?;
    if let Err(error) = configured.write(data) {
        tracing::warn!(
            "cannot note the backups in the data folder, for a check without the server: {error:#}"
        );
    }
    host.find_spares_with(move |name, id| configured.spares_for(name, id));
    let backups = all.clone();
    host.on_open(move |name, volume| {
        if let Err(error) = attach_to(name, volume, &archives, &backups) {
            tracing::error!("{error:#}");
        }
    });
    Ok(all)
}

fn attach_to(name: &PlainName, volume: &Volume, archives: &[ArchiveConfig], all: &[Backups]) -> Result<()> {
    for backups in all.iter().filter(|backups| backups.covers(name) && backups.config.every.is_some()) {
        let backups = backups.clone();
        volume.report_backups(move || backups.state());
    }
    let Some(&ArchiveConfig { ref url, local_limit, grace, adopt, .. }) =
        archives.iter().find(|it| it.volumes.contains(name))
    else {
        return Ok(());
    };
    let archive = VolumeArchive::open(url, volume)
        .with_context(|| format!("cannot keep the archive of `{name}` at {url}"))?;
    Ok(volume.use_archive(Arc::new(archive), ArchivePolicy { local_limit, grace, adopts: adopt })?)
}

impl Backups {
    fn covers(&self, name: &PlainName) -> bool {
        self.config.volumes.is_empty() || self.config.volumes.contains(name)
    }

    /// The volumes to back up. Where another server is the primary, that server does it.
    pub fn volumes(&self, host: &Host) -> Vec<PlainName> {
        let mut names = self.config.volumes.clone();
        if names.is_empty() {
            names.extend(host.volumes().into_keys());
        }
        names.retain(|name| self.config.every.is_some() && !host.is_elsewhere(name));
        names
    }

    pub fn state(&self) -> BackupState {
        let State { latest, failure, current_at } = &*self.state.lock();
        let is_overdue =
            self.config.every.is_some_and(|every| current_at.elapsed() > every.saturating_add(SLACK));
        let problem = failure.clone().or_else(|| is_overdue.then(|| "the backup is overdue".into()));
        BackupState { to: self.config.to.to_string(), latest: latest.map(Into::into), problem }
    }

    /// It runs until it is dropped. The backups themselves are its only lasting state.
    pub async fn run(self, host: Arc<Host>) {
        let Some(every) = self.config.every else { return std::future::pending().await };
        let mut done = Vec::new();
        loop {
            let (names, latest) = (self.volumes(&host), self.state.lock().latest);
            let is_current =
                names.is_empty() || (names == done && latest.is_some_and(|at| is_within(at, every)));
            let outcome =
                if is_current { Ok(()) } else { self.catch_up_on_thread(&host, &names, every).await };
            let failure = outcome.err().map(|error| format!("{error:#}"));
            if let Some(failure) = &failure {
                tracing::error!(to = %self.config.to, "a scheduled backup failed, and will be tried again: {failure}");
            }
            let pause = if failure.is_some() { RETRY_PAUSE } else { POLL_INTERVAL };
            done = if failure.is_some() { Vec::new() } else { names };
            {
                let mut state = self.state.lock();
                (state.failure, state.current_at) = (failure, Instant::now());
            }
            tokio::time::sleep(pause.min(every)).await;
        }
    }

    /// A backup has a thread of its own, so that a server that stops need not wait for it. A volume that is down stops
    /// no other's backup.
    async fn catch_up_on_thread(&self, host: &Host, names: &[PlainName], every: Duration) -> Result<()> {
        let (volumes, mut owners, mut lacking) = (host.volumes(), Owners::new(), Vec::new());
        for name in names {
            let volume = volumes.get(name).cloned().context("it is not on this server");
            match volume.and_then(|volume| {
                Ok(volume.and_then(|it| Ok(Client::new(it.new_agent(), it.owner_token()?)))?)
            }) {
                Ok(owner) => owners.push((name.clone(), owner)),
                Err(error) => lacking.push(format!("cannot back up the volume `{name}`: {error}")),
            }
        }
        if !owners.is_empty() {
            let (backups, (done, outcome)) = (self.clone(), oneshot::channel());
            let thread = std::thread::Builder::new().name("backup".into());
            thread.spawn(move || done.send(backups.catch_up_all(&owners, every)))?;
            outcome.await??;
        }
        if lacking.is_empty() { Ok(()) } else { bail!("{}", lacking.join("; ")) }
    }

    /// One volume that cannot be read must not leave the others without a backup.
    fn catch_up_all(&self, owners: &Owners, every: Duration) -> Result<()> {
        self.catch_up(owners, every).inspect_err(|_| {
            let latest = self.state.lock().latest;
            // The first failure is the one that is reported.
            owners.chunks(1).filter(|_| owners.len() > 1).for_each(|owner| drop(self.catch_up(owner, every)));
            self.state.lock().latest = latest;
        })
    }

    fn catch_up(&self, owners: &[(PlainName, Client)], every: Duration) -> Result<()> {
        let note = |latest| self.state.lock().latest = latest;
        Repositories::open()?.admit(&self.repository, self.config.key_file.as_deref(), owners)?;
        let taken = helixfs_backup::last_taken(&self.repository, owners.iter().map(|(_, owner)| owner))?;
        note(taken);
        if !taken.is_some_and(|taken| is_within(taken, every)) {
            let (started, to) = (SystemTime::now(), &self.config.to);
            let made =
                helixfs_backup::back_up(&self.repository, owners, false, started, &ProgressBar::hidden())?;
            tracing::debug!(%to, name = made.name, sent_bytes = made.sent_bytes, "made a backup");
            note(Some(started));
            self.config
                .keep
                .map(|keep| keep.max(LEAST_KEPT))
                .map(|keep| helixfs_backup::prune(&self.repository, keep, Some(&made.name)))
                .transpose()?;
        }
        Ok(())
    }
}

fn is_within(time: SystemTime, period: Duration) -> bool {
    time.elapsed().is_ok_and(|age| age < period)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backup_that_outlasts_its_period_is_overdue() {
        let config: BackupConfig = toml::from_str("to = '/shelf'\nevery = '1s'").unwrap();
        let repository = Arc::new(Repository::open(config.to.clone(), None).unwrap());
        let problems = [Duration::ZERO, SLACK + Duration::from_secs(2)].map(|age| {
            let state =
                Arc::new(Mutex::new(State { latest: None, failure: None, current_at: Instant::now() - age }));
            Backups { config: config.clone(), repository: Arc::clone(&repository), state }.state().problem
        });
        assert_eq!(problems, [None, Some("the backup is overdue".into())]);
    }
}
