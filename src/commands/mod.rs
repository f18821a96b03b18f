//! The commands, in a folder for each group that `--help` lists together.

mod client;
pub mod files;
mod output;
mod secrets;
pub mod serving;
pub mod sharing;
mod users;
mod versions;
mod volumes;

use std::process::ExitCode;

use anyhow::{Context, Result};
use client::Client;
use files::{attributes, cat, cp, diff, du, get, listing, names, open, put, sync, watch};
use sharing::{bundles, caps, grants, mount, revoke, share};
use tokio::task::spawn_blocking;
use users::{login, user};
use versions::{forks, snapshots, transactions};
use volumes::{backup, check, locks, mirrors, pins, quotas, restore, status, volume};

use crate::cli::{ClientCommand, GrantsCommand, ListOf, LockCommand, ServerCommand};

pub async fn run(command: ClientCommand) -> Result<ExitCode> {
    if let ClientCommand::Get { .. }
    | ClientCommand::Put { .. }
    | ClientCommand::Cp { .. }
    | ClientCommand::Sync(_) = command
    {
        // Huge pages that are partly used more than double a transfer's memory, and take time to clear.
        let _ = rustix::thread::disable_transparent_huge_pages(true);
    }
    match command {
        ClientCommand::Open(options) => return open::run(options).await,
        ClientCommand::Share { places, domain, nfs3, terms } => match (&places[..], domain) {
            ([place], None) => share::share(place, terms.into(), nfs3).await,
            (_, domain) => bundles::share(places, domain.as_ref(), terms.into(), nfs3).await,
        },
        ClientCommand::Mount(options) => mount::mount(options).await,
        ClientCommand::Umount { folder, lazy } => mount::unmount(&folder, lazy).await,
        ClientCommand::Link { target, at, terms } => share::link(&target, &at, terms.into()).await,
        ClientCommand::Revoke { grant: Some(grant), force, .. } => revoke::by_name(&grant, force).await,
        ClientCommand::Revoke { grant: None, server, force } => revoke::by_token(server, force).await,
        ClientCommand::Grants { command: Some(GrantsCommand::Resume { place, grant }), .. } => {
            grants::resume(&place, grant.as_deref()).await
        }
        ClientCommand::Grants { place, json, .. } => {
            grants::list(&place.context("name a place")?, json).await
        }
        ClientCommand::Cap(command) => caps::run(command).await,
        ClientCommand::Ls { place, long, recursive, json } => {
            listing::list(&place, listing::Style { long, recursive, json }).await
        }
        ClientCommand::Stat { place, json } => listing::stat(&place, json).await,
        ClientCommand::Du { place, depth, json } => du::du(&place, depth, json).await,
        ClientCommand::Cat { places, offset, length } => cat::cat(&places, offset, length).await,
        ClientCommand::Get { place, local, options } => get::get(&place, &local, options.owners).await,
        ClientCommand::Put { arguments, options } => put::put(&arguments, options.owners).await,
        ClientCommand::Cp { from, to, options } => cp::copy(&from, &to, options.owners).await,
        ClientCommand::Sync(options) => sync::run(options).await,
        ClientCommand::Diff { old, new, patch, json } => diff::diff(&old, &new, patch, json).await,
        ClientCommand::Versions { place, json } => diff::versions(&place, json).await,
        ClientCommand::Watch { place, since, json } => watch::watch(&place, since, json).await,
        ClientCommand::Chmod { mode, places, recursive } => {
            attributes::chmod(&mode, &places, recursive).await
        }
        ClientCommand::Chown { owner, places, recursive } => {
            attributes::chown(owner, &places, recursive).await
        }
        ClientCommand::Mkdir { places, parents } => names::make_folders(&places, parents).await,
        ClientCommand::Mv { from, to } => names::rename(&from, &to).await,
        ClientCommand::Rm { places, recursive, force } => names::remove(&places, recursive, force).await,
        ClientCommand::Snapshot(command) => snapshots::run(command).await,
        ClientCommand::Fork(command) => forks::run(command).await,
        ClientCommand::Txn(command) => transactions::run(command).await,
        ClientCommand::Login(options) => login::login(options).await,
        ClientCommand::Logout { user } => login::logout(user.as_ref()).await,
        ClientCommand::Server(ServerCommand::List { json }) => login::list_servers(json),
        ClientCommand::Server(ServerCommand::Forget { address }) => {
            helixfs_server::home::Servers::open()?.forget(&address)
        }
        ClientCommand::User(command) => user::run(command).await,
        ClientCommand::Volume { server, command } => volume::run(server, command).await,
        ClientCommand::Quota { of, user, limits } => quotas::set(&of, user, limits).await,
        ClientCommand::Lock(LockCommand::List(ListOf { volume, json })) => locks::list(&volume, json).await,
        ClientCommand::Lock(LockCommand::Break { lock }) => locks::break_lock(&lock).await,
        ClientCommand::Check(arguments) => check::run(arguments).await,
        ClientCommand::Backup(arguments) => backup::run(arguments).await,
        ClientCommand::Restore(arguments) => spawn_blocking(|| restore::run(arguments)).await?,
        ClientCommand::Mirror(command) => mirrors::run(command).await,
        ClientCommand::Pin { places } => pins::set(&places, true).await,
        ClientCommand::Unpin { places } => pins::set(&places, false).await,
        ClientCommand::Status { names, json } => status::show(&names, json).await,
    }
    .map(|()| ExitCode::SUCCESS)
}
