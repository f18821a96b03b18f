//! Fills every table of a volume, and later makes requests that use all of them.

use std::sync::Arc;
use std::time::Duration;

use helixfs_wire::op::{self, Durability, Expect, IfExists, NewObject, Step};
use helixfs_wire::*;

use crate::fixture::Fixture;

const DURABILITY: Durability = Durability::Soon;
/// Forged directories may lead round in a circle.
const VISITS: usize = 40;
const FAR_OFFSET: u64 = 1 << 30;

fn name(text: &str) -> Name {
    Name::new(text).unwrap()
}

fn plain(text: &str) -> PlainName {
    text.parse().unwrap()
}

fn write(file: Handle, offset: u64) -> op::Write {
    op::Write { file, offset, data: vec![1; 5000].into(), open: None, durability: DURABILITY }
}

fn create(directory: Handle, text: &str, what: NewObject) -> op::Create {
    let settings = Settings::default();
    op::Create { directory, name: name(text), what, settings, open: None, durability: DURABILITY }
}

fn set_xattr(object: Handle) -> op::SetXattr {
    let (name, value) = ("user.x".into(), Some(vec![2; 9]));
    op::SetXattr { object, name, value, exists: None, durability: DURABILITY }
}

fn snapshot(token: Token, name: &str) -> op::CommitSet {
    op::CommitSet { steps: vec![Step::Snapshot { token, name: plain(name) }], decides: None }
}

pub struct Workload<'a> {
    fixture: &'a Fixture,
    agent: Arc<dyn Agent>,
    caller: Caller,
    pub successes: usize,
    pub faults: Vec<Error>,
}

impl<'a> Workload<'a> {
    pub fn of(fixture: &'a Fixture) -> Self {
        let caller = Identity::holder(Owner::ROOT).into();
        Self { fixture, agent: fixture.volume.new_agent(), caller, successes: 0, faults: Vec::new() }
    }

    /// Adds to what [`Fixture::populated`] has.
    pub async fn fill_tables(mut self) -> Option<()> {
        let (token, durability) = (self.fixture.tokens[0], DURABILITY);
        let [root, file, folder, inner] = [0, 1, 2, 4].map(|node| self.fixture.nodes[node].handle);
        self.ask(write(file, FAR_OFFSET)).await?;
        self.ask(set_xattr(file)).await?;
        self.ask(op::CopyContent { from: file, to: inner, empties: false, durability }).await?;
        self.ask(op::Link { object: file, directory: folder, name: name("h"), durability }).await?;
        let linked = self.ask(create(root, "e", NewObject::Directory)).await?.0.handle;
        let (path, mut terms) = (vec![name("e")], Terms::from(Rights::READ));
        (terms.quota.bytes, terms.expires) = (Some(1 << 20), Some(Timestamp { seconds: 1 << 33, nanos: 0 }));
        self.ask(op::Deposit { token, path, terms, directory: folder, name: name("k") }).await?;
        self.ask(op::Attach { token, path: vec![name("d"), name("k")] }).await?;
        self.ask(snapshot(token, "s")).await?;
        self.ask(write(inner, 100)).await?;
        let unnamed = op::CreateUnnamed { directory: linked, settings: Settings::default(), open: OpenId(1) };
        self.ask(unnamed).await?;
        for (text, prepares) in [("q", false), ("p", true)] {
            let fork = op::CreateFork { token, path: Vec::new(), name: plain(text), expires: None };
            let fork = self.ask(fork).await?;
            let top = self.ask(op::Attach { token: fork, path: vec![name("e")] }).await?.handle;
            let made = create(top, text, NewObject::File(IfExists::Fail));
            let made = self.ask(made).await?.0.handle;
            self.ask(write(made, 0)).await?;
            if prepares {
                let transaction = TransactionId { first: VolumeId([0; 16]), number: [1; 16] };
                let steps = vec![Step::Merge { token, fork: fork.grant }];
                self.ask(op::Prepare { transaction, first: None, steps }).await?;
            }
        }
        self.lock_as_registered_client(file).await?;
        let password = "open sesame".parse().unwrap();
        self.ask(op::AddUser { token, name: plain("u"), password, quota: Quota::default() }).await.map(drop)
    }

    async fn lock_as_registered_client(&mut self, file: Handle) -> Option<()> {
        self.caller.client_record = Some(ClientRecordId { name: 1, run: 1, reclaims: false });
        self.ask(op::RegisterClient { object: file, term: Duration::from_secs(60) }).await?;
        let opening = op::Opening::new(OpenId(2), Access::READ);
        self.ask(op::Open { object: file, opening, truncate: false, again: false }).await?;
        let (span, owner) = (Span { first: 0, last: 0 }, LockOwner { process: 0, host: Vec::new() });
        self.ask(op::Lock { file, open: opening.id, lock: ByteLock { kind: LockKind::Shared, span, owner } })
            .await?;
        self.caller.client_record.take().map(drop)
    }

