//! What runs a check: the volume itself, the server of a volume that is down, or this process.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, ensure};
use helixfs_server::home::{self, Keyring};
use helixfs_server::spares::ConfiguredBackups;
use helixfs_volumes::{Checks, Volume};
use helixfs_wire::{CheckOptions, CheckState, Escaped, Finding, PlainName, VolumeId, op};

use crate::cli::CheckArguments;
use crate::commands::Client;
use crate::commands::volumes::administrator;

pub enum Target {
    /// With a name, the client is the server's administrator.
    Served {
        client: Box<Client>,
        volume: Option<PlainName>,
    },
    Closed {
        folder: PathBuf,
        checks: OnceLock<Arc<Checks>>,
    },
}

impl Target {
    pub async fn find(CheckArguments { volume: name, data, server, .. }: &CheckArguments) -> Result<Self> {
        if let Some(data) = data {
            let folder = data.join(name.as_str());
            ensure!(folder.is_dir(), "there is no volume `{name}` in {}", Escaped::path(data));
            return Ok(Self::closed(folder));
        }
        if server.is_some() {
            return Self::at_server(server.clone(), name, None).await;
        }
        let (entry, mut failure) = (Keyring::open()?.find(name)?, None);
        if let Some(entry) = &entry {
            match Client::held(name, entry).await {
                Ok(client) => return Ok(Self::Served { client: client.into(), volume: None }),
                Err(error) => failure = Some(error),
            }
        }
        let (server, id) = entry.map(|entry| (entry.server, entry.token.volume)).unzip();
        let failure = match Self::at_server(server, name, id).await {
            Ok(target) => return Ok(target),
            Err(error) => failure.unwrap_or(error),
        };
        let folder = home::volumes_folder()?.join(name.as_str());
        let is_here =
            folder.is_dir() && id.is_none_or(|id| Volume::id_in(&folder).is_none_or(|own| own == id));
        is_here.then(|| Self::closed(folder)).ok_or(failure).with_context(|| {
            format!("cannot check {name} (if no server has it open, name the folder of volumes with --data)")
        })
    }

    fn closed(folder: PathBuf) -> Self {
        Self::Closed { folder, checks: OnceLock::new() }
    }

    /// The keyring's name for a volume need not be its server's, so the id is matched if it is known.
    async fn at_server(server: Option<String>, name: &PlainName, id: Option<VolumeId>) -> Result<Self> {
        let (address, client) = administrator::connect(server).await?;
        let mut listed = client.volumes().await?.into_iter();
        let found = listed.find(|it| it.id.zip(id).map_or(it.name == *name, |(own, id)| own == id));
        let found = found.with_context(|| format!("the server at {address} has no volume `{name}`"))?;
        Ok(Self::Served { client: client.into(), volume: Some(found.name) })
    }

    pub async fn start(&self, name: &PlainName, options: CheckOptions) -> Result<()> {
        match self {
            Self::Served { client, volume } => {
                client
                    .ask(op::StartCheck {
                        token: client.token(),
                        volume: volume.clone(),
                        options,
                        accepts_loss: options.accepts_loss,
                    })
                    .await?;
            }
            Self::Closed { folder, checks } => {
                let configured = ConfiguredBackups::read(folder.parent().unwrap_or(folder))?;
                let spares = Volume::id_in(folder).map(|id| configured.spares_for(name, id));
                let started = Volume::start_offline_check(folder, spares.unwrap_or_default(), options)?;
                checks.get_or_init(|| started);
            }
        }
        Ok(())
    }

    pub async fn latest(&self, from: u64) -> Result<Option<(CheckState, Vec<Finding>)>> {
        Ok(match self {
            Self::Served { client, volume } => {
                client.ask(op::GetCheck { token: client.token(), volume: volume.clone(), from }).await?
            }
            Self::Closed { checks, .. } => checks.get().and_then(|checks| checks.latest(from)),
        })
    }

    /// What a check of a closed volume has left out, as only its server can reach its archive.
    pub fn unread_bytes(&self) -> u64 {
        match self {
            Self::Served { .. } => 0,
            Self::Closed { checks, .. } => checks.get().map_or(0, |checks| checks.unread_bytes()),
        }
    }

    pub async fn stop(&self) -> Result<()> {
        match self {
            Self::Served { client, volume } => {
                client.ask(op::StopCheck { token: client.token(), volume: volume.clone() }).await?;
            }
            Self::Closed { checks, .. } => checks.get().into_iter().for_each(|checks| checks.stop()),
        }
        Ok(())
    }
}
