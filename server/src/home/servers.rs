//! The servers whose identity a user has accepted. Only these are told a password.

use anyhow::{Context, Result};
use helixfs_wire::{Fingerprint, Token};
use serde::{Deserialize, Serialize};

use super::folder::{Folder, token_text};

/// Addresses kept for one server.
const ADDRESSES: usize = 16;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Known {
    /// The latest first.
    pub addresses: Vec<String>,
    /// Servers are asked in this order, so that each login gives a volume the same name as the last.
    #[serde(default)]
    rank: u64,
    pub administrator: Option<Administrator>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Administrator(#[serde(with = "token_text")] pub Token);

/// Each server is in a file that is named for its fingerprint.
pub type Servers = Folder<Fingerprint, Known>;

impl Servers {
    pub fn open() -> Result<Self> {
        Ok(Self(super::folder()?.join("servers"), Default::default()))
    }

    /// A file that cannot be read is an error. If it were skipped, any server at its address would be taken for a new one.
    pub fn all(&self) -> Result<Vec<(Fingerprint, Known)>> {
        let identities = self.names()?.into_iter().filter_map(|name| name.as_str().parse().ok());
        let gone = "a known server's file was just removed; try again";
        let read = |identity| Ok((identity, self.find(&identity)?.context(gone)?));
        let mut all = identities.map(read).collect::<Result<Vec<_>>>()?;
        all.sort_by_key(|(_, known)| known.rank);
        Ok(all)
    }

    /// The latest address of each server.
    pub fn addresses(&self) -> Result<Vec<String>> {
        Ok(self.all()?.into_iter().filter_map(|(_, known)| known.addresses.into_iter().next()).collect())
    }

    pub fn at(&self, address: &str) -> Result<Option<(Fingerprint, Known)>> {
        Ok(self.all()?.into_iter().find(|(_, known)| known.addresses.iter().any(|at| at == address)))
    }

    pub fn accept(&self, identity: Fingerprint, address: &str, administrator: Option<Token>) -> Result<()> {
        if self.at(address)?.is_some_and(|(earlier, _)| earlier != identity) {
            self.forget(address)?;
        }
        let rank = self.all()?.last().map_or(0, |(_, last)| last.rank.saturating_add(1));
        let mut known = self.find(&identity)?.unwrap_or(Known { rank, ..Known::default() });
        known.addresses.retain(|earlier| earlier != address);
        known.addresses.insert(0, address.to_owned());
        known.addresses.truncate(ADDRESSES);
        known.administrator = administrator.map(Administrator).or(known.administrator);
        self.put(&identity, &known)
    }

    /// An administrator's token is kept, without the address.
    pub fn forget(&self, address: &str) -> Result<()> {
        let unknown = || format!("no server is known at {address}; see `helixfs server list`");
        let (identity, mut known) = self.at(address)?.with_context(unknown)?;
        known.addresses.retain(|earlier| earlier != address);
        let is_empty = known.addresses.is_empty() && known.administrator.is_none();
        if is_empty { self.remove(&identity) } else { self.put(&identity, &known) }
    }
}
