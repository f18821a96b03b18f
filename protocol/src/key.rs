//! The key pair from which a volume takes its id.

use ring::digest::{SHA256, digest};
use rustls::pki_types::{PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::sign::CertifiedKey;
use std::sync::Arc;

use crate::{Error, Result, VolumeId};

/// What precedes an Ed25519 seed in PKCS #8 (RFC 8410, section 7).
const PKCS8_PREFIX: [u8; 16] =
    [0x30, 0x2e, 0x02, 0x01, 0x00, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x04, 0x22, 0x04, 0x20];

/// An Ed25519 key with which a server proves that it holds a volume.
#[derive(Clone)]
pub struct VolumeKey {
    id: VolumeId,
    pub(crate) certified: Arc<CertifiedKey>,
}

impl VolumeKey {
    pub fn from_seed(seed: &[u8; 32]) -> Result<Self> {
        let unusable = || Error::invalid("the volume's key is unusable");
        let der = PrivateKeyDer::from(PrivatePkcs8KeyDer::from([&PKCS8_PREFIX[..], seed].concat()));
        let signer = rustls::crypto::ring::sign::any_supported_type(&der).map_err(|_| unusable())?;
        let public = signer.public_key().ok_or_else(unusable)?.to_vec();
        let id = fingerprint(&public);
        Ok(Self { id, certified: Arc::new(CertifiedKey::new(vec![public.into()], signer)) })
    }

    pub fn id(&self) -> VolumeId {
        self.id
    }
}

/// The id that belongs to a public key, given as a DER SubjectPublicKeyInfo.
pub(crate) fn fingerprint(public_key: &[u8]) -> VolumeId {
    let hash = digest(&SHA256, public_key);
    VolumeId(std::array::from_fn(|index| hash.as_ref()[index]))
}
