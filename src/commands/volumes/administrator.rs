//! Connects to a server with its administrator's token.

use anyhow::{Result, anyhow, bail};
use helixfs_protocol::client::identify;
use helixfs_server::home::Servers;
use helixfs_wire::Escaped;

use crate::commands::Client;

/// Connects as the administrator of the server at an address, or of the only one that there is.
pub async fn connect(server: Option<String>) -> Result<(String, Client)> {
    let servers = Servers::open()?;
    let refusal = || {
        anyhow!(
            "only the server's administrator may do this; copy its file from `servers` in the server's HELIXFS_HOME into {}",
            Escaped::path(&servers.0)
        )
    };
    let (address, known) = match server {
        Some(address) => (address.clone(), servers.find(&identify(&address).await?)?),
        None => {
            let own = servers.all()?.into_iter().filter(|(_, known)| known.administrator.is_some());
            let mut own: Vec<_> =
                own.filter_map(|(_, known)| Some((known.addresses.first()?.clone(), Some(known)))).collect();
            if own.len() > 1 {
                let addresses: Vec<_> = own.into_iter().map(|(address, _)| address).collect();
                bail!("you administer several servers; choose one of {} with --server", addresses.join(", "));
            }
            own.pop().ok_or_else(refusal)?
        }
    };
    let token = known.and_then(|known| known.administrator).ok_or_else(refusal)?.0;
    Ok((address.clone(), Client::connect(&address, token).await?))
}
