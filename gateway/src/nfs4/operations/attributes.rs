//! Operations on an object's attributes.

use embednfs_proto::*;
use helixfs_wire::op::{self, Allowed, Space};
use helixfs_wire::{Attributes, Kind};

use super::{NAMESPACE, root, states};
use crate::nfs4::attributes::{AttributeSource, RawAttributes, SPACE, WRITE_ONLY};
use crate::nfs4::bitmap::Bitmap;
use crate::nfs4::exchange::{Exchange, ROOT_HANDLE, Target};
use crate::nfs4::wire::{Outcome, StateId, require};
use crate::rpc::xdr::Encoder;

/// These are from RFC 8276.
const ACCESS4_XAREAD: u32 = 0x40;
const ACCESS4_XAWRITE: u32 = 0x80;
const ACCESS4_XALIST: u32 = 0x100;

/// What it takes to give these attributes of the current object.
async fn gather(x: &mut Exchange<'_>, wanted: Bitmap) -> Outcome<(Space, Attributes)> {
    require(!wanted.meets(WRITE_ONLY), NfsStat4::Inval)?;
    Ok(match x.target()? {
        Target::Root => (Space::default(), root::attributes(x)),
        Target::Object(object) if wanted.meets(SPACE) => {
            Box::pin(x.ask(object.volume, op::GetSpace { object })).await?
        }
        Target::Object(object) => (Space::default(), x.attributes(object).await?),
    })
}

fn describe(
    x: &mut Exchange<'_>,
    (space, attributes): (Space, Attributes),
    work: impl FnOnce(AttributeSource<'_>, &mut Encoder),
) {
    let bytes = x.object(NfsStat4::Ok).map(|handle| handle.to_bytes());
    let handle = bytes.as_ref().map_or(ROOT_HANDLE, |bytes| bytes);
    let (lease, minor) = (x.service.backend.lease, x.minor);
    work(AttributeSource { attributes: &attributes, handle, space, lease, minor }, &mut x.results);
}

pub async fn get(x: &mut Exchange<'_>, wanted: Bitmap) -> Outcome {
    gather(x, wanted).await.map(|facts| describe(x, facts, |source, results| source.put(wanted, results)))
}

/// VERIFY and NVERIFY.
pub async fn verify(x: &mut Exchange<'_>, given: &RawAttributes, must_be_same: bool) -> Outcome {
    x.target()?;
    given.require_supported(x.minor)?;
    require(!given.numbers.has(FATTR4_RDATTR_ERROR), NfsStat4::Inval)?;
    let (facts, start) = (gather(x, given.numbers).await?, x.results.length());
    describe(x, facts, |source, values| given.numbers.numbers().for_each(|it| source.put_value(it, values)));
    let is_same = x.results.since(start) == given.values;
    x.results.truncate(start);
    require(is_same == must_be_same, if is_same { NfsStat4::Same } else { NfsStat4::NotSame })
}

pub async fn set(x: &mut Exchange<'_>, state: StateId, given: &RawAttributes) -> Outcome {
    let (object, settings) = (x.object(NfsStat4::Rofs)?, given.settings(x.minor)?);
    // Only a new size needs the state id to be good.
    let open = match x.opening(state) {
        Ok((_, open)) => open,
        Err(status) => settings.size.map_or(Ok(None), |_| Err(status))?,
    };
    let request = op::SetAttributes { object, settings, unchanged_since: None, open, durability: NAMESPACE };
    let outcome = x.ask(object.volume, request).await;
    let change = outcome.map_err(|error| states::note_failure(x, state, error.into()))?;
    x.learn_of_change(change.after);
    given.numbers.put(&mut x.results);
    Ok(())
}

pub async fn access(x: &mut Exchange<'_>, asked: u32) -> Outcome {
    let (allowed, attributes) = match x.target()? {
        Target::Object(object) => x.ask(object.volume, op::CheckAccess { object }).await?,
        Target::Root => (Allowed::BROWSING, root::attributes(x)),
    };
    x.learn(attributes);
    let is_directory = attributes.kind == Kind::Directory;
    let of_xattrs = |bits| if x.minor < 2 { 0 } else { bits };
    let bits = [
        (allowed.read, ACCESS4_READ | of_xattrs(ACCESS4_XAREAD)),
        (allowed.execute, if is_directory { ACCESS4_LOOKUP } else { ACCESS4_EXECUTE }),
        (allowed.write || allowed.add_entries, ACCESS4_MODIFY | ACCESS4_EXTEND),
        (allowed.remove_entries, if is_directory { ACCESS4_MODIFY | ACCESS4_DELETE } else { 0 }),
        (allowed.write || allowed.add_entries || allowed.remove_entries, of_xattrs(ACCESS4_XAWRITE)),
        (true, of_xattrs(ACCESS4_XALIST)),
    ];
    let sum = |is_counted: fn(bool) -> bool| {
        bits.iter().filter(|it| is_counted(it.0)).fold(0, |all, it| all | it.1)
    };
    x.results.words([sum(|_| true) & asked, sum(|is_granted| is_granted) & asked]);
    Ok(())
}
