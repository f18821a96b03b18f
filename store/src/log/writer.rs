//! The segment that is being written, and the space that is set aside in it.

use std::io::IoSlice;
use std::sync::Arc;

use helixfs_wire::Result;

use super::Segments;
use crate::disk::{self, DiskFile};
use crate::format::{Address, SegmentId, segment_file};
use crate::limits;
use crate::space::Space;

pub struct Writer {
    current: Option<Current>,
    pub unsynced: Vec<Arc<dyn DiskFile>>,
    pub created_segment: bool,
    /// Zeros have been written up to here.
    zeroed_to: Option<Address>,
    segment_bytes: u64,
    /// How much is set aside next. It starts small and doubles, so that an idle volume takes little.
    step: u64,
}

struct Current {
    segment: SegmentId,
    file: Arc<dyn DiskFile>,
    written: u64,
    allocated: u64,
}

impl Writer {
    pub fn new(segment_bytes: u64) -> Self {
        let (current, unsynced, created_segment, zeroed_to, step) = Default::default();
        Self { current, unsynced, created_segment, zeroed_to, segment_bytes, step }
    }

    pub fn write(
        &mut self,
        segments: &Segments,
        space: &Space,
        start: Address,
        slices: &mut [IoSlice<'_>],
    ) -> Result<()> {
        let end = start.offset() + slices.iter().map(|slice| slice.len() as u64).sum::<u64>();
        let current = self.prepare(segments, space, start.segment(), end)?;
        current.file.write(start.offset(), slices)?;
        current.written = end;
        Ok(())
    }

    /// Makes the first write go on in a segment that is there already.
    pub fn resume(&mut self, segments: &Segments, at: Address) -> Result<()> {
        if self.current.is_none() {
            let (segment, written) = (at.segment(), at.offset());
            self.current = Some(Current {
                segment,
                file: segments.open_or_create(segment)?,
                written,
                allocated: written,
            });
            self.created_segment = true;
        }
        Ok(())
    }

    /// Sets space aside up to `end` at least, so that most syncs need not also record a new length.
    fn prepare(
        &mut self,
        segments: &Segments,
        space: &Space,
        segment: SegmentId,
        end: u64,
    ) -> Result<&mut Current> {
        let least = (limits::ZEROED_BYTES as u64).min(self.segment_bytes / 8);
        if let Some(Current { segment, file, written, allocated }) =
            self.current.take_if(|it| it.segment != segment)
        {
            file.set_length(written)?;
            segments.note_stored(segment, written);
            self.step =
                if allocated.saturating_sub(written) > self.segment_bytes / 16 { 0 } else { self.step };
        }
        let current = match &mut self.current {
            Some(current) => current,
            empty => {
                let file = segments.create(segment)?;
                self.created_segment = true;
                empty.insert(Current { segment, file, written: 0, allocated: 0 })
            }
        };
        if !self.unsynced.last().is_some_and(|last| Arc::ptr_eq(last, &current.file)) {
            self.unsynced.push(Arc::clone(&current.file));
        }
        if end > current.allocated {
            if self.step > least {
                space.measure()?;
            }
            let step = self.step.min(space.spare_room() / 2);
            let wanted =
                (current.allocated + step).max(end).next_multiple_of(least).min(self.segment_bytes.max(end));
            current.file.allocate(current.allocated..wanted)?;
            segments.note_stored(segment, wanted);
            (current.allocated, self.step) = (wanted, (2 * step).clamp(least, self.segment_bytes));
        }
        Ok(current)
    }

    /// On ext4, syncing space that was only set aside takes twice as long as syncing space that has been written. So
    /// a small sync also writes zeros ahead of the log, for the syncs that follow. Reusing old segments would do the
    /// same, but would keep deleted files' data on the disk.
    pub fn zero_ahead(&mut self) -> Result<()> {
        static ZEROS: [u8; limits::ZEROED_BYTES] = [0; _];
        let Some(Current { segment, file, written, allocated }) = &self.current else { return Ok(()) };
        let start = segment.start().plus(*written as usize);
        if self.unsynced.is_empty() || self.zeroed_to.is_some_and(|end| end > start) {
            return Ok(());
        }
        let end = (written + 1).next_multiple_of(limits::ZEROED_BYTES as u64).min(*allocated);
        let zeros = &ZEROS[..end.saturating_sub(*written) as usize];
        self.zeroed_to = Some(start.plus(zeros.len()));
        match file.write(*written, &mut [IoSlice::new(zeros)]) {
            Err(error) if !disk::is_full(&error) => Err(error.into()),
            _ => Ok(()),
        }
    }

    /// Somebody may delete the segment that is being written. It is still open here, so nothing need be lost.
    pub fn restore_if_removed(&mut self, segments: &Segments, space: &Space) -> Result<()> {
        let is_removed = self.current.as_ref().map_or(Ok(false), |current| current.file.is_removed())?;
        let Some(Current { segment, file: removed, written, .. }) = self.current.take_if(|_| is_removed)
        else {
            return Ok(());
        };
        let (volume, file) = (segments.disk().label(), segment_file(segment));
        tracing::error!(volume, file, "another program deleted the open log segment; writing it again");
        let current = self.prepare(segments, space, segment, written)?;
        current.written = written;
        Ok(disk::copy(&*removed, &*current.file, 0..written)?)
    }
}
