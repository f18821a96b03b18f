//! This process's copy of what is registered in etcd, which a watch keeps current.

use std::collections::{BTreeMap, HashSet};
use std::pin::pin;
use std::sync::{Arc, Once};
use std::time::Duration;

use anyhow::{Result, anyhow};
use futures_util::FutureExt;
use futures_util::future::select;
use helixfs_net::transport::Catalog;
use helixfs_wire::{Escaped, Pending, Throttle, VolumeId};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::etcd::{Etcd, Pair};
use super::record::Record;

/// The pause between health checks of the member that is being watched.
const CHECK_PAUSE: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// How long a search waits for a volume that nobody has registered, as it may just have been made.
const REGISTRATION_WAIT: Duration = Duration::from_millis(1500);
/// Bounds on the number of servers and volumes together, on a key's length, and on the addresses tried for a volume.
const CAPACITY: usize = 1 << 18;
const KEY_BYTES: usize = 1024;
const ADDRESSES: usize = 16;

static BAD_RECORDS: Throttle = Throttle::new();

pub struct Registry {
    etcd: Arc<Etcd>,
    known: watch::Sender<Known>,
    started: Once,
}

#[derive(Default)]
struct Known {
    servers: BTreeMap<Vec<u8>, Listed>,
    /// Counted against [`CAPACITY`].
    weight: usize,
    /// How the latest listing went, once there has been one.
    state: Option<Result<(), String>>,
}

/// A record stays after its lease has ended, since a server that has lost etcd may well be serving.
struct Listed {
    record: Record,
    is_live: bool,
}

fn weight_of(record: &Record) -> usize {
    1 + record.volumes.len()
}

impl Known {
    fn apply(&mut self, Pair { key, value }: &Pair) {
        self.servers.get_mut(key).into_iter().for_each(|listed| listed.is_live = false);
        let Some(value) = value else { return };
        if let Err(cause) = Record::decode(value).and_then(|record| self.insert(key, record))
            && BAD_RECORDS.record().is_some()
        {
            let cause = cause.to_string();
            tracing::warn!(key = %Escaped(key), cause = %Escaped(cause.as_bytes()), "ignored a server's record in etcd that cannot be used");
        }
    }

    fn insert(&mut self, key: &[u8], record: Record) -> Result<()> {
        self.weight -= self.servers.remove(key).map_or(0, |earlier| weight_of(&earlier.record));
        if self.weight + weight_of(&record) > CAPACITY {
            let lapsed = self.servers.extract_if(.., |_, listed| !listed.is_live);
            self.weight -= lapsed.map(|(_, listed)| weight_of(&listed.record)).sum::<usize>();
        }
        let fits = key.len() <= KEY_BYTES && self.weight + weight_of(&record) <= CAPACITY;
        anyhow::ensure!(fits, "its key is too long, or the catalog has too many servers and volumes");
        self.weight += weight_of(&record);
        self.servers.insert(key.to_vec(), Listed { record, is_live: true });
        Ok(())
    }

    fn addresses_of(&self, volume: VolumeId) -> Vec<String> {
        let holds = |listed: &&Listed| listed.record.volumes.iter().any(|(_, id)| *id == volume);
        let (mut holders, mut seen) = (Vec::from_iter(self.servers.values().filter(holds)), HashSet::new());
        holders.sort_by_key(|listed| !listed.is_live);
        let addresses = holders.into_iter().map(|listed| &listed.record.address);
        addresses.filter(|address| seen.insert(*address)).take(ADDRESSES).cloned().collect()
    }
}

impl Registry {
    pub(super) fn new(etcd: Etcd) -> Self {
        Self { etcd: Arc::new(etcd), known: watch::Sender::default(), started: Once::new() }
    }

    /// The watch has a thread of its own, since a command that has finished waits for its runtime's tasks.
    pub(super) fn start(&self) {
        self.started.call_once(|| {
            let (etcd, known) = (Arc::clone(&self.etcd), self.known.clone());
            let thread = std::thread::Builder::new().name("catalog".into());
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            let started = runtime.and_then(|it| thread.spawn(move || it.block_on(follow(&etcd, &known))));
            if let Err(error) = started {
                report(&self.known, Err(error.into()));
            }
        });
    }

