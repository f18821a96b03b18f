//! Keeps one grant for each configured export.
//!
//! An export is an ordinary grant, so the volume enforces its limits on every file handle. The
//! grant is kept across restarts, and with it the handles, for as long as its terms stay the same.

use anyhow::{Context, Result, ensure};
use helixfs_gateway::{Export, Gateway};
use helixfs_protocol::client::Client;
use helixfs_protocol::op::{self, Durability, NewObject};
use helixfs_protocol::{
    Error, Escaped, GrantId, GrantInfo, Kind, Name, Node, Rights, Settings, Terms, Token,
};
use helixfs_volumes::{Host, Volume};

use crate::config::{Config, ExportConfig};

/// As at the top of a volume, the export's terms are what keeps others out.
const FOLDER_MODE: u32 = 0o777;

/// If an export cannot be made, no mount ends and the gateway keeps the names that it had.
pub async fn reconcile(host: &Host, gateway: &Gateway, config: &Config) -> Result<()> {
    let (volumes, wanted) = (host.volumes(), &config.tables.exports);
    for (export, volume) in wanted.iter().filter_map(|export| Some((&export.name, export.volume.as_ref()?))) {
        ensure!(
            volumes.contains_key(volume) || host.mirrors().contains(volume),
            "cannot export `{export}`: there is no volume `{volume}`; make it with --volume or `helixfs volume create`"
        );
    }
    let (mut exports, mut outdated) = (Vec::new(), Vec::new());
    for (name, volume) in volumes.into_iter().filter_map(|(name, volume)| Some((name, volume.ok()?))) {
        let owner = Client::new(volume.new_agent(), volume.owner_token()?);
        let mut unclaimed =
            export_grants(&owner).await.with_context(|| format!("cannot list the exports of `{name}`"))?;
        for export in wanted.iter().filter(|export| export.volume.as_ref() == Some(&name)) {
            let token = claim(&volume, &owner, export, &mut unclaimed).await;
            let token = token.with_context(|| format!("cannot export `{}`", export.name))?;
            exports.push(Export { name: export.name.to_string(), token, networks: export.from.clone() });
        }
        outdated.extend(unclaimed.into_iter().map(|grant| (owner.clone(), grant)));
    }
    gateway.set_exports(exports);

    for (owner, GrantInfo { id: grant, terms, .. }) in outdated {
        let export = Escaped(terms.export.as_deref().unwrap_or_default().as_bytes());
        // Forgetting the flag once must not break every client's mount for good.
        if !config.is_from_file() {
            tracing::warn!(%export, %grant, "without --config, an export keeps its mounts and takes no new ones");
            continue;
        }
        tracing::info!(%export, %grant, "ending the mounts of an export that has been changed or removed");
        match owner.revoke(grant).await {
            // It may have gone with an earlier one.
            Ok(_) | Err(Error::NotFound) => {}
            Err(error) => {
                return Err(error).with_context(|| format!("the old mounts of `{export}` still work"));
            }
        }
    }
    Ok(())
}

/// A page at a time, as a volume can have a million other grants.
async fn export_grants(owner: &Client) -> Result<Vec<GrantInfo>> {
    let (mut found, mut next) = (Vec::new(), Some(GrantId(0)));
    while let Some(after) = next {
        let page;
        (page, next) = owner.ask(op::ListGrants { token: owner.token(), path: Vec::new(), after }).await?;
        found.extend(page.into_iter().filter(|grant| grant.terms.export.is_some()));
    }
    Ok(found)
}

/// The token of the grant that has the export's folder and terms, or else of a new one.
async fn claim(
    volume: &Volume,
    owner: &Client,
    ExportConfig { name, path, rights, from, user, .. }: &ExportConfig,
    unclaimed: &mut Vec<GrantInfo>,
) -> Result<Token, Error> {
    let (networks, export) = (from.clone(), Some(name.to_string()));
    let terms = Terms { networks, user: *user, export, ..rights.unwrap_or(Rights::READ).into() };
    let root = make_folder(owner, path).await?.handle.object;
    let fits = |grant: &GrantInfo| {
        grant.root == root && Terms { quota: terms.quota, ..grant.terms.clone() } == terms
    };
    match unclaimed.iter().position(fits) {
        Some(kept) => volume.token(unclaimed.swap_remove(kept).id),
        None => owner.share(path, terms).await,
    }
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
