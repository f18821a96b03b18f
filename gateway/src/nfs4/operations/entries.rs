//! Operations on the entries of directories.

use bytes::Bytes;
use embednfs_proto::NfsStat4;
use helixfs_wire::op::{self, Expect, NewObject};
use helixfs_wire::{Device, Error, Kind};

use super::NAMESPACE;
use crate::backend::require_one_volume;
use crate::nfs4::attributes::{KINDS, RawAttributes};
use crate::nfs4::exchange::Exchange;
use crate::nfs4::wire::{self, Outcome, fail, put_change};
use crate::rpc::xdr::{Decoder, Garbage};

pub struct Creation {
    /// Absent for a kind that CREATE does not make.
    what: Option<NewObject>,
    pub name: Bytes,
    given: RawAttributes,
}

impl Creation {
    pub fn decode(x: &mut Decoder) -> Result<Self, Garbage> {
        let device = |x: &mut Decoder| Ok(Device { major: x.get()?, minor: x.get()? });
        let what = match KINDS.get((x.get::<u32>()? as usize).wrapping_sub(1)) {
            Some(Kind::Directory) => Some(NewObject::Directory),
            Some(Kind::Symlink) => Some(NewObject::Symlink { target: x.opaque(usize::MAX)?.to_vec() }),
            Some(Kind::BlockDevice) => Some(NewObject::BlockDevice(device(x)?)),
            Some(Kind::CharacterDevice) => Some(NewObject::CharacterDevice(device(x)?)),
            Some(Kind::Socket) => Some(NewObject::Socket),
            Some(Kind::Fifo) => Some(NewObject::Fifo),
            Some(Kind::File) | None => None,
        };
        Ok(Self { what, name: x.opaque(usize::MAX)?, given: RawAttributes::decode(x)? })
    }
}

pub async fn create(x: &mut Exchange<'_>, Creation { what, name, given }: Creation) -> Outcome {
    let (directory, name) = (x.object(NfsStat4::Rofs)?, wire::name(&name)?);
    let (what, settings) = (what.ok_or(NfsStat4::Badtype)?, given.settings(x.minor)?);
    let request = op::Create { directory, name, what, settings, open: None, durability: NAMESPACE };
    let (node, change) = x.ask(directory.volume, request).await?;
    given.numbers.put(put_change(&mut x.results, &change));
    x.learn_of_change(change.after);
    x.current = Some(node.into());
    Ok(())
}

pub async fn link(x: &mut Exchange<'_>, name: &Bytes) -> Outcome {
    let (object, directory) = (x.saved_object(NfsStat4::Isdir)?, x.object(NfsStat4::Rofs)?);
    require_one_volume(object, directory)?;
    let request = op::Link { object, directory, name: wire::name(name)?, durability: NAMESPACE };
    let (linked, change) = match x.ask(directory.volume, request).await {
        Err(Error::WrongKind) => return fail(NfsStat4::Isdir),
        outcome => outcome?,
    };
    put_change(&mut x.results, &change);
    x.learn(change.after);
    x.saved.iter_mut().for_each(|cursor| cursor.attributes = Some(linked));
    Ok(())
}

pub async fn remove(x: &mut Exchange<'_>, name: &Bytes) -> Outcome {
    let (directory, name) = (x.object(NfsStat4::Rofs)?, wire::name(name)?);
    let request = op::Remove { directory, name, expect: Expect::Anything, durability: NAMESPACE };
    let change = x.ask(directory.volume, request).await?;
    put_change(&mut x.results, &change);
    x.learn_of_change(change.after);
    Ok(())
}

pub async fn rename(x: &mut Exchange<'_>, from_name: &Bytes, to_name: &Bytes) -> Outcome {
    let (from, to) = (x.saved_object(NfsStat4::Rofs)?, x.object(NfsStat4::Rofs)?);
    let (from_name, to_name) = (wire::name(from_name)?, wire::name(to_name)?);
    require_one_volume(from, to)?;
    let request =
        op::Rename { from, from_name, to, to_name, expect: Expect::Anything, durability: NAMESPACE };
    let (old, new) = x.ask(from.volume, request).await?;
    put_change(put_change(&mut x.results, &old), &new);
    x.learn_of_change(new.after);
    Ok(())
}

pub async fn read_link(x: &mut Exchange<'_>) -> Outcome {
    let object = x.object(NfsStat4::Inval)?;
    let (target, attributes) = x.ask(object.volume, op::ReadLink { object }).await?;
    x.results.opaque(&target);
    x.learn(attributes);
    Ok(())
}
