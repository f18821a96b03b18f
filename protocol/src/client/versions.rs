//! Snapshots and forks.

use helixfs_wire::{Difference, GrantId, PlainName, Result, SnapshotInfo, Timestamp, Token, op};

use super::pages::all_pages;
use super::{AsPath, Client, FileSet};

impl Client {
    /// For the volume's administrator. [`FileSet::snapshot`] takes one across volumes, and a path
    /// that starts with [`Name::history`](crate::Name::history) and its name leads into it.
    pub async fn snapshot(&self, name: PlainName) -> Result<()> {
        let mut set = FileSet::new();
        set.snapshot(self, name)?;
        set.commit().await
    }

    /// The volume's snapshots, oldest first.
    pub async fn snapshots(&self) -> Result<Vec<SnapshotInfo>> {
        all_pages(0, |from| self.ask(op::ListSnapshots { token: self.token(), from })).await
    }

    /// Makes a private, writable copy of a folder, and gives its token. Revoking that drops the fork.
    pub async fn fork(
        &self,
        path: &(impl AsPath + ?Sized),
        name: PlainName,
        expires: Option<Timestamp>,
    ) -> Result<Token> {
        self.ask(op::CreateFork { token: self.token(), path: path.names()?, name, expires }).await
    }

    /// With a fork's own token: what has been changed in it, by path.
    pub async fn differences(&self) -> Result<Vec<Difference>> {
        let page = |after| self.ask(op::DiffFork { token: self.token(), after });
        let mut differences = all_pages(Vec::new(), page).await?;
        differences.sort();
        Ok(differences)
    }

    /// [`FileSet::merge`], for one fork.
    pub async fn merge(&self, fork: GrantId) -> Result<()> {
        let mut set = FileSet::new();
        set.merge(self, fork)?;
        set.commit().await
    }
}
