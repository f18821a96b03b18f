//! The rules of mode bits, owners and groups, which apply beneath the capability for every protocol. They live here and
//! not in the gateway, because a grant can fix the user. That also keeps each call to one request, with its attributes
//! taken in the same transaction.

use helixfs_wire::{Access, Error, Kind, Owner, Result, SetTime, Settings, Timestamp};

use super::Inode;
use super::user::User;

const SET_UID: u32 = 0o4000;
const SET_GID: u32 = 0o2000;
const STICKY: u32 = 0o1000;
const GROUP_EXECUTE: u32 = 0o010;
const ANY_EXECUTE: u32 = 0o111;
const ALL_BITS: u32 = 0o7777;

pub fn allowed(user: &User<'_>, inode: &Inode) -> Access {
    let triple = |shift: u32| Access::from_bits_truncate((inode.mode >> shift) as u8);
    let is_owner = user.owner.uid == inode.owner.uid;
    // Only the client knows whether the owner is root of a user namespace. An owner could change the mode anyway.
    if user.superuser || (is_owner && user.is_checked_by_client) {
        let runs = inode.is_directory() || inode.mode & ANY_EXECUTE != 0;
        return if runs { Access::all() } else { Access::READ | Access::WRITE };
    }
    match user.is_in_group(inode.owner.gid) {
        _ if is_owner => triple(6),
        Some(true) => triple(3),
        Some(false) => triple(0),
        None => triple(3) | triple(0),
    }
}

pub fn require(user: &User<'_>, inode: &Inode, wanted: Access) -> Result<()> {
    if allowed(user, inode).contains(wanted) { Ok(()) } else { Err(Error::ModeForbids) }
}

/// What opening may ask for. A server cannot tell reading a program from running it.
pub fn require_open(user: &User<'_>, inode: &Inode, wanted: Access) -> Result<()> {
    let runs = inode.kind() == Kind::File && allowed(user, inode).contains(Access::EXECUTE);
    require(user, inode, if runs { wanted - Access::READ } else { wanted })
}

/// What a client that keeps its opens to itself may do to a file's content. Its owner may have
/// opened it before the mode changed, and could change the mode back anyway.
pub fn require_unopened(user: &User<'_>, inode: &Inode, wanted: Access) -> Result<()> {
    if owns(user, inode) { Ok(()) } else { require_open(user, inode, wanted) }
}

pub fn require_search(user: &User<'_>, directory: &Inode) -> Result<()> {
    if directory.is_directory() {
        require(user, directory, Access::EXECUTE)
    } else {
        Err(Error::NotDirectory)
    }
}

pub fn require_removal(user: &User<'_>, directory: &Inode, child: &Inode) -> Result<()> {
    require(user, directory, Access::WRITE)?;
    as_owner(directory.mode & STICKY == 0 || owns(user, directory) || owns(user, child))
}

pub fn owns(user: &User<'_>, inode: &Inode) -> bool {
    user.superuser || user.owner.uid == inode.owner.uid
}

fn in_group(user: &User<'_>, gid: u32) -> bool {
    user.is_in_group(gid).unwrap_or(true)
}

fn as_owner(permitted: bool) -> Result<()> {
    if permitted { Ok(()) } else { Err(Error::NotOwner) }
}

/// The mode and owner with which an object starts in `directory`, before any settings.
pub fn inherited(user: &User<'_>, directory: &Inode, kind: Kind, mode: Option<u32>) -> (u32, Owner) {
    let mut owner = user.owner;
    let mut mode = match kind {
        Kind::Symlink => 0o777,
        Kind::Directory => mode.unwrap_or(0o700) & ALL_BITS,
        _ => mode.unwrap_or(0o600) & ALL_BITS,
    };
    if directory.mode & SET_GID != 0 {
        owner.gid = directory.owner.gid;
        if kind == Kind::Directory {
            mode |= SET_GID;
        } else if !user.superuser && !in_group(user, owner.gid) {
            mode &= !SET_GID;
        }
    }
    (mode, owner)
}

