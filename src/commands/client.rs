//! The library's client, with the keyring behind it and errors that name the place.

use std::ops::Deref;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use helixfs_protocol::{Error, Handle, Kind, Name, Node, PlainName, Token, client};

use crate::home::Keyring;
use crate::place::Place;

/// The longest that a process which has finished waits to tell its servers so.
const GOODBYE_TIME: Duration = Duration::from_secs(1);

pub struct Client(client::Client);

impl Client {
    pub async fn connect(server: &str, token: Token) -> Result<Self> {
        match client::Client::connect(server, token).await {
            Ok(client) => Ok(Self(client)),
            Err(Error::Unreachable(cause)) if !cause.starts_with("cannot reach") => Err(anyhow!(cause)),
            Err(error @ Error::Unreachable(_)) => Err(anyhow!("{error}; is `helixfs serve` running?")),
            Err(error) => Err(anyhow!("{error} ({server})")),
        }
    }

    /// Connects with a capability of the keyring.
    pub async fn named(name: &PlainName) -> Result<Self> {
        let entry = Keyring::open()?.get(name)?;
        Self::connect(&entry.server, entry.token).await
    }

    pub async fn of(place: &Place) -> Result<Self> {
        Self::named(&place.entry).await
    }

    pub fn map(&self, change: impl FnOnce(client::Client) -> client::Client) -> Self {
        Self(change(self.0.clone()))
    }

    /// The same connection, with another token of its volume.
    pub fn as_holder_of(&self, token: Token) -> Self {
        Self(client::Client::new(self.agent().clone(), token))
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
            // Nothing keeps a lookup from the object itself.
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

impl Deref for Client {
    type Target = client::Client;

    fn deref(&self) -> &client::Client {
        &self.0
    }
}

/// Lets the tasks of dropped clients end their sessions, which would otherwise last for a lease.
pub async fn say_goodbyes() {
    let (start, metrics) = (std::time::Instant::now(), tokio::runtime::Handle::current().metrics());
    while metrics.num_alive_tasks() > 0 && start.elapsed() < GOODBYE_TIME {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}
