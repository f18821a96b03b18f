//! Changes on any number of volumes that take effect together, or not at all.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::join_all;
use helixfs_wire::op::{self, Edit, NewObject, SnapshotRestore, Step};
use helixfs_wire::{Error, GrantId, Handle, Kind, Mode, Name, PlainName, Result, Settings, VolumeId, limits};
use parking_lot::Mutex;

use super::opening::Opening;
use super::{AsPath, Client, Instance, two_phase};

/// Instances, and changes by path, that are committed or aborted as one.
///
/// ```no_run
/// # use helixfs_protocol::client::{Client, FileSet};
/// # async fn example(east: Client, west: Client) -> helixfs_protocol::Result<()> {
/// let mut set = FileSet::new();
/// let index = set.open(&east, "index", helixfs_protocol::Mode::WriteOriginal).await?;
/// index.replace(b"report is in the west").await?;
/// set.write(&west, "report", b"all is well").await?;
///
/// let mut tidying = set.nested();
/// tidying.remove(&east, "report")?;
/// tidying.commit().await?;
///
/// set.commit().await
/// # }
/// ```
///
/// Instances lock at once, and are committed first. Changes by path lock nothing: they are checked and
/// made at the commit, in order, so each sees those before it and nobody sees any until then. Dropping
/// a set aborts it.
#[derive(Default)]
pub struct FileSet<'outer> {
    members: Vec<Member>,
    /// The load of its own members, and of those of the sets around it.
    load: Load,
    outer: Option<(&'outer mut Vec<Member>, &'outer mut Load)>,
    /// An open file belongs to one agent, so all of one volume's members must use the same agent.
    clients: Arc<Mutex<BTreeMap<VolumeId, Client>>>,
}

/// The size of a set, which is bounded because a volume's steps travel in one frame.
#[derive(Clone, Copy, Default)]
struct Load {
    steps: usize,
    bytes: usize,
}

struct Member {
    client: Client,
    step: Step,
    held: Held,
}

enum Held {
    Nothing,
    Instance(Arc<Instance>),
    Draft(Box<Opening>),
}

