//! A volume without threads, whose requests are driven to their end on the test's own.

mod sweep;
mod versions;

use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use helixfs_store::Tuning;
use helixfs_store::disk::{Disk, SimulatedDisk};
use helixfs_volumes::Volume;
use helixfs_wire::op::{self, Durability, Expect, IfExists, NewObject, Opening};
use helixfs_wire::*;
pub use sweep::{reached, sweep};
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;
pub use versions::{Coordinator, plain};

use crate::transport::Transport;

pub const SEGMENT: u32 = 512 << 10;
pub const TUNING: Tuning =
    Tuning { segment_bytes: SEGMENT, overlay_bytes: 64 << 10, index_cache_bytes: 1 << 20 };

pub fn name(text: &str) -> Name {
    Name::new(text).unwrap()
}

/// `@NAME/path` leads into a snapshot.
pub fn path(text: &str) -> Vec<Name> {
    match text.strip_prefix('@') {
        Some(rest) => [vec![Name::history()], path(rest)].concat(),
        None => Name::split_path(text.as_bytes()).unwrap(),
    }
}

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn lacks<T>(rights: &str) -> Result<T> {
    Err(Error::MissingRights(rights.parse().unwrap()))
}

pub fn refused<T>(cause: Refusal) -> Result<T> {
    Err(cause.into())
}

pub fn size(size: u64) -> Settings {
    Settings { size: Some(size), ..Settings::default() }
}

pub fn mode(mode: u32) -> Settings {
    Settings { mode: Some(mode), ..Settings::default() }
}

pub fn terms(rights: &str) -> Terms {
    rights.parse::<Rights>().unwrap().into()
}

/// Only ends a test that would otherwise hang.
pub const TIMEOUT: Duration = Duration::from_secs(60);
/// Turns of the runtime in which all that needs no disk and no timer is done.
const TURNS: usize = 32;

thread_local! {
    /// Tasks run only while the test waits for something.
    pub static RUNTIME: Runtime = Builder::new_current_thread().enable_all().build().unwrap();
}

/// One holder of one token.
#[derive(Clone)]
pub struct User {
    pub disk: Arc<SimulatedDisk>,
    pub volume: Arc<Volume>,
    pub transport: Arc<Transport>,
    pub agent: Arc<dyn Agent>,
    pub caller: Caller,
    pub token: Token,
    pub durability: Durability,
}

impl User {
    /// The owner of a new volume.
    pub fn owner() -> Self {
        Self::owner_of(SimulatedDisk::new(1 << 30)).unwrap()
    }

    pub fn owner_of(disk: Arc<SimulatedDisk>) -> Result<Self> {
        Self::tuned_owner_of(disk, TUNING)
    }

    pub fn tuned_owner_of(disk: Arc<SimulatedDisk>, tuning: Tuning) -> Result<Self> {
        let volume = Arc::new(Volume::open_idle(disk.clone(), tuning)?);
        let transport = Arc::new(Transport::to(&volume));
        let (agent, token, caller) =
            (transport.agent(), volume.owner_token()?, Identity::holder(Owner::ROOT).into());
        Ok(Self { disk, volume, transport, agent, caller, token, durability: Durability::Soon })
    }

    /// The owner again, after a power cut that spares only what was synced or what `seed` picks.
    pub fn after_power_cut(&self, seed: u64) -> Self {
        Self::owner_of(self.disk.after_power_cut(seed)).unwrap()
    }

    /// Another client, with its own agent.
    pub fn holding(&self, token: Token) -> Self {
        Self { agent: self.transport.agent(), token, ..self.clone() }
    }

    /// The same holder by direct call, for a set-up that would take thousands of round trips.
    pub fn direct(&self) -> Self {
        Self { agent: self.volume.new_agent(), ..self.clone() }
    }

    pub fn as_user(&self, uid: u32, groups: &[u32]) -> Self {
        let identity = Identity::user(Owner { uid, gid: uid }, Groups::Listed(groups.into()));
        Self { caller: identity.into(), ..self.clone() }
    }

    pub fn ask<O: Operation>(&self, operation: O) -> Result<O::Output> {
        self.finish(self.agent.ask(&self.caller, operation))
    }

