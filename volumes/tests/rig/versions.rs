//! Snapshots, forks and transactions.

use std::collections::BTreeMap;

use helixfs_wire::op::{self, Edit, Step};
use helixfs_wire::*;

use super::{User, path, size};

pub fn plain(text: &str) -> PlainName {
    text.parse().unwrap()
}

impl User {
    pub fn snapshot(&self, name: &str) -> Result<()> {
        self.commit_set(vec![Step::Snapshot { token: self.token, name: plain(name) }])
    }

    pub fn snapshots(&self) -> Result<Vec<String>> {
        let page = self.ask(op::ListSnapshots { token: self.token, from: 0 })?.0;
        Ok(page.into_iter().map(|snapshot| snapshot.name.to_string()).collect())
    }

    pub fn delete_snapshot(&self, name: &str) -> Result<()> {
        self.ask(op::DeleteSnapshot { token: self.token, name: plain(name) })
    }

    pub fn restore(&self, name: &str) -> Result<()> {
        self.commit_set(vec![self.restoring(name, None)])
    }

    pub fn restoring(&self, name: &str, undo: Option<&str>) -> Step {
        let restore = op::SnapshotRestore { name: plain(name), undo: undo.map(plain) };
        Step::Restore { token: self.token, restore }
    }

    pub fn fork(&self, at: &str, name: &str) -> Result<Self> {
        let request = op::CreateFork { token: self.token, path: path(at), name: plain(name), expires: None };
        self.ask(request).map(|token| self.holding(token))
    }

    pub fn forks(&self) -> Result<BTreeMap<String, Self>> {
        let grants = self.ask(op::ListGrants { token: self.token, path: Vec::new(), after: GrantId(0) })?.0;
        let forks = grants.into_iter().filter_map(|grant| match grant.role {
            Role::Fork(name) => Some((name.to_string(), self.holding(self.volume.token(grant.id).unwrap()))),
            _ => None,
        });
        Ok(forks.collect())
    }

    pub fn merging(&self, fork: &Self) -> Step {
        Step::Merge { token: self.token, fork: fork.token.grant }
    }

    pub fn merge(&self, fork: &Self) -> Result<()> {
        self.commit_set(vec![self.merging(fork)])
    }

    pub fn step(&self, at: &str, edit: Edit) -> Step {
        Step::Edit { token: self.token, path: path(at), edit }
    }

    pub fn making_folder(&self, at: &str) -> Step {
        self.step(at, Edit::Create { what: op::NewObject::Directory, settings: Settings::default() })
    }

    /// The step that puts a draft, which is open under this number, at a path.
    pub fn putting(&self, at: &str, number: u64, data: &[u8]) -> Step {
        let (directory, settings, open) = (self.handle(""), Settings::default(), OpenId(number));
        let file = self.ask(op::CreateUnnamed { directory, settings, open }).unwrap().handle;
        self.write(file, 0, data).unwrap();
        self.step(at, Edit::Put { file, open })
    }

    pub fn commit_set(&self, steps: Vec<Step>) -> Result<()> {
        self.ask(op::CommitSet { steps, decides: None }).map(drop)
    }

    pub fn transactions(&self) -> Vec<Unfinished> {
        self.ask(op::ListTransactions { token: self.token, after: None }).unwrap().0
    }

    pub fn text(&self, at: &str) -> Result<String> {
        Ok(String::from_utf8(self.read(self.find(at)?.handle)?).unwrap())
    }

    pub fn rewrite(&self, at: &str, text: &str) {
        self.set(self.handle(at), size(0)).unwrap();
        self.write(self.handle(at), 0, text.as_bytes()).unwrap();
    }
}

/// Stands in for a transaction's first volume.
pub struct Coordinator(pub KeyPair);

impl Coordinator {
    /// One whose id comes before that of the user's volume.
    pub fn before(user: &User) -> Self {
        let mut keys = std::iter::repeat_with(|| KeyPair::from_seed(&random().unwrap()).unwrap());
        Self(keys.find(|key| key.id() < user.token.volume).unwrap())
    }

    pub fn prepare(&self, user: &User, steps: Vec<Step>) -> Result<TransactionId> {
        let transaction = TransactionId { first: self.0.id(), number: random().unwrap() };
        user.ask(op::Prepare { transaction, first: None, steps }).map(|()| transaction)
    }

    pub fn settle(&self, user: &User, transaction: TransactionId, outcome: Outcome) -> Result<()> {
        user.ask(op::Settle { decision: Decision::sign(&self.0, transaction, outcome) }).map(drop)
    }
}
