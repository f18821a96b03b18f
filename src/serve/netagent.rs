//! `helixfs netagent`: one end of a link between two LANs.

use anyhow::{Context, Result, ensure};
use helixfs_netagent::{End, LinkKey, Netagent, Offers};
use tokio::task::JoinSet;

use super::Endpoint;
use super::process::{self, fact};
use crate::catalog::{Catalog, Registration};
use crate::cli::{NetagentCommand, NetagentOptions};
use crate::key_file::{self, Kind};
use crate::typed::{LINK_PORT, NATIVE_PORT};

pub fn run(options: NetagentOptions) -> Result<()> {
    match &options.command {
        Some(NetagentCommand::Keygen { file: None }) => return key_file::print_new(Kind::Link),
        Some(NetagentCommand::Keygen { file: Some(file) }) => {
            return key_file::read_or_make(file, Kind::Link).map(drop);
        }
        None => {}
    }
    let key =
        LinkKey::new(&key_file::read(options.key_file.as_deref().context("give --key-file")?, Kind::Link)?);
    process::prepare();
    tokio::runtime::Runtime::new()?.block_on(serve(&key, options))
}

async fn serve(key: &LinkKey, options: NetagentOptions) -> Result<()> {
    let NetagentOptions { accept, dial, join, offer, listen, catalog, advertise, .. } = options;
    let catalog = Catalog::for_serving(catalog.choice()?, Vec::new())?;
    let (end, mut greeting) = match dial {
        Some(peer) => (End::Dials(peer.clone()), format!("Dialling the netagent at {peer}\n")),
        None => {
            let socket = accept.unwrap_or_default().bind_udp("accept", LINK_PORT)?;
            let greeting = format!("Waiting for the other netagent\n{}", fact("link", socket.local_addr()?));
            (End::Accepts(socket), greeting)
        }
    };
    let listen = listen.unwrap_or(if offer.is_empty() { Endpoint::default() } else { Endpoint::Off });
    let listener = listen.bind_tcp("listen", NATIVE_PORT).await?;
    ensure!(
        listener.is_some() || !offer.is_empty(),
        "there is nothing to do with --listen off and no --offer"
    );
    greeting.extend(offer.iter().map(|volume| fact("offers", volume)));

    let offers = Offers::new(join, offer);
    for volume in offers.unmet().await {
        tracing::warn!(%volume, "no joined server has this volume now; it is offered once one has");
    }
    let ((netagent, link), mut services) = (Netagent::new(key, end, offers)?, JoinSet::new());
    services.spawn(link);
    if let Some(listener) = listener {
        greeting += &(fact("commands", listener.local_addr()?) + &fact("identity", netagent.identity()));
        let registration =
            Registration::new(&catalog, netagent.identity(), listener.local_addr()?, advertise);
        services.spawn(netagent.serve(listener)?);
        if let Some(registration) = registration {
            greeting.extend(catalog.etcd().map(|etcd| fact("catalog", etcd)));
            services.spawn(async move { registration.run(|| netagent.describe()).await });
        }
    }
    process::serve_until_stopped(&greeting, services).await
}