/// The mode without the bits that would run changed content as its owner or group.
pub fn without_privilege(inode: &Inode) -> u32 {
    let set_gid = if inode.mode & GROUP_EXECUTE != 0 { SET_GID } else { 0 };
    if inode.is_directory() { inode.mode } else { inode.mode & !(SET_UID | set_gid) }
}

pub fn set_owner(user: &User<'_>, inode: &mut Inode, uid: Option<u32>, gid: Option<u32>) -> Result<()> {
    let keeps_uid = uid.is_none_or(|uid| uid == inode.owner.uid);
    let own_group = gid.is_none_or(|gid| gid == inode.owner.gid || in_group(user, gid));
    as_owner(user.superuser || (owns(user, inode) && keeps_uid && own_group))?;
    inode.owner = Owner { uid: uid.unwrap_or(inode.owner.uid), gid: gid.unwrap_or(inode.owner.gid) };
    Ok(())
}

/// Applies all settings but the size. `writes` says whether the user may write the content.
pub fn apply(
    user: &User<'_>,
    inode: &mut Inode,
    settings: &Settings,
    writes: bool,
    now: Timestamp,
) -> Result<()> {
    let is_owner = owns(user, inode);
    if settings.uid.is_some() || settings.gid.is_some() {
        set_owner(user, inode, settings.uid, settings.gid)?;
        inode.mode = without_privilege(inode);
    }
    if let Some(mode) = settings.mode.filter(|_| inode.kind() != Kind::Symlink) {
        let mut mode = mode & ALL_BITS;
        // A 9P client drops these bits itself, as the user who is about to write.
        let only_drops_privilege = mode & !inode.mode == 0 && (mode ^ inode.mode) & !(SET_UID | SET_GID) == 0;
        as_owner(
            is_owner || (writes && only_drops_privilege && inode.kind() == Kind::File && mode != inode.mode),
        )?;
        if !user.superuser && !in_group(user, inode.owner.gid) {
            mode &= !SET_GID;
        }
        inode.mode = mode;
    }
    let resolve = |time: Option<SetTime>, old: Timestamp| match time {
        None => Ok(old),
        Some(SetTime::Now) if is_owner || writes => Ok(now),
        Some(SetTime::Now) => Err(Error::ModeForbids),
        Some(SetTime::To(time)) if !time.is_valid() => {
            Err(Error::invalid("a time has more nanoseconds than a second"))
        }
        Some(SetTime::To(time)) => as_owner(is_owner).map(|()| time),
    };
    inode.accessed = resolve(settings.accessed, inode.accessed)?;
    inode.modified = resolve(settings.modified, inode.modified)?;
    Ok(())
}

/// The rules of xattr(7). Nothing enforces ACLs here, so their namespace is refused.
pub fn require_xattr(user: &User<'_>, inode: &Inode, name: &[u8], wanted: Access) -> Result<()> {
    let writing = wanted == Access::WRITE;
    let hidden = if writing { Error::NotOwner } else { Error::NoAttribute };
    if name.starts_with(b"user.") {
        if !matches!(inode.kind(), Kind::File | Kind::Directory) {
            return Err(hidden);
        }
        as_owner(!writing || !inode.is_directory() || inode.mode & STICKY == 0 || owns(user, inode))?;
        require(user, inode, wanted)
    } else if name.starts_with(b"security.") {
        as_owner(!writing || user.superuser)
    } else if name.starts_with(TRUSTED_XATTRS) {
        if user.superuser { Ok(()) } else { Err(hidden) }
    } else {
        Err(Error::Unsupported)
    }
}

/// The namespace that only the superuser knows of.
pub const TRUSTED_XATTRS: &[u8] = b"trusted.";
/// Gives a program privileges, as the set-user-id bit does.
pub const CAPABILITY_XATTR: &[u8] = b"security.capability";
