//! Checks volumes on a schedule, one at a time. Each volume stores the time of its last check, so a restart does not
//! disturb the schedule.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Result, bail};
use helixfs_protocol::client::Client;
use helixfs_volumes::{Host, Volume};
use helixfs_wire::{CheckOptions, CheckStage, CheckSummary, Error, PlainName, op};

use crate::config::CheckConfig;

const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// It runs until it is dropped.
pub async fn run(host: Arc<Host>, schedules: Vec<CheckConfig>) {
    let named = Vec::from_iter(schedules.iter().flat_map(|schedule| &schedule.volumes));
    for name in named.iter().filter(|name| !host.volumes().contains_key(**name) && !host.is_elsewhere(name)) {
        tracing::error!(
            "a schedule of checks names the volume `{name}`, which is not here; correct `[[check]]`"
        );
    }
    // The times are kept here too, in case a volume cannot store them.
    let mut tried = BTreeMap::<PlainName, SystemTime>::new();
    loop {
        let volumes = host.volumes();
        tried.retain(|name, _| volumes.contains_key(name));
        for (name, volume) in volumes.into_iter().filter_map(|(name, volume)| Some((name, volume.ok()?))) {
            let own = schedules.iter().find(|schedule| schedule.volumes.contains(&name));
            let Some(schedule) = own.or(schedules.iter().find(|schedule| schedule.volumes.is_empty())) else {
                continue;
            };
            let last = tried.get(&name).copied().or_else(|| volume.last_scheduled_check());
            if let Some(last) = last.filter(|last| last.elapsed().is_ok_and(|since| since < schedule.every)) {
                tried.insert(name, last);
                continue;
            }
            let started = SystemTime::now();
            match check(
                &volume,
                CheckOptions { repair: schedule.repair, rate: schedule.rate, accepts_loss: false },
            )
            .await
            {
                Ok(None) => continue,
                Ok(Some(CheckSummary { findings: 0, .. })) => {
                    tracing::debug!(volume = %name, "a scheduled check has found nothing");
                }
                Ok(Some(CheckSummary { findings, standing })) => {
                    tracing::warn!(volume = %name, findings, standing, "a scheduled check has found damage; `helixfs status` lists it");
                }
                Err(error) => tracing::error!(volume = %name, "a scheduled check did not finish: {error:#}"),
            }
            if let Err(error) = volume.note_scheduled_check(started) {
                tracing::error!(volume = %name, %error, "cannot store the time of a check, so a restart will repeat it");
            }
            tried.insert(name, started);
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// Returns `None` if another check is under way.
async fn check(volume: &Volume, options: CheckOptions) -> Result<Option<CheckSummary>> {
    let (token, owner) = volume.owner_token().map(|token| (token, Client::new(volume.new_agent(), token)))?;
    match owner.ask(op::StartCheck { token, volume: None, options, accepts_loss: false }).await {
        Err(Error::Exists) => return Ok(None),
        started => started?,
    };
    while let Some((state, _)) = owner.ask(op::GetCheck { token, volume: None, from: u64::MAX }).await? {
        if let CheckStage::Ended(outcome) = state.stage {
            return Ok(Some(outcome?));
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    bail!("the volume no longer has a record of the check")
}
