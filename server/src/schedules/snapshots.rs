//! Takes snapshots on a schedule, and deletes the oldest. The snapshots themselves are its only state.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use helixfs_protocol::client::{Client, FileSet};
use helixfs_volumes::Host;
use helixfs_wire::{Error, PlainName, SnapshotInfo, op};

use crate::config::ScheduleConfig;

/// The longest sleep, so that a failure or a change of the clock is soon made up for.
const RETRY_PAUSE: Duration = Duration::from_secs(30);
/// Likewise, while a volume may come here by a promotion.
const WATCHING_PAUSE: Duration = Duration::from_secs(1);
/// As in `20300131T120000Z`.
const TIME_LENGTH: usize = 16;

/// It runs until it is dropped.
pub async fn run(host: Arc<Host>, schedule: ScheduleConfig) {
    let mut done = None;
    loop {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let period_start = now.as_secs() - now.as_secs() % schedule.every.as_secs();
        // Where another server is the primary, that server does it.
        let here = Vec::from_iter(schedule.volumes.iter().filter(|name| !host.is_elsewhere(name)));
        if here.is_empty() {
            done = None;
        } else if done.as_ref() != Some(&(period_start, here.clone())) {
            match catch_up(&host, (&schedule, &here), period_start).await {
                Ok(()) => done = Some((period_start, here)),
                Err(error) => {
                    tracing::error!(schedule = %schedule.name, "a scheduled snapshot failed, and will be tried again: {error:#}")
                }
            }
        }
        let until_next = Duration::from_secs(period_start).saturating_add(schedule.every).saturating_sub(now);
        let is_watching = schedule.volumes.iter().any(|name| host.is_elsewhere(name));
        tokio::time::sleep(until_next.min(if is_watching { WATCHING_PAUSE } else { RETRY_PAUSE })).await;
    }
}

/// Takes this period's snapshot, unless any of the volumes has it. Added to the others later, it could split a commit.
async fn catch_up(
    host: &Host,
    (schedule, names): (&ScheduleConfig, &[&PlainName]),
    period_start: u64,
) -> Result<()> {
    let time = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(period_start));
    let name: PlainName =
        format!("{}-{}", schedule.name, time.to_string().replace(['-', ':'], "")).parse()?;
    let (mut set, mut owners, volumes) = (FileSet::new(), Vec::new(), host.volumes());
    for &wanted in names {
        let volume =
            volumes.get(wanted).with_context(|| format!("there is no volume `{wanted}`"))?.clone()?;
        let owner = Client::new(volume.new_agent(), volume.owner_token()?);
        set.snapshot(&owner, name.clone())?;
        owners.push(owner);
    }
    match set.commit().await {
        Ok(()) | Err(Error::Exists) => {}
        Err(error) => return Err(error.into()),
    }
    for owner in owners {
        for name in surplus(owner.snapshots().await?, schedule) {
            owner.ask(op::DeleteSnapshot { token: owner.token(), name }).await?;
        }
    }
    Ok(())
}

/// The schedule's snapshots that are older than those it keeps. `all` is oldest first.
fn surplus(all: Vec<SnapshotInfo>, schedule: &ScheduleConfig) -> Vec<PlainName> {
    let is_time = |text: &str| {
        let fits = |(at, byte): (usize, u8)| match at {
            8 => byte == b'T',
            15 => byte == b'Z',
            _ => byte.is_ascii_digit(),
        };
        text.len() == TIME_LENGTH && text.bytes().enumerate().all(fits)
    };
    let is_own =
        |name: &PlainName| name.as_str().strip_prefix(&format!("{}-", schedule.name)).is_some_and(is_time);
    let mut own: Vec<_> = all.into_iter().map(|snapshot| snapshot.name).filter(is_own).collect();
    own.truncate(own.len().saturating_sub(schedule.keep.get()));
    own
}
