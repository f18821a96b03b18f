//! `mount` and `umount`. Each mount has a share of its own, which ends with it. The kernel is given only the
//! share's [ticket](helixfs_wire::Token::ticket), as every user can read the table of mounts.

mod kernel;
mod routes;
mod table;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use helixfs_server::address;
use helixfs_server::home::{Keyring, MountRecord, MountRecords};
use helixfs_wire::{Error, Escaped, Kind, Refusal, Rights};
use kernel::Call;
pub use kernel::answer_as_root;
use table::Table;

use crate::cli::MountOptions;
use crate::commands::Client;
use crate::place::Place;

pub async fn mount(options: MountOptions) -> Result<()> {
    let (place, shown) = (options.place.clone(), Escaped::path(&options.folder).to_string());
    make_mount(options).await.with_context(|| format!("cannot mount {place} at {shown}"))
}

async fn make_mount(options: MountOptions) -> Result<()> {
    let (place, mounts, table) = (&options.place, MountRecords::open()?, Table::read()?);
    let (folder, earlier) = made_for(&mounts, &options.folder)?;
    let is_taken = earlier.iter().any(|mounted| table.shows(&mounted.token, &folder));
    ensure!(!is_taken, "a share is mounted there already; `helixfs umount` ends that");
    ensure!(folder.is_dir(), "there is no such folder on this machine; make it first");

    let keyring = Keyring::open()?;
    keyring.get(&place.entry).map_err(|error| match std::env::var_os("SUDO_USER") {
        Some(_) => error.context("run this without sudo, which it calls itself, so that it has your keyring"),
        None => error,
    })?;
    let client = Client::of(place).await?;
    ensure!(client.get(place).await?.attributes.kind == Kind::Directory, "only a folder can be mounted");
    // Read after connecting, which updates the entry if its volume has moved.
    let entry = client.entry_named(&place.entry).await?;
    let routes = routes::open(&entry, &options).await?;
    let mut terms = options.terms.clone().with_default(most_rights(&client, place).await?);
    if terms.label.is_empty() {
        terms.label = format!("helixfs mount on {}", address::this_machine());
    }
    let rights = terms.rights;

    let token = client.share(&place.path, terms).await?;
    let mounted = MountRecord::new(token, place.entry.clone(), entry.server, &folder);
    let attempts = routes.iter().map(|route| route.attempt(&token.ticket())).collect();
    let call = Call::Mount { attempts, folder: folder.clone().into(), is_read_only: rights.is_read_only() };
    // The mount is recorded first, so that `umount` can end the share whenever this is cut short.
    let recorded = mounts.put(&mounted.name(), &mounted);
    let is_unrecorded = recorded.is_err() && keyring.find(&place.entry)?.is_none();
    let outcome = if is_unrecorded { call.make() } else { recorded.and_then(|()| call.make()) };
    if outcome.is_err() {
        end_or_remark(&mounts, &mounted).await;
    }
    let protocol = outcome?;
    let (folder, grant) = (Escaped::path(&folder), format!("{}:{}", place.entry, token.grant));
    remark!("Mounted {place} at {folder} over {protocol}, with the rights `{rights}` as grant {grant}.");
    if is_unrecorded {
        remark!("There is no home to record it in, so end it with umount(8) and `helixfs revoke {grant}`.");
    }
    if protocol == "NFSv3" && options.protocol.is_none() {
        remark!("Locks there hold only within this machine, as it could use neither NFSv4 nor 9P.");
    }
    // A restart of this machine leaves these behind, as does umount(8).
    for left in earlier.iter().filter(|left| !table.has(&left.token)) {
        end_or_remark(&mounts, left).await;
    }
    Ok(())
}

/// Every user of this machine may be able to reach into a mount, so it never administers.
async fn most_rights(client: &Client, place: &Place) -> Result<Rights> {
    let held = client.standing().await?.rights;
    Ok(if place.snapshot().is_some() { Rights::READ } else { held - Rights::ADMINISTER })
}

pub async fn unmount(folder: &Path, is_lazy: bool) -> Result<()> {
    let mounts = MountRecords::open()?;
    let (folder, made) = made_for(&mounts, folder)?;
    let (shown, table) = (Escaped::path(&folder), Table::read()?);
    ensure!(
        !made.is_empty(),
        "this user has made no `helixfs mount` at {shown}; umount(8) ends any other mount"
    );
    if made.iter().any(|mounted| table.shows(&mounted.token, &folder)) {
        let call = Call::Unmount { folder: folder.clone().into(), is_lazy };
        call.make().with_context(|| format!("cannot unmount {shown}"))?;
        remark!("Unmounted {shown}.");
    }
    let table = Table::read()?;
    for mounted in &made {
        let grant = format!("{}:{}", mounted.entry, mounted.token.grant);
        ensure!(
            !table.has(&mounted.token),
            "grant {grant} is still mounted, at another folder or under another mount; unmount that, and run this again"
        );
        end(&mounts, mounted).await?;
        remark!("Revoked grant {grant}.");
    }
    Ok(())
}

/// A folder as the kernel names it, and the shares made for it. The folder itself is resolved only as a last resort,
/// since a mount whose server is gone hangs whoever looks at it.
fn made_for(mounts: &MountRecords, folder: &Path) -> Result<(PathBuf, Vec<MountRecord>)> {
    let folder = std::path::absolute(folder)?;
    let untouched = || Some(folder.parent()?.canonicalize().ok()?.join(folder.file_name()?));
    let untouched = untouched().unwrap_or(folder);
    match mounts.at(&untouched)? {
        made if made.is_empty() => {
            let resolved = untouched.canonicalize().unwrap_or(untouched);
            mounts.at(&resolved).map(|made| (resolved, made))
        }
        made => Ok((untouched, made)),
    }
}

async fn end(
    mounts: &MountRecords,
    mounted @ MountRecord { token, entry, server, .. }: &MountRecord,
) -> Result<()> {
    let revoked = async {
        match Client::search(vec![server.clone()], *token).await?.revoke_own().await {
            // It was made with --from, for a gateway's clients.
            Err(Error::Refused(Refusal::Network)) => {
                Ok(Client::named(entry).await?.revoke(token.grant).await.map(drop)?)
            }
            revoked => anyhow::Ok(revoked?),
        }
    };
    let record = mounts.path(&mounted.name());
    revoked.await.with_context(|| {
        let (grant, record) = (token.grant, Escaped::path(&record));
        format!("grant {entry}:{grant} is still valid; run `helixfs umount` again later, or delete {record} if its volume is gone")
    })?;
    mounts.remove(&mounted.name())
}

async fn end_or_remark(mounts: &MountRecords, mounted: &MountRecord) {
    if let Err(error) = end(mounts, mounted).await {
        remark!("helixfs: {error:#}");
    }
}
