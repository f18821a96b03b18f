//! XDR (RFC 4506). Fixed-size types come from `nfsserve`; whatever has a length is read here,
//! where no length is believed beyond the bytes that have arrived.

use bytes::{Buf, Bytes};
use helixfs_protocol::pipeline::Frame;
use nfsserve::xdr::XDR;

const PADDING: [u8; 3] = [0; 3];
/// The bit of a record mark that says no fragment follows.
pub const LAST_FRAGMENT: u32 = 1 << 31;

/// Arguments that do not decode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Garbage;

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

    /// Variable-length bytes, without a copy.
    pub fn opaque(&mut self, at_most: usize) -> Result<Bytes, Garbage> {
        let length = self.get::<u32>()? as usize;
        if length > at_most.min(self.0.len()) || length.next_multiple_of(4) > self.0.len() {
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
        self.put(bytes.len() as u32);
        self.head.extend_from_slice(bytes);
        self.head.extend_from_slice(padding(bytes.len()));
        self
    }

    /// Variable-length bytes that end the record, without a copy.
    pub fn payload(&mut self, bytes: Bytes) {
        self.put(bytes.len() as u32);
        self.payload = bytes;
    }

    pub fn length(&self) -> usize {
        self.head.len()
    }

    pub fn truncate(&mut self, length: usize) -> &mut Self {
        self.head.truncate(length);
        self
    }

    pub fn finish(mut self) -> Frame {
        let padding = padding(self.payload.len());
        let length = self.head.len() - 4 + self.payload.len() + padding.len();
        self.head[..4].copy_from_slice(&(LAST_FRAGMENT | length as u32).to_be_bytes());
        Frame::from([self.head.into(), self.payload, Bytes::from_static(padding)])
    }
}

fn padding(length: usize) -> &'static [u8] {
    &PADDING[..length.wrapping_neg() % 4]
}