    /// Sends a request that may wait for a lock.
    pub fn start<O: Operation<Output: Send> + 'static>(&self, operation: O) -> JoinHandle<Result<O::Output>> {
        let (agent, caller) = (Arc::clone(&self.agent), Caller { timeout: TIMEOUT, ..self.caller.clone() });
        let task = RUNTIME.with(|runtime| runtime.spawn(async move { agent.ask(&caller, operation).await }));
        self.let_tasks_run();
        task
    }

    /// Does the background work that the request waits for, and no more, so that a missing wait shows.
    pub fn finish<T>(&self, request: impl Future<Output = T>) -> T {
        let (mut request, start) = (pin!(request), Instant::now());
        let drive = async {
            for attempt in (0..).take_while(|_| start.elapsed() < TIMEOUT) {
                for _ in 0..TURNS {
                    let polled = std::future::poll_fn(|context| Poll::Ready(request.as_mut().poll(context)));
                    match polled.await {
                        Poll::Ready(outcome) => return outcome,
                        Poll::Pending => tokio::task::yield_now().await,
                    }
                }
                // The request itself reports a failure of these.
                match attempt % 4 {
                    0 => drop(self.volume.sync()),
                    1 => drop(self.volume.checkpoint()),
                    2 => _ = self.volume.reclaim(),
                    _ => tokio::time::sleep(Duration::from_millis(1)).await,
                }
            }
            panic!("the request waits for ever");
        };
        RUNTIME.with(|runtime| runtime.block_on(drive))
    }

    pub fn let_tasks_run(&self) {
        RUNTIME.with(|runtime| (0..TURNS).for_each(|_| runtime.block_on(tokio::task::yield_now())));
    }

    /// Lets background work run to its end.
    pub fn settle(&self) {
        for _ in 0..2 {
            self.let_tasks_run();
            self.volume.checkpoint().unwrap();
            assert!((0..10_000).any(|_| !self.volume.reclaim()), "reclaiming never ends");
        }
    }

    pub fn find(&self, at: &str) -> Result<Node> {
        self.ask(op::Attach { token: self.token, path: path(at) })
    }

    pub fn handle(&self, at: &str) -> Handle {
        self.find(at).unwrap().handle
    }

    pub fn entry(&self, at: &str) -> Result<(Handle, Name)> {
        let (above, last) = at.rsplit_once('/').unwrap_or(("", at));
        Ok((self.find(above)?.handle, name(last)))
    }

    pub fn create(&self, at: &str, what: NewObject, bits: u32) -> Result<Node> {
        self.create_entry(self.entry(at)?, what, mode(bits))
    }

    pub fn create_entry(&self, entry: (Handle, Name), what: NewObject, settings: Settings) -> Result<Node> {
        let ((directory, name), durability) = (entry, self.durability);
        Ok(self.ask(op::Create { directory, name, what, settings, open: None, durability })?.0)
    }

    pub fn mkdir(&self, at: &str) -> Result<Node> {
        self.create(at, NewObject::Directory, 0o777)
    }

    pub fn put(&self, at: &str, data: &[u8]) -> Result<Handle> {
        let file = self.create(at, NewObject::File(IfExists::Fail), 0o666)?.handle;
        self.write(file, 0, data).map(|()| file)
    }

    /// Makes each path: a folder if it ends in a slash, or else a file that holds its own path.
    pub fn with(self, paths: &[&str]) -> Self {
        for at in paths {
            match at.strip_suffix('/') {
                Some(folder) => drop(self.mkdir(folder).unwrap()),
                None => drop(self.put(at, at.as_bytes()).unwrap()),
            }
        }
        self
    }

    pub fn write(&self, file: Handle, offset: u64, data: &[u8]) -> Result<()> {
        let data = data.to_vec().into();
        self.ask(op::Write { file, offset, data, open: None, durability: self.durability }).map(drop)
    }

    pub fn read_at(&self, file: Handle, offset: u64, length: usize) -> Result<Vec<u8>> {
        Ok(self.ask(op::Read { file, offset, length: length as u32, open: None })?.0.to_vec())
    }

    pub fn read(&self, file: Handle) -> Result<Vec<u8>> {
        self.read_at(file, 0, limits::TRANSFER)
    }

    pub fn stat(&self, object: Handle) -> Result<Attributes> {
        self.ask(op::GetAttributes { object })
    }

    pub fn set(&self, object: Handle, settings: Settings) -> Result<Attributes> {
        let (unchanged_since, durability) = (None, self.durability);
        Ok(self.ask(op::SetAttributes { object, settings, unchanged_since, open: None, durability })?.after)
    }

    pub fn set_xattr(&self, object: Handle, name: &str, value: Option<&[u8]>) -> Result<()> {
        let (name, value) = (name.into(), value.map(Vec::from));
        self.ask(op::SetXattr { object, name, value, exists: None, durability: self.durability }).map(drop)
    }

    pub fn xattr(&self, object: Handle, name: &str) -> Result<Vec<u8>> {
        self.ask(op::GetXattr { object, name: name.into() })
    }

    pub fn copy(&self, from: Handle, to: Handle) -> Result<()> {
        self.ask(op::CopyContent { from, to, empties: false, durability: self.durability }).map(drop)
    }

    pub fn open(&self, object: Handle, number: u64, access: Access) -> Result<OpenId> {
        let id = OpenId(number);
        self.ask(op::Open { object, opening: Opening::new(id, access), truncate: false, again: false })
            .map(|_| id)
    }

    pub fn link(&self, object: Handle, at: &str) -> Result<()> {
        let (directory, name) = self.entry(at)?;
        self.ask(op::Link { object, directory, name, durability: self.durability }).map(drop)
    }

    pub fn remove(&self, at: &str) -> Result<()> {
        self.remove_entry(self.entry(at)?)
    }

    pub fn remove_entry(&self, (directory, name): (Handle, Name)) -> Result<()> {
        let (expect, durability) = (Expect::Anything, self.durability);
        self.ask(op::Remove { directory, name, expect, durability }).map(drop)
    }

    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.rename_entries(self.entry(from)?, self.entry(to)?)
    }

    pub fn rename_entries(&self, from: (Handle, Name), to: (Handle, Name)) -> Result<()> {
        let ((from, from_name), (to, to_name)) = (from, to);
        let (expect, durability) = (Expect::Anything, self.durability);
        self.ask(op::Rename { from, from_name, to, to_name, expect, durability }).map(drop)
    }

    pub fn list_page(&self, directory: Handle, after: u64, limit: u32) -> Result<op::Listing> {
        self.ask(op::List { directory, after, limit, with_nodes: true, open: None })
    }

    pub fn share_on(&self, at: &str, terms: Terms) -> Result<Self> {
        Ok(self.holding(self.ask(op::Share { token: self.token, path: path(at), terms })?))
    }

    pub fn share(&self, at: &str, rights: &str) -> Self {
        self.share_on(at, terms(rights)).unwrap()
    }

    /// Puts a link to `target` at `at` in the recipient's share.
    pub fn deposit(&self, target: &str, terms: Terms, recipient: &Self, at: &str) -> Result<GrantId> {
        let (directory, name) = recipient.entry(at)?;
        self.ask(op::Deposit { token: self.token, path: path(target), terms, directory, name })
    }

    pub fn grants(&self) -> Vec<GrantInfo> {
        self.ask(op::ListGrants { token: self.token, path: Vec::new(), after: GrantId(0) }).unwrap().0
    }

    pub fn opening(&self, at: &str, number: u64, mode: Mode) -> op::OpenInstance {
        let note = format!("note {number}");
        op::OpenInstance { object: self.handle(at), open: OpenId(number), mode, note }
    }

    /// The private version.
    pub fn instance(&self, at: &str, number: u64, mode: Mode) -> Result<Handle> {
        self.ask(self.opening(at, number, mode)).map(|version| version.handle)
    }

    pub fn commit(&self, number: u64) -> Result<()> {
        self.ask(op::Commit { open: OpenId(number) }).map(drop)
    }

    pub fn close(&self, number: u64) {
        self.ask(op::Close { open: OpenId(number) }).unwrap();
    }

    pub fn names(&self, directory: Handle) -> Vec<String> {
        let entries = self.list_page(directory, 0, 100).unwrap().entries.into_iter();
        let mut names: Vec<_> =
            entries.filter(|entry| !entry.name.is_dots()).map(|entry| entry.name.to_string()).collect();
        names.sort();
        names
    }

    pub fn usage(&self) -> Usage {
        self.ask(op::GetStanding { token: self.token }).unwrap().usage
    }

    /// The audit log's lines of one kind.
    pub fn audited(&self, event: &str) -> Vec<serde_json::Value> {
        let file = self.disk.open("audit.jsonl").unwrap();
        let mut bytes = vec![0; file.length().unwrap() as usize];
        file.read(0, &mut bytes).unwrap();
        let lines = str::from_utf8(&bytes).unwrap().lines().map(|line| serde_json::from_str(line).unwrap());
        lines.filter(|line: &serde_json::Value| line["event"] == event).collect()
    }

    pub fn revoke(&self, holder: &Self) -> Result<u64> {
        self.ask(op::Revoke { token: self.token, grant: holder.token.grant })
    }

    pub fn add_user(&self, name: &str, password: &str, quota: Quota) -> Result<GrantId> {
        self.ask(op::AddUser { token: self.token, name: plain(name), password: password.parse()?, quota })
    }

    pub fn remove_user(&self, name: &str) -> Result<u64> {
        self.ask(op::RemoveUser { token: self.token, name: plain(name) })
    }

    pub fn login(&self, name: &str, password: &str) -> Result<Self> {
        Ok(self.holding(self.ask(op::Login { name: plain(name), password: password.parse()? })?.0))
    }

    pub fn set_password(&self, name: &str, current: Option<&str>) -> Result<()> {
        let current = current.map(str::parse).transpose()?;
        self.ask(op::SetPassword { token: self.token, name: plain(name), current, password: "new".parse()? })
    }

    pub fn space(&self) -> op::Space {
        self.ask(op::GetSpace { object: self.handle("") }).unwrap().0
    }
}
