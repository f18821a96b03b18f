//! QUIC, set up for a link.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

use helixfs_net::transport;
use helixfs_wire::Escaped;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{
    ClientConfig, Connection, ConnectionError, Endpoint, EndpointConfig, ServerConfig, TokioRuntime,
    TransportConfig, TransportErrorCode,
};
use quinn_proto::HashedConnectionIdGenerator;
use ring::hmac;
use socket2::SockRef;

use crate::{LinkKey, limits};

/// The version of the link's protocol, agreed on through ALPN.
const VERSION: &[u8] = b"helixfs-link/1";
pub const WRONG_KEY: &str = "the other netagent has a different link key; give both the same --key-file";
const PEER_NAME: &str = "netagent.invalid";
/// TLS alerts (RFC 8446, section 6).
const BAD_CERTIFICATE: u8 = 42;
const NO_APPLICATION_PROTOCOL: u8 = 120;

/// How a netagent meets the other. Which of them offers volumes does not depend on it.
pub enum End {
    Accepts(UdpSocket),
    /// `HOST:PORT`, which is looked up for each attempt.
    Dials(String),
}

impl End {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Accepts(_) => "accepting end",
            Self::Dials(_) => "dialling end",
        }
    }
}

#[derive(Clone)]
pub struct Quic {
    endpoint: EndpointConfig,
    client: ClientConfig,
    server: ServerConfig,
}

impl Quic {
    pub fn new(key: &LinkKey, end: &End) -> Result<Self, Box<dyn std::error::Error>> {
        let mut transport = TransportConfig::default();
        transport
            .max_concurrent_bidi_streams(limits::CIRCUITS.into())
            .max_concurrent_uni_streams(0_u32.into())
            .datagram_receive_buffer_size(None)
            .stream_receive_window(limits::CIRCUIT_WINDOW.into())
            .receive_window(limits::LINK_WINDOW.into())
            .send_window(limits::LINK_WINDOW.into())
            .send_fairness(true)
            .keep_alive_interval(Some(limits::KEEP_ALIVE))
            .max_idle_timeout(Some(limits::IDLE_TIMEOUT.try_into()?));
        let (transport, (client, server)) =
            (Arc::new(transport), transport::between_holders_of(&key.pair("link")?, VERSION)?);
        let mut client = ClientConfig::new(Arc::new(QuicClientConfig::try_from(client)?));
        let mut server = ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(server)?));
        client.transport_config(Arc::clone(&transport));
        server.transport_config(transport).max_incoming(limits::HANDSHAKES);

        // With the same keys as before a restart, an end can tell its peer at once that their connection is gone.
        // Each end has its own, or a packet reflected to its sender would draw the token that ends the link
        // (RFC 9000, section 21.11).
        let own = |purpose| format!("{purpose} of the {}", end.name());
        let resets = hmac::Key::new(hmac::HMAC_SHA256, &key.derive::<32>(&own("resets")));
        let (mut endpoint, ids) =
            (EndpointConfig::new(Arc::new(resets)), u64::from_le_bytes(key.derive(&own("ids"))));
        endpoint.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(ids)));
        Ok(Self { endpoint, client, server })
    }

    pub fn listen(&self, socket: UdpSocket) -> io::Result<Endpoint> {
        self.endpoint(socket, Some(self.server.clone()))
    }

    /// Dials from a new port each time, in case a NAT has forgotten the last.
    pub async fn dial(&self, peer: &str) -> Result<Connection, String> {
        let start = async {
            let found = tokio::net::lookup_host(peer).await?.min_by_key(SocketAddr::is_ipv6);
            let address = found.ok_or(io::ErrorKind::NotFound)?;
            let socket = UdpSocket::bind(if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
            let endpoint = self.endpoint(socket, None)?;
            endpoint.connect_with(self.client.clone(), address, PEER_NAME).map_err(io::Error::other)
        };
        let attempt = async { start.await.map_err(|error| error.to_string())?.await.map_err(explain) };
        let outcome = tokio::time::timeout(limits::IDLE_TIMEOUT, attempt).await;
        outcome.unwrap_or_else(|_| Err(explain(ConnectionError::TimedOut)))
    }

    fn endpoint(&self, socket: UdpSocket, server: Option<ServerConfig>) -> io::Result<Endpoint> {
        // Smaller buffers only cost speed.
        let _ = SockRef::from(&socket).set_recv_buffer_size(limits::SOCKET_BUFFER);
        let _ = SockRef::from(&socket).set_send_buffer_size(limits::SOCKET_BUFFER);
        Endpoint::new(self.endpoint.clone(), server, socket, Arc::new(TokioRuntime))
    }
}

/// The TLS alert with which either end closed a connection (RFC 9001, section 4.8).
pub fn alert_of(error: &ConnectionError) -> Option<u8> {
    let code = match error {
        ConnectionError::TransportError(own) => own.code,
        ConnectionError::ConnectionClosed(peers) => peers.error_code,
        _ => return None,
    };
    u64::from(code).checked_sub(TransportErrorCode::crypto(0).into())?.try_into().ok()
}

pub fn explain(error: ConnectionError) -> String {
    let alert = alert_of(&error);
    let is_alert = |wanted| alert == Some(wanted);
    match error {
        _ if is_alert(BAD_CERTIFICATE) => WRONG_KEY.into(),
        _ if is_alert(NO_APPLICATION_PROTOCOL) => {
            "the other netagent speaks another version of the protocol; upgrade the older one".into()
        }
        ConnectionError::TimedOut => "the other netagent does not answer".into(),
        ConnectionError::Reset | ConnectionError::ApplicationClosed(_) => {
            "the other netagent has stopped or restarted".into()
        }
        // The text may come from the peer.
        other => Escaped(other.to_string().as_bytes()).to_string(),
    }
}
