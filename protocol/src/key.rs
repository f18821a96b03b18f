//! The key pairs from which volumes, servers and gateways take their ids.

use std::sync::Arc;

use ring::digest::{SHA256, digest};
use ring::rand::{SecureRandom, SystemRandom};
use ring::signature::{ED25519, UnparsedPublicKey};
use rustls::SignatureScheme;
use rustls::pki_types::{PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};

use crate::{Error, Fingerprint, Result, VolumeId};

/// What precedes an Ed25519 seed in PKCS #8 (RFC 8410, section 7).
const PKCS8_PREFIX: [u8; 16] =
    [0x30, 0x2e, 0x02, 0x01, 0x00, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x04, 0x22, 0x04, 0x20];

/// An Ed25519 key with which one end of a connection proves its id.
#[derive(Clone)]
pub struct KeyPair {
    id: Fingerprint,
    pub(crate) certified: Arc<CertifiedKey>,
}

impl KeyPair {
    pub fn from_seed(seed: &[u8; 32]) -> Result<Self> {
        let der = PrivateKeyDer::from(PrivatePkcs8KeyDer::from([&PKCS8_PREFIX[..], seed].concat()));
        let signer = rustls::crypto::ring::sign::any_supported_type(&der).map_err(|_| unusable())?;
        let public = signer.public_key().ok_or_else(unusable)?.to_vec();
        let id = fingerprint(&public);
        Ok(Self { id, certified: Arc::new(CertifiedKey::new(vec![public.into()], signer)) })
    }

    pub fn id(&self) -> Fingerprint {
        self.id
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Result<Signature> {
        let signer = self.certified.key.choose_scheme(&[SignatureScheme::ED25519]).ok_or_else(unusable)?;
        let key = self.certified.key.public_key().ok_or_else(unusable)?.to_vec();
        Ok(Signature { key, bytes: signer.sign(message).map_err(|_| unusable())? })
    }
}

fn unusable() -> Error {
    Error::invalid("the key is unusable")
}

/// An Ed25519 signature, with the public key that made it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature {
    /// In DER, which ends with the key's own 32 bytes.
    key: Vec<u8>,
    bytes: Vec<u8>,
}

impl Signature {
    /// Whose it is, if it is of this message.
    pub(crate) fn signer(&self, message: &[u8]) -> Option<Fingerprint> {
        let key = UnparsedPublicKey::new(&ED25519, self.key.last_chunk::<32>()?);
        key.verify(message, &self.bytes).ok().map(|()| fingerprint(&self.key))
    }
}

/// The id that belongs to a public key, given as a DER SubjectPublicKeyInfo.
pub(crate) fn fingerprint(public_key: &[u8]) -> Fingerprint {
    let hash = digest(&SHA256, public_key);
    VolumeId(std::array::from_fn(|index| hash.as_ref()[index]))
}

/// Bytes that are fit for a secret.
pub fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).map_err(|_| Error::invalid("the system gives no random numbers"))?;
    Ok(bytes)
}
