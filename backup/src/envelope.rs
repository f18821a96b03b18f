//! What every object is wrapped in: compression, and a checksum or encryption that also covers its name.

use std::io::Read;

use anyhow::{Result, anyhow, bail};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use ring::digest::{Context, SHA256, SHA256_OUTPUT_LEN};
use ring::hkdf::{HKDF_SHA256, Salt};
use ring::hmac;

use crate::limits;

const MAGIC: &[u8; 8] = b"helixobj";
const VERSION: u8 = 1;
const LEVEL: i32 = 3;
/// Stands for the id of the key if there is none.
const PLAIN: KeyId = [0; 8];

/// The head, and the digest or salt.
pub const LEAST_BYTES: u64 = 21 + 32;

type KeyId = [u8; 8];

#[derive(Clone)]
pub struct Key(pub [u8; 32]);

/// An object is missing, or is not what was stored under its name.
#[derive(Debug, thiserror::Error)]
#[error("the object {name} {problem}")]
pub struct DamagedObject {
    pub name: String,
    pub problem: &'static str,
}

impl Key {
    fn id(&self) -> KeyId {
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.0), b"helixfs key id");
        std::array::from_fn(|index| tag.as_ref()[index])
    }

    /// Each object has a key of its own, and so needs no nonce.
    fn of_object(&self, salt: &[u8; 32]) -> Result<(LessSafeKey, Nonce)> {
        let secret = Salt::new(HKDF_SHA256, salt).extract(&self.0);
        let key = secret
            .expand(&[b"helixfs object"], &CHACHA20_POLY1305)
            .map_err(|_| anyhow!("cannot make a key"))?;
        Ok((LessSafeKey::new(UnboundKey::from(key)), Nonce::assume_unique_for_key([0; 12])))
    }
}

/// The head has a checksum of its own, so that damage is never taken for another key or a later format.
fn head(version: u8, id: KeyId) -> Vec<u8> {
    let fields = [&MAGIC[..], &[version], &id].concat();
    [&fields[..], &digest("", &fields)[..4]].concat()
}

fn digest(name: &str, body: &[u8]) -> [u8; SHA256_OUTPUT_LEN] {
    let mut context = Context::new(&SHA256);
    [name.as_bytes(), &[0], body].into_iter().for_each(|part| context.update(part));
    let digest = context.finish();
    std::array::from_fn(|index| digest.as_ref()[index])
}

pub fn wrap(key: Option<&Key>, name: &str, content: &[u8]) -> Result<Vec<u8>> {
    let mut body = zstd::bulk::compress(content, LEVEL)?;
    let Some(key) = key else { return Ok([&head(VERSION, PLAIN)[..], &digest(name, &body), &body].concat()) };
    let salt = helixfs_wire::random()?;
    let (cipher, nonce) = key.of_object(&salt)?;
    let tag = cipher.seal_in_place_separate_tag(nonce, Aad::from(name), &mut body);
    Ok([&head(VERSION, key.id())[..], &salt, &body, tag.map_err(|_| anyhow!("cannot encrypt"))?.as_ref()]
        .concat())
}

pub fn unwrap(key: Option<&Key>, name: &str, mut object: Vec<u8>) -> Result<Vec<u8>> {
    let damaged = || DamagedObject { name: name.to_owned(), problem: "fails its checksum" };
    let fields = object.get(MAGIC.len()..).and_then(<[u8]>::first_chunk::<9>);
    let [version, id @ ..] = *fields.ok_or_else(damaged)?;
    let head = head(version, id);
    match key {
        _ if !object.starts_with(&head) => bail!(damaged()),
        _ if version != VERSION => bail!("{name} has format version {version}; use a newer helixfs"),
        None if id != PLAIN => bail!("the backup is encrypted; name its key with --key-file"),
        Some(_) if id == PLAIN => {
            bail!("the backup is not encrypted, so a key cannot authenticate it; leave the key out")
        }
        Some(key) if id != key.id() => bail!("{name} is encrypted with another key; check the key file"),
        _ => {}
    }
    let (salt_or_digest, body) = object[head.len()..].split_first_chunk_mut().ok_or_else(damaged)?;
    let body = match key {
        None => (digest(name, body) == *salt_or_digest).then_some(body),
        Some(key) => {
            let (cipher, nonce) = key.of_object(salt_or_digest)?;
            cipher.open_in_place(nonce, Aad::from(name), body).ok()
        }
    };
    let (decoder, mut content) = (zstd::Decoder::with_buffer(&*body.ok_or_else(damaged)?)?, Vec::new());
    let length = decoder.take(limits::OBJECT_BYTES + 1).read_to_end(&mut content).map_err(|_| damaged())?;
    if length as u64 <= limits::OBJECT_BYTES { Ok(content) } else { Err(damaged().into()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CONTENT: &[u8] = b"a secret that does not compress";

    #[test]
    fn any_change_to_an_object_or_its_name_is_damage() {
        for key in [None, Some(&Key([1; 32]))] {
            let object = wrap(key, "a", CONTENT).unwrap();
            assert_eq!(unwrap(key, "a", object.clone()).unwrap(), CONTENT);
            assert_eq!(object.windows(CONTENT.len()).any(|part| part == CONTENT), key.is_none());
            assert!(unwrap(key, "b", object.clone()).unwrap_err().is::<DamagedObject>());
            for at in 0..object.len() {
                let mut flipped = object.clone();
                flipped[at] ^= 1;
                for damaged in [flipped, object[..at].to_vec()] {
                    assert!(unwrap(key, "a", damaged).unwrap_err().is::<DamagedObject>(), "at {at}");
                }
            }
        }
    }

    #[test]
    fn a_wrong_key_and_a_later_format_are_named() {
        let [one, other] = [Key([1; 32]), Key([2; 32])];
        let refusal =
            |made, given| unwrap(given, "a", wrap(made, "a", CONTENT).unwrap()).unwrap_err().to_string();
        assert!(refusal(Some(&one), Some(&other)).contains("another key"));
        assert!(refusal(Some(&one), None).contains("--key-file"));
        assert!(refusal(None, Some(&one)).contains("not encrypted"));
        assert!(unwrap(None, "a", head(2, PLAIN)).unwrap_err().to_string().contains("version 2"));
    }
}
