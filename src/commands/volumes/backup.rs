//! `backup`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use helixfs_backup::{Listed, Location, Made, Pruned, Repository, Survey};
use helixfs_server::amounts;
use helixfs_server::home::Repositories;
use helixfs_server::key_file::{self, KeyKind};
use helixfs_wire::Escaped;
use serde_json::json;
use tokio::task::spawn_blocking;

use crate::cli::{BackupArguments, BackupCommand, Backups};
use crate::commands::Client;
use crate::commands::output::{self, Row};
use crate::progress;

pub async fn run(arguments: BackupArguments) -> Result<()> {
    let BackupArguments { volumes: names, to, key_file, unencrypted, full, json, command } = arguments;
    if let Some(command) = command {
        return spawn_blocking(|| manage(command)).await?;
    }
    let to = to.context("name the place for the backup with --to")?;
    ensure!(
        key_file.is_some() || unencrypted || matches!(to, Location::Folder(_)),
        "a backup holds its volumes' keys; make a key with `helixfs backup keygen FILE` and name it with --key-file, or add --unencrypted"
    );
    let (key, mut volumes) = (key_file::backup_key(key_file.as_deref())?, Vec::new());
    for name in names {
        let client = Client::named(&name).await?;
        volumes.push((name, (*client).clone()));
    }
    let failed = format!("cannot back up to {to}");
    let made = spawn_blocking(move || {
        let repository = Repository::open(to, key)?;
        Repositories::open()?.admit(&repository, key_file.as_deref(), &volumes)?;
        helixfs_backup::back_up(&repository, &volumes, full, SystemTime::now(), &progress::staged())
    });
    let Made { name, sent_bytes, data_bytes } = made.await?.context(failed)?;
    if json {
        let made = json!({"name": name, "sent_bytes": sent_bytes, "data_bytes": data_bytes});
        return output::record(&made, true);
    }
    let [data, sent] = [data_bytes, sent_bytes].map(amounts::size);
    remark!("Made the backup {name} of {data}, and sent {sent}.");
    Ok(())
}

/// Runs `work` on a repository of backups. An error names its location.
pub fn with_repository<T>(backups: Backups, work: impl FnOnce(&Repository) -> Result<T>) -> Result<T> {
    let (key, location) = (key_file::backup_key(backups.key_file.as_deref())?, backups.from.to_string());
    Repository::open(backups.from, key).and_then(|repository| work(&repository)).context(location)
}

fn manage(command: BackupCommand) -> Result<()> {
    match command {
        BackupCommand::Keygen { file } => {
            let existed = file.exists();
            key_file::read_or_make(&file, KeyKind::Backup)?;
            let file = Escaped::path(&file);
            if existed {
                remark!("{file} holds a key already, which is kept.");
            }
            remark!("No backup can be read without {file}, so keep a copy away from this machine.");
            Ok(())
        }
        BackupCommand::List { backups, json } => {
            let rows = with_repository(backups, |repository| {
                let names = repository.names()?.into_iter();
                names.map(|name| Ok(row(&name, repository.describe(&name)?))).collect::<Result<Vec<_>>>()
            });
            output::table(&["BACKUP", "TAKEN", "DATA", "SENT", "VOLUMES"], rows?, json)
        }
        BackupCommand::Verify { names, all, backups } => {
            with_repository(backups, |it| verify(it, names, all))
        }
        BackupCommand::Prune { keep, backups } => delete(backups, |it| helixfs_backup::prune(it, keep, None)),
        BackupCommand::Remove { names, backups } => {
            delete(backups, |it| require_present(it, &names).and_then(|_| helixfs_backup::remove(it, &names)))
        }
        BackupCommand::Init { to, key_file } => {
            with_repository(Backups { from: to, key_file }, |it| Repositories::open()?.accept(it))
        }
    }
}

fn delete(backups: Backups, work: impl FnOnce(&Repository) -> Result<Pruned>) -> Result<()> {
    let _spinner = progress::waiting("deleting".into());
    let Pruned { removed, freed_bytes } = with_repository(backups, work)?;
    remark!(
        "Removed {}, and freed {}.",
        output::counted(removed.len() as u64, "backup"),
        amounts::size(freed_bytes)
    );
    Ok(())
}

/// Returns all names.
fn require_present(repository: &Repository, names: &[String]) -> Result<Vec<String>> {
    let present = repository.names()?;
    ensure!(!present.is_empty(), "there is no backup there");
    if let Some(unknown) = names.iter().find(|name| !present.contains(name)) {
        bail!("there is no backup `{}`; `helixfs backup list` lists them", Escaped(unknown.as_bytes()));
    }
    Ok(present)
}

fn row(name: &str, listed: Result<Arc<Listed>>) -> Row {
    let Listed { taken, sent_bytes, volumes, .. } = match &listed {
        Ok(listed) => &**listed,
        Err(error) => {
            let cells = [name, "-", "-", "-", &error.to_string()].map(String::from).into();
            return Row { cells, json: json!({"name": name, "error": error.to_string()}) };
        }
    };
    let (taken, data_bytes) =
        (output::time(*taken, false), volumes.iter().map(|volume| volume.data_bytes).sum());
    let described = volumes
        .iter()
        .map(|it| json!({"name": it.name, "id": it.id.to_string(), "line": it.line(), "data_bytes": it.data_bytes}));
    let names =
        Vec::from_iter(volumes.iter().map(|volume| format!("{} (line {:.6})", volume.name, volume.line())))
            .join(", ");
    Row {
        json: json!({"name": name, "taken": taken, "sent_bytes": sent_bytes, "volumes": Vec::from_iter(described), "error": null}),
        cells: vec![name.into(), taken, amounts::size(data_bytes), amounts::size(*sent_bytes), names],
    }
}

fn verify(repository: &Repository, mut names: Vec<String>, all: bool) -> Result<()> {
    let present = require_present(repository, &names)?;
    if all {
        names = present;
    } else if names.is_empty() {
        let Survey { lines, damaged } = Survey::of(repository)?;
        let latest = lines.iter().map(|line| line.latest().0.name.clone());
        names.extend(BTreeSet::from_iter(latest.chain(damaged.into_iter().map(|(name, _)| name))));
    }
    let mut failures = 0;
    for name in &names {
        let verified = helixfs_backup::verify(repository, name, &progress::staged());
        failures += u64::from(verified.is_err());
        match verified {
            Ok(()) => remark!("{name} is sound."),
            Err(error) => remark!("{name} cannot be restored: {error:#}"),
        }
    }
    let failed = output::counted(failures, "backup");
    ensure!(
        failures == 0,
        "{failed} cannot be restored; make a new backup, which sends again what is damaged"
    );
    Ok(())
}
