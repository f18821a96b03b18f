//! Reads one segment's records in order.

use std::sync::Arc;

use bytes::Bytes;
use helixfs_wire::Result;

use super::Segments;
use crate::disk::DiskFile;
use crate::format::{Address, Header, Salt};

/// Large enough to take many small records in one read, and small beside a full data record,
/// whose payload is often passed over.
const WINDOW: u64 = 64 << 10;

pub struct Scanner {
    file: Arc<dyn DiskFile>,
    length: u64,
    salt: Salt,
    next: Address,
    window: Bytes,
    window_offset: u64,
}

pub struct Record {
    pub header: Header,
    pub payload: Address,
}

impl Record {
    pub fn start(&self) -> Address {
        Address(self.payload.0 - Header::LENGTH as u64)
    }

    pub fn end(&self) -> Address {
        self.payload.plus(self.header.length as usize)
    }
}

impl Scanner {
    pub fn new(segments: &Segments, salt: Salt, from: Address) -> Result<Self> {
        let file = segments.file(from.segment())?;
        Ok(Self { length: file.length()?, file, salt, next: from, window: Bytes::new(), window_offset: 0 })
    }

    /// Reads nothing from this address on.
    pub fn ending_at(self, end: Address) -> Self {
        Self { length: self.length.min(end.0.saturating_sub(self.next.segment().start().0)), ..self }
    }

    /// The next record, unless no valid header is there. Its payload is not checked.
    pub fn next_record(&mut self) -> Result<Option<Record>> {
        let bytes = self.read(self.next, Header::LENGTH)?;
        let record = Header::decode(&bytes, self.next, self.salt)
            .map(|header| Record { header, payload: self.next.plus(Header::LENGTH) })
            .filter(|record| record.payload.offset() + u64::from(record.header.length) <= self.length);
        self.next = record.as_ref().map_or(self.next, Record::end);
        Ok(record)
    }

    /// As [`Scanner::next_record`], but passes over whatever is not one.
    pub fn search(&mut self) -> Result<Option<Record>> {
        while self.next.offset() + Header::LENGTH as u64 <= self.length {
            if let Some(record) = self.next_record()? {
                return Ok(Some(record));
            }
            let ahead = self.read(self.next.plus(1), WINDOW as usize)?;
            let candidate = ahead.windows(Header::LENGTH).position(Header::may_start);
            self.next = self.next.plus(1 + candidate.unwrap_or(ahead.len().saturating_sub(Header::LENGTH)));
        }
        Ok(None)
    }

    pub fn payload(&mut self, record: &Record) -> Result<Bytes> {
        self.read(record.payload, record.header.length as usize)
    }

    /// Whether nothing was ever written at `address`.
    pub fn is_blank(&mut self, address: Address) -> Result<bool> {
        Ok(self.read(address, Header::LENGTH)?.iter().all(|&byte| byte == 0))
    }

    /// Reads up to `count` bytes, stopping at the end of the file.
    fn read(&mut self, address: Address, count: usize) -> Result<Bytes> {
        let start = address.offset().min(self.length);
        let end = (start + count as u64).min(self.length);
        if start < self.window_offset || end > self.window_offset + self.window.len() as u64 {
            let mut window = vec![0; (end.max(start + WINDOW).min(self.length) - start) as usize];
            if let Err(error) = self.file.read(start, &mut window) {
                // A segment gives back the space that it has not used when it ends.
                let was_cut = std::mem::replace(&mut self.length, self.file.length()?) > self.length;
                return if was_cut { self.read(address, count) } else { Err(error.into()) };
            }
            (self.window, self.window_offset) = (window.into(), start);
        }
        Ok(self.window.slice((start - self.window_offset) as usize..(end - self.window_offset) as usize))
    }
}
