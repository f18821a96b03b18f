//! A frame is its length in four little-endian bytes, then a call or an answer in postcard.

use bytes::{Bytes, BytesMut};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::op::{Reply, Request};
use crate::pipeline::{Malformed, take_frame};
use crate::{Caller, Result, limits};

const PREFIX: usize = 4;
const TOO_LONG: Malformed = Malformed("a native frame is too long");

#[derive(Serialize, Deserialize)]
pub(super) struct Call {
    pub number: u64,
    pub caller: Caller,
    pub request: Request,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Answer {
    pub number: u64,
    pub result: Result<Reply>,
}

pub(super) fn encode(message: &impl Serialize) -> Result<Bytes, Malformed> {
    let mut frame = postcard::to_io(message, vec![0; PREFIX]).map_err(|_| TOO_LONG)?;
    let length = frame.len() - PREFIX;
    if length > limits::FRAME {
        return Err(TOO_LONG);
    }
    frame[..PREFIX].copy_from_slice(&(length as u32).to_le_bytes());
    Ok(frame.into())
}

/// Takes the first message off `input`, if all of it has arrived.
pub(super) fn decode<T: DeserializeOwned>(input: &mut BytesMut) -> Result<Option<T>, Malformed> {
    let Some(prefix) = input.first_chunk() else { return Ok(None) };
    let length = u32::from_le_bytes(*prefix) as usize;
    if length > limits::FRAME {
        return Err(TOO_LONG);
    }
    take_frame(input, PREFIX + length)
        .map(|frame| postcard::from_bytes(&frame[PREFIX..]))
        .transpose()
        .map_err(|_| Malformed("a native frame does not decode"))
}
