//! Keeps a bundle's members under a key that comes from its token, so that the index alone gives away
//! nothing of other volumes.

use std::collections::HashSet;

use helixfs_store::format::keys;
use helixfs_store::{Index, Transaction, index};
use helixfs_wire::{Error, Kind, Member, Result, Token, limits};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce};
use ring::hkdf::{HKDF_SHA256, Salt};

pub fn store(transaction: &mut Transaction<'_>, bundle: &Token, members: &[Member]) -> Result<()> {
    let mut bytes = index::encode(members)?;
    if members.len() > limits::MEMBERS || bytes.len() > limits::BUNDLE_BYTES {
        return Err(Error::too_many("members for one bundle"));
    }
    let mut names = HashSet::new();
    for Member { name, root, .. } in members {
        if name.is_reserved() || !names.insert(name) {
            return Err(Error::invalid("each member of a bundle needs a name of its own"));
        }
        if root.attributes.kind != Kind::Directory || root.handle.is_bundle() {
            return Err(Error::invalid("only folders can be in a bundle"));
        }
    }
    key_of(bundle)?.seal_in_place_append_tag(nonce(), Aad::empty(), &mut bytes).map_err(|_| unreadable())?;
    transaction.put(keys::members(bundle.grant), &bytes)
}

pub fn load(index: &Index<'_>, bundle: &Token) -> Result<Vec<Member>> {
    let mut bytes = index.require(&keys::members(bundle.grant))?;
    index::decode(key_of(bundle)?.open_in_place(nonce(), Aad::empty(), &mut bytes).map_err(|_| unreadable())?)
}

fn key_of(bundle: &Token) -> Result<LessSafeKey> {
    let secret = Salt::new(HKDF_SHA256, &bundle.volume.0).extract(&bundle.seal.0);
    let key = secret.expand(&[b"helixfs members"], &CHACHA20_POLY1305).map_err(|_| unreadable())?;
    Ok(LessSafeKey::new(key.into()))
}

/// Each key encrypts one message, once.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

fn unreadable() -> Error {
    Error::Damaged("a bundle's members do not decrypt".into())
}
