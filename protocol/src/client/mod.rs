//! Uses a volume by path, with one token.
//!
//! ```no_run
//! # async fn example(token: helixfs_protocol::Token) -> helixfs_protocol::Result<()> {
//! use std::time::Duration;
//!
//! use helixfs_protocol::client::Client;
//! use helixfs_protocol::{Mode, Rights};
//!
//! let client = Client::connect("127.0.0.1:7420", token).await?.with_patience(Duration::from_secs(5));
//! client.write("report.txt", b"draft").await?;
//!
//! // Others read "draft" until the commit, and for ever if this program dies first.
//! let report = client.open("report.txt", Mode::WriteOriginal).await?;
//! report.replace(b"final").await?;
//! report.commit().await?;
//!
//! let read_only = client.share("report.txt", Rights::READ.into()).await?;
//! println!("{}", read_only.reveal());
//! # Ok(())
//! # }
//! ```
//!
//! A [`FileSet`] commits changes to many files, on many volumes, as one.
//!
//! `examples/` has whole programs. Everything here needs a Tokio runtime, which must keep running
//! while an [`Instance`] is open, since a task on it renews the lease. [`Client::ask`] sends the
//! requests of [`op`], which have no method here.

mod bundles;
mod content;
mod file_set;
mod instance;
mod login;
mod opening;
mod pages;
mod two_phase;
mod versions;
mod watching;

use std::sync::Arc;
use std::time::Duration;

#[doc(hidden)]
pub use bundles::{Orphans, end_members};
pub use bundles::{Part, bundle};
#[doc(hidden)]
pub use content::TRANSFERS_IN_FLIGHT;
pub use file_set::FileSet;
use futures_util::FutureExt;
use helixfs_net::Binding;
use helixfs_net::transport::RemoteServer;
use helixfs_wire::op::{self, Durability, Entry, Expect, NewObject};
use helixfs_wire::{
    Agent, Error, GrantId, GrantInfo, Handle, Name, Node, OpenId, Operation, Result, Settings, Terms, Token,
    limits,
};
pub use instance::Instance;
pub use login::{Login, describe, identify, login, survey};
pub(crate) use opening::Opening;
#[doc(hidden)]
pub use pages::all_pages;
#[doc(hidden)]
pub use two_phase::{Relayed, recover, relay};
pub use watching::{Notice, Watcher};

/// A path from the root of a token's share: text with slashes, or names.
pub trait AsPath: Sync {
    fn names(&self) -> Result<Vec<Name>>;
}

impl AsPath for str {
    fn names(&self) -> Result<Vec<Name>> {
        Name::split_path(self.as_bytes())
    }
}

impl AsPath for String {
    fn names(&self) -> Result<Vec<Name>> {
        self.as_str().names()
    }
}

impl AsPath for [Name] {
    fn names(&self) -> Result<Vec<Name>> {
        Ok(self.to_vec())
    }
}

impl AsPath for Vec<Name> {
    fn names(&self) -> Result<Vec<Name>> {
        Ok(self.clone())
    }
}

/// A token, and an agent at its volume. Clones share the agent, which ends with the last of them.
///
/// Only the token limits what it may do. Mode bits do not, and new files belong to this process's user.
#[derive(Clone)]
pub struct Client {
    binding: Binding,
    note: Arc<str>,
}

impl Client {
    /// Connects to the server at `HOST:PORT`, which must prove that it holds the token's volume
    /// before it is shown the token. For a volume with mirrors, name all of its servers with commas between them, and
    /// this finds the primary.
    pub async fn connect(address: &str, token: Token) -> Result<Self> {
        Self::find(&RemoteServer::any_of(address.split(',').map(String::from).collect()), token).await
    }

    /// Connects to whichever of some servers holds the token's volume.
    #[doc(hidden)]
    pub async fn find(servers: &RemoteServer, token: Token) -> Result<Self> {
        Binding::find(servers, token).await.map(Self::bound)
    }

    /// As [`Client::find`], with the reply to a first request. That must change no file.
    #[doc(hidden)]
    pub async fn find_asking<O: Operation>(
        servers: &RemoteServer,
        token: Token,
        first: O,
    ) -> Result<(Self, Result<O::Output>)> {
        Binding::find_asking(servers, token, first)
            .await
            .map(|(binding, output)| (Self::bound(binding), output))
    }

    /// Uses an agent that is already there, in this process or across the network.
    #[doc(hidden)]
    pub fn new(agent: Arc<dyn Agent>, token: Token) -> Self {
        Self::bound(Binding::new(agent, token))
    }

    #[doc(hidden)]
    pub fn bound(binding: Binding) -> Self {
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let note = format!("process {} on {host}", std::process::id()).into();
        Self { binding, note }
    }

    /// Requests wait this long for a lock in their way, before they fail as [`Busy`](Error::Busy).
    /// By default they do not wait. They always wait up to 40 s for a commit that is in doubt, and for the archive.
    pub fn with_patience(mut self, timeout: Duration) -> Self {
        self.binding.caller.timeout = timeout;
        self
    }

    /// Sets how this client's locks describe it to others. The default is its process id and host.
    pub fn with_note(self, note: &str) -> Self {
        Self { note: note[..note.floor_char_boundary(limits::LABEL_LENGTH)].into(), ..self }
    }

    /// Sets where the other volumes of a commit look for this one. The default is where it connected.
    pub fn with_address(mut self, address: &str) -> Self {
        self.binding.address = Some(address.to_owned());
        self
    }

    pub fn address(&self) -> Option<&str> {
        self.binding.address.as_deref()
    }

