//! Offers a server's volumes to clients on the network.

use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use futures_util::FutureExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use super::frames::{self, Answer, Call};
use super::tls;
use crate::op::Request;
use crate::pipeline::{self, Conversation, Frame, Job, Malformed, Peer};
use crate::{Agent, Error, Result, Server, VolumeKey, limits};

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

/// A future that serves the volumes whose keys are given, until it is dropped.
pub fn serve(
    listener: TcpListener,
    server: Arc<dyn Server>,
    keys: &[VolumeKey],
) -> Result<impl Future<Output = ()> + use<>> {
    let acceptor = tls::acceptor(keys).map_err(|error| Error::Invalid(error.to_string()))?;
    Ok(pipeline::accept(listener, move |stream, peer| {
        serve_connection(stream, peer, acceptor.clone(), Arc::clone(&server)).map(drop)
    }))
}

async fn serve_connection(
    stream: TcpStream,
    peer: Arc<Peer>,
    acceptor: TlsAcceptor,
    server: Arc<dyn Server>,
) -> Option<()> {
    let stream = tokio::time::timeout(HANDSHAKE_TIME, acceptor.accept(stream)).await.ok()?.ok()?;
    let volume = tls::volume_named(stream.get_ref().1.server_name()?)?;
    let agent = server.agent(volume).await.ok()?;
    pipeline::converse(stream, Arc::clone(&peer), Native { agent, peer, hung_up: watch::Sender::new(false) })
        .await;
    Some(())
}

struct Native {
    agent: Arc<dyn Agent>,
    peer: Arc<Peer>,
    hung_up: watch::Sender<bool>,
}

impl Conversation for Native {
    fn next_job(&mut self, input: &mut BytesMut) -> Result<Option<Job>, Malformed> {
        let Some(Call { number, mut caller, request }) = frames::decode(input)? else { return Ok(None) };
        caller.address = self.peer.address;
        // A waiting lock must leave room on the connection for the unlock that it waits for.
        let weight = if matches!(request, Request::Lock(_)) { 0 } else { limits::TRANSFER };
        let shows_capability = !matches!(request, Request::Close(_) | Request::Unlock(_));
        let (agent, peer) = (Arc::clone(&self.agent), Arc::clone(&self.peer));
        let mut hung_up = self.hung_up.subscribe();
        let reply = Box::pin(async move {
            let result = tokio::select! {
                biased;
                result = agent.call(&caller, request) => result,
                _ = hung_up.wait_for(|&hung_up| hung_up) => return Frame::new(),
            };
            if shows_capability && result.is_ok() {
                peer.welcome();
            }
            frames::encode(&Answer { number, result })
                .or_else(|cause| frames::encode(&Answer { number, result: Err(Error::invalid(cause.0)) }))
                .into_iter()
                .collect()
        });
        Ok(Some(Job { weight, reply }))
    }

    fn hang_up(&mut self) {
        self.hung_up.send_replace(true);
    }
}
