//! One call, as its operations see it.

use std::sync::Arc;

use embednfs_proto::NfsStat4;
use helixfs_net::meters::Protocol;
use helixfs_net::pipeline::Peer;
use helixfs_wire::{Attributes, Caller, Error, Handle, Kind, Node, OpenId, Operation, Result, VolumeId};

use super::Service;
use super::state::{Client, Session, restarted};
use super::wire::{Outcome, StateId, Status, fail};
use crate::agents::Lane;
use crate::rpc::Call;
use crate::rpc::xdr::Encoder;
use crate::{bundles, limits};

/// No [`Handle`] is this short.
pub const ROOT_HANDLE: &[u8] = b"root";

/// What a file handle stands for.
#[derive(Clone, Copy)]
pub enum Target {
    /// The folder of exports, in which a token can be looked up.
    Root,
    Object(Handle),
}

#[derive(Clone, Copy)]
pub struct Cursor {
    pub target: Target,
    /// From the latest reply, unless something may have changed them since.
    pub attributes: Option<Attributes>,
    pub state: Option<StateId>,
}

impl From<Target> for Cursor {
    fn from(target: Target) -> Self {
        Self { target, attributes: None, state: None }
    }
}

impl From<Node> for Cursor {
    fn from(node: Node) -> Self {
        Self { attributes: Some(node.attributes), ..Target::Object(node.handle).into() }
    }
}

pub struct Exchange<'a> {
    pub service: &'a Service,
    pub peer: &'a Arc<Peer>,
    pub minor: u32,
    pub caller: Caller,
    pub session: Option<Arc<Session>>,
    pub current: Option<Cursor>,
    pub saved: Option<Cursor>,
    /// Already says that the operation succeeded.
    pub results: Encoder,
    /// The bytes that the operation's results may take.
    pub room: usize,
    pub is_last: bool,
    pub is_cached: bool,
}

impl<'a> Exchange<'a> {
    pub fn new(service: &'a Service, call: &Call, peer: &'a Arc<Peer>, minor: u32) -> Self {
        let caller =
            Caller { address: peer.address, timeout: limits::LOCK_TIMEOUT, ..call.identity.clone().into() };
        Self {
            service,
            peer,
            minor,
            caller,
            session: None,
            current: None,
            saved: None,
            results: call.accept(),
            room: 0,
            is_last: true,
            is_cached: false,
        }
    }

    pub fn client(&self) -> Outcome<Arc<Client>> {
        Ok(Arc::clone(&self.session.as_ref().ok_or(NfsStat4::OpNotInSession)?.client))
    }

    pub fn target(&self) -> Outcome<Target> {
        Ok(self.current.as_ref().ok_or(NfsStat4::Nofilehandle)?.target)
    }

    /// The current handle. For the root, the status is `of_root`.
    pub fn object(&self, of_root: NfsStat4) -> Outcome<Handle> {
        object_at(&self.current, of_root)
    }

    pub fn saved_object(&self, of_root: NfsStat4) -> Outcome<Handle> {
        object_at(&self.saved, of_root)
    }

    pub fn file(&self) -> Outcome<Handle> {
        self.object(NfsStat4::Isdir)
    }

    /// Caches the current object's attributes from a reply.
    pub fn learn(&mut self, attributes: Attributes) {
        self.current.iter_mut().for_each(|cursor| cursor.attributes = Some(attributes));
    }

    /// As [`Exchange::learn`], after a change that may also have been to the saved object.
    pub fn learn_of_change(&mut self, attributes: Attributes) {
        self.saved.iter_mut().for_each(|cursor| cursor.attributes = None);
        self.learn(attributes);
    }

    pub async fn attributes(&mut self, object: Handle) -> Outcome<Attributes> {
        if let Some(known) = self.current.and_then(|cursor| cursor.attributes) {
            return Ok(known);
        }
        self.prepare(object.volume);
        let outcome = bundles::attributes(&self.service.backend, &self.caller, object).await;
        Ok(self.conclude(object.volume, outcome).await.inspect(|attributes| self.learn(*attributes))?)
    }

