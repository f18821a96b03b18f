//! TLS 1.3 with raw public keys (RFC 7250), so that no certificate authority is involved.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, ServerConfig, SignatureScheme};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::key::fingerprint;
use crate::{VolumeId, VolumeKey};

/// The version of the interface, agreed on through ALPN.
const VERSION: &[u8] = b"helixfs/1";
/// Follows the volume's id in the name that a client asks for. Without it, an id of digits alone
/// would not be a valid name.
const NAME_SUFFIX: &str = ".volume.invalid";

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but needs only a C compiler")]
fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

pub(super) fn server_name(volume: VolumeId) -> Result<ServerName<'static>, Error> {
    format!("{volume}{NAME_SUFFIX}").try_into().map_err(|_| Error::UnsupportedNameType)
}

pub(super) fn volume_named(server_name: &str) -> Option<VolumeId> {
    VolumeId::from_hex(server_name.strip_suffix(NAME_SUFFIX)?)
}

pub(super) fn acceptor(keys: &[VolumeKey]) -> Result<TlsAcceptor, Error> {
    let keys = keys.iter().map(|key| (key.id(), Arc::clone(&key.certified))).collect();
    let mut config = ServerConfig::builder_with_provider(Arc::new(provider()))
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(KeysByVolume(keys)));
    config.alpn_protocols = vec![VERSION.to_vec()];
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config).into())
}

pub(super) fn connector(volume: VolumeId) -> Result<TlsConnector, Error> {
    let provider = provider();
    let verifier = HoldsVolume { volume, algorithms: provider.signature_verification_algorithms };
    let mut config = ClientConfig::builder_with_provider(Arc::new(provider))
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth();
    config.alpn_protocols = vec![VERSION.to_vec()];
    Ok(Arc::new(config).into())
}

struct KeysByVolume(HashMap<VolumeId, Arc<CertifiedKey>>);

impl fmt::Debug for KeysByVolume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}

impl ResolvesServerCert for KeysByVolume {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.0.get(&volume_named(hello.server_name()?)?).cloned()
    }

    fn only_raw_public_keys(&self) -> bool {
        true
    }
}

#[derive(Debug)]
struct HoldsVolume {
    volume: VolumeId,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for HoldsVolume {
    fn verify_server_cert(
        &self,
        public_key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let matches = fingerprint(public_key) == self.volume;
        matches.then(ServerCertVerified::assertion).ok_or(CertificateError::NotValidForName.into())
    }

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
        verify_tls13_signature_with_raw_key(message, &public_key, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Shakes hands with a server that answers for `wanted` with the key `held`.
    async fn handshake(wanted: &VolumeKey, held: &VolumeKey) -> std::io::Result<()> {
        let mut key = wanted.clone();
        key.certified = Arc::clone(&held.certified);
        let (client, server) = tokio::io::duplex(1 << 16);
        let accepting = acceptor(&[key]).unwrap().accept(server);
        let connecting = connector(wanted.id()).unwrap().connect(server_name(wanted.id()).unwrap(), client);
        tokio::join!(accepting, connecting).1.map(drop)
    }

    #[tokio::test]
    async fn only_the_holder_of_the_volumes_key_is_accepted() {
        let [real, impostor] = [1, 2].map(|seed| VolumeKey::from_seed(&[seed; 32]).unwrap());
        handshake(&real, &real).await.unwrap();
        let refusal = handshake(&real, &impostor).await.unwrap_err();
        assert!(refusal.to_string().contains("invalid peer certificate"), "{refusal}");
    }
}
