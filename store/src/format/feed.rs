//! Changes to records as a stream of bytes, in the order of their keys.

use std::io::{self, BufRead, ErrorKind, Read};

/// Stands for the length of a record that has been removed.
const REMOVED: u32 = u32::MAX;

/// A key as it sorts, and its new record if it still has one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub key: Vec<u8>,
    pub record: Option<Vec<u8>>,
}

pub fn put(stream: &mut Vec<u8>, key: &[u8], record: Option<&[u8]>) {
    let lengths = [key.len() as u32, record.map_or(REMOVED, |record| record.len() as u32)];
    for part in [lengths.map(u32::to_le_bytes).as_flattened(), key, record.unwrap_or_default()] {
        stream.extend_from_slice(part);
    }
}

impl Change {
    pub fn write(&self, stream: &mut Vec<u8>) {
        put(stream, &self.key, self.record.as_deref());
    }

    /// Returns `None` at the end of the stream.
    pub fn read(stream: &mut impl BufRead) -> io::Result<Option<Self>> {
        if stream.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut lengths = [[0; 4]; 2];
        stream.read_exact(lengths.as_flattened_mut())?;
        let [key, record] = lengths.map(u32::from_le_bytes);
        let key = take(stream, key)?;
        Ok(Some(Self { key, record: (record != REMOVED).then(|| take(stream, record)).transpose()? }))
    }
}

/// Allocates for the bytes that arrive, and not for what a length claims.
fn take(stream: &mut impl Read, length: u32) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(length.min(4096) as usize);
    let count = stream.take(length.into()).read_to_end(&mut bytes)?;
    if count == length as usize { Ok(bytes) } else { Err(ErrorKind::UnexpectedEof.into()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_that_is_cut_within_a_change_is_an_error() {
        let records = [Some(b"record".to_vec()), None, Some(Vec::new())];
        let (changes, mut stream) = (records.map(|record| Change { key: b"key".into(), record }), Vec::new());
        let ends = changes.each_ref().map(|change| {
            change.write(&mut stream);
            stream.len()
        });
        for length in 1..=stream.len() {
            let mut rest = &stream[..length];
            let read: io::Result<Vec<_>> =
                std::iter::from_fn(|| Change::read(&mut rest).transpose()).collect();
            let whole = ends.iter().position(|end| *end == length).map(|last| changes[..=last].to_vec());
            assert_eq!(read.ok(), whole);
        }
    }
}
