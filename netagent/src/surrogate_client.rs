//! The side of a netagent that stands in for the other LAN's clients. It trusts the other end with
//! nothing but the offered volumes, and so reads each client's hello for itself.

use std::sync::Arc;

use helixfs_net::pipeline;
use helixfs_net::transport::circuit::{ClientHello, Rejection};
use helixfs_wire::Throttle;
use quinn::{Connection, RecvStream, SendStream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::link::StreamKind;
use crate::{Offers, circuit, limits};

static REFUSALS: Throttle = Throttle::new();

/// Returns when the connection has ended. QUIC bounds its streams.
pub async fn serve(connection: Connection, offers: Arc<Offers>) {
    let mut streams = JoinSet::new();
    while let Ok((send, receive)) = connection.accept_bi().await {
        while streams.try_join_next().is_some() {}
        streams.spawn(answer(send, receive, Arc::clone(&offers)));
    }
}

async fn answer(mut send: SendStream, mut receive: RecvStream, offers: Arc<Offers>) -> Option<()> {
    let kind = timeout(limits::OPENING_TIMEOUT, receive.read_u8()).await.ok()?.ok()?;
    if kind == StreamKind::Listing as u8 {
        return send.write_all(&postcard::to_stdvec(&offers.volumes().await).ok()?).await.ok();
    }
    if kind != StreamKind::Circuit as u8 {
        return None;
    }
    let connected = timeout(limits::OPENING_TIMEOUT, connect(&mut receive, &offers)).await;
    match connected.unwrap_or(Err(Rejection::OutOfReach)) {
        Ok(server) => circuit::splice(server, send, receive).await,
        Err(rejection) => send.write_all(&rejection.alert()).await.ok()?,
    }
    Some(())
}

async fn connect(client: &mut RecvStream, offers: &Offers) -> Result<TcpStream, Rejection> {
    let opening = ClientHello::read(client).await.map_err(|_| Rejection::OutOfReach)?;
    let volume = opening.wanted.ok_or(Rejection::NotOffered)?;
    let address = offers.server_of(volume).await.inspect_err(|rejection| {
        // A gateway asks every server that it has joined, so this is no fault.
        if *rejection == Rejection::NotOffered && REFUSALS.record().is_some() {
            tracing::info!(%volume, "refused a circuit to a volume that is not offered");
        }
    })?;
    let mut server = TcpStream::connect(address).await.map_err(|_| Rejection::OutOfReach)?;
    pipeline::tune(&server);
    server.write_all(&opening.passed_on(volume)).await.map_err(|_| Rejection::OutOfReach)?;
    Ok(server)
}
