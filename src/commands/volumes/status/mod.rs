//! `status`: every volume and server that the user knows of, and how each is.

mod health;
mod servers;
mod volumes;

use anyhow::Result;
use helixfs_server::catalog::Catalog;
use helixfs_server::home::{Keyring, Servers};
use helixfs_server::probe::probe_servers;
use helixfs_wire::PlainName;

use crate::commands::output;

/// With names, it shows only those entries of the keyring.
pub async fn show(names: &[PlainName], json: bool) -> Result<()> {
    let keyring = Keyring::open()?;
    if !names.is_empty() {
        let named =
            names.iter().map(|name| Ok((name.clone(), keyring.get(name)?))).collect::<Result<Vec<_>>>()?;
        let (rows, damage) = volumes::held(&named, json).await;
        output::table(&volumes::HEADINGS, rows, json)?;
        return health::show(&damage, json);
    }
    let entries = keyring.usable_entries()?;
    let (catalog, known) = (Catalog::of_user()?, Servers::open()?);
    let named = entries.iter().map(|(_, entry)| entry.server.clone()).chain(known.addresses()?).collect();
    let ((mut rows, damage), probes) =
        tokio::join!(volumes::held(&entries, json), probe_servers(catalog, named, Some(&known), usize::MAX));
    rows.extend(volumes::others(&probes.servers, &entries).await);
    if json {
        return output::table(&[], rows.into_iter().chain(servers::rows(&probes)), json);
    }
    output::table(&volumes::HEADINGS, rows, json)?;
    std::io::Write::write_all(&mut std::io::stdout(), b"\n")?;
    output::table(&servers::HEADINGS, servers::rows(&probes), json)?;
    health::show(&damage, json)
}
