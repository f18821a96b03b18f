//! The key pairs from which volumes, servers and gateways take their ids.

use std::sync::Arc;

use ring::digest::{SHA256, digest};
use ring::rand::{SecureRandom, SystemRandom};
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair as _, UnparsedPublicKey};
use serde::{Deserialize, Serialize};

use crate::{Error, Fingerprint, Result, VolumeId};

/// What precedes an Ed25519 seed in PKCS #8 (RFC 8410, section 7).
const PKCS8_PREFIX: [u8; 16] =
    [0x30, 0x2e, 0x02, 0x01, 0x00, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x04, 0x22, 0x04, 0x20];
/// What precedes an Ed25519 public key in a SubjectPublicKeyInfo (RFC 8410, section 4).
const SPKI_PREFIX: [u8; 12] = [0x30, 0x2a, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x03, 0x21, 0x00];

/// An Ed25519 key with which one end of a connection proves its id.
#[derive(Clone)]
pub struct KeyPair {
    id: Fingerprint,
    seed: [u8; 32],
    pair: Arc<Ed25519KeyPair>,
}

impl KeyPair {
    pub fn from_seed(seed: &[u8; 32]) -> Result<Self> {
        let pair =
            Ed25519KeyPair::from_seed_unchecked(seed).map_err(|_| Error::invalid("the key is unusable"))?;
        Ok(Self { id: fingerprint(&public_der(&pair)), seed: *seed, pair: pair.into() })
    }

    pub fn id(&self) -> Fingerprint {
        self.id
    }

    /// The private key in PKCS #8, for TLS.
    pub fn private_der(&self) -> Vec<u8> {
        [&PKCS8_PREFIX[..], &self.seed].concat()
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Signature {
        Signature { key: public_der(&self.pair), bytes: self.pair.sign(message).as_ref().to_vec() }
    }
}

fn public_der(pair: &Ed25519KeyPair) -> Vec<u8> {
    [&SPKI_PREFIX, pair.public_key().as_ref()].concat()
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
pub fn fingerprint(public_key: &[u8]) -> Fingerprint {
    let hash = digest(&SHA256, public_key);
    VolumeId(std::array::from_fn(|index| hash.as_ref()[index]))
}

/// Bytes that are fit for a secret.
pub fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).map_err(|_| Error::invalid("the system gives no random numbers"))?;
    Ok(bytes)
}
