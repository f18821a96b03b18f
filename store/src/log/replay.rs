//! Finds the end of the log after a stop, handing over each commit on the way.

use std::io;

use helixfs_wire::{Error, Result};

use super::{Scanner, Segments};
use crate::disk::DiskFile;
use crate::format::{Address, RecordKind, Salt, SegmentId, segment_file};

pub struct LogEnd {
    pub address: Address,
    /// Something was partly written after it.
    pub torn: bool,
}

/// Also syncs what it reads: after a kill, that may be in the page cache only.
pub fn replay(
    segments: &Segments,
    salt: Salt,
    from: Address,
    mark: Address,
    commit: impl FnMut(&[u8]) -> Result<()>,
) -> Result<LogEnd> {
    let prepare = |segment, file: &dyn DiskFile| {
        file.sync()?;
        if segment >= mark.segment() {
            // If a sync of it has failed, the cache shows what the disk never got.
            file.forget_cached(0..file.length()?);
        }
        Ok(())
    };
    let end = walk(segments, salt, (from, mark), prepare, commit)?;
    segments.disk().sync_names()?;
    Ok(end)
}

/// Checks a log that is being written. It syncs nothing, as a sync could consume an error that the writer must get.
pub fn verify(segments: &Segments, salt: Salt, from: Address, synced: Address) -> Result<()> {
    // A deleted file would still be readable through an open handle.
    segments.close_all();
    let prepare = |_, file: &dyn DiskFile| file.length().map(|length| file.forget_cached(0..length));
    walk(segments, salt, (from, synced), prepare, |_| Ok(())).map(drop)
}

fn walk(
    segments: &Segments,
    salt: Salt,
    (from, mark): (Address, Address),
    prepare: impl Fn(SegmentId, &dyn DiskFile) -> io::Result<()>,
    mut commit: impl FnMut(&[u8]) -> Result<()>,
) -> Result<LogEnd> {
    let mut end = LogEnd { address: from, torn: false };
    'segments: while segments.exists(end.address.segment()) {
        prepare(end.address.segment(), &*segments.file(end.address.segment())?)?;
        let mut scanner = Scanner::new(segments, salt, end.address)?;
        while let Some(record) = scanner.next_record()? {
            match record.header.kind {
                RecordKind::End => {
                    end.address = record.start().segment().next().start();
                    continue 'segments;
                }
                // It was synced, and its blocks are checked whenever they are read.
                RecordKind::Data if record.end() <= mark => {}
                kind => {
                    let payload = scanner.payload(&record)?;
                    if !record.header.matches(&payload) {
                        break;
                    } else if kind == RecordKind::Commit {
                        commit(&payload)?;
                    }
                }
            }
            end.address = record.end();
        }
        end.torn = !scanner.is_blank(end.address)?;
        break;
    }
    if from.offset() > 0 && !segments.exists(from.segment()) {
        return Err(Error::Damaged(format!("{} is missing", segment_file(from.segment()))));
    }
    if end.address < mark {
        let problem = format!("the log is unreadable at {}, but was synced up to {mark}", end.address);
        return Err(Error::Damaged(problem));
    }
    Ok(end)
}