    /// Reads everything, changes it, and then removes it.
    pub async fn run(mut self) -> Self {
        if let Ok(token) = self.fixture.volume.owner_token() {
            self.administer(token).await;
        }
        self.fixture.run_maintenance();
        self
    }

    async fn ask<O: Operation>(&mut self, operation: O) -> Option<O::Output> {
        let outcome =
            self.fixture.finish(self.agent.ask(&self.caller, operation)).await.expect("a request hangs");
        self.successes += usize::from(outcome.is_ok());
        outcome.map_err(|error| self.faults.extend(error.is_fault().then_some(error))).ok()
    }

    async fn administer(&mut self, token: Token) {
        for unfinished in self.ask(op::ListTransactions { token, after: None }).await.unwrap_or_default().0 {
            self.ask(op::ForceOutcome { token, transaction: unfinished.id, outcome: Outcome::Commit }).await;
        }
        self.ask(op::ListUsers { token, after: None }).await;
        self.ask(op::ListSnapshots { token, from: 0 }).await;
        self.visit(token, vec![Name::history()]).await;
        self.ask(snapshot(token, "t")).await;
        let listing = op::ListGrants { token, path: Vec::new(), after: GrantId(0) };
        let grants = self.ask(listing).await.unwrap_or_default().0;
        for grant in &grants {
            let Ok(held) = self.fixture.volume.token(grant.id) else { continue };
            self.ask(op::GetStanding { token: held }).await;
            if let Role::Fork(_) = grant.role {
                self.ask(op::DiffFork { token: held, after: Vec::new() }).await;
                self.ask(op::CommitSet { steps: vec![Step::Merge { token, fork: grant.id }], decides: None })
                    .await;
            }
            self.ask(op::Share { token: held, path: Vec::new(), terms: Rights::READ.into() }).await;
        }
        self.visit(token, Vec::new()).await;
        let restore = op::SnapshotRestore { name: plain("s"), undo: None };
        self.ask(op::CommitSet { steps: vec![Step::Restore { token, restore }], decides: None }).await;
        self.ask(op::RemoveUser { token, name: plain("u") }).await;
        for grant in grants.iter().filter(|grant| grant.id != token.grant) {
            self.ask(op::Revoke { token, grant: grant.id }).await;
        }
        for name in ["s", "t"].map(plain) {
            self.ask(op::DeleteSnapshot { token, name }).await;
        }
    }

    async fn visit(&mut self, token: Token, path: Vec<Name>) {
        let mut folders = Vec::from_iter(self.ask(op::Attach { token, path }).await.map(|top| top.handle));
        let (mut entries, durability) = (Vec::new(), DURABILITY);
        while let Some(directory) = folders.pop().filter(|_| entries.len() < VISITS) {
            self.ask(create(directory, "new", NewObject::File(IfExists::Fail))).await;
            let listing = op::List { directory, after: 0, limit: 100, with_nodes: true, open: None };
            for entry in self.ask(listing).await.map_or(Vec::new(), |listing| listing.entries) {
                let Some(Node { handle, attributes, .. }) = entry.node.filter(|_| !entry.name.is_dots())
                else {
                    continue;
                };
                match attributes.kind {
                    Kind::Directory => folders.push(handle),
                    Kind::File => self.use_file(handle).await,
                    _ => drop(self.ask(op::ReadLink { object: handle }).await),
                }
                entries.push((directory, entry.name));
            }
        }
        for (from, from_name) in entries.into_iter().rev() {
            let (to, to_name, expect) = (from, name("moved"), Expect::Anything);
            self.ask(op::Rename { from, from_name, to, to_name, expect, durability }).await;
            self.ask(op::Remove { directory: to, name: name("moved"), expect, durability }).await;
        }
    }

    async fn use_file(&mut self, file: Handle) {
        for offset in [0, FAR_OFFSET] {
            self.ask(op::Read { file, offset, length: 1 << 14, open: None }).await;
            self.ask(op::FindData { file, offset, open: None }).await;
            self.ask(op::FindHole { file, offset, open: None }).await;
            self.ask(write(file, offset + 100)).await;
            let span = Span { first: offset + 1, last: offset + 9000 };
            self.ask(op::Deallocate { file, span, open: None, durability: DURABILITY }).await;
        }
        self.ask(op::ListXattrs { object: file }).await;
        self.ask(set_xattr(file)).await;
        let (settings, durability) = (Settings { size: Some(10), ..Settings::default() }, DURABILITY);
        self.ask(op::SetAttributes { object: file, settings, unchanged_since: None, open: None, durability })
            .await;
    }
}
