//! The newest part of the log, which is still in memory.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

use crate::format::{Address, Header, Salt};

/// Shorter payloads are copied together. That saves slices in the write, and lets go of the
/// network buffer that they arrived in.
const KEPT_BY_REFERENCE: usize = 32 << 10;

/// A point in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub address: Address,
    /// Bytes appended before it since the volume was opened.
    pub logged_bytes: u64,
}

impl Position {
    pub(super) fn plus(self, bytes: usize) -> Self {
        Self { address: self.address.plus(bytes), logged_bytes: self.logged_bytes + bytes as u64 }
    }
}

#[derive(Clone)]
pub struct Piece {
    pub address: Address,
    pub bytes: Bytes,
}

pub struct Tail {
    salt: Salt,
    segment_bytes: u64,
    head: Position,
    pieces: VecDeque<Piece>,
    /// The bytes just before `head` that are in no piece yet.
    loose: BytesMut,
}

impl Tail {
    pub fn new(salt: Salt, segment_bytes: u64, head: Position) -> Self {
        Self { salt, segment_bytes, head, pieces: VecDeque::new(), loose: BytesMut::new() }
    }

    pub fn head(&self) -> Position {
        self.head
    }

    /// Goes on in the next segment, unless this one is empty.
    pub fn end_segment(&mut self) {
        if self.head.address.offset() > 0 {
            self.copy(&Header::END.encode(self.head.address, self.salt));
            self.flush_loose();
            self.head.address = self.head.address.segment().next().start();
        }
    }

    /// Returns the address of the payload.
    pub fn append(&mut self, header: Header, payload: &[Bytes]) -> Address {
        let offset = self.head.address.offset();
        let with_end_record = 2 * Header::LENGTH as u64 + u64::from(header.length);
        if offset + with_end_record > self.segment_bytes {
            self.end_segment();
        }
        self.copy(&header.encode(self.head.address, self.salt));
        let address = self.head.address;
        for bytes in payload {
            if bytes.len() < KEPT_BY_REFERENCE {
                self.copy(bytes);
            } else {
                self.flush_loose();
                self.pieces.push_back(Piece { address: self.head.address, bytes: bytes.clone() });
                self.head = self.head.plus(bytes.len());
            }
        }
        address
    }

    /// Everything up to the head. It stays readable here until [`Tail::forget`].
    pub fn unwritten(&mut self) -> Vec<Piece> {
        self.flush_loose();
        self.pieces.iter().cloned().collect()
    }

    pub fn forget(&mut self, pieces: usize) {
        self.pieces.drain(..pieces);
    }

    /// Copies out whatever part of the range that starts at `from` is here.
    pub fn read(&self, from: Address, buffer: &mut [u8]) {
        let until = from.plus(buffer.len());
        let first = self.pieces.partition_point(|piece| piece.address.plus(piece.bytes.len()) <= from);
        let pieces = self.pieces.range(first..).map(|piece| (piece.address, &piece.bytes[..]));
        for (address, bytes) in pieces.chain([(self.loose_address(), &self.loose[..])]) {
            if address >= until {
                break;
            }
            let (start, end) = (address.max(from).0, address.plus(bytes.len()).min(until).0);
            if start < end {
                buffer[(start - from.0) as usize..(end - from.0) as usize]
                    .copy_from_slice(&bytes[(start - address.0) as usize..(end - address.0) as usize]);
            }
        }
    }

    /// Where the records end that follow `start` in its segment.
    pub fn end_of_segment(&self, start: Address) -> Address {
        if start.segment() == self.head.address.segment() {
            return self.head.address;
        }
        let last = self.pieces.iter().rfind(|piece| piece.address.segment() == start.segment());
        last.map_or(start, |piece| piece.address.plus(piece.bytes.len()))
    }

    fn loose_address(&self) -> Address {
        Address(self.head.address.0 - self.loose.len() as u64)
    }

    fn copy(&mut self, bytes: &[u8]) {
        self.loose.extend_from_slice(bytes);
        self.head = self.head.plus(bytes.len());
    }

    fn flush_loose(&mut self) {
        if !self.loose.is_empty() {
            let address = self.loose_address();
            self.pieces.push_back(Piece { address, bytes: self.loose.split().freeze() });
        }
    }
}
