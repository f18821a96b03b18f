//! The grants that one volume has for exports.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use helixfs_gateway::Export;
use helixfs_protocol::client::{Client, all_pages};
use helixfs_volumes::{ExportRule, Volume};
use helixfs_wire::op::{self, Durability, NewObject, Reply, Request};
use helixfs_wire::{
    Agent, Caller, Error, Escaped, GrantId, GrantInfo, Kind, Name, Node, Pending, Result, Rights, Settings,
    Terms, Token,
};

use crate::config::ExportConfig;

/// Anyone may write, as at the top of a volume. The export's terms are what keeps others out.
const FOLDER_MODE: u32 = 0o777;

pub struct Grants {
    volume: Arc<Volume>,
    owner: Client,
    unclaimed: Vec<GrantInfo>,
}

impl Grants {
    pub async fn of(volume: Arc<Volume>) -> Result<Self> {
        let owner = Client::new(Arc::new(NoWait(volume.new_agent())), volume.owner_token()?);
        // Each page is filtered as it comes, since a volume can have a million other grants.
        let unclaimed = all_pages(GrantId(0), |after| export_grants(&owner, after)).await?;
        Ok(Self { unclaimed, volume, owner })
    }

    /// The token of the grant that has the export's folder and terms, or else of a new one. A folder that is missing is
    /// not found, unless this may make it.
    pub async fn claim(&mut self, export: &ExportConfig, may_make_folder: bool) -> Result<Token> {
        let ExportConfig { name, path, rights, from, user, allow_root, .. } = export;
        let (networks, export) = (from.clone(), Some(name.to_string()));
        let terms = Terms { networks, user: *user, export, ..rights.unwrap_or(Rights::READ).into() };
        let has_terms = |GrantInfo { terms: own, .. }: &GrantInfo| {
            BTreeSet::from_iter(&own.networks) == BTreeSet::from_iter(from)
                && Terms { quota: terms.quota, networks: from.clone(), ..own.clone() } == terms
        };
        let has_path =
            |grant: &GrantInfo| grant.path.as_deref().map(Name::split_path) == Some(Ok(path.clone()));
        // Comparing paths first needs no lookup, so no lock can hold up an export that has not changed.
        let mut kept = self.unclaimed.iter().position(|grant| has_terms(grant) && has_path(grant));
        if kept.is_none() {
            let root = find_folder(&self.owner, path, may_make_folder).await?.handle.object;
            kept = self.unclaimed.iter().position(|grant| has_terms(grant) && grant.root == root);
        }
        let token = match kept {
            Some(kept) => self.volume.token(self.unclaimed[kept].id)?,
            None => self.owner.share(path, terms).await?,
        };
        let rule = ExportRule { allows_root: *allow_root, path: self.volume.entries_on(path)? };
        self.volume.set_export_rule(token.grant, rule)?;
        kept.map(|kept| self.unclaimed.swap_remove(kept));
        Ok(token)
    }

    /// Keeps the existing grant of an export, if this volume has one.
    pub fn keep(&mut self, name: &str) -> Option<Export> {
        let kept = self.unclaimed.iter().position(|grant| grant.terms.export.as_deref() == Some(name))?;
        let GrantInfo { id, terms, .. } = self.unclaimed.swap_remove(kept);
        Some(Export { name: name.into(), token: self.volume.token(id).ok()?, networks: terms.networks })
    }

    /// Revokes the grants that no export has claimed. Returns the exports for which that failed, and why.
    pub async fn end_unclaimed(self, is_from_file: bool) -> Vec<(String, Error)> {
        let mut failures = Vec::new();
        for GrantInfo { id: grant, terms, .. } in self.unclaimed {
            let export = Escaped(terms.export.unwrap_or_default().as_bytes()).to_string();
            // Forgetting --config once must not break every client's mount for good.
            if !is_from_file {
                tracing::warn!(%export, %grant, "without --config, an export keeps its mounts and takes no new ones");
                continue;
            }
            match self.owner.revoke(grant).await {
                // The grant may have ended with one that was revoked before it.
                Ok(_) | Err(Error::NotFound) => {
                    tracing::info!(%export, %grant, "ended the mounts of an export whose settings or folder have changed");
                }
                Err(cause) => failures.push((export, cause)),
            }
        }
        failures
    }
}

/// An agent that never waits for a lock, as a commit in doubt may be waiting for this very server to start.
struct NoWait(Arc<dyn Agent>);

impl Agent for NoWait {
    fn call<'a>(&'a self, caller: &'a Caller, request: Request) -> Pending<'a, Result<Reply>> {
        let caller = Caller { timeout: Duration::ZERO, ..caller.clone() };
        Box::pin(async move { self.0.call(&caller, request).await })
    }
}

async fn export_grants(owner: &Client, after: GrantId) -> Result<(Vec<GrantInfo>, Option<GrantId>)> {
    let (mut page, next) =
        owner.ask(op::ListGrants { token: owner.token(), path: Vec::new(), after }).await?;
    page.retain(|grant| grant.terms.export.is_some());
    Ok((page, next))
}

/// A new volume has no folders, and they cannot be made until the server runs.
async fn find_folder(owner: &Client, path: &[Name], may_make: bool) -> Result<Node> {
    let mut folder = owner.resolve("").await?;
    for name in path {
        folder = match owner.child(folder.handle, name).await? {
            Some(found) => found,
            None if !may_make => return Err(Error::NotFound),
            None => {
                tracing::info!(%name, "made a folder for an export");
                let settings = Settings { mode: Some(FOLDER_MODE), ..Settings::default() };
                owner.create(folder.handle, name, NewObject::Directory, settings, Durability::Stable).await?
            }
        };
    }
    if folder.attributes.kind == Kind::Directory { Ok(folder) } else { Err(Error::NotDirectory) }
}