    /// Puts the current state id in place of the special one that stands for it.
    pub fn state(cursor: &Option<Cursor>, given: StateId) -> Outcome<StateId> {
        let current = || cursor.as_ref()?.state;
        if given == StateId::CURRENT { current().ok_or(NfsStat4::BadStateid.into()) } else { Ok(given) }
    }

    /// Sends the client a state id, and makes it the current one.
    pub fn put_state(&mut self, state: StateId) {
        self.current.iter_mut().for_each(|cursor| cursor.state = Some(state));
        state.put(&mut self.results);
    }

    /// The opening through which to read or write a file, unless the state id says to use none.
    pub fn opening_at(&self, cursor: &Option<Cursor>, given: StateId) -> Outcome<(Handle, Option<OpenId>)> {
        let file = object_at(cursor, NfsStat4::Isdir)?;
        match Self::state(cursor, given)? {
            StateId::ANONYMOUS | StateId::BYPASS => Ok((file, None)),
            state => Ok((file, Some(self.client()?.states.lock().opening_for(state, file)?))),
        }
    }

    pub fn opening(&self, given: StateId) -> Outcome<(Handle, Option<OpenId>)> {
        self.opening_at(&self.current, given)
    }

    pub async fn ask<O: Operation>(&mut self, volume: VolumeId, op: O) -> Result<O::Output> {
        self.ask_in(Lane::Small, volume, op).await
    }

    /// As [`Exchange::ask`], for a request that moves `bytes` of file data.
    pub async fn transfer<O: Operation>(
        &mut self,
        volume: VolumeId,
        bytes: usize,
        op: O,
    ) -> Outcome<O::Output> {
        let lane = if bytes > limits::BULKY_CALL { Lane::Bulk } else { Lane::Small };
        if lane == Lane::Bulk {
            self.caller.timeout = limits::BULKY_LOCK_TIMEOUT;
        }
        Ok(self.ask_in(lane, volume, op).await?)
    }

    async fn ask_in<O: Operation>(&mut self, lane: Lane, volume: VolumeId, op: O) -> Result<O::Output> {
        self.prepare(volume);
        let outcome = self.service.backend.ask_in(lane, volume, &self.caller, op).await;
        self.conclude(volume, outcome).await
    }

    /// Makes later requests under the client's record at a volume, if it has one there.
    fn prepare(&mut self, volume: VolumeId) {
        self.caller.client_record =
            self.session.as_ref().and_then(|session| session.client.record_at(volume));
    }

    /// Acts on what a volume's answer shows: that the client is authenticated, or that its lease there has lapsed.
    pub async fn conclude<T>(&self, volume: VolumeId, outcome: Result<T>) -> Result<T> {
        let Some(client) = self.session.as_ref().map(|session| &session.client) else { return outcome };
        match (&outcome, self.caller.client_record) {
            (Ok(_), _) => {
                self.mark_authenticated();
                self.peer.note_use(volume, Protocol::Nfs4);
            }
            (Err(Error::Lapsed), Some(record)) => {
                Box::pin(self.service.keeper.renew(client, volume, record)).await?
            }
            (Err(Error::Lapsed), None) if client.has_ended() => return Err(restarted()),
            _ => {}
        }
        outcome
    }

    /// The client has shown a capability.
    pub fn mark_authenticated(&self) {
        self.peer.mark_authenticated();
        self.session.iter().for_each(|session| session.client.memory.mark_authenticated());
    }

    /// Says what is wrong with the current object, after a volume has found it not to be a plain file.
    pub async fn explain(&mut self, status: Status) -> Status {
        let Some(object) = self.file().ok().filter(|_| status.is(NfsStat4::Inval)) else { return status };
        match Box::pin(self.attributes(object)).await.map(|attributes| attributes.kind) {
            Ok(Kind::Symlink) => NfsStat4::Symlink.into(),
            Ok(Kind::File | Kind::Directory) | Err(_) => status,
            Ok(_) => NfsStat4::WrongType.into(),
        }
    }
}

fn object_at(cursor: &Option<Cursor>, of_root: NfsStat4) -> Outcome<Handle> {
    match cursor.as_ref().map(|cursor| cursor.target) {
        Some(Target::Object(handle)) => Ok(handle),
        Some(Target::Root) => fail(of_root),
        None => fail(NfsStat4::Nofilehandle),
    }
}
