//! The state of the process that the routes report on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use helixfs_gateway::Gateway;
use helixfs_netagent::Netagent;
use helixfs_volumes::{Condition, Host, Statistics, VolumeStatistics};
use helixfs_wire::{Fingerprint, PlainName};
use tokio::sync::Mutex;

use super::history::History;
use super::neighbours::Neighbours;
use crate::amounts;
use crate::catalog::Catalog;
use crate::config::{ProcessRole, ProcessSettings};
use crate::home::Servers;
use crate::schedules::backups::Backups;

/// The longest wait for a volume's figures.
const TIMEOUT: Duration = Duration::from_secs(2);

pub enum Subject {
    Server { host: Arc<Host>, gateway: Gateway, backups: Vec<Backups> },
    Gateway(Gateway),
    Netagent(Netagent),
}

pub struct Monitor {
    pub(super) subject: Subject,
    pub(super) identity: Option<Fingerprint>,
    /// The host names that requests may use, besides the machine's own.
    pub(super) names: Vec<String>,
    pub(super) started: SystemTime,
    pub(super) history: History,
    pub(super) neighbours: Neighbours,
    /// A lock for each volume, held while it is asked, so that a busy volume ties up one thread at most.
    locks: Mutex<BTreeMap<PlainName, Arc<Mutex<()>>>>,
}

impl Monitor {
    pub fn new(
        subject: Subject,
        identity: Option<Fingerprint>,
        catalog: Catalog,
        settings: &ProcessSettings,
    ) -> Self {
        // A gateway or a netagent uses no authority, not even that of the user who runs it.
        let known = matches!(subject, Subject::Server { .. }).then(Servers::open).and_then(Result::ok);
        let (history, neighbours) = (History::default(), Neighbours::new(catalog, known, identity));
        Self {
            subject,
            identity,
            names: settings.http_names.clone(),
            started: SystemTime::now(),
            history,
            neighbours,
            locks: Mutex::default(),
        }
    }

    pub(super) fn role(&self) -> ProcessRole {
        match self.subject {
            Subject::Server { .. } => ProcessRole::Server,
            Subject::Gateway(_) => ProcessRole::Gateway,
            Subject::Netagent(_) => ProcessRole::Netagent,
        }
    }

    fn statistics(&self) -> Vec<Statistics> {
        if let Subject::Server { host, .. } = &self.subject { host.statistics() } else { Vec::new() }
    }

    /// A volume has no figures while it holds its lock for long, as in a repair.
    pub(super) async fn volumes(&self) -> Vec<(Statistics, Option<VolumeStatistics>)> {
        let (all, mut locks) = (self.statistics(), self.locks.lock().await);
        locks.retain(|name, _| all.iter().any(|statistics| statistics.name == *name));
        let all = Vec::from_iter(
            all.into_iter().map(|it| (Arc::clone(locks.entry(it.name.clone()).or_default()), it)),
        );
        drop(locks);
        let ask = |(lock, statistics): (Arc<Mutex<()>>, Statistics)| async move {
            let asked = statistics.clone();
            let gather = async {
                let guard = lock.lock_owned().await;
                tokio::task::spawn_blocking(move || (asked.figures(), guard).0).await.ok()?
            };
            (statistics, tokio::time::timeout(TIMEOUT, gather).await.ok().flatten())
        };
        join_all(all.into_iter().map(ask)).await
    }

    pub(super) fn is_primary_of(&self, name: &str) -> bool {
        let is_primary = |it: &Statistics| !it.is_mirror && it.condition == Condition::Serving;
        self.statistics().iter().any(|it| it.name.as_str() == name && is_primary(it))
    }

    /// What keeps this process from doing its job. Problems of other servers do not count.
    pub(super) fn problems(&self) -> Vec<String> {
        if matches!(&self.subject, Subject::Netagent(netagent) if !netagent.is_linked()) {
            return vec!["the link is down".into()];
        }
        let mut problems =
            Vec::from_iter(self.statistics().into_iter().filter_map(|it| match it.condition {
                Condition::Serving if it.missing_objects() > 0 => {
                    Some(format!("{}: its archive lacks objects", it.name))
                }
                Condition::Serving => {
                    it.fullness().map(|full| format!("{}: {}", it.name, amounts::fullness(full)))
                }
                Condition::Moved => None,
                condition => Some(format!("{}: {}", it.name, words(condition))),
            }));
        if let Subject::Server { backups, .. } = &self.subject {
            let failing = (1..).zip(backups).filter(|(_, backups)| backups.state().problem.is_some());
            problems
                .extend(failing.map(|(number, _)| format!("backup schedule {number}: failing or overdue")));
        }
        problems
    }
}

pub(super) fn words(condition: Condition) -> &'static str {
    match condition {
        Condition::Serving => "ok",
        Condition::Down => "down",
        Condition::Failed => "its disk has failed",
        Condition::NoLease => "waits for its mirror, its primary or etcd",
        Condition::NoCopy => "has no copy to serve",
        Condition::Moved => "moved away",
    }
}
