//! The attributes of RFC 8881, section 5, as a `fattr4` carries them.

use std::time::Duration;

use bytes::Bytes;
use embednfs_proto::*;
use helixfs_wire::op::Space;
use helixfs_wire::{Attributes, Kind, SetTime, Settings, Timestamp, limits};

use super::bitmap::Bitmap;
use super::wire::{self, Outcome, fail, require};
use crate::rpc::xdr::{Decoder, Encoder, Garbage};

/// These two are from RFC 7862 and RFC 8276.
const FATTR4_CLONE_BLKSIZE: u32 = 77;
const FATTR4_XATTR_SUPPORT: u32 = 82;

const PERSISTENT_HANDLES: u32 = 0;
const CLONE_BLOCK: u32 = 4096;
const SERVER_TIME: u32 = 0;
const CLIENT_TIME: u32 = 1;
const ID_DIGITS: usize = 10;

/// In the order of their numbers on the wire, from 1.
pub const KINDS: [Kind; 7] = [
    Kind::File,
    Kind::Directory,
    Kind::BlockDevice,
    Kind::CharacterDevice,
    Kind::Symlink,
    Kind::Socket,
    Kind::Fifo,
];

/// The attributes that need a request of their own.
pub const SPACE: Bitmap = Bitmap::of(&[
    FATTR4_FILES_AVAIL,
    FATTR4_FILES_FREE,
    FATTR4_FILES_TOTAL,
    FATTR4_SPACE_AVAIL,
    FATTR4_SPACE_FREE,
    FATTR4_SPACE_TOTAL,
]);
pub const WRITE_ONLY: Bitmap = Bitmap::of(&[FATTR4_TIME_ACCESS_SET, FATTR4_TIME_MODIFY_SET]);
const SETTABLE: Bitmap =
    WRITE_ONLY.union(Bitmap::of(&[FATTR4_SIZE, FATTR4_MODE, FATTR4_OWNER, FATTR4_OWNER_GROUP]));
/// What a listing knows of an entry without looking at its object.
pub const LISTED: Bitmap =
    Bitmap::of(&[FATTR4_TYPE, FATTR4_RDATTR_ERROR, FATTR4_FILEID, FATTR4_MOUNTED_ON_FILEID]);
const OF_MINOR_2: Bitmap = Bitmap::of(&[FATTR4_CLONE_BLKSIZE, FATTR4_XATTR_SUPPORT]);
const OF_MINOR_1: Bitmap = SPACE.union(SETTABLE).union(LISTED).union(Bitmap::of(&[
    FATTR4_SUPPORTED_ATTRS,
    FATTR4_FH_EXPIRE_TYPE,
    FATTR4_CHANGE,
    FATTR4_LINK_SUPPORT,
    FATTR4_SYMLINK_SUPPORT,
    FATTR4_NAMED_ATTR,
    FATTR4_FSID,
    FATTR4_UNIQUE_HANDLES,
    FATTR4_LEASE_TIME,
    FATTR4_ACLSUPPORT,
    FATTR4_CANSETTIME,
    FATTR4_CASE_INSENSITIVE,
    FATTR4_CASE_PRESERVING,
    FATTR4_CHOWN_RESTRICTED,
    FATTR4_FILEHANDLE,
    FATTR4_HOMOGENEOUS,
    FATTR4_MAXFILESIZE,
    FATTR4_MAXLINK,
    FATTR4_MAXNAME,
    FATTR4_MAXREAD,
    FATTR4_MAXWRITE,
    FATTR4_NO_TRUNC,
    FATTR4_NUMLINKS,
    FATTR4_RAWDEV,
    FATTR4_SPACE_USED,
    FATTR4_TIME_ACCESS,
    FATTR4_TIME_CREATE,
    FATTR4_TIME_DELTA,
    FATTR4_TIME_METADATA,
    FATTR4_TIME_MODIFY,
    FATTR4_SUPPATTR_EXCLCREAT,
]));

