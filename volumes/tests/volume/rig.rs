//! A volume without threads, whose requests are driven to their end on the test's own.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use helixfs_protocol::op::{self, Durability, Expect, IfExists, NewObject, Opening};
use helixfs_protocol::*;
use helixfs_volumes::disk::SimulatedDisk;
use helixfs_volumes::{Tuning, Volume};

pub const SEGMENT: u32 = 512 << 10;
pub const TUNING: Tuning =
    Tuning { segment_bytes: SEGMENT, overlay_bytes: 64 << 10, index_cache_bytes: 1 << 20 };

pub fn name(text: &str) -> Name {
    Name::new(text).unwrap()
}

pub fn path(text: &str) -> Vec<Name> {
    Name::split_path(text.as_bytes()).unwrap()
}

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn poll_once<F: Future>(future: std::pin::Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

/// One holder of one token.
#[derive(Clone)]
pub struct User {
    pub disk: Arc<SimulatedDisk>,
    pub volume: Arc<Volume>,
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
        let volume = Arc::new(Volume::open_idle(disk.clone(), TUNING)?);
        let (agent, token, caller) =
            (volume.new_agent(), volume.owner_token()?, Identity::holder(Owner::ROOT).into());
        Ok(Self { disk, volume, agent, caller, token, durability: Durability::Soon })
    }

    /// The owner again, after a power cut that spares only what was synced or what `seed` picks.
    pub fn after_power_cut(&self, seed: u64) -> Self {
        Self::owner_of(self.disk.after_power_cut(seed)).unwrap()
    }

    /// Another client, with its own agent.
    pub fn holding(&self, token: Token) -> Self {
        Self { agent: self.volume.new_agent(), token, ..self.clone() }
    }

    pub fn as_user(&self, uid: u32, groups: &[u32]) -> Self {
        let identity = Identity::user(Owner { uid, gid: uid }, Groups::Listed(groups.into()));
        Self { caller: identity.into(), ..self.clone() }
    }

    /// Does the background work that the request waits for, and no more, so that a missing wait shows.
    pub fn ask<O: Operation>(&self, operation: O) -> Result<O::Output> {
        let mut asking = pin!(self.agent.ask(&self.caller, operation));
        for attempt in 0..1000 {
            if let Poll::Ready(outcome) = poll_once(asking.as_mut()) {
                return outcome;
            }
            // The request itself reports a failure of these.
            match attempt % 3 {
                0 => drop(self.volume.sync()),
                1 => drop(self.volume.checkpoint()),
                _ => _ = self.volume.reclaim(),
            }
        }
        panic!("the request waits for ever");
    }

    /// Lets background work run to its end.
    pub fn settle(&self) {
        for _ in 0..2 {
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

    pub fn create(&self, at: &str, what: NewObject, mode: u32) -> Result<Node> {
        let ((directory, name), settings) =
            (self.entry(at)?, Settings { mode: Some(mode), ..Settings::default() });
        Ok(self
            .ask(op::Create { directory, name, what, settings, open: None, durability: self.durability })?
            .0)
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
        let durability = self.durability;
        Ok(self
            .ask(op::SetAttributes { object, settings, unchanged_since: None, open: None, durability })?
            .after)
    }

    pub fn set_xattr(&self, object: Handle, name: &str, value: Option<&[u8]>) -> Result<()> {
        let (name, value) = (name.into(), value.map(Vec::from));
        self.ask(op::SetXattr { object, name, value, exists: None, durability: self.durability })
    }

    pub fn copy(&self, from: Handle, to: Handle) -> Result<()> {
        self.ask(op::CopyContent { from, to, durability: self.durability }).map(drop)
    }

    pub fn open(&self, object: Handle, number: u64, access: Access) -> Result<OpenId> {
        let id = OpenId(number);
        self.ask(op::Open { object, opening: Opening { id, access }, truncate: false }).map(|_| id)
    }

    pub fn link(&self, object: Handle, at: &str) -> Result<()> {
        let (directory, name) = self.entry(at)?;
        self.ask(op::Link { object, directory, name, durability: self.durability }).map(drop)
    }

    pub fn remove(&self, at: &str) -> Result<()> {
        let (directory, name) = self.entry(at)?;
        self.ask(op::Remove { directory, name, expect: Expect::Anything, durability: self.durability })
            .map(drop)
    }

    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.rename_entries(self.entry(from)?, self.entry(to)?)
    }

    pub fn rename_entries(
        &self,
        (from, from_name): (Handle, Name),
        (to, to_name): (Handle, Name),
    ) -> Result<()> {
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
        self.share_on(at, rights.parse::<Rights>().unwrap().into()).unwrap()
    }

    pub fn revoke(&self, holder: &Self) -> Result<u64> {
        self.ask(op::Revoke { token: self.token, grant: holder.token.grant })
    }

    pub fn space(&self) -> op::Space {
        self.ask(op::GetSpace { object: self.handle("") }).unwrap().0
    }
}
