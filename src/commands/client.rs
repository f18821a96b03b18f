//! The library's client, with the keyring behind it and errors that name the place.

use std::ops::Deref;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use helixfs_net::transport::RemoteServer;
use helixfs_protocol::client;
use helixfs_server::catalog::Catalog;
use helixfs_server::home::{Keyring, KeyringEntry, KnownMirrors};
use helixfs_wire::{Error, Handle, Kind, Name, Node, PlainName, Refusal, Standing, Token, VolumeInfo, op};
use tokio::time::timeout;

use crate::place::Place;

/// How long an entry's own server has to answer, once its volume has been found elsewhere.
const RECHECK_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Client(client::Client);

impl Client {
    /// Connects to this server and no other.
    pub async fn connect(server: &str, token: Token) -> Result<Self> {
        client::Client::find(&RemoteServer::new(server), token)
            .await
            .map(Self)
            .map_err(|error| explain(error, server))
    }

    /// Looks at these servers, and wherever the user's catalog says.
    pub async fn search(servers: Vec<String>, token: Token) -> Result<Self> {
        let (catalog, named) = (Catalog::of_user()?, servers.join(", "));
        let found = client::Client::find(&catalog.servers(servers), token).await;
        found.map(Self).map_err(|error| match catalog.registry.as_ref().and_then(|etcd| etcd.failure()) {
            Some(cause) => anyhow!("{error}; and etcd cannot say where else to look: {cause}"),
            None => explain(error, &named),
        })
    }

    /// Connects with a keyring entry. If the volume has moved, the entry is updated, so that it works while etcd is down.
    pub async fn held(name: &PlainName, entry: &KeyringEntry) -> Result<Self> {
        let mut servers = KnownMirrors::open()?.of(entry.token.volume)?.servers;
        servers.retain(|server| *server != entry.server);
        servers.insert(0, entry.server.clone());
        let client = Self::search(servers, entry.token).await?;
        let look_again = || timeout(RECHECK_TIMEOUT, Self::connect(&entry.server, entry.token));
        if let Some(server) = client.address().filter(|found| *found != entry.server)
            && !matches!(look_again().await, Ok(Ok(found)) if found.address() == Some(&entry.server))
            && let Err(error) = Keyring::open()?.relocate(name, client.to_entry().await?)
        {
            remark!("helixfs: {name} has moved to {server}, but the keyring cannot be updated: {error:#}");
        }
        Ok(client)
    }

    /// Connects with a capability of the keyring.
    pub async fn named(name: &PlainName) -> Result<Self> {
        Self::held(name, &Keyring::open()?.get(name)?).await
    }

    pub async fn of(place: &Place) -> Result<Self> {
        Self::named(&place.entry).await
    }

    /// Its token and where it was found, for the keyring.
    pub async fn to_entry(&self) -> Result<KeyringEntry> {
        let mounts = self.ask(op::GetMounts {}).await?;
        Ok(KeyringEntry::new(self.token(), self.address().unwrap_or_default(), &mounts))
    }

    pub async fn standing(&self) -> Result<Standing, Error> {
        self.ask(op::GetStanding { token: self.token() }).await
    }

    /// Revokes this client's own grant, unless that has ended already.
    pub async fn revoke_own(&self) -> Result<(), Error> {
        match self.ask(op::Revoke { token: self.token(), grant: self.token().grant }).await {
            Err(Error::Refused(Refusal::Revoked | Refusal::Expired)) => Ok(()),
            revoked => revoked.map(drop),
        }
    }

    /// The volumes of the server that this client administers.
    pub async fn volumes(&self) -> Result<Vec<VolumeInfo>, Error> {
        self.ask(op::ListVolumes { token: self.token() }).await
    }

    pub fn map(&self, change: impl FnOnce(client::Client) -> client::Client) -> Self {
        Self(change(self.0.clone()))
    }

    /// The same connection, with another token of its volume.
    pub fn as_holder_of(&self, token: Token) -> Self {
        let holder = client::Client::new(self.binding().agent.clone(), token);
        Self(self.address().into_iter().fold(holder, client::Client::with_address))
    }

    /// What is at a place, if anything.
    pub async fn find(&self, place: &Place) -> Result<Option<Node>> {
        match self.resolve(&place.path).await {
            Err(Error::NotFound) => match place.snapshot() {
                Some(name) => return self.require_snapshot(&place.entry, name).await.map(|()| None),
                None => Ok(None),
            },
            Ok(node) if place.names_folder && node.attributes.kind != Kind::Directory => {
                Err(Error::NotDirectory)
            }
            // A lock on the object itself never blocks a lookup, so the lock is on a folder above it.
            Err(Error::Busy(claim)) => bail!("{place}: a folder above it is {claim}"),
            found => found.map(Some),
        }
        .with_context(|| place.to_string())
    }

    pub async fn require_snapshot(&self, entry: &PlainName, name: &impl ToString) -> Result<()> {
        let (name, all) = (name.to_string(), self.snapshots().await.with_context(|| entry.to_string())?);
        let exists = all.iter().any(|snapshot| snapshot.name.as_str() == name);
        ensure!(exists, "{entry} has no snapshot `{name}`; `helixfs snapshot list {entry}` lists them");
        Ok(())
    }

    pub async fn get(&self, place: &Place) -> Result<Node> {
        self.find(place).await?.ok_or(Error::NotFound).with_context(|| place.to_string())
    }

    /// The folder above a place, and the name in it.
    pub async fn entry(&self, place: &Place) -> Result<(Handle, Name)> {
        let (above, name) =
            place.split().with_context(|| format!("{place}: name something inside it instead"))?;
        Ok((self.get(&above).await?.handle, name))
    }

    /// Where `source`, which is of this kind, goes when it is sent to `target`. As with cp(1), that is
    /// inside a folder that exists.
    pub async fn destination(&self, source: &Place, kind: Kind, target: &Place) -> Result<(Handle, Name)> {
        match self.find(target).await? {
            Some(folder) if folder.attributes.kind == Kind::Directory => {
                let (_, name) =
                    source.split().with_context(|| format!("{target} exists; give a new name in it"))?;
                Ok((folder.handle, name))
            }
            None if target.names_folder && kind != Kind::Directory => {
                Err(anyhow!("{target}: no such folder"))
            }
            _ => self.entry(target).await,
        }
    }
}

fn explain(error: Error, server: &str) -> anyhow::Error {
    match error {
        Error::Unreachable(cause) if !cause.starts_with("cannot reach") => anyhow!(cause),
        Error::Unreachable(_) => anyhow!("{error}; is `helixfs serve` running?"),
        _ => anyhow!("{error} ({server})"),
    }
}

impl Deref for Client {
    type Target = client::Client;

    fn deref(&self) -> &client::Client {
        &self.0
    }
}
