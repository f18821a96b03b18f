//! Encodes and decodes records, and names the damage when that fails.

use helixfs_wire::{Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::format::RawKey;

pub fn missing(key: &RawKey) -> Error {
    Error::Inconsistent(format!("a record of table {} is missing", key.table))
}

pub fn encode<T: Serialize + ?Sized>(record: &T) -> Result<Vec<u8>> {
    postcard::to_extend(record, Vec::with_capacity(128)).map_err(|error| Error::Invalid(error.to_string()))
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(undecodable)
}

pub fn undecodable(error: postcard::Error) -> Error {
    Error::Inconsistent(format!("a record does not decode: {error}"))
}