pub fn supported(minor: u32) -> Bitmap {
    if minor < 2 { OF_MINOR_1 } else { OF_MINOR_1.union(OF_MINOR_2) }
}

/// All that the attributes of one object are made from.
pub struct AttributeSource<'a> {
    pub attributes: &'a Attributes,
    pub handle: &'a [u8],
    pub space: Space,
    pub lease: Duration,
    pub minor: u32,
}

impl AttributeSource<'_> {
    /// Puts a `fattr4` of the attributes that are both wanted and supported.
    pub fn put(&self, wanted: Bitmap, results: &mut Encoder) {
        let given = wanted.within(supported(self.minor));
        given.put(results).nested(|values| given.numbers().for_each(|number| self.put_value(number, values)));
    }

    pub fn put_value(&self, number: u32, values: &mut Encoder) {
        let Self { attributes: own, space, .. } = self;
        match number {
            FATTR4_SUPPORTED_ATTRS => supported(self.minor).put(values),
            FATTR4_SUPPATTR_EXCLCREAT => SETTABLE.put(values),
            FATTR4_FH_EXPIRE_TYPE => values.put(PERSISTENT_HANDLES),
            FATTR4_CHANGE => values.put(wire::version(own.changed)),
            FATTR4_SIZE => values.put(own.size),
            FATTR4_LINK_SUPPORT
            | FATTR4_SYMLINK_SUPPORT
            | FATTR4_CANSETTIME
            | FATTR4_CASE_PRESERVING
            | FATTR4_CHOWN_RESTRICTED
            | FATTR4_HOMOGENEOUS
            | FATTR4_NO_TRUNC
            | FATTR4_XATTR_SUPPORT => values.put(true),
            // An object has a handle for each view.
            FATTR4_NAMED_ATTR | FATTR4_CASE_INSENSITIVE | FATTR4_UNIQUE_HANDLES => values.put(false),
            FATTR4_ACLSUPPORT => values.put(0_u32),
            FATTR4_FSID => values.put(own.filesystem).put(0_u64),
            FATTR4_LEASE_TIME => values.put(self.lease.as_secs() as u32),
            FATTR4_FILEHANDLE => values.opaque(self.handle),
            FATTR4_FILES_AVAIL | FATTR4_FILES_FREE => values.put(space.free_objects),
            FATTR4_FILES_TOTAL => values.put(space.free_objects.saturating_add(space.used_objects)),
            FATTR4_SPACE_AVAIL | FATTR4_SPACE_FREE => values.put(space.free_bytes),
            FATTR4_SPACE_TOTAL => values.put(space.free_bytes.saturating_add(space.used_bytes)),
            FATTR4_MAXFILESIZE => values.put(limits::FILE_SIZE),
            FATTR4_MAXLINK => values.put(limits::HARD_LINKS),
            FATTR4_MAXNAME => values.put(limits::NAME_LENGTH as u32),
            FATTR4_MAXREAD | FATTR4_MAXWRITE => values.put(limits::TRANSFER as u64),
            FATTR4_CLONE_BLKSIZE => values.put(CLONE_BLOCK),
            FATTR4_MODE => values.put(own.mode),
            FATTR4_NUMLINKS => values.put(own.links),
            FATTR4_OWNER => put_id(values, own.uid),
            FATTR4_OWNER_GROUP => put_id(values, own.gid),
            FATTR4_RAWDEV => values.words([own.device.major, own.device.minor]),
            FATTR4_SPACE_USED => values.put(own.used),
            FATTR4_TIME_ACCESS => put_time(values, own.accessed),
            FATTR4_TIME_CREATE => put_time(values, own.created),
            FATTR4_TIME_DELTA => put_time(values, Timestamp { seconds: 0, nanos: 1 }),
            FATTR4_TIME_METADATA => put_time(values, own.changed),
            FATTR4_TIME_MODIFY => put_time(values, own.modified),
            _ => put_listed(number, (own.kind, own.inode), values),
        };
    }
}

