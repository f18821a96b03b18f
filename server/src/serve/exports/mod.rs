//! Keeps the gateway's exports as the configuration has them.
//!
//! An export is an ordinary grant, so the volume enforces its limits on every file handle. If the gateway checked
//! only the mount, a leaked handle would work from anywhere.
//! The grant is kept across restarts, and with it the handles, for as long as its terms and its folder stay the same.
//! The volume cuts it off as soon as its folder leaves the path. It is then replaced here.

mod grants;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use grants::Grants;
use helixfs_gateway::{Export, Gateway};
use helixfs_volumes::{Host, PathEntry};
use helixfs_wire::{Error, PlainName};
use tokio::sync::Mutex;

use crate::config::{Config, ExportConfig};

const WATCH_PERIOD: Duration = Duration::from_secs(1);

pub struct Exports {
    host: Arc<Host>,
    gateway: Gateway,
    is_from_file: bool,
    /// Held through each round.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    wanted: Vec<ExportConfig>,
    served: Vec<Export>,
    unresolved: Unresolved,
    /// What the path of each wanted export led through in the last round. Empty if that changed during the round.
    paths: Vec<Option<Vec<PathEntry>>>,
}

/// What a round could not do.
#[derive(Default)]
struct Unresolved {
    mistakes: Vec<String>,
    /// Failures that may end by themselves, such as a lock in the way.
    delays: Vec<String>,
    /// Volumes that are down, and those of exports that are another server's for now.
    awaited: Vec<PlainName>,
}

impl Unresolved {
    fn note(&mut self, failed: String, cause: &Error) {
        let is_mistake = matches!(cause, Error::NotDirectory | Error::NameTooLong | Error::Invalid(_));
        if is_mistake { &mut self.mistakes } else { &mut self.delays }.push(format!("{failed}: {cause}"));
    }
}

impl Exports {
    /// A mistake in an export stops the server from starting.
    pub async fn start(host: Arc<Host>, gateway: Gateway, config: &Config) -> Result<Arc<Self>> {
        let exports = Self { host, gateway, is_from_file: config.is_from_file(), state: Mutex::default() };
        exports.apply(config).await.map(|()| Arc::new(exports))
    }

    /// An export that cannot be changed stays as it was, and holds up no other.
    pub async fn apply(&self, config: &Config) -> Result<()> {
        let state = &mut *self.state.lock().await;
        state.wanted.clone_from(&config.tables.exports);
        self.reconcile(state, true).await;
        state.unresolved.delays.iter().for_each(|delay| tracing::warn!("{delay}; it will be tried again"));
        ensure!(state.unresolved.mistakes.is_empty(), state.unresolved.mistakes.join("; "));
        Ok(())
    }

    /// Tries again what is unresolved, and follows changes to the exports' folders. It runs until it is dropped.
    pub async fn watch(self: Arc<Self>) {
        loop {
            tokio::time::sleep(WATCH_PERIOD).await;
            let (state, volumes) = (&mut *self.state.lock().await, self.host.volumes());
            let has_opened =
                state.unresolved.awaited.iter().any(|name| volumes.get(name).is_some_and(Result::is_ok));
            let is_unfinished = has_opened || !state.unresolved.delays.is_empty();
            if !is_unfinished && self.paths_of(&state.wanted) == state.paths {
                continue;
            }
            // A folder that has just been moved away is not made again, as another may be about to take its name.
            let earlier = self.reconcile(state, is_unfinished).await;
            let Unresolved { mistakes, delays, .. } = &state.unresolved;
            for new in mistakes.iter().filter(|mistake| !earlier.mistakes.contains(mistake)) {
                tracing::error!("{new}");
            }
            match (earlier.delays.is_empty(), delays.first()) {
                (true, Some(delay)) => tracing::warn!("{delay}; it will be tried again"),
                (false, None) => tracing::info!("all delayed changes to exports have now been made"),
                _ => {}
            }
        }
    }

    fn paths_of(&self, exports: &[ExportConfig]) -> Vec<Option<Vec<PathEntry>>> {
        let volumes = self.host.volumes();
        let path =
            |it: &ExportConfig| volumes.get(it.volume.as_ref()?)?.as_ref().ok()?.entries_on(&it.path).ok();
        exports.iter().map(path).collect()
    }

    /// Makes one round of changes. Returns what the round before had left unresolved.
    async fn reconcile(&self, state: &mut State, may_make_folders: bool) -> Unresolved {
        let paths = self.paths_of(&state.wanted);
        let (volumes, mut unresolved, mut listed) =
            (self.host.volumes(), Unresolved::default(), BTreeMap::new());
        for (name, volume) in &volumes {
            match volume {
                Ok(volume) => match Grants::of(Arc::clone(volume)).await {
                    Ok(grants) => drop(listed.insert(name, grants)),
                    Err(cause) => unresolved.note(format!("cannot list the exports of `{name}`"), &cause),
                },
                Err(_) if self.host.is_elsewhere(name) => {}
                Err(_) => unresolved.awaited.push(name.clone()),
            }
        }
        let mut served = Vec::new();
        for (export, volume) in state.wanted.iter().filter_map(|it| Some((it, it.volume.as_ref()?))) {
            let (name, failed) = (export.name.to_string(), format!("cannot export `{}`", export.name));
            match listed.get_mut(volume) {
                Some(grants) => match grants.claim(export, may_make_folders).await {
                    Ok(token) => {
                        served.push(Export { name, token, networks: export.from.clone() });
                        continue;
                    }
                    Err(cause @ (Error::NotFound | Error::NotDirectory)) if !may_make_folders => {
                        tracing::warn!("{failed} until a folder is at its path again: {cause}");
                        continue;
                    }
                    Err(cause) => unresolved.note(failed, &cause),
                },
                None if volumes.contains_key(volume) || self.host.is_elsewhere(volume) => {
                    unresolved.awaited.push(volume.clone());
                }
                None => unresolved.mistakes.push(format!(
                    "{failed}: there is no volume `{volume}`; make it with --volume or `helixfs volume create`"
                )),
            }
            let kept = listed.values_mut().find_map(|grants| grants.keep(&name));
            served.extend(kept.or_else(|| state.served.iter().find(|old| old.name == name).cloned()));
        }
        state.paths = if self.paths_of(&state.wanted) == paths { paths } else { Vec::new() };
        self.gateway.set_exports(served.clone());
        state.served = served;
        for grants in listed.into_values() {
            for (export, cause) in grants.end_unclaimed(self.is_from_file).await {
                unresolved.note(format!("the old mounts of `{export}` still work"), &cause);
            }
        }
        std::mem::replace(&mut state.unresolved, unresolved)
    }
}
