//! What a process shows of itself over HTTP: `/metrics`, `/healthz` and the status page.
//!
//! Anyone who can connect can read all of it. So it holds numbers, plain names, addresses and fixed words, and never
//! the text of an error, which may name a file.

mod history;
mod http;
mod metrics;
mod neighbours;
mod page;
mod plots;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use helixfs_gateway::Gateway;
use helixfs_netagent::Netagent;
use helixfs_volumes::{Condition, Figures, Host, Statistics};
use helixfs_wire::{Fingerprint, PlainName};
use history::History;
use neighbours::Neighbours;
use tokio::net::TcpListener;
use tokio::sync::Mutex;

use crate::catalog::Catalog;
use crate::config::Role;
use crate::home::Servers;
use crate::serve::Backups;

/// The longest wait for a volume's figures.
const TIMEOUT: Duration = Duration::from_secs(2);

pub enum Subject {
    Server { host: Arc<Host>, gateway: Gateway, backups: Vec<Backups> },
    Gateway(Gateway),
    Netagent(Netagent),
}

pub struct Watch {
    subject: Subject,
    identity: Option<Fingerprint>,
    started: SystemTime,
    history: History,
    neighbours: Neighbours,
    /// Each is held while its volume is asked, so that one which is busy ties up one thread at most.
    turns: Mutex<BTreeMap<PlainName, Arc<Mutex<()>>>>,
}

impl Watch {
    pub fn new(subject: Subject, identity: Option<Fingerprint>, catalog: Catalog) -> Self {
        // A gateway or a netagent uses no authority, not even that of the user who runs it.
        let known = matches!(subject, Subject::Server { .. }).then(Servers::open).and_then(Result::ok);
        let (history, neighbours) = (History::default(), Neighbours::new(catalog, known, identity));
        Self { subject, identity, started: SystemTime::now(), history, neighbours, turns: Mutex::default() }
    }

    /// It runs until it is dropped.
    pub async fn serve(self, listener: TcpListener) {
        let watch = Arc::new(self);
        tokio::join!(
            watch.history.record(),
            watch.neighbours.keep_fresh(),
            http::serve(listener, Arc::clone(&watch))
        );
    }

    fn role(&self) -> Role {
        match self.subject {
            Subject::Server { .. } => Role::Server,
            Subject::Gateway(_) => Role::Gateway,
            Subject::Netagent(_) => Role::Netagent,
        }
    }

    fn statistics(&self) -> Vec<Statistics> {
        if let Subject::Server { host, .. } = &self.subject { host.statistics() } else { Vec::new() }
    }

    /// A volume has no figures while it holds its lock for long, as in a repair.
    async fn volumes(&self) -> Vec<(Statistics, Option<Figures>)> {
        let (all, mut turns) = (self.statistics(), self.turns.lock().await);
        turns.retain(|name, _| all.iter().any(|statistics| statistics.name == *name));
        let all = Vec::from_iter(
            all.into_iter().map(|it| (Arc::clone(turns.entry(it.name.clone()).or_default()), it)),
        );
        drop(turns);
        let ask = async |(turn, statistics): (Arc<Mutex<()>>, Statistics)| {
            let asked = statistics.clone();
            let gather = async {
                let turn = turn.lock_owned().await;
                tokio::task::spawn_blocking(move || (asked.figures(), turn).0).await.ok()?
            };
            (statistics, tokio::time::timeout(TIMEOUT, gather).await.ok().flatten())
        };
        join_all(all.into_iter().map(ask)).await
    }

    /// What keeps this process from doing its job. Other servers' troubles are their own.
    fn troubles(&self) -> Vec<String> {
        if matches!(&self.subject, Subject::Netagent(netagent) if !netagent.is_linked()) {
            return vec!["the link is down".into()];
        }
        let is_troubled = |it: &Statistics| !matches!(it.condition, Condition::Serving | Condition::Moved);
        let troubled = self.statistics().into_iter().filter(is_troubled);
        troubled.map(|it| format!("{}: {}", it.name, words(it.condition))).collect()
    }
}

fn words(condition: Condition) -> &'static str {
    match condition {
        Condition::Serving => "ok",
        Condition::Down => "down",
        Condition::Failed => "its disk has failed",
        Condition::NoLease => "has no lease",
        Condition::NoCopy => "has no copy to serve",
        Condition::Moved => "moved away",
    }
}