    /// The servers whose leases are running.
    pub async fn servers(&self) -> Result<Vec<Record>> {
        self.start();
        let mut known = self.known.subscribe();
        let known = known.wait_for(|known| known.state.is_some()).await?;
        if let Some(Err(cause)) = &known.state {
            return Err(anyhow!("cannot use etcd: {cause}"));
        }
        let live = known.servers.values().filter(|listed| listed.is_live);
        Ok(live.map(|listed| listed.record.clone()).collect())
    }

    /// Why the latest attempt to use etcd failed, if there has been one and it did.
    pub fn failure(&self) -> Option<String> {
        self.known.borrow().state.clone()?.err()
    }
}

impl Catalog for Registry {
    fn servers_of(&self, volume: VolumeId) -> Pending<'_, Vec<String>> {
        self.start();
        let mut known = self.known.subscribe();
        Box::pin(async move {
            // Neither wait can fail while this registry lives.
            drop(known.wait_for(|known| known.state.is_some()).await);
            let is_settled =
                |known: &Known| known.state != Some(Ok(())) || !known.addresses_of(volume).is_empty();
            drop(timeout(REGISTRATION_WAIT, known.wait_for(is_settled)).await);
            known.borrow().addresses_of(volume)
        })
    }
}

async fn follow(etcd: &Etcd, known: &watch::Sender<Known>) {
    loop {
        let watching = async { etcd.watch(list(etcd, known).await?).await }.await;
        match watching {
            Ok(mut watch) => {
                report(known, Ok(()));
                let member = watch.member;
                let changes = async {
                    while let Ok(pairs) = watch.next().await {
                        known.send_modify(|known| pairs.iter().for_each(|pair| known.apply(pair)));
                    }
                };
                let checks = async { while sleep(CHECK_PAUSE).then(|()| etcd.is_healthy(member)).await {} };
                // If either ends because of a lasting failure, the next listing fails too and reports it.
                select(pin!(changes), pin!(checks)).await;
            }
            Err(error) => report(known, Err(error)),
        }
        sleep(RETRY_PAUSE).await;
    }
}

/// Returns the revision that was listed.
async fn list(etcd: &Etcd, known: &watch::Sender<Known>) -> Result<i64> {
    let mut page = etcd.list(None).await?;
    known.send_modify(|known| known.servers.values_mut().for_each(|listed| listed.is_live = false));
    loop {
        known.send_modify(|known| page.pairs.iter().for_each(|pair| known.apply(pair)));
        if !page.has_more {
            return Ok(page.revision);
        }
        page = etcd.list(Some(&page)).await?;
    }
}

fn report(known: &watch::Sender<Known>, outcome: Result<()>) {
    let outcome = outcome.map_err(|error| format!("{error:#}"));
    known.send_modify(|known| match (known.state.replace(outcome.clone()), outcome) {
        (None | Some(Ok(())), Err(cause)) => {
            tracing::warn!(%cause, "cannot watch etcd; the last known addresses stay in use until it answers")
        }
        (Some(Err(_)), Ok(())) => tracing::info!("watching etcd again"),
        _ => {}
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(address: &str, volumes: usize) -> Record {
        Record {
            address: address.into(),
            volumes: vec![("main".parse().unwrap(), VolumeId([7; 16])); volumes],
        }
    }

    #[test]
    fn a_lapsed_server_is_tried_last_and_gives_way_when_room_runs_out() {
        let mut known = Known::default();
        known.insert(b"a", record("a:1", CAPACITY - 4)).unwrap();
        known.insert(b"b", record("b:1", 1)).unwrap();
        assert!(known.insert(b"c", record("c:1", 1)).is_err());
        known.apply(&Pair { key: b"a".into(), value: None });
        assert_eq!(known.addresses_of(VolumeId([7; 16])), ["b:1", "a:1"]);
        known.insert(b"c", record("c:1", 1)).unwrap();
        assert_eq!(
            (known.addresses_of(VolumeId([7; 16])), known.weight),
            (vec!["b:1".into(), "c:1".into()], 4)
        );
    }
}
