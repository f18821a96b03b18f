//! Which of a source's attributes its copy gets.

use std::collections::BTreeMap;

use helixfs_wire::op::{Desired, DesiredBody, TreeEntry, Xattrs};
use helixfs_wire::{Attributes, Kind, SetTime, Settings};

use super::local::umask;
use super::options::{Ends, Options, Purpose};
use super::step::Likeness;

/// The attributes that the target is to have, and how far `old` has them.
pub fn desired(
    options: &Options,
    ends: Ends,
    source: &TreeEntry,
    old: Option<&TreeEntry>,
) -> (Desired, Likeness) {
    let Attributes { kind, uid, gid, modified, .. } = source.attributes;
    // Set-id bits would hand the copier's privileges to whoever wrote the file.
    let bits = if options.keeps_owners { 0o7777 } else { 0o1777 };
    let mode = match (source.attributes.mode & bits, old.map(|old| old.attributes.mode)) {
        (_, Some(old)) if ends.is_from_stream => old,
        (mode, Some(old)) if ends.is_to_local && options.purpose == Purpose::Copy => no_wider(mode, old),
        // The root of a share is often open to all, since the token keeps others out.
        (mode, None) if ends.is_to_local && options.is_of_contents && source.path.is_top() => mode & !umask(),
        (mode, _) => mode,
    };
    let (uid, gid) = options.keeps_owners.then_some((uid, gid)).unzip();
    let time = (!ends.is_from_stream).then_some(SetTime::To(modified));
    let settings = Settings { mode: Some(mode), uid, gid, modified: time, ..Settings::default() };
    let present = BTreeMap::from_iter(old.iter().flat_map(|old| old.xattrs.iter()));
    let unwanted = present.keys().filter(|_| options.purpose != Purpose::Copy).map(|name| (*name, None));
    let xattrs = BTreeMap::from_iter(unwanted.chain(source.xattrs.iter()));
    let has_other_xattrs = xattrs.iter().any(|(name, value)| present.get(name) != Some(value));
    let likeness = match old.map(|old| old.attributes) {
        Some(old)
            if (old.mode & bits == mode & bits || kind == Kind::Symlink)
                && !has_other_xattrs
                && uid.zip(gid).is_none_or(|it| it == (old.uid, old.gid)) =>
        {
            if time.is_none() || old.modified == modified { Likeness::Equal } else { Likeness::OtherTime }
        }
        _ => Likeness::OtherAttributes,
    };
    (
        Desired { body: DesiredBody::Existing, settings, xattrs: Xattrs::from_iter(xattrs), unlinks: false },
        likeness,
    )
}

/// `mode`, without letting anyone read or write who could not under `old`. Whoever may read it may run it.
fn no_wider(mode: u32, old: u32) -> u32 {
    mode & (old | (old & 0o444) >> 2 | 0o7000) | old & 0o1000
}
