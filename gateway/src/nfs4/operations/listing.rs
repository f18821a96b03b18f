//! READDIR, which fills as much of the reply as the client has room for.

use embednfs_proto::{FATTR4_RDATTR_ERROR, NfsStat4};
use helixfs_wire::op::{self, Entry, Space};
use helixfs_wire::{Handle, Node};

use super::{handles, root};
use crate::listings;
use crate::nfs4::attributes::{self, AttributeSource, LISTED, SPACE, WRITE_ONLY};
use crate::nfs4::bitmap::Bitmap;
use crate::nfs4::exchange::{Exchange, Target};
use crate::nfs4::wire::{Outcome, require};

/// An entry with a name of up to four bytes, and no attributes. Each of those takes a word or more.
const SMALLEST_ENTRY: usize = 28;
/// The end of the list, and the flag after it.
const TRAILER: usize = 8;
/// The volume's cookies for `.` and `..`. NFSv4 lists neither, and reserves just these numbers.
const DOT_COOKIES: [u64; 2] = [1, 2];

pub async fn list(x: &mut Exchange<'_>, (after, verifier): (u64, u64), room: u32, wanted: Bitmap) -> Outcome {
    let (target, room) = (x.target()?, x.room.min(room as usize));
    require(!wanted.meets(WRITE_ONLY), NfsStat4::Inval)?;
    require(!DOT_COOKIES.contains(&after), NfsStat4::BadCookie)?;
    let wanted = wanted.within(attributes::supported(x.minor));
    let (with_nodes, mut space) = (wanted.within(LISTED) != wanted, Space::default());
    let listing = match target {
        Target::Root => root::list(x, after).await,
        Target::Object(directory) => {
            if wanted.meets(SPACE) {
                space = x.ask(directory.volume, op::GetSpace { object: directory }).await?.0;
            }
            let limit = (room / (SMALLEST_ENTRY + 6 * wanted.numbers().count())) as u32;
            let request =
                op::List { directory, after: after.max(DOT_COOKIES[1]), limit, with_nodes, open: None };
            x.ask(directory.volume, request).await?
        }
    };
    let (listing, verifier) = listings::end_in_time(listing, after, verifier);
    x.learn(listing.directory);

    let (end, mut sent) = (x.results.length() + room, 0);
    x.results.put(verifier);
    for entry in &listing.entries {
        let node = match (entry.node, target) {
            (None, Target::Object(directory)) if with_nodes => Some(look_up(x, directory, entry).await),
            (node, _) => node.map(Ok),
        };
        let start = x.results.length();
        put_entry(x, entry, node, (wanted, space))?;
        if x.results.length() + TRAILER > end {
            x.results.truncate(start);
            break;
        }
        sent += 1;
    }
    let fits = x.results.length() + TRAILER <= end;
    require(fits && (sent > 0 || listing.entries.is_empty()), NfsStat4::Toosmall)?;
    x.results.put(false).put(listing.complete && sent == listing.entries.len());
    Ok(())
}

/// Looks up a bundle's member, or an entry that is damaged or out of reach. It does not wait for a lock.
async fn look_up(x: &mut Exchange<'_>, directory: Handle, entry: &Entry) -> Outcome<Node> {
    let timeout = std::mem::take(&mut x.caller.timeout);
    let found = Box::pin(handles::step(x, directory, entry.name.clone())).await;
    x.caller.timeout = timeout;
    found.map(|(node, _)| node)
}

fn put_entry(
    x: &mut Exchange<'_>,
    entry: &Entry,
    node: Option<Outcome<Node>>,
    (wanted, space): (Bitmap, Space),
) -> Outcome {
    let results = x.results.put(true).put(entry.cookie).opaque(entry.name.as_bytes());
    match node {
        Some(Ok(Node { handle, attributes, .. })) => {
            let (handle, lease) = (&handle.to_bytes(), x.service.backend.lease);
            AttributeSource { attributes: &attributes, handle, space, lease, minor: x.minor }
                .put(wanted, results);
        }
        Some(Err(status)) if !wanted.has(FATTR4_RDATTR_ERROR) => return Err(status),
        // Linux fails a whole listing for one entry's error. Given fewer attributes, it looks that name up when it must.
        Some(Err(_)) | None => {
            let given = wanted.within(LISTED);
            given.put(results).nested(|values| {
                for number in given.numbers() {
                    attributes::put_listed(number, (entry.kind, entry.inode), values);
                }
            });
        }
    }
    Ok(())
}
