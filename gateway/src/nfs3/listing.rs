//! READDIR and READDIRPLUS, which fill as much of the reply as the client has room for.

use helixfs_wire::{Handle, op};
use nfsserve::nfs::nfsstat3;

use super::exchange::Exchange;
use super::wire::{self, Fault, put_optional_attributes};
use crate::listings;
use crate::rpc::xdr::Decoder;

/// An entry with a name of up to four bytes, and what READDIRPLUS adds to it.
const SMALLEST_ENTRY: u32 = 28;
const HANDLE_AND_ATTRIBUTES: u32 = 148;
/// The end of the list, and the flag after it.
const TRAILER: usize = 8;

pub struct Arguments {
    directory: Handle,
    after: u64,
    verifier: u64,
    room_for_names: u32,
    /// The bytes that the whole reply may have.
    pub room: u32,
}

impl Arguments {
    pub fn decode(arguments: &mut Decoder, with_nodes: bool) -> Result<Self, Fault> {
        let (directory, after, verifier) = (wire::handle(arguments)?, arguments.get()?, arguments.get()?);
        let room_for_names = arguments.get()?;
        let room = if with_nodes { arguments.get()? } else { room_for_names };
        Ok(Self { directory, after, verifier, room_for_names, room })
    }
}

pub async fn list(x: &mut Exchange<'_>, with_nodes: bool) -> Result<(), Fault> {
    let Arguments { directory, after, verifier, room_for_names, room } =
        Arguments::decode(&mut x.arguments, with_nodes)?;
    let limit = room / (SMALLEST_ENTRY + if with_nodes { HANDLE_AND_ATTRIBUTES } else { 0 });
    let listing =
        x.ask(directory.volume, op::List { directory, after, limit, with_nodes, open: None }).await?;
    let (listing, verifier) = listings::end_in_time(listing, after, verifier);

    let end = x.results.length() + room as usize;
    put_optional_attributes(&mut x.results, &listing.directory).put(verifier);
    let (mut sent, mut name_bytes) = (0, 0);
    for entry in &listing.entries {
        let start = x.results.length();
        x.results.put(true).put(entry.inode).opaque(entry.name.as_bytes()).put(entry.cookie);
        name_bytes += x.results.length() - start;
        match &entry.node {
            Some(node) => put_optional_attributes(&mut x.results, &node.attributes)
                .put(true)
                .opaque(&node.handle.to_bytes()),
            None if with_nodes => x.results.put(false).put(false),
            None => &mut x.results,
        };
        if x.results.length() + TRAILER > end || (sent > 0 && name_bytes > room_for_names as usize) {
            x.results.truncate(start);
            break;
        }
        sent += 1;
    }
    if x.results.length() + TRAILER > end || (sent == 0 && !listing.entries.is_empty()) {
        return Err(Fault::Status(nfsstat3::NFS3ERR_TOOSMALL));
    }
    x.results.put(false).put(listing.complete && sent == listing.entries.len());
    Ok(())
}
