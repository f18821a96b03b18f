//! The commands that act on a running server.

mod client;
mod download;
mod listing;
mod mount_lines;
mod names;
mod output;
mod sharing;
mod tree;
mod upload;

use anyhow::Result;

pub use client::Client;
pub use mount_lines::shell_word;

use crate::cli::ClientCommand;

pub async fn run(command: ClientCommand) -> Result<()> {
    match command {
        ClientCommand::Share(options) => sharing::share(options).await,
        ClientCommand::Grants { place, json } => sharing::grants(&place, json).await,
        ClientCommand::Revoke { grant: Some(grant), .. } => sharing::revoke_by_name(&grant).await,
        ClientCommand::Revoke { grant: None, server } => sharing::revoke_token(server).await,
        ClientCommand::Ls { place, long, recursive, json } => {
            listing::list(&place, listing::Style { long, recursive, json }).await
        }
        ClientCommand::Stat { place, json } => listing::stat(&place, json).await,
        ClientCommand::Cat { places } => download::cat(&places).await,
        ClientCommand::Get { place, local } => download::get(&place, &local).await,
        ClientCommand::Put { pairs } => upload::put(&pairs).await,
        ClientCommand::Mkdir { places, parents } => names::make_folders(&places, parents).await,
        ClientCommand::Mv { from, to } => names::rename(&from, &to).await,
        ClientCommand::Rm { places, recursive, force } => names::remove(&places, recursive, force).await,
    }
}
