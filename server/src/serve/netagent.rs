//! `helixfs netagent`: one end of a link between two LANs.

use anyhow::{Context, Result};
use helixfs_netagent::{End, LinkKey, Netagent, Offers};
use tokio::task::JoinSet;

use super::process::{Banner, Process};
use crate::catalog::{Catalog, Registration};
use crate::config::{Layers, ProcessSettings};
use crate::endpoint::{Endpoint, HTTP_PORT, LINK_PORT, NATIVE_PORT};
use crate::key_file::{self, KeyKind};
use crate::monitoring::{self, Monitor, Subject};

pub fn run(layers: Layers) -> Result<()> {
    tokio::runtime::Runtime::new()?.block_on(serve(&Process::start(layers)?))
}

async fn serve(process: &Process) -> Result<()> {
    let ProcessSettings { key_file, accept, dial, join, offer, listen, catalog, advertise, http, .. } =
        process.config.settings.clone();
    let key_file = key_file.context("give the link's --key-file; `helixfs netagent keygen` makes one")?;
    let key = LinkKey::new(&key_file::read(&key_file, KeyKind::Link)?);
    let mut catalog = Catalog::for_serving(catalog, Vec::new())?;
    let (end, mut banner) = match dial {
        Some(peer) => (End::Dials(peer.clone()), Banner::new(format!("Dialling the netagent at {peer}"))),
        None => {
            let accept = accept.context("give --accept at one end of the link, and --dial at the other")?;
            let socket = accept.bind_udp("accept", LINK_PORT)?;
            let mut banner = Banner::new("Waiting for the other netagent".into());
            banner.add("link", [socket.local_addr()?]);
            (End::Accepts(socket), banner)
        }
    };
    let listen = listen.unwrap_or(if offer.is_empty() { Endpoint::default() } else { Endpoint::Off });
    let listener = listen.bind_tcp("listen", NATIVE_PORT).await?;
    let http = http.unwrap_or(Endpoint::Off).bind_tcp("http", HTTP_PORT).await?;
    banner.add("offers", &offer);

    let offers = Offers::new(join.clone(), offer);
    for volume in offers.unmet().await {
        tracing::warn!(%volume, "no joined server has this volume now; it is offered once one has");
    }
    let ((netagent, link), mut services) = (Netagent::new(&key, end, offers)?, JoinSet::new());
    let identity = netagent.identity();
    services.spawn(link);
    if let Some(listener) = listener {
        banner.add("commands", [listener.local_addr()?]);
        banner.add("identity", [identity]);
        let registration = Registration::new(&catalog, identity, listener.local_addr()?, advertise);
        services.spawn(netagent.serve(listener)?);
        if let Some(registration) = registration {
            banner.add("catalog", catalog.etcd());
            let netagent = netagent.clone();
            services.spawn(async move { registration.run(|| netagent.describe()).await });
        }
    }
    if let Some(http) = http {
        banner.add("status", [format!("http://{}", http.local_addr()?)]);
        catalog.joined.extend(join);

        let monitor =
            Monitor::new(Subject::Netagent(netagent), Some(identity), catalog, &process.config.settings);
        services.spawn(monitoring::serve(http, monitor));
    }
    process.serve_until_stopped(banner, services, async |_| Ok(())).await
}
