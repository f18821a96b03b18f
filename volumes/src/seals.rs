//! Seals tokens and handles.

use helixfs_protocol::{GrantId, Handle, ObjectId, Seal, Token, ViewId, VolumeId};
use ring::hmac;

use crate::format::Grant;

#[derive(Clone, Copy)]
enum Purpose {
    Token = 1,
    Handle = 2,
}

pub struct Sealer {
    volume: VolumeId,
    key: hmac::Key,
}

impl Sealer {
    pub fn new(volume: VolumeId, key: &[u8; 32]) -> Self {
        Self { volume, key: hmac::Key::new(hmac::HMAC_SHA256, key) }
    }

    pub fn volume(&self) -> VolumeId {
        self.volume
    }

    pub fn token(&self, id: GrantId, grant: &Grant) -> Token {
        Token { volume: self.volume, grant: id, seal: self.seal(Purpose::Token, grant, id.0, 0) }
    }

    pub fn handle(&self, grant: &Grant, view: ViewId, object: ObjectId) -> Handle {
        Handle {
            volume: self.volume,
            view,
            object,
            seal: self.seal(Purpose::Handle, grant, view.0, object.0),
        }
    }

    /// Covers the grant's secret, so nothing sealed for one grant fits another of the same number.
    fn seal(&self, purpose: Purpose, grant: &Grant, first: u64, second: u64) -> Seal {
        let mut message = [purpose as u8; 33];
        message[1..17].copy_from_slice(&grant.secret);
        message[17..25].copy_from_slice(&first.to_le_bytes());
        message[25..].copy_from_slice(&second.to_le_bytes());
        let tag = hmac::sign(&self.key, &message);
        Seal(std::array::from_fn(|index| tag.as_ref()[index]))
    }
}

pub fn random<const N: usize>() -> helixfs_protocol::Result<[u8; N]> {
    let mut bytes = [0; N];
    ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut bytes)
        .map_err(|_| helixfs_protocol::Error::invalid("the system gives no random numbers"))?;
    Ok(bytes)
}
