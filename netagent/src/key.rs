//! The secret that both ends of a link share, and what is derived from it.

use helixfs_wire::{KeyPair, Result};
use ring::hmac;

use crate::End;

pub struct LinkKey(hmac::Key);

impl LinkKey {
    pub fn new(secret: &[u8; 32]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }

    pub(crate) fn derive<const N: usize>(&self, purpose: &str) -> [u8; N] {
        let tag = hmac::sign(&self.0, purpose.as_bytes());
        std::array::from_fn(|index| tag.as_ref()[index])
    }

    /// What each end proves to the other.
    pub(crate) fn pair(&self) -> Result<KeyPair> {
        KeyPair::from_seed(&self.derive("link"))
    }

    /// What an end proves to its clients.
    pub(crate) fn identity_of(&self, end: &End) -> Result<KeyPair> {
        KeyPair::from_seed(&self.derive(end.name()))
    }
}
