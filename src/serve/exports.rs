//! Keeps one grant for each configured export.
//!
//! An export is an ordinary grant, so the volume enforces its limits on every file handle. The
//! grant is kept across restarts, and with it the handles, for as long as its terms stay the same.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use helixfs_gateway::{Export, Gateway};
use helixfs_protocol::client::Client;
use helixfs_protocol::op::{self, Durability, NewObject};
use helixfs_protocol::{
    Error, Escaped, GrantId, GrantInfo, Kind, Name, Node, Rights, Settings, Terms, Token,
};
use helixfs_volumes::{Host, Volume};
use tokio::sync::Mutex;

use crate::config::{Config, ExportConfig};

/// As at the top of a volume, the export's terms are what keeps others out.
const FOLDER_MODE: u32 = 0o777;
/// A commit in doubt on an export's path may be waiting for this very server to start.
const PATIENCE: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_secs(2);

pub struct Exports {
    host: Arc<Host>,
    gateway: Gateway,
    is_from_file: bool,
    /// All that are wanted, while one of them is held up. Its lock is held through each round.
    unfinished: Mutex<Option<Vec<ExportConfig>>>,
}

/// Why an export stays as it was.
struct Obstacle {
    cause: anyhow::Error,
    /// Otherwise it may pass, as a lock does.
    is_mistake: bool,
}

/// A volume, with the grants that no export has claimed yet.
struct Holding {
    volume: Arc<Volume>,
    owner: Client,
    unclaimed: Vec<GrantInfo>,
}

impl Exports {
    /// A mistake in one stops the start.
    pub async fn start(host: Arc<Host>, gateway: Gateway, config: &Config) -> Result<Arc<Self>> {
        let exports =
            Self { host, gateway, is_from_file: config.is_from_file(), unfinished: Mutex::default() };
        exports.take_up(config).await.map(|()| Arc::new(exports))
    }

    /// One that cannot be made stays as it was, and holds up no other.
    pub async fn take_up(&self, config: &Config) -> Result<()> {
        let (mut unfinished, wanted) = (self.unfinished.lock().await, &config.tables.exports);
        let obstacles = self.reconcile(wanted).await?;
        let (mistakes, passing): (Vec<_>, Vec<_>) = obstacles.into_iter().partition(|it| it.is_mistake);
        passing.iter().for_each(|it| tracing::warn!("{:#}; it will be tried again", it.cause));
        *unfinished = (!passing.is_empty()).then(|| wanted.clone());
        match Vec::from_iter(mistakes.iter().map(|it| format!("{:#}", it.cause))).join("; ") {
            mistakes if mistakes.is_empty() => Ok(()),
            mistakes => bail!(mistakes),
        }
    }

    /// It runs until it is dropped.
    pub async fn keep_trying(self: Arc<Self>) {
        loop {
            tokio::time::sleep(RETRY_PAUSE).await;
            let mut unfinished = self.unfinished.lock().await;
            if let Some(wanted) = &*unfinished
                && self.reconcile(wanted).await.is_ok_and(|left| left.iter().all(|it| it.is_mistake))
            {
                tracing::info!("no export is held up any more");
                *unfinished = None;
            }
        }
    }

