//! Keeps one grant for each configured export.
//!
//! An export is an ordinary grant, so the volume enforces its limits on every file handle. The
//! grant is kept across restarts, and with it the handles, for as long as its terms stay the same.

use anyhow::{Context, Result, ensure};
use helixfs_gateway::Export;
use helixfs_protocol::client::Client;
use helixfs_protocol::op::{self, Durability, NewObject};
use helixfs_protocol::{Error, Escaped, GrantId, Kind, Name, Node, Rights, Settings, Terms};
use helixfs_volumes::{Host, Volume};

use super::config::{Config, ExportConfig};

/// As at the top of a volume, the export's terms are what keeps others out.
const FOLDER_MODE: u32 = 0o777;

pub async fn reconcile(host: &Host, config: &Config) -> Result<Vec<Export>> {
    let (volumes, first, mut exports) = (host.volumes(), config.first_volume()?, Vec::new());
    let volume_of = |export: &ExportConfig| export.volume.clone().unwrap_or(first.clone());
    for (export, volume) in config.exports.iter().map(|export| (&export.name, volume_of(export))) {
        ensure!(
            volumes.contains_key(&volume) || host.mirrors().contains(&volume),
            "cannot export `{export}`: there is no volume `{volume}`; make it with --volume"
        );
    }
    for (name, volume) in volumes.into_iter().filter_map(|(name, volume)| Some((name, volume.ok()?))) {
        let wanted: Vec<_> = config.exports.iter().filter(|export| volume_of(export) == name).collect();
        exports.extend(reconcile_volume(&volume, &wanted, config.is_from_file).await?);
    }
    Ok(exports)
}

async fn reconcile_volume(
    volume: &Volume,
    wanted: &[&ExportConfig],
    is_from_file: bool,
) -> Result<Vec<Export>> {
    let owner = Client::new(volume.new_agent(), volume.owner_token()?);
    let (mut unclaimed, mut next) = (Vec::new(), Some(GrantId(0)));
    while let Some(after) = next {
        let page;
        (page, next) = owner.ask(op::ListGrants { token: owner.token(), path: Vec::new(), after }).await?;
        unclaimed.extend(page.into_iter().filter(|grant| grant.terms.export.is_some()));
    }

    let mut exports = Vec::new();
    for ExportConfig { name, path, rights, from, user, .. } in wanted {
        let terms = Terms {
            networks: from.clone(),
            user: *user,
            export: Some(name.to_string()),
            ..rights.unwrap_or(Rights::READ).into()
        };
        let grant = async {
            let root = make_folder(&owner, path).await?.handle.object;
            match unclaimed.iter().position(|grant| {
                grant.root == root && Terms { quota: terms.quota, ..grant.terms.clone() } == terms
            }) {
                Some(kept) => volume.token(unclaimed.swap_remove(kept).id),
                None => owner.share(path, terms).await,
            }
        };
        let token = grant.await.with_context(|| format!("cannot export `{name}`"))?;
        exports.push(Export { name: name.to_string(), token, networks: from.clone() });
    }
    for grant in unclaimed {
        let export = Escaped(grant.terms.export.as_deref().unwrap_or_default().as_bytes());
        // Forgetting the flag once must not break every client's mount for good.
        if !is_from_file {
            tracing::warn!(%export, grant = %grant.id, "without --config, an export keeps its mounts and takes no new ones");
            continue;
        }
        tracing::info!(%export, grant = %grant.id, "ending the mounts of an export that has been changed or removed");
        match owner.revoke(grant.id).await {
            // It went with an earlier one.
            Err(Error::NotFound) => {}
            revoked => drop(revoked?),
        }
    }
    Ok(exports)
}

/// A new volume has no folders, and they cannot be made until the server runs.
async fn make_folder(owner: &Client, path: &[Name]) -> Result<Node, Error> {
    let mut folder = owner.resolve("").await?;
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
