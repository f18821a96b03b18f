//! Keeps the gateway's exports as the configuration has them.
//!
//! An export is an ordinary grant, so the volume enforces its limits on every file handle. The
//! grant is kept across restarts, and with it the handles, for as long as its terms stay the same.

mod grants;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use grants::Grants;
use helixfs_gateway::{Export, Gateway};
use helixfs_volumes::Host;
use helixfs_wire::{Error, PlainName};
use tokio::sync::Mutex;

use crate::config::{Config, ExportConfig};

const RETRY_PAUSE: Duration = Duration::from_secs(2);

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
    left: Left,
}

/// What a round could not do.
#[derive(Default)]
struct Left {
    mistakes: Vec<String>,
    /// These may pass, as a lock does.
    delays: Vec<String>,
    /// Volumes that are down, and those of exports that are another server's for now.
    awaited: Vec<PlainName>,
}

impl Left {
    fn note(&mut self, failed: String, cause: &Error) {
        let is_mistake = matches!(cause, Error::NotDirectory | Error::NameTooLong | Error::Invalid(_));
        if is_mistake { &mut self.mistakes } else { &mut self.delays }.push(format!("{failed}: {cause}"));
    }
}

impl Exports {
    /// A mistake in one stops the start.
    pub async fn start(host: Arc<Host>, gateway: Gateway, config: &Config) -> Result<Arc<Self>> {
        let exports = Self { host, gateway, is_from_file: config.is_from_file(), state: Mutex::default() };
        exports.take_up(config).await.map(|()| Arc::new(exports))
    }

    /// One that cannot be made stays as it was, and holds up no other.
    pub async fn take_up(&self, config: &Config) -> Result<()> {
        let state = &mut *self.state.lock().await;
        state.wanted.clone_from(&config.tables.exports);
        self.reconcile(state).await;
        state.left.delays.iter().for_each(|delay| tracing::warn!("{delay}; it will be tried again"));
        ensure!(state.left.mistakes.is_empty(), state.left.mistakes.join("; "));
        Ok(())
    }

    /// It runs until it is dropped.
    pub async fn keep_trying(self: Arc<Self>) {
        loop {
            tokio::time::sleep(RETRY_PAUSE).await;
            let (state, volumes) = (&mut *self.state.lock().await, self.host.volumes());
            let has_come = state.left.awaited.iter().any(|name| volumes.get(name).is_some_and(Result::is_ok));
            if !has_come && state.left.delays.is_empty() {
                continue;
            }
            let earlier = self.reconcile(state).await;
            let Left { mistakes, delays, .. } = &state.left;
            for new in mistakes.iter().filter(|mistake| !earlier.mistakes.contains(mistake)) {
                tracing::error!("{new}");
            }
            match (earlier.delays.is_empty(), delays.first()) {
                (true, Some(delay)) => tracing::warn!("{delay}; it will be tried again"),
                (false, None) => tracing::info!("no export is held up any more"),
                _ => {}
            }
        }
    }

    /// Returns what the round before had left.
    async fn reconcile(&self, state: &mut State) -> Left {
        let (volumes, mut left, mut listed) = (self.host.volumes(), Left::default(), BTreeMap::new());
        for (name, volume) in &volumes {
            match volume {
                Ok(volume) => match Grants::of(Arc::clone(volume)).await {
                    Ok(grants) => drop(listed.insert(name, grants)),
                    Err(cause) => left.note(format!("cannot list the exports of `{name}`"), &cause),
                },
                Err(_) if self.host.has_given_up(name) => {}
                Err(_) => left.awaited.push(name.clone()),
            }
        }
        let mut served = Vec::new();
        for (export, volume) in state.wanted.iter().filter_map(|it| Some((it, it.volume.as_ref()?))) {
            let (name, failed) = (export.name.to_string(), format!("cannot export `{}`", export.name));
            match listed.get_mut(volume) {
                Some(grants) => match grants.claim(export).await {
                    Ok(token) => {
                        served.push(Export { name, token, networks: export.from.clone() });
                        continue;
                    }
                    Err(cause) => left.note(failed, &cause),
                },
                None if volumes.contains_key(volume) || self.host.mirrors().contains(volume) => {
                    left.awaited.push(volume.clone());
                }
                None => left.mistakes.push(format!(
                    "{failed}: there is no volume `{volume}`; make it with --volume or `helixfs volume create`"
                )),
            }
            let kept = listed.values_mut().find_map(|grants| grants.keep(&name));
            served.extend(kept.or_else(|| state.served.iter().find(|old| old.name == name).cloned()));
        }
        self.gateway.set_exports(served.clone());
        state.served = served;
        for grants in listed.into_values() {
            for (export, cause) in grants.end_unclaimed(self.is_from_file).await {
                left.note(format!("the old mounts of `{export}` still work"), &cause);
            }
        }
        std::mem::replace(&mut state.left, left)
    }
}