    async fn reconcile(&self, wanted: &[ExportConfig]) -> Result<Vec<Obstacle>> {
        let mut holdings = BTreeMap::new();
        for (name, volume) in self.host.volumes() {
            let Ok(volume) = volume else { continue };
            let owner = Client::new(volume.new_agent(), volume.owner_token()?);
            let unclaimed = export_grants(&owner)
                .await
                .with_context(|| format!("cannot list the exports of `{name}`"))?;
            holdings.insert(name, Holding { volume, owner, unclaimed });
        }
        let (mut exports, mut obstacles) = (Vec::new(), Vec::new());
        for (export, volume) in wanted.iter().filter_map(|export| Some((export, export.volume.as_ref()?))) {
            let claimed = match holdings.get_mut(volume) {
                Some(holding) => holding.claim(export).await,
                // It is down, or another server's.
                None if self.host.volumes().contains_key(volume) || self.host.mirrors().contains(volume) => {
                    continue;
                }
                None => Err(Obstacle {
                    cause: anyhow!(
                        "there is no volume `{volume}`; make it with --volume or `helixfs volume create`"
                    ),
                    is_mistake: true,
                }),
            };
            let name = export.name.to_string();
            match claimed {
                Ok(token) => exports.push(Export { name, token, networks: export.from.clone() }),
                Err(Obstacle { cause, is_mistake }) => {
                    obstacles.push(Obstacle {
                        cause: cause.context(format!("cannot export `{name}`")),
                        is_mistake,
                    });
                    exports
                        .extend(holdings.values_mut().find_map(|holding| holding.keep(&name)).transpose()?);
                }
            }
        }
        self.gateway.set_exports(exports);
        for Holding { owner, unclaimed, .. } in holdings.into_values() {
            for grant in unclaimed {
                self.end(&owner, grant).await?;
            }
        }
        Ok(obstacles)
    }

    async fn end(&self, owner: &Client, GrantInfo { id: grant, terms, .. }: GrantInfo) -> Result<()> {
        let export = Escaped(terms.export.as_deref().unwrap_or_default().as_bytes());
        // Forgetting the flag once must not break every client's mount for good.
        if !self.is_from_file {
            tracing::warn!(%export, %grant, "without --config, an export keeps its mounts and takes no new ones");
            return Ok(());
        }
        tracing::info!(%export, %grant, "ending the mounts of an export that has been changed or removed");
        match owner.revoke(grant).await {
            // It may have gone with an earlier one.
            Ok(_) | Err(Error::NotFound) => Ok(()),
            Err(error) => Err(error).with_context(|| format!("the old mounts of `{export}` still work")),
        }
    }
}

impl Holding {
    async fn claim(&mut self, export: &ExportConfig) -> Result<Token, Obstacle> {
        match tokio::time::timeout(PATIENCE, self.find_or_share(export)).await {
            Ok(claimed) => claimed.map_err(|cause| Obstacle {
                is_mistake: !(cause.is_passing() || cause.is_fault() || cause == Error::NoSpace),
                cause: cause.into(),
            }),
            Err(_) => Err(Obstacle {
                cause: anyhow!("its folder is held up; see `helixfs txn list`"),
                is_mistake: false,
            }),
        }
    }

    /// The token of the grant that has the export's folder and terms, or else of a new one.
    async fn find_or_share(
        &mut self,
        ExportConfig { name, path, rights, from, user, .. }: &ExportConfig,
    ) -> Result<Token, Error> {
        let (networks, export) = (from.clone(), Some(name.to_string()));
        let terms = Terms { networks, user: *user, export, ..rights.unwrap_or(Rights::READ).into() };
        let has_terms = |grant: &GrantInfo| Terms { quota: terms.quota, ..grant.terms.clone() } == terms;
        let has_path =
            |grant: &GrantInfo| grant.path.as_deref().map(Name::split_path) == Some(Ok(path.clone()));
        // So no lock holds up an export that has not changed.
        let mut kept = self.unclaimed.iter().position(|grant| has_terms(grant) && has_path(grant));
        if kept.is_none() {
            let root = make_folder(&self.owner, path).await?.handle.object;
            kept = self.unclaimed.iter().position(|grant| has_terms(grant) && grant.root == root);
        }
        match kept {
            Some(kept) => self.volume.token(self.unclaimed.swap_remove(kept).id),
            None => self.owner.share(path, terms).await,
        }
    }

    /// An export as it was, if it was on this volume.
    fn keep(&mut self, name: &str) -> Option<Result<Export, Error>> {
        let kept = self.unclaimed.iter().rposition(|grant| grant.terms.export.as_deref() == Some(name))?;
        let GrantInfo { id, terms, .. } = self.unclaimed.swap_remove(kept);
        Some(self.volume.token(id).map(|token| Export { name: name.into(), token, networks: terms.networks }))
    }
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
