//! Seals tokens and handles.

use helixfs_store::format::{Grant, LINKED_VIEW, Route, Secrets, Tree};
use helixfs_wire::{GrantId, Handle, KeyPair, ObjectId, Result, Seal, Token, ViewId, VolumeId};
use ring::hmac;

#[derive(Clone, Copy)]
enum Purpose {
    Token = 1,
    Handle = 2,
    View = 3,
    Administrator = 4,
    OwnerSecret = 5,
}

pub struct Sealer {
    volume: VolumeId,
    key: hmac::Key,
}

impl Sealer {
    pub fn of(secrets: &Secrets) -> Result<Self> {
        let volume = KeyPair::from_seed(&secrets.identity)?.id();
        Ok(Self { volume, key: hmac::Key::new(hmac::HMAC_SHA256, &secrets.sealing) })
    }

    pub fn volume(&self) -> VolumeId {
        self.volume
    }

    pub fn token(&self, id: GrantId, grant: &Grant) -> Token {
        Token { volume: self.volume, grant: id, seal: self.seal(Purpose::Token, grant, id.0, 0) }
    }

    pub fn handle(&self, grant: &Grant, view: ViewId, object: ObjectId) -> Handle {
        let seal = self.seal(Purpose::Handle, grant, view.0, object.0);
        Handle { volume: self.volume, view, object, seal }
    }

    /// A view's id is a keyed hash, so that nobody can search for two routes with the same id.
    pub fn view(&self, grant: &Grant, route: &Route) -> ViewId {
        let mut message = [&[Purpose::View as u8][..], &grant.secret].concat();
        let snapshot = route.snapshot.map(|epoch| Tree::Past(epoch).version().0);
        message.extend(route.links.iter().map(|link| link.0).chain(snapshot).flat_map(u64::to_le_bytes));
        ViewId(LINKED_VIEW | (u128::from_le_bytes(self.sign(&message).0) as u64 % LINKED_VIEW))
    }

    /// With a server's key, the seal of its administrator's token.
    pub fn administrator(&self) -> Seal {
        self.sign(&[Purpose::Administrator as u8])
    }

    pub fn owner_secret(&self) -> [u8; 16] {
        self.sign(&[Purpose::OwnerSecret as u8]).0
    }

    /// Covers the grant's secret, so nothing sealed for one grant fits another of the same number.
    fn seal(&self, purpose: Purpose, grant: &Grant, first: u64, second: u64) -> Seal {
        let mut message = [purpose as u8; 33];
        message[1..17].copy_from_slice(&grant.secret);
        message[17..25].copy_from_slice(&first.to_le_bytes());
        message[25..].copy_from_slice(&second.to_le_bytes());
        self.sign(&message)
    }

    fn sign(&self, message: &[u8]) -> Seal {
        let tag = hmac::sign(&self.key, message);
        Seal(std::array::from_fn(|index| tag.as_ref()[index]))
    }
}
