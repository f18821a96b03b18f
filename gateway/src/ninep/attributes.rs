//! Requests for what is known about an object.

use helixfs_wire::op::{self, Durability};
use helixfs_wire::{Access, Device, SetTime, Settings, Timestamp, limits};
use rs9p::{GetAttrMask, SetAttr, SetAttrMask, Stat, StatFs, Time};

use super::fids::Fid;
use super::reply::{Outcome, Reply, type_bits};
use super::session::Session;
use crate::bundles;

/// What statfs(2) calls 9P.
const V9FS_MAGIC: u32 = 0x0102_1997;
const SPACE_UNIT: u64 = 4096;
const STAT_UNIT: u64 = 512;
/// Programs size their buffers by this, and each buffer is a round trip.
const PREFERRED_TRANSFER: u64 = 128 << 10;

pub async fn get(session: &Session, number: u32, wanted: u64) -> Outcome {
    let mut fid = session.fids.get(number)?;
    // Linux asks for just these attributes when it makes an inode.
    if wanted == (GetAttrMask::BASIC | GetAttrMask::GEN).bits() {
        session.flag_finder.note_linux();
        let known = fid.client_inode.as_ref().filter(|_| fid.is_idle());
        if let Some(another) = known.and_then(|inode| session.client_inodes.note_made(inode)) {
            fid.client_inode = Some(another);
            session.fids.replace_idle(number, fid.clone())?;
        }
    }
    fid.client_inode.iter().for_each(|inode| inode.note_request());
    let at_once = match fid.is_member() {
        true => {
            Box::pin(bundles::attributes(&session.backend, &fid.attachment.caller, fid.handle)).await.ok()
        }
        false => None,
    };
    let attributes = match at_once {
        Some(attributes) => attributes,
        None => fid.ask(op::GetAttributes { object: fid.handle }).await?,
    };
    fid.client_inode.iter().for_each(|inode| inode.note_told(attributes.size, &session.peer));
    let time = |time: Timestamp| Time { sec: time.seconds.cast_unsigned(), nsec: time.nanos.into() };
    let stat = Stat {
        mode: u32::from(type_bits(attributes.kind)) << 12 | attributes.mode,
        uid: attributes.uid,
        gid: attributes.gid,
        nlink: attributes.links.into(),
        rdev: device_number(attributes.device),
        size: attributes.size,
        blksize: PREFERRED_TRANSFER,
        blocks: attributes.used / STAT_UNIT,
        atime: time(attributes.accessed),
        mtime: time(attributes.modified),
        ctime: time(attributes.changed),
    };
    let (valid, generation, data_version) = (GetAttrMask::BASIC | GetAttrMask::BTIME, 0_u64, 0_u64);
    let reply = Reply::new().put(valid.bits()).put(fid.qid()).put(stat);
    Ok(reply.put(time(attributes.created)).put(generation).put(data_version))
}

/// As makedev(3) packs it.
fn device_number(Device { major, minor }: Device) -> u64 {
    let (major, minor) = (u64::from(major), u64::from(minor));
    (minor & 0xff) | (major & 0xfff) << 8 | (minor & !0xff) << 12 | (major & !0xfff) << 32
}

pub async fn set(fid: &Fid, valid: SetAttrMask, values: SetAttr) -> Outcome {
    let time = |touched, given, time: Time| {
        let time =
            Timestamp { seconds: time.sec.cast_signed(), nanos: time.nsec.try_into().unwrap_or(u32::MAX) };
        let value = if valid.contains(given) { SetTime::To(time) } else { SetTime::Now };
        valid.contains(touched).then_some(value)
    };
    let settings = Settings {
        mode: valid.contains(SetAttrMask::MODE).then_some(values.mode),
        uid: valid.contains(SetAttrMask::UID).then_some(values.uid),
        gid: valid.contains(SetAttrMask::GID).then_some(values.gid),
        size: valid.contains(SetAttrMask::SIZE).then_some(values.size),
        accessed: time(SetAttrMask::ATIME, SetAttrMask::ATIME_SET, values.atime),
        modified: time(SetAttrMask::MTIME, SetAttrMask::MTIME_SET, values.mtime),
    };
    // Linux sends truncate(2) on any fid that it has for the file, even one opened only to read.
    let open = fid.opened().ok().map(|opened| opened.opening);
    let open = open.filter(|opening| opening.access.contains(Access::WRITE)).map(|opening| opening.id);
    let durability = Durability::Soon;
    fid.ask(op::SetAttributes { object: fid.handle, settings, unchanged_since: None, open, durability })
        .await?;
    fid.client_inode.iter().zip(settings.size).for_each(|(inode, size)| inode.note_truncated(size));
    Ok(Reply::new())
}

pub async fn read_link(fid: &Fid) -> Outcome {
    Ok(Reply::new().text(&fid.ask(op::ReadLink { object: fid.handle }).await?.0))
}

pub async fn space(fid: &Fid) -> Outcome {
    let (space, attributes) = fid.ask(op::GetSpace { object: fid.handle }).await?;
    Ok(Reply::new().put(StatFs {
        typ: V9FS_MAGIC,
        bsize: SPACE_UNIT as u32,
        blocks: space.used_bytes.saturating_add(space.free_bytes) / SPACE_UNIT,
        bfree: space.free_bytes / SPACE_UNIT,
        bavail: space.free_bytes / SPACE_UNIT,
        files: space.used_objects.saturating_add(space.free_objects),
        ffree: space.free_objects,
        fsid: attributes.filesystem,
        namelen: limits::NAME_LENGTH as u32,
    }))
}
