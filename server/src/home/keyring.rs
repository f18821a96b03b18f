//! The capabilities that a user holds, by name.

use std::net::SocketAddr;

use anyhow::{Context, Result, bail, ensure};
use helixfs_wire::{Escaped, Mounts, PlainName, Token};
use serde::{Deserialize, Serialize};

use super::environment;
use super::folder::{Folder, token_text};

#[derive(Clone, Serialize, Deserialize)]
pub struct KeyringEntry {
    #[serde(with = "token_text")]
    pub token: Token,
    /// Where commands reach the volume.
    pub server: String,
    /// The user whose login this is.
    pub login: Option<PlainName>,
    /// The place that this is a fork of.
    pub fork_of: Option<String>,
    /// Where it can be mounted, for the lines that `share` prints.
    pub nfs: Option<SocketAddr>,
    #[serde(rename = "9p", default)]
    pub ninep: Vec<String>,
}

impl KeyringEntry {
    pub fn new(token: Token, server: &str, mounts: &Mounts) -> Self {
        let ninep = mounts.ninep.iter().map(SocketAddr::to_string).collect();
        Self { token, server: server.to_owned(), login: None, fork_of: None, nfs: mounts.nfs, ninep }
    }

    /// Whether this entry replaces `held`: both have the same grant, or are one user's logins to one volume.
    fn renews(&self, held: &Self) -> bool {
        let is_same_login = self.login.is_some() && self.login == held.login;
        self.token.volume == held.token.volume && (is_same_login || self.token.grant == held.token.grant)
    }
}

pub type Keyring = Folder<PlainName, KeyringEntry>;

impl Keyring {
    pub fn open() -> Result<Self> {
        Ok(Self(super::folder()?.join("keyring"), Default::default()))
    }

    /// An entry that cannot be read is reported and skipped, so that the others can still be used.
    pub fn entries(&self) -> Result<Vec<(PlainName, KeyringEntry)>> {
        let read = |name| {
            let entry = self.find(&name).inspect_err(|error| remark!("helixfs: {error:#}"));
            Some((name, entry.ok()??))
        };
        Ok(self.names()?.into_iter().filter_map(read).collect())
    }

    /// As [`Keyring::entries`], and last that of the environment.
    pub fn usable_entries(&self) -> Result<Vec<(PlainName, KeyringEntry)>> {
        let (mut entries, name) = (self.entries()?, environment::NAME.parse()?);
        if environment::is_given() && self.find(&name)?.is_none() {
            entries.push((name, environment::entry()?));
        }
        Ok(entries)
    }

    pub fn get(&self, name: &PlainName) -> Result<KeyringEntry> {
        if let Some(entry) = self.find(name)? {
            return Ok(entry);
        }
        if name.as_str() == environment::NAME {
            return environment::entry();
        }
        let names: Vec<_> = self.names()?.iter().map(ToString::to_string).collect();
        let advice = "run `helixfs serve` with the same HELIXFS_HOME, `helixfs login` or `helixfs cap add`";
        ensure!(!names.is_empty(), "the keyring {} is empty; {advice}", Escaped::path(&self.0));
        bail!("the keyring has no entry `{name}`; it has {}", names.join(", "))
    }

    /// Gives an entry the addresses of `moved`, unless the entry has meanwhile been given another token.
    pub fn relocate(&self, name: &PlainName, moved: KeyringEntry) -> Result<()> {
        match self.find(name)?.filter(|held| held.token == moved.token) {
            Some(KeyringEntry { login, fork_of, .. }) => {
                self.put(name, &KeyringEntry { login, fork_of, ..moved })
            }
            None => Ok(()),
        }
    }

    /// Stores an entry under its volume's name or, if that is taken, under a longer one. Returns the
    /// name, and the entry that this one renews.
    pub fn enter(
        &self,
        volume: &PlainName,
        host: &str,
        entry: &KeyringEntry,
    ) -> Result<(PlainName, Option<KeyringEntry>)> {
        let is_held = self.find(volume)?.is_some_and(|held| held.token.volume == entry.token.volume);
        let user = entry.login.as_ref().map(ToString::to_string);
        let (first, last) = if is_held { (user, None) } else { (None, user) };
        let prefixes = [first, Some(host.to_owned()), last, Some(entry.token.volume.to_string())];
        let longer = prefixes.iter().flatten().filter_map(|prefix| format!("{prefix}.{volume}").parse().ok());
        let (mut vacant, mut renewed) = (None, None);
        for name in std::iter::once(volume.clone()).chain(longer) {
            match self.find(&name)? {
                Some(held) if entry.renews(&held) => renewed = renewed.or(Some((name, Some(held)))),
                Some(_) => {}
                None => vacant = vacant.or(Some((name, None))),
            }
        }
        let (name, earlier) = renewed
            .or(vacant)
            .context("the keyring has no free name for this volume; see `helixfs cap list`")?;
        self.put(&name, entry).map(|()| (name, earlier))
    }
}
