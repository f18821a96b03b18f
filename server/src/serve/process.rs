//! What every process that serves does: log, say that it is ready, and follow signals.

use std::fmt::Display;
use std::io::Write;
use std::time::Duration;

use anyhow::{Result, bail};
use helixfs_net::pipeline;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;

use crate::config::{Config, Layers, ProcessRole};
use crate::logs::{self, Log};

/// The longest that a stop waits for requests that are under way.
const DRAIN_TIME: Duration = Duration::from_secs(5);

pub struct Process {
    /// As it was at the start.
    pub config: Config,
    layers: Layers,
    log: Log,
}

impl Process {
    pub fn start(layers: Layers) -> Result<Self> {
        // The format is set first, so that a mistake in the file is reported in it.
        layers.fixed.log_format.inspect(|format| logs::use_format(*format));
        let config = layers.load()?;
        let settings = &config.settings;
        let log =
            Log::start(settings.log.clone().unwrap_or_default(), settings.log_format.unwrap_or_default());

        // The usual soft limit of 1,024 files would let connections leave none for segments.
        let limit = getrlimit(Resource::Nofile);
        if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
            tracing::warn!(%error, "cannot raise the limit on open files");
        }
        // The allocator asks for huge pages, and its threads leave most of each unused. That doubles resident memory.
        // Turning them off costs small operations about 5%.
        if let Err(error) = rustix::thread::disable_transparent_huge_pages(true) {
            tracing::debug!(%error, "cannot turn huge pages off");
        }
        Ok(Self { config, layers, log })
    }

    /// `apply` is given the configuration again at each SIGHUP. On return, the services and their connections have ended.
    pub async fn serve_until_stopped(
        &self,
        banner: Banner,
        mut services: JoinSet<()>,
        apply: impl AsyncFn(&Config) -> Result<()>,
    ) -> Result<()> {
        let [interrupt, terminate, hang_up] =
            [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()].map(signal);
        let (mut interrupt, mut terminate, mut hang_up) = (interrupt?, terminate?, hang_up?);
        let mut stop = async || tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} };
        let reloads = async {
            while hang_up.recv().await.is_some() {
                if let Err(error) = self.reload(&apply).await {
                    tracing::error!("cannot reload the configuration: {error:#}");
                }
            }
        };
        banner.print();
        // A server whose output has been closed still serves.
        let _ = writeln!(std::io::stdout(), "ready");
        tell_systemd(NotifyState::Ready);
        tokio::select! {
            () = stop() => {}
            () = reloads => {}
            ended = services.join_next() => bail!("a listener has stopped, so the process ends; start it again: {ended:?}"),
        }

        tell_systemd(NotifyState::Stopping);
        // A netagent cannot see where a request ends. Its clients send theirs again.
        if self.config.role != ProcessRole::Netagent {
            tokio::select! {
                () = pipeline::drain() => {}
                () = tokio::time::sleep(DRAIN_TIME) => tracing::warn!("stopping before all requests were answered"),
                () = stop() => {}
            }
        }
        Ok(())
    }

    async fn reload(&self, apply: impl AsyncFn(&Config) -> Result<()>) -> Result<()> {
        anyhow::ensure!(self.config.is_from_file(), "it was started without --config");
        let config = self.layers.reload(&self.config)?;
        self.log.set_levels(config.settings.log.clone().unwrap_or_default())?;
        if let Err(error) = apply(&config).await {
            tracing::error!("{error:#}; the export stays as it was");
        }
        match config.needs_restart(&self.config).join(", ") {
            keys if keys.is_empty() => tracing::info!("reloaded the configuration"),
            keys => tracing::warn!(keys, "reloaded the configuration, except for keys that take a restart"),
        }
        Ok(())
    }
}

fn tell_systemd(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "cannot reach the service manager");
    }
}

/// The addresses and other facts that a process prints once it listens.
pub struct Banner {
    headline: String,
    facts: Vec<(&'static str, String)>,
    /// For a person at a terminal.
    pub advice: Option<String>,
}

impl Banner {
    pub fn new(headline: String) -> Self {
        Self { headline, facts: Vec::new(), advice: None }
    }

    pub fn add(&mut self, label: &'static str, values: impl IntoIterator<Item = impl Display>) {
        self.facts.extend(values.into_iter().map(|value| (label, value.to_string())));
    }

    fn print(self) {
        if logs::is_json() {
            tracing::info!("{}", self.headline);
            return self.facts.iter().for_each(|(label, value)| tracing::info!(value, "{label}"));
        }
        let facts = self.facts.iter().map(|(label, value)| format!("  {label:<11}{value}"));
        let lines = Vec::from_iter([self.headline].into_iter().chain(facts).chain(self.advice));
        remark!("{}", lines.join("\n"));
    }
}