    pub fn token(&self) -> Token {
        self.binding.token
    }

    /// Sends one request.
    pub async fn ask<O: Operation>(&self, operation: O) -> Result<O::Output> {
        self.binding.ask(operation).await
    }

    #[doc(hidden)]
    pub fn binding(&self) -> &Binding {
        &self.binding
    }

    /// The same client, with the agent of another of its volume.
    pub(crate) fn through(&self, other: &Self) -> Self {
        let mut client = self.clone();
        client.binding.agent = Arc::clone(&other.binding.agent);
        client
    }

    /// Closes a walk or a series of batches without waiting. Should that fail, it ends with the agent.
    pub(crate) fn close_soon(&self, open: OpenId) {
        self.ask(op::Close { open }).now_or_never();
    }

    /// What a path leads to. Links are crossed, and symbolic links are not followed.
    pub async fn resolve(&self, path: &(impl AsPath + ?Sized)) -> Result<Node> {
        self.ask(op::Attach { token: self.token(), path: path.names()? }).await
    }

    /// The folder above a path, and the name in it.
    async fn entry(&self, path: &(impl AsPath + ?Sized)) -> Result<(Handle, Name)> {
        let mut above = path.names()?;
        let name = above.pop().ok_or_else(|| Error::invalid("the root of a share has no name"))?;
        Ok((self.resolve(&above).await?.handle, name))
    }

    /// What a name in a folder leads to, if it is there.
    pub async fn child(&self, from: Handle, name: &Name) -> Result<Option<Node>> {
        let mut walked = self.ask(op::Walk { from, path: vec![name.clone()] }).await?;
        match walked.stopped {
            None | Some(Error::NotFound) => Ok(walked.steps.pop()),
            Some(error) => Err(error),
        }
    }

    /// All entries of a folder but `.` and `..`.
    pub async fn entries(&self, directory: Handle) -> Result<Vec<Entry>> {
        let (mut entries, limit) = (Vec::<Entry>::new(), limits::LISTING_PAGE as u32);
        let mut last_cookie = None;
        loop {
            let after = entries.last().map_or(0, |entry| entry.cookie);
            let page = self.ask(op::List { directory, after, limit, with_nodes: true, open: None }).await?;
            let page = page.up_to(last_cookie);
            last_cookie = page.last_cookie;
            entries.extend(page.entries);
            if page.complete {
                entries.retain(|entry| !entry.name.is_dots());
                return Ok(entries);
            }
        }
    }

    /// Makes an object in a folder.
    pub async fn create(
        &self,
        directory: Handle,
        name: &Name,
        what: NewObject,
        settings: Settings,
        durability: Durability,
    ) -> Result<Node> {
        let request = op::Create { directory, name: name.clone(), what, settings, open: None, durability };
        Ok(self.ask(request).await?.0)
    }

    /// Makes a folder with mode 0755.
    pub async fn make_folder(&self, path: &(impl AsPath + ?Sized)) -> Result<Node> {
        let (directory, name) = self.entry(path).await?;
        let settings = Settings { mode: Some(0o755), ..Settings::default() };
        self.create(directory, &name, NewObject::Directory, settings, Durability::Stable).await
    }

    /// Removes a file, an empty folder or a link.
    pub async fn remove(&self, path: &(impl AsPath + ?Sized)) -> Result<()> {
        let (directory, name) = self.entry(path).await?;
        let (expect, durability) = (Expect::Anything, Durability::Stable);
        self.ask(op::Remove { directory, name, expect, durability }).await.map(drop)
    }

    /// Where a symbolic link points.
    pub async fn link_target(&self, link: &Node) -> Result<Vec<u8>> {
        Ok(self.ask(op::ReadLink { object: link.handle }).await?.0)
    }

    /// Returns once all that this client has changed would survive a power cut.
    pub async fn sync(&self) -> Result<()> {
        self.ask(op::Sync { object: self.resolve("").await?.handle }).await.map(drop)
    }

    /// Makes a token for a path, which allows no more than this client's does.
    pub async fn share(&self, path: &(impl AsPath + ?Sized), terms: Terms) -> Result<Token> {
        self.ask(op::Share { token: self.token(), path: path.names()?, terms }).await
    }

    /// Puts a link to `target` at `path` in `recipient`'s share, which must be of the same volume.
    pub async fn link(
        &self,
        target: &(impl AsPath + ?Sized),
        terms: Terms,
        recipient: &Self,
        path: &(impl AsPath + ?Sized),
    ) -> Result<GrantId> {
        let (directory, name) = recipient.entry(path).await?;
        self.ask(op::Deposit { token: self.token(), path: target.names()?, terms, directory, name }).await
    }

    /// The grants derived from this client's, at or below a path. Each comes after its ancestors.
    pub async fn grants(&self, path: &(impl AsPath + ?Sized)) -> Result<Vec<GrantInfo>> {
        let (token, path) = (self.token(), path.names()?);
        pages::all_pages(GrantId(0), |after| self.ask(op::ListGrants { token, path: path.clone(), after }))
            .await
    }
}

/// Gives the tasks of dropped clients up to a second to end their sessions, which would otherwise last for a lease.
/// A process calls it last, since it waits for every task of the runtime.
#[doc(hidden)]
pub async fn wait_for_sessions_to_end() {
    let (start, metrics) = (std::time::Instant::now(), tokio::runtime::Handle::current().metrics());
    while metrics.num_alive_tasks() > 0 && start.elapsed() < Duration::from_secs(1) {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}