/// The value of one of [`LISTED`].
pub fn put_listed(number: u32, (kind, inode): (Kind, u64), values: &mut Encoder) -> &mut Encoder {
    match number {
        FATTR4_TYPE => {
            values.put(KINDS.iter().position(|known| *known == kind).map_or(0, |at| at as u32 + 1))
        }
        FATTR4_RDATTR_ERROR => values.put(NfsStat4::Ok as u32),
        _ => values.put(inode),
    }
}

fn put_time(values: &mut Encoder, time: Timestamp) -> &mut Encoder {
    values.put(time.seconds).put(time.nanos)
}

fn put_id(values: &mut Encoder, mut id: u32) -> &mut Encoder {
    let (mut digits, count) = ([0; ID_DIGITS], id.checked_ilog10().unwrap_or(0) as usize + 1);
    for digit in digits[..count].iter_mut().rev() {
        (*digit, id) = (b'0' + (id % 10) as u8, id / 10);
    }
    values.opaque(&digits[..count])
}

/// A `fattr4` from a client.
#[derive(Clone, Default)]
pub struct RawAttributes {
    pub numbers: Bitmap,
    pub values: Bytes,
}

impl RawAttributes {
    pub fn decode(arguments: &mut Decoder) -> Result<Self, Garbage> {
        Ok(Self { numbers: Bitmap::decode(arguments)?, values: arguments.opaque(usize::MAX)? })
    }

    pub fn require_supported(&self, minor: u32) -> Outcome {
        require(self.numbers.within(supported(minor)) == self.numbers, NfsStat4::AttrNotsupp)
    }

    pub fn settings(&self, minor: u32) -> Outcome<Settings> {
        self.require_supported(minor)?;
        let (mut settings, values) = (Settings::default(), &mut Decoder(self.values.clone()));
        for number in self.numbers.numbers() {
            match number {
                FATTR4_SIZE => settings.size = Some(values.get()?),
                FATTR4_MODE => settings.mode = Some(values.get()?),
                FATTR4_OWNER => settings.uid = Some(id(values)?),
                FATTR4_OWNER_GROUP => settings.gid = Some(id(values)?),
                FATTR4_TIME_ACCESS_SET => settings.accessed = Some(time(values)?),
                FATTR4_TIME_MODIFY_SET => settings.modified = Some(time(values)?),
                _ => return fail(NfsStat4::Inval),
            }
        }
        require(values.0.is_empty(), NfsStat4::BadXdr).map(|()| settings)
    }
}

/// Owners are numbers. There are no names to map them to.
fn id(values: &mut Decoder) -> Outcome<u32> {
    let text = values.opaque(wire::OWNER_LENGTH)?;
    require(!text.is_empty(), NfsStat4::Inval)?;
    let digits = str::from_utf8(&text).ok().filter(|text| text.bytes().all(|byte| byte.is_ascii_digit()));
    digits.and_then(|digits| digits.parse().ok()).ok_or(NfsStat4::BadOwner.into())
}

fn time(values: &mut Decoder) -> Result<SetTime, Garbage> {
    match values.get()? {
        SERVER_TIME => Ok(SetTime::Now),
        CLIENT_TIME => Ok(SetTime::To(Timestamp { seconds: values.get()?, nanos: values.get()? })),
        _ => Err(Garbage),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_owner_reads_back_and_a_name_is_refused() {
        let parsed = |put: &dyn Fn(&mut Encoder)| {
            let mut values = Encoder::new();
            put(&mut values);
            id(&mut Decoder(Bytes::copy_from_slice(values.since(4))))
        };
        for number in [0, 9, 10, 4100, u32::MAX] {
            assert_eq!(parsed(&|values| _ = put_id(values, number)), Ok(number));
        }
        for name in ["root@example.org", "+1", "4294967296"] {
            assert_eq!(parsed(&|values| _ = values.opaque(name.as_bytes())), fail(NfsStat4::BadOwner));
        }
    }
}
