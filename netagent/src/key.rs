//! The secret that both ends of a link share, and what is derived from it.

use helixfs_wire::{KeyPair, Result};
use ring::hmac;

pub struct LinkKey(hmac::Key);

impl LinkKey {
    pub fn new(secret: &[u8; 32]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }

    pub(crate) fn derive<const N: usize>(&self, purpose: &str) -> [u8; N] {
        let tag = hmac::sign(&self.0, purpose.as_bytes());
        std::array::from_fn(|index| tag.as_ref()[index])
    }

    /// Both ends prove the pair for "link" to each other, and each proves the pair for its own name to its clients.
    pub(crate) fn pair(&self, purpose: &str) -> Result<KeyPair> {
        KeyPair::from_seed(&self.derive(purpose))
    }
}
