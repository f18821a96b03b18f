//! Bounds that both sides of the interface rely on.

use std::time::Duration;

/// Bytes in one name.
pub const NAME_LENGTH: usize = 255;
/// Bytes in a symbolic link's target.
pub const LINK_TARGET_LENGTH: usize = 4095;
/// Names in one path, and directories above any one object.
pub const PATH_DEPTH: usize = 4096;
/// Names of one file.
pub const HARD_LINKS: u32 = 65_000;
/// Bytes in one file.
pub const FILE_SIZE: u64 = i64::MAX as u64;
/// Bytes in one read or write.
pub const TRANSFER: usize = 1 << 20;
/// Bytes in a file that travels whole within a page of a walk, or within a batch of edits.
pub const INLINE: usize = 256 << 10;
/// Bytes that one request compares by their digests.
pub const DIGESTED: usize = 8 * TRANSFER;
/// Edits in a batch, pieces in a read, and parts in a walk.
pub const BATCH: usize = 4096;
/// Bytes in the extended attributes of an object that is copied.
pub const COPIED_XATTRS: usize = 256 << 10;
/// Entries in one page of a listing.
pub const LISTING_PAGE: usize = 1024;
/// Bytes in the value of an extended attribute.
pub const XATTR_VALUE: usize = 64 << 10;
/// Bytes in a grant's label.
pub const LABEL_LENGTH: usize = 200;
/// Client networks in one grant.
pub const GRANT_NETWORKS: usize = 32;
/// Bytes in the name of a user or a volume.
pub(crate) const PLAIN_NAME_LENGTH: usize = 160;
pub(crate) const PASSWORD_LENGTH: usize = 1024;
/// Groups of one caller.
pub const GROUPS: usize = 256;
/// Requests of one agent that wait for a lock or a notice. Further ones are answered at once, so that a connection
/// always has room for the request that would end the wait.
pub const WAITERS_PER_AGENT: usize = 128;
/// The longest term of a registered client.
pub const CLIENT_LEASE: Duration = Duration::from_secs(3 * 86_400);
/// How long a client whose lease has expired keeps what nobody else wants (RFC 8881, section 8.4.3).
pub const COURTESY: Duration = Duration::from_secs(86_400);
/// Steps in one volume's part of a commit, and volumes in one commit.
pub const STEPS: usize = 8192;
pub const PARTICIPANTS: usize = 256;
/// Members of a bundle, and the bytes of their names, tokens and addresses.
pub const MEMBERS: usize = 256;
pub const BUNDLE_BYTES: usize = 128 << 10;
/// Bytes in the hint of where a volume is.
pub const ADDRESS_LENGTH: usize = 261;

/// Bytes in one frame of the native transport: a transfer, or a page of long names and paths.
pub const FRAME: usize = 2 << 20;
/// Bytes in the steps of a file set, which leaves room in a frame for the rest of the request.
pub const STEP_BYTES: usize = FRAME - (128 << 10);

/// Backups in one `GetDescent`.
pub const DESCENT_POINTS: usize = 4096;
