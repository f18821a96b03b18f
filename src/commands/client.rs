//! A capability, and a connection to its volume.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, anyhow};
use helixfs_protocol::network::RemoteServer;
use helixfs_protocol::op::{self, Durability, NewObject};
use helixfs_protocol::{
    Agent, Caller, Error, GrantId, GrantInfo, Handle, Identity, Kind, Name, Node, OpenId, Operation, Owner,
    Result, Server, Settings, Token,
};

use crate::keyring::Keyring;
use crate::place::Place;

pub struct Client {
    pub token: Token,
    agent: Arc<dyn Agent>,
    caller: Caller,
    last_open: AtomicU64,
}

impl Client {
    pub fn new(agent: Arc<dyn Agent>, token: Token) -> Self {
        let owner =
            Owner { uid: rustix::process::getuid().as_raw(), gid: rustix::process::getgid().as_raw() };
        Self { token, agent, caller: Identity::holder(owner).into(), last_open: AtomicU64::new(0) }
    }

    pub async fn connect(server: &str, token: Token) -> anyhow::Result<Self> {
        match RemoteServer::new(server).agent(token.volume).await {
            Ok(agent) => Ok(Self::new(agent, token)),
            Err(error @ Error::Unreachable(_)) => Err(anyhow!("{error}; is `helixfs serve` running?")),
            Err(error) => Err(anyhow!("{error} ({server})")),
        }
    }

    /// Connects with the keyring's capability for a place.
    pub async fn of(place: &Place) -> anyhow::Result<Self> {
        let entry = Keyring::open()?.get(&place.entry)?;
        Self::connect(&entry.server, entry.token).await
    }

    pub async fn ask<O: Operation>(&self, operation: O) -> Result<O::Output> {
        self.agent.ask(&self.caller, operation).await
    }

    pub fn next_open(&self) -> OpenId {
        OpenId(self.last_open.fetch_add(1, Relaxed))
    }

    pub async fn resolve(&self, path: &[Name]) -> Result<Node> {
        self.ask(op::Attach { token: self.token, path: path.to_vec() }).await
    }

    /// What is at a place, if anything.
    pub async fn find(&self, place: &Place) -> anyhow::Result<Option<Node>> {
        match self.resolve(&place.path).await {
            Err(Error::NotFound) => Ok(None),
            Ok(node) if place.names_folder && node.attributes.kind != Kind::Directory => {
                Err(Error::NotDirectory)
            }
            found => found.map(Some),
        }
        .with_context(|| place.to_string())
    }

    pub async fn get(&self, place: &Place) -> anyhow::Result<Node> {
        self.find(place).await?.ok_or(Error::NotFound).with_context(|| place.to_string())
    }

    /// The folder above a place, and the name in it.
    pub async fn entry(&self, place: &Place) -> anyhow::Result<(Handle, Name)> {
        let (above, name) =
            place.split().with_context(|| format!("{place}: name something inside it instead"))?;
        Ok((self.get(&above).await?.handle, name))
    }

    pub async fn child(&self, from: Handle, name: &Name) -> Result<Option<Node>> {
        let mut walked = self.ask(op::Walk { from, path: vec![name.clone()] }).await?;
        match walked.stopped {
            None | Some(Error::NotFound) => Ok(walked.steps.pop()),
            Some(error) => Err(error),
        }
    }

    pub async fn create(
        &self,
        directory: Handle,
        name: &Name,
        what: NewObject,
        settings: Settings,
        durability: Durability,
    ) -> Result<Node> {
        Ok(self
            .ask(op::Create { directory, name: name.clone(), what, settings, open: None, durability })
            .await?
            .0)
    }

    pub async fn link_target(&self, link: &Node) -> Result<Vec<u8>> {
        Ok(self.ask(op::ReadLink { object: link.handle }).await?.0)
    }

    /// Returns once all that this client has changed would survive a power cut.
    pub async fn sync(&self) -> Result<()> {
        self.ask(op::Sync { object: self.resolve(&[]).await?.handle }).await.map(drop)
    }

    pub async fn for_each_grant(
        &self,
        path: &[Name],
        mut visit: impl FnMut(GrantInfo) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let mut next = Some(GrantId(0));
        while let Some(after) = next {
            let page;
            (page, next) = self.ask(op::ListGrants { token: self.token, path: path.to_vec(), after }).await?;
            page.into_iter().try_for_each(&mut visit)?;
        }
        Ok(())
    }
}
