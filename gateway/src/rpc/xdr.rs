//! XDR (RFC 4506). Fixed-size types come from `nfsserve`; whatever has a length is read here,
//! where no length is believed beyond the bytes that have arrived.

use bytes::{Buf, Bytes};
use helixfs_net::pipeline::Frame;
use nfsserve::xdr::XDR;

const PADDING: [u8; 3] = [0; 3];
/// The bit of a record mark that says no fragment follows.
pub const LAST_FRAGMENT: u32 = 1 << 31;

/// Arguments that do not decode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Garbage;

#[derive(Clone)]
pub struct Decoder(pub Bytes);

impl Decoder {
    pub fn get<T: XDR + Default>(&mut self) -> Result<T, Garbage> {
        let mut value = T::default();
        let mut rest = &self.0[..];
        value.deserialize(&mut rest).map_err(|_| Garbage)?;
        self.0.advance(self.0.len() - rest.len());
        Ok(value)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Garbage> {
        let mut bytes = [0; N];
        self.0.try_copy_to_slice(&mut bytes).map_err(|_| Garbage)?;
        Ok(bytes)
    }

    /// The length of a list, or the number of a case.
    pub fn count(&mut self, at_most: u32) -> Result<u32, Garbage> {
        Some(self.get()?).filter(|count| *count <= at_most).ok_or(Garbage)
    }

    /// Variable-length bytes, without a copy.
    pub fn opaque(&mut self, at_most: usize) -> Result<Bytes, Garbage> {
        let length = self.count(at_most.try_into().unwrap_or(u32::MAX))?;
        self.fixed(length as usize)
    }

    pub fn fixed(&mut self, length: usize) -> Result<Bytes, Garbage> {
        if length > self.0.len() || length.next_multiple_of(4) > self.0.len() {
            return Err(Garbage);
        }
        let bytes = self.0.split_to(length);
        self.0.advance(padding(length).len());
        Ok(bytes)
    }
}

/// Builds one record, leaving room for its mark.
pub struct Encoder {
    head: Vec<u8>,
    payload: Bytes,
}

impl Encoder {
    pub fn new() -> Self {
        let mut head = Vec::with_capacity(320);
        head.extend([0; 4]);
        Self { head, payload: Bytes::new() }
    }

    pub fn put(&mut self, value: impl XDR) -> &mut Self {
        // Writing to a vector cannot fail.
        let _ = value.serialize(&mut self.head);
        self
    }

    pub fn words<const N: usize>(&mut self, words: [u32; N]) -> &mut Self {
        self.head.extend(words.map(u32::to_be_bytes).as_flattened());
        self
    }

    pub fn opaque(&mut self, bytes: &[u8]) -> &mut Self {
        self.put(bytes.len() as u32).fixed(bytes)
    }

    pub fn fixed(&mut self, bytes: &[u8]) -> &mut Self {
        self.head.extend_from_slice(bytes);
        self.head.extend_from_slice(padding(bytes.len()));
        self
    }

    /// Variable-length bytes that are themselves XDR.
    pub fn nested(&mut self, fill: impl FnOnce(&mut Self)) {
        let start = self.put(0_u32).length();
        fill(self);
        self.set(start - 4, (self.length() - start) as u32);
    }

    /// Replaces the word that was put when the length was `at`.
    pub fn set(&mut self, at: usize, word: u32) -> &mut Self {
        self.head[at..at + 4].copy_from_slice(&word.to_be_bytes());
        self
    }

    /// What has been put since the length was `at`.
    pub fn since(&self, at: usize) -> &[u8] {
        &self.head[at..]
    }

    /// Variable-length bytes that end the record, without a copy.
    pub fn payload(&mut self, bytes: Bytes) {
        self.put(bytes.len() as u32);
        self.payload = bytes;
    }

    pub fn length(&self) -> usize {
        self.head.len()
    }

    /// The length with the payload, and without the record mark.
    pub fn record_length(&self) -> usize {
        self.head.len() - 4 + self.payload.len().next_multiple_of(4)
    }

    pub fn truncate(&mut self, length: usize) -> &mut Self {
        self.head.truncate(length);
        self.payload.clear();
        self
    }

    pub fn finish(mut self) -> Frame {
        let padding = padding(self.payload.len());
        self.set(0, LAST_FRAGMENT | self.record_length() as u32);
        Frame::from([self.head.into(), self.payload, Bytes::from_static(padding)])
    }
}

fn padding(length: usize) -> &'static [u8] {
    &PADDING[..length.wrapping_neg() % 4]
}
