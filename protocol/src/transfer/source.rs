//! Reads one version of a file in order, however slowly its reader takes it.

use std::io;
use std::ops::Range;

use futures_util::{StreamExt, TryStreamExt, stream};
use helixfs_wire::limits::TRANSFER;
use helixfs_wire::op::{self, TreeEntry, WalkOptions};
use helixfs_wire::{Error, Escaped, Kind, Mode, TreePath};

use super::report::{Result, fail, kind_name};
use crate::client::{Client, TRANSFERS_IN_FLIGHT};

/// For the walk that finds the file, which has a small one's content too.
pub fn walk() -> WalkOptions {
    WalkOptions { parts: vec![(TreePath::default(), 0)], with_content: true, ..WalkOptions::default() }
}

/// Hands `sink` what a file has within a range.
pub async fn read(
    client: &Client,
    file: &TreeEntry,
    range: Range<u64>,
    mut sink: impl FnMut(&[u8]) -> io::Result<()>,
) -> Result<()> {
    match (file.attributes.kind, file.link_target()) {
        (Kind::File, _) => {}
        (Kind::Directory, _) => return Err(Error::IsDirectory.into()),
        (_, Some(target)) => {
            return fail(format!("it is a link to `{}`; name that instead", Escaped(target)));
        }
        (other, None) => return fail(format!("it is a {}, and has no content", kind_name(other))),
    }
    if let Some(data) = file.data() {
        let [start, end] = [range.start, range.end].map(|offset| offset.min(data.len() as u64) as usize);
        return Ok(sink(&data[start..end])?);
    }
    let (file, length) =
        (file.node().ok_or(Error::Stale)?, |offset: u64| (range.end - offset).min(TRANSFER as u64) as u32);
    let read = |file, offset| client.ask(op::Read { file, offset, length: length(offset), open: None });
    // One request reads one version.
    if file.attributes.size.min(range.end).saturating_sub(range.start) < TRANSFER as u64 {
        let (data, _) = read(file.handle, range.start).await?;
        if data.len() < TRANSFER {
            return Ok(sink(&data)?);
        }
    }
    let copy = match client.open_object(file.handle, Mode::ReadCopy).await {
        // A volume whose disk has failed opens nothing. It changes nothing either.
        Err(Error::Disk(_)) => None,
        copy => Some(copy?),
    };
    let version = copy.as_ref().map_or(&file, |copy| copy.version());
    let offsets = (range.start..range.end.min(version.attributes.size)).step_by(TRANSFER);
    let pieces =
        stream::iter(offsets).map(|offset| read(version.handle, offset)).buffered(TRANSFERS_IN_FLIGHT);
    let read =
        pieces.err_into().try_for_each(|(data, _)| std::future::ready(sink(&data).map_err(Into::into))).await;
    // A lost lock is the better explanation of a failed read.
    match copy {
        Some(copy) => copy.close().await.map_err(Into::into).and(read),
        None => read,
    }
}
