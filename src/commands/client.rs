//! The library's client, with the keyring behind it and errors that name the place.

use std::ops::Deref;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use helixfs_net::transport::RemoteServer;
use helixfs_protocol::client;
use helixfs_protocol::transfer::{Remote, Tree};
use helixfs_server::catalog::Catalog;
use helixfs_server::home::{Keyring, KeyringEntry, KnownMirrors};
use helixfs_wire::op::{Locator, Root, TreeEntry, WalkOptions};
use helixfs_wire::{
    Error, Handle, Kind, Name, Node, Operation, PlainName, Refusal, Standing, Token, VolumeInfo, op,
};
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
        search_by(servers, async |servers| client::Client::find(servers, token).await).await.map(Self)
    }

    /// Connects with a keyring entry. If the volume has moved, the entry is updated, so that it works while etcd is down.
    pub async fn held(name: &PlainName, entry: &KeyringEntry) -> Result<Self> {
        Self::search(servers_of(entry)?, entry.token).await?.noting_move(name, entry).await
    }

    async fn noting_move(self, name: &PlainName, entry: &KeyringEntry) -> Result<Self> {
        let look_again = || timeout(RECHECK_TIMEOUT, Self::connect(&entry.server, entry.token));
        if let Some(server) = self.address().filter(|found| entry.server.split(',').all(|own| own != *found))
            && !matches!(look_again().await, Ok(Ok(found)) if found.address() == Some(&entry.server))
            && let Err(error) = Keyring::open()?.relocate(name, self.to_entry().await?)
        {
            remark!("helixfs: {name} has moved to {server}, but the keyring cannot be updated: {error:#}");
        }
        Ok(self)
    }

    /// As [`Client::of`], with the reply to a request that goes with the greeting. It must change no file.
    pub async fn asking<O: Operation + Clone>(
        place: &Place,
        request: impl FnOnce(Locator) -> O,
    ) -> Result<(Self, O, Result<O::Output, Error>)> {
        let entry = Keyring::open()?.get(&place.entry)?;
        let request = request(Locator { root: Root::Token(entry.token), path: place.path.clone() });
        let find = async |servers: &RemoteServer| {
            client::Client::find_asking(servers, entry.token, request.clone()).await
        };
        let (client, output) = search_by(servers_of(&entry)?, find).await?;
        Ok((Self(client).noting_move(&place.entry, &entry).await?, request, output))
    }

    /// Connects, and says what is at the place, if anything.
    pub async fn at(place: &Place) -> Result<(Self, Option<Node>)> {
        let (client, _, found) = Self::asking(place, |at| op::Describe { at }).await?;
        let found = match found {
            // A drop box does not show even its root.
            Err(Error::MissingRights(_)) => client.resolve(&place.path).await,
            found => found.map(|(node, ..)| node),
        };
        client.check(place, found).await.map(|found| (client, found))
    }

    /// Connects, and starts a walk whose first entry is the place's own.
    pub async fn walk(place: &Place, options: WalkOptions) -> Result<(Self, Tree, TreeEntry)> {
        let (client, request, first) = Self::asking(place, |top| Tree::request(top, options)).await?;
        let top =
            first.as_ref().map_err(Error::clone).and_then(|page| page.entries.first().ok_or(Error::NotFound));
        let top = client
            .require(place, top.cloned().and_then(|top| Ok((top.node().ok_or(Error::Stale)?, top))))
            .await?
            .1;
        let tree = Tree::started(&client, request, first?);
        Ok((client, tree, top))
    }

    pub fn remote(&self, place: &Place) -> Remote {
        Remote::new(self, &place.path)
    }

    /// Connects with a capability of the keyring.
    pub async fn named(name: &PlainName) -> Result<Self> {
        Self::held(name, &Keyring::open()?.get(name)?).await
    }

    pub async fn of(place: &Place) -> Result<Self> {
        Self::named(&place.entry).await
    }

    /// The entry that it has connected with. That of the environment learns here where it can be mounted.
    pub async fn entry_named(&self, name: &PlainName) -> Result<KeyringEntry> {
        match Keyring::open()?.find(name)? {
            Some(entry) => Ok(entry),
            None => self.to_entry().await,
        }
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
        self.check(place, self.resolve(&place.path).await).await
    }

    /// Explains why a request has not found a place.
    pub async fn require<T>(&self, place: &Place, found: Result<(Node, T), Error>) -> Result<(Node, T)> {
        self.check(place, found.as_ref().map(|(node, _)| *node).map_err(Error::clone)).await?;
        found.with_context(|| place.to_string())
    }

    async fn check(&self, place: &Place, found: Result<Node, Error>) -> Result<Option<Node>> {
        match found {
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

    /// The folder and the name that `source`, which is of this kind, gets when it is sent to `target`.
    pub async fn destination(&self, source: &Place, kind: Kind, target: &Place) -> Result<(Handle, Name)> {
        let (found, name) = (self.find(target).await?, source.split().map(|(_, name)| name));
        let is_folder = found.is_some_and(|node| node.attributes.kind == Kind::Directory);
        ensure!(name.is_some() || !is_folder, "{target} exists; give a new name in it");
        let place = target.destination(found.as_ref(), name, kind == Kind::Directory);
        self.entry(&place.with_context(|| target.to_string())?).await
    }
}

fn servers_of(entry: &KeyringEntry) -> Result<Vec<String>> {
    let own = Vec::from_iter(entry.server.split(',').map(String::from));
    let mirrors = KnownMirrors::open()?.of(entry.token.volume)?.servers;
    Ok(own.iter().cloned().chain(mirrors.into_iter().filter(|server| !own.contains(server))).collect())
}

async fn search_by<T>(
    servers: Vec<String>,
    find: impl AsyncFnOnce(&RemoteServer) -> Result<T, Error>,
) -> Result<T> {
    let (catalog, named) = (Catalog::of_user()?, servers.join(", "));
    find(&catalog.servers(servers)).await.map_err(|error| {
        match catalog.registry.as_ref().and_then(|etcd| etcd.failure()) {
            Some(cause) => anyhow!("{error}; and etcd cannot say where else to look: {cause}"),
            None => explain(error, &named),
        }
    })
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
