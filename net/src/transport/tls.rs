//! TLS 1.3 with raw public keys (RFC 7250), so that no certificate authority is involved.

use std::fmt;
use std::sync::Arc;

use helixfs_wire::{Fingerprint, KeyPair, fingerprint};
use rustls::client::ResolvesClientCert;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{
    CertificateError, ClientConfig, CommonState, DigitallySignedStruct, DistinguishedName, Error,
    InconsistentKeys, ServerConfig, SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// The version of the interface, agreed on through ALPN.
const VERSION: &[u8] = b"helixfs/1";
/// Follows the id in the name that a client asks for. Without it, an id of digits alone would not
/// be a valid name.
const NAME_SUFFIX: &str = ".volume.invalid";
/// Asks for the server's own key, whatever that is.
const ANY_SERVER: &str = "server.invalid";

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but needs only a C compiler")]
fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

pub(super) fn server_name(wanted: Option<Fingerprint>) -> Result<ServerName<'static>, Error> {
    let name = wanted.map_or(ANY_SERVER.to_owned(), |id| format!("{id}{NAME_SUFFIX}"));
    name.try_into().map_err(|_| Error::UnsupportedNameType)
}

pub(super) fn id_named(server_name: &str) -> Option<Fingerprint> {
    server_name.strip_suffix(NAME_SUFFIX)?.parse().ok()
}

/// The id that the other end has proved, if it showed a key.
pub(super) fn peer_id(connection: &CommonState) -> Option<Fingerprint> {
    Some(fingerprint(connection.peer_certificates()?.first()?))
}

/// A peer that offers no version at all passes the handshake.
pub(super) fn speaks_our_version(connection: &CommonState) -> bool {
    connection.alpn_protocol() == Some(VERSION)
}

/// `key_of` gives the key of an id, or with `None` the server's own.
pub(super) fn acceptor(
    key_of: impl Fn(Option<Fingerprint>) -> Option<KeyPair> + Send + Sync + 'static,
) -> Result<TlsAcceptor, Error> {
    Ok(Arc::new(server_config(VERSION, None, key_of)?).into())
}

pub(super) fn connector(wanted: Option<Fingerprint>, own: Option<&KeyPair>) -> Result<TlsConnector, Error> {
    Ok(Arc::new(client_config(VERSION, wanted, own)?).into())
}

/// For another protocol, of which both ends must prove that they hold `key`.
pub fn between_holders_of(key: &KeyPair, protocol: &[u8]) -> Result<(ClientConfig, ServerConfig), Error> {
    let (wanted, own) = (Some(key.id()), key.clone());
    Ok((
        client_config(protocol, wanted, Some(key))?,
        server_config(protocol, wanted, move |_| Some(own.clone()))?,
    ))
}

fn server_config(
    protocol: &[u8],
    wanted: Option<Fingerprint>,
    key_of: impl Fn(Option<Fingerprint>) -> Option<KeyPair> + Send + Sync + 'static,
) -> Result<ServerConfig, Error> {
    let mut config = ServerConfig::builder_with_provider(Arc::new(provider()))
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_client_cert_verifier(Arc::new(Expected(wanted)))
        .with_cert_resolver(Arc::new(ServerKeys(key_of)));
    config.alpn_protocols = vec![protocol.to_vec()];
    config.send_tls13_tickets = 0;
    Ok(config)
}

fn client_config(
    protocol: &[u8],
    wanted: Option<Fingerprint>,
    own: Option<&KeyPair>,
) -> Result<ClientConfig, Error> {
    let mut config = ClientConfig::builder_with_provider(Arc::new(provider()))
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Expected(wanted)))
        .with_client_cert_resolver(Arc::new(ClientKey(own.map(certified).transpose()?)));
    config.alpn_protocols = vec![protocol.to_vec()];
    Ok(config)
}

/// The key as rustls takes a raw public key (RFC 7250).
fn certified(key: &KeyPair) -> Result<Arc<CertifiedKey>, Error> {
    let signer = rustls::crypto::ring::sign::any_eddsa_type(&key.private_der().into())?;
    let public = signer.public_key().ok_or(InconsistentKeys::Unknown)?.to_vec();
    Ok(Arc::new(CertifiedKey::new(vec![public.into()], signer)))
}

struct ServerKeys<F>(F);

impl<F> fmt::Debug for ServerKeys<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ServerKeys")
    }
}

impl<F: Fn(Option<Fingerprint>) -> Option<KeyPair> + Send + Sync> ResolvesServerCert for ServerKeys<F> {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        certified(&self.0(id_named(hello.server_name()?))?).ok()
    }

    fn only_raw_public_keys(&self) -> bool {
        true
    }
}

#[derive(Debug)]
struct ClientKey(Option<Arc<CertifiedKey>>);

impl ResolvesClientCert for ClientKey {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.0.clone()
    }

    fn only_raw_public_keys(&self) -> bool {
        true
    }

    fn has_certs(&self) -> bool {
        self.0.is_some()
    }
}

/// The id that the other end must prove. Without one it may show any key that it holds, and the
/// caller decides what that key is worth.
#[derive(Debug)]
struct Expected(Option<Fingerprint>);

impl Expected {
    fn check(&self, public_key: &CertificateDer<'_>) -> Result<(), Error> {
        let matches = self.0.is_none_or(|id| id == fingerprint(public_key));
        matches.then_some(()).ok_or(CertificateError::NotValidForName.into())
    }
}

/// rustls asks both verifiers for these, in two traits.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            public_key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let public_key = SubjectPublicKeyInfoDer::from(public_key.as_ref());
            let algorithms = provider().signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(message, &public_key, signature, &algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Expected {
    fn verify_server_cert(
        &self,
        public_key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(public_key).map(|()| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for Expected {
    fn client_auth_mandatory(&self) -> bool {
        self.0.is_some()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        public_key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(public_key).map(|()| ClientCertVerified::assertion())
    }

    signature_checks!();
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Shakes hands with a server that answers for `wanted` with the key `held`.
    async fn handshake(wanted: &KeyPair, held: &KeyPair) -> std::io::Result<()> {
        let (held, wanted) = (held.clone(), Some(wanted.id()));
        let (client, server) = tokio::io::duplex(1 << 16);
        let accepting = acceptor(move |_| Some(held.clone())).unwrap().accept(server);
        let connecting = connector(wanted, None).unwrap().connect(server_name(wanted).unwrap(), client);
        tokio::join!(accepting, connecting).1.map(drop)
    }

    #[tokio::test]
    async fn between_holders_a_client_that_accepts_the_server_must_still_prove_the_key() {
        let [shared, other] = [1, 2].map(|seed| KeyPair::from_seed(&[seed; 32]).unwrap());
        for (shown, is_let_in) in [(Some(&shared), true), (Some(&other), false), (None, false)] {
            let (client, server) = tokio::io::duplex(1 << 16);
            let accepting = TlsAcceptor::from(Arc::new(between_holders_of(&shared, VERSION).unwrap().1));
            let connecting = connector(None, shown).unwrap().connect(server_name(None).unwrap(), client);
            assert_eq!(tokio::join!(accepting.accept(server), connecting).0.is_ok(), is_let_in);
        }
    }

    #[tokio::test]
    async fn only_the_holder_of_the_volumes_key_is_accepted() {
        let [real, impostor] = [1, 2].map(|seed| KeyPair::from_seed(&[seed; 32]).unwrap());
        handshake(&real, &real).await.unwrap();
        let refusal = handshake(&real, &impostor).await.unwrap_err();
        assert!(refusal.to_string().contains("invalid peer certificate"), "{refusal}");
    }
}