impl FileSet<'_> {
    pub fn new() -> Self {
        Self::default()
    }

    /// A set within this one. Its commit only hands its members over, and its abort ends only them.
    pub fn nested(&mut self) -> FileSet<'_> {
        FileSet {
            members: Vec::new(),
            load: self.load,
            outer: Some((&mut self.members, &mut self.load)),
            clients: Arc::clone(&self.clients),
        }
    }

    /// `client`, with the agent that this set uses at its volume. Handles from
    /// [`Instance::version`] and [`FileSet::draft`] work only through that.
    pub fn client(&self, client: &Client) -> Client {
        let mut clients = self.clients.lock();
        client.through(clients.entry(client.token().volume).or_insert_with(|| client.clone()))
    }

    fn add(&mut self, client: &Client, step: Step, held: Held) -> Result<()> {
        let bytes = postcard::to_stdvec(&step).map_err(|error| Error::Invalid(error.to_string()))?.len();
        let load = Load { steps: self.load.steps + 1, bytes: self.load.bytes + bytes };
        if load.steps > limits::STEPS || load.bytes > limits::STEP_BYTES {
            return Err(Error::too_many("changes for one commit; make them in a fork, and commit that"));
        }
        self.load = load;
        self.members.push(Member { client: self.client(client), step, held });
        Ok(())
    }

    /// Any change by path.
    pub fn edit(&mut self, client: &Client, path: &(impl AsPath + ?Sized), edit: Edit) -> Result<()> {
        self.edit_with(client, path.names()?, edit, None)
    }

    /// As [`Client::open`]. The set commits it in mode WO or WX, and fails if any lock has been lost.
    pub async fn open(
        &mut self,
        client: &Client,
        path: &(impl AsPath + ?Sized),
        mode: Mode,
    ) -> Result<Arc<Instance>> {
        let instance = Arc::new(self.client(client).open(path, mode).await?);
        self.add(client, Step::Instance(instance.id()), Held::Instance(Arc::clone(&instance)))?;
        Ok(instance)
    }

    /// An empty file to be filled, which the commit puts at `path`. If a file is there by then, that
    /// takes its content and modification time.
    pub async fn draft(
        &mut self,
        client: &Client,
        path: &(impl AsPath + ?Sized),
        settings: Settings,
    ) -> Result<Handle> {
        let (client, path) = (&self.client(client), path.names()?);
        let (from, above) = (client.resolve("").await?.handle, path[..path.len().saturating_sub(1)].to_vec());
        // The folders that are missing may be ones that this set makes.
        let mut found = client.ask(op::Walk { from, path: above }).await?.steps.into_iter();
        let directory =
            found.rfind(|node| node.attributes.kind == Kind::Directory).map_or(from, |node| node.handle);
        let (opening, file) =
            Opening::by(client, |open| op::CreateUnnamed { directory, settings, open }).await?;
        let edit = Edit::Put { file: file.handle, open: opening.id };
        self.edit_with(client, path, edit, Some(opening))?;
        Ok(file.handle)
    }

    /// `draft` has the edit's content, and was opened through [`FileSet::client`].
    pub(crate) fn edit_with(
        &mut self,
        client: &Client,
        path: Vec<Name>,
        edit: Edit,
        draft: Option<Opening>,
    ) -> Result<()> {
        let held = draft.map_or(Held::Nothing, |draft| Held::Draft(draft.into()));
        self.add(client, Step::Edit { token: client.token(), path, edit }, held)
    }

    /// As [`Client::write`].
    pub async fn write(&mut self, client: &Client, path: &(impl AsPath + ?Sized), data: &[u8]) -> Result<()> {
        // A draft that could not be filled must not stay in the set.
        let mut own = self.nested();
        let file = own.draft(client, path, Settings { mode: Some(0o644), ..Settings::default() }).await?;
        own.client(client).write_at(file, 0, data).await?;
        own.commit().await
    }

    /// As [`Client::make_folder`].
    pub fn make_folder(&mut self, client: &Client, path: &(impl AsPath + ?Sized)) -> Result<()> {
        let settings = Settings { mode: Some(0o755), ..Settings::default() };
        self.edit(client, path, Edit::Create { what: NewObject::Directory, settings })
    }

    /// As [`Client::remove`].
    pub fn remove(&mut self, client: &Client, path: &(impl AsPath + ?Sized)) -> Result<()> {
        self.edit(client, path, Edit::Remove)
    }

    pub fn rename(
        &mut self,
        client: &Client,
        from: &(impl AsPath + ?Sized),
        to: &(impl AsPath + ?Sized),
    ) -> Result<()> {
        self.edit(client, from, Edit::Rename { to: to.names()? })
    }

    /// Publishes a fork's changes, and ends it. `maker` holds the grant that it was made from, or an
    /// ancestor of that.
    pub fn merge(&mut self, maker: &Client, fork: GrantId) -> Result<()> {
        self.add(maker, Step::Merge { token: maker.token(), fork }, Held::Nothing)
    }

    /// Takes a snapshot of a volume, as it is before the set's changes. The snapshots of one set never split
    /// another set's commit.
    pub fn snapshot(&mut self, administrator: &Client, name: PlainName) -> Result<()> {
        self.add(administrator, Step::Snapshot { token: administrator.token(), name }, Held::Nothing)
    }

    /// Rolls a volume back to the snapshot `name`, and keeps what it had in a new snapshot, `undo`. The set can make no
    /// other change on that volume.
    pub fn restore(&mut self, administrator: &Client, name: PlainName, undo: PlainName) -> Result<()> {
        let restore = SnapshotRestore { name, undo: Some(undo) };
        self.add(administrator, Step::Restore { token: administrator.token(), restore }, Held::Nothing)
    }

    /// Makes all of its changes, stably, and closes its instances. After any error but
    /// [`Undecided`](Error::Undecided), it has made none.
    pub async fn commit(mut self) -> Result<()> {
        if let Some((members, load)) = &mut self.outer {
            members.append(&mut self.members);
            **load = self.load;
            return Ok(());
        }
        let mut parts = BTreeMap::new();
        for Member { client, step, .. } in &self.members {
            let (_, steps) =
                parts.entry(client.token().volume).or_insert_with(|| (client.clone(), Vec::new()));
            steps.push(step.clone());
        }
        let outcome = two_phase::commit(parts.into_values().collect()).await;
        self.abort().await;
        outcome
    }

    /// Discards its changes, and returns once its locks are free.
    pub async fn abort(self) {
        // What cannot be closed ends with the lease.
        join_all(self.members.into_iter().map(|Member { client, held, .. }| async move {
            match held {
                Held::Nothing => {}
                Held::Draft(opening) => drop(opening.close().await),
                Held::Instance(instance) => drop(client.ask(op::Close { open: instance.id() }).await),
            }
        }))
        .await;
    }
}
