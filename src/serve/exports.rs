//! Keeps one grant for each configured export.
//!
//! An export is an ordinary grant, so the volume enforces its limits on every file handle. The
//! grant is kept across restarts, and with it the handles, for as long as its terms stay the same.

use anyhow::{Context, Result};
use helixfs_gateway::Export;
use helixfs_protocol::op::{self, Durability, NewObject};
use helixfs_protocol::{Error, Escaped, GrantInfo, Kind, Name, Node, Rights, Settings, Terms};
use helixfs_volumes::Volume;

use super::config::{Config, ExportConfig};
use crate::commands::Client;

/// As at the top of a volume, the export's terms are what keeps others out.
const FOLDER_MODE: u32 = 0o777;

pub async fn reconcile(volume: &Volume, config: &Config) -> Result<Vec<Export>> {
    let owner = Client::new(volume.new_agent(), volume.owner_token()?);
    let mut unclaimed = Vec::new();
    let keep_export = |grant: GrantInfo| {
        unclaimed.extend(grant.terms.export.is_some().then_some(grant));
        Ok(())
    };
    owner.for_each_grant(&[], keep_export).await?;

    let mut exports = Vec::new();
    for ExportConfig { name, path, rights, from, user } in &config.exports {
        let terms = Terms {
            networks: from.clone(),
            user: *user,
            export: Some(name.to_string()),
            ..rights.unwrap_or(Rights::READ).into()
        };
        let grant = async {
            let root = make_folder(&owner, path).await?.handle.object;
            match unclaimed.iter().position(|grant| grant.root == root && grant.terms == terms) {
                Some(kept) => volume.token(unclaimed.swap_remove(kept).id),
                None => owner.ask(op::Share { token: owner.token, path: path.clone(), terms }).await,
            }
        };
        let token = grant.await.with_context(|| format!("cannot export `{name}`"))?;
        exports.push(Export { name: name.to_string(), token, networks: from.clone() });
    }
    for grant in unclaimed {
        let export = Escaped(grant.terms.export.as_deref().unwrap_or_default().as_bytes());
        // Forgetting the flag once must not break every client's mount for good.
        if !config.is_from_file {
            tracing::warn!(%export, grant = %grant.id, "without --config, an export keeps its mounts and takes no new ones");
            continue;
        }
        tracing::info!(%export, grant = %grant.id, "ending the mounts of an export that has been changed or removed");
        match owner.ask(op::Revoke { token: owner.token, grant: grant.id }).await {
            // It went with an earlier one.
            Err(Error::NotFound) => {}
            revoked => drop(revoked?),
        }
    }
    Ok(exports)
}

/// A new volume has no folders, and they cannot be made until the server runs.
async fn make_folder(owner: &Client, path: &[Name]) -> Result<Node, Error> {
    let mut folder = owner.resolve(&[]).await?;
    for name in path {
        folder = match owner.child(folder.handle, name).await? {
            Some(found) => found,
            None => {
                tracing::info!(%name, "made a folder for an export");
                let settings = Settings { mode: Some(FOLDER_MODE), ..Settings::default() };
                owner.create(folder.handle, name, NewObject::Directory, settings, Durability::Stable).await?
            }
        };
    }
    if folder.attributes.kind == Kind::Directory { Ok(folder) } else { Err(Error::NotDirectory) }
}
