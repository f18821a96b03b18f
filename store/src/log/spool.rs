//! A mirror's copy of its primary's log, byte for byte and at the same addresses.

use std::io::IoSlice;

use bytes::Bytes;
use helixfs_wire::Result;

use super::{Log, Segments, Writer};
use crate::format::{Address, RecordKind};
use crate::limits;

pub struct Spool {
    writer: Writer,
    /// All records before this address are whole.
    checked: Address,
    last_commit_end: Address,
    unsynced_bytes: u64,
}

impl Spool {
    /// `start` is the end of a commit, or the start of a run.
    pub fn at(log: &Log, start: Address) -> Self {
        Self {
            writer: Writer::new(log.segment_bytes),
            checked: start,
            last_commit_end: start,
            unsynced_bytes: 0,
        }
    }

    pub fn checked(&self) -> Address {
        self.checked
    }

    pub fn write(&mut self, log: &Log, at: Address, bytes: &[u8]) -> Result<()> {
        self.writer.resume(&log.segments, at)?;
        self.unsynced_bytes += bytes.len() as u64;
        self.writer.write(&log.segments, &log.space, at, &mut [IoSlice::new(bytes)])
    }

    pub fn sync(&mut self, log: &Log) -> Result<()> {
        if std::mem::take(&mut self.unsynced_bytes) < limits::SMALL_SYNC_BYTES && log.space.spare_room() > 0 {
            self.writer.zero_ahead()?;
        }
        self.writer.restore_if_removed(&log.segments, &log.space)?;
        std::mem::take(&mut self.writer.unsynced).iter().try_for_each(|file| file.sync())?;
        let is_new = std::mem::take(&mut self.writer.created_segment);
        if is_new { Ok(log.segments.disk().sync_names()?) } else { Ok(()) }
    }

    /// Checks the records from where it last stopped, up to `until` or the first that is not whole. Returns the payload
    /// of each commit with its end.
    pub fn check(&mut self, log: &Log, until: Address) -> Result<Vec<(Bytes, Address)>> {
        let mut commits = Vec::new();
        'segments: while self.checked < until && log.segments.exists(self.checked.segment()) {
            let mut scanner = log.scan(self.checked)?.ending_at(until);
            while let Some(record) = scanner.next_record()? {
                let payload = scanner.payload(&record)?;
                match record.header.kind {
                    _ if !record.header.matches(&payload) => break,
                    RecordKind::Data => {}
                    RecordKind::Commit if record.header.owner != self.last_commit_end.0 => break,
                    RecordKind::Commit => {
                        self.last_commit_end = record.end();
                        commits.push((payload, record.end()));
                    }
                    RecordKind::End => {
                        self.checked = record.start().segment().next().start();
                        continue 'segments;
                    }
                }
                self.checked = record.end();
            }
            break;
        }
        Ok(commits)
    }
}

impl Segments {
    /// Syncs the log from an address on. After a kill, it may be in the page cache only.
    pub fn sync_from(&self, start: Address) -> Result<()> {
        for segment in self.list().into_iter().filter(|segment| *segment >= start.segment()) {
            let file = self.file(segment)?;
            file.sync()?;
            // If a sync of it has failed, the cache shows what the disk never got.
            file.forget_cached(0..file.length()?);
        }
        Ok(self.disk().sync_names()?)
    }

    /// Drops the log from an address on, for good.
    pub fn cut_back(&self, end: Address) -> Result<()> {
        let later = self.list().into_iter().rev().take_while(|segment| *segment > end.segment());
        later.into_iter().try_for_each(|segment| self.remove(segment))?;
        if self.exists(end.segment()) && self.file(end.segment())?.length()? > end.offset() {
            self.cut(end.segment(), end.offset())?;
            self.file(end.segment())?.sync()?;
        }
        Ok(self.disk().sync_names()?)
    }
}
