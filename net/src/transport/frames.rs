//! A frame is two little-endian lengths of four bytes, a message in postcard, and a payload. File
//! data travels as the payload, so that neither end copies it in order to encode or decode.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use helixfs_wire::limits::{FRAME, TRANSFER};
use helixfs_wire::op::{Reply, Request, Step};
use helixfs_wire::{Caller, Leadership, Result, Seal, or_default};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::limits;
use crate::pipeline::{Frame, Input, Malformed};

const PREFIX: usize = 8;
/// A greeting comes from an unauthenticated client, and so has a bound of its own.
const GREETING_BYTES: usize = 4096;
const SHORT_MESSAGE: usize = 512;
/// The most memory that one byte of a message decodes into. A step can be as short as two.
const EXPANSION: usize = size_of::<Step>() / 2;
const TOO_LONG: Malformed = Malformed("a native frame is too long");
const GARBLED: Malformed = Malformed("a native frame does not decode");

/// Whoever knows it may take the session over.
pub(super) type SessionKey = Seal;

/// The first frame of a connection.
#[derive(Serialize, Deserialize)]
pub(super) struct Hello {
    pub resume: Option<SessionKey>,
    /// The calls that will be sent again. The session forgets all others.
    pub unanswered: Vec<u64>,
    /// The client passes on others' requests, so its own address says nothing about theirs.
    pub relays: bool,
}

/// The answer to [`Hello`]. The session is a new one if the old has ended.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Welcome {
    pub session: SessionKey,
    pub lease: Duration,
    #[serde(deserialize_with = "or_default")]
    pub leadership: Leadership,
}

/// A slot holds one call at a time, and numbers are not used again.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct CallId {
    pub slot: u8,
    pub number: u64,
}

#[derive(Serialize, Deserialize)]
#[expect(clippy::large_enum_variant, reason = "nearly every message is of the large kind")]
pub(super) enum FromClient {
    Call(CallId, Caller, Request),
    Heartbeat,
    /// Ends the session without waiting for its lease.
    Goodbye,
}

#[derive(Serialize, Deserialize)]
#[expect(clippy::large_enum_variant, reason = "nearly every message is of the large kind")]
pub(super) enum FromServer {
    Answer(CallId, Result<Reply>),
    Heartbeat(#[serde(deserialize_with = "or_default")] Leadership),
}

pub(super) trait Message: Serialize + DeserializeOwned {
    fn payload(&mut self) -> Option<&mut Bytes> {
        None
    }
}

impl Message for Hello {}

impl Message for Result<Welcome> {}

impl Message for FromClient {
    fn payload(&mut self) -> Option<&mut Bytes> {
        if let Self::Call(_, _, request) = self { request.payload() } else { None }
    }
}

impl Message for FromServer {
    fn payload(&mut self) -> Option<&mut Bytes> {
        if let Self::Answer(_, Ok(reply)) = self { reply.payload() } else { None }
    }
}

pub(super) fn encode(mut message: impl Message) -> Result<Frame, Malformed> {
    let payload = message.payload().map(std::mem::take).unwrap_or_default();
    let mut head = Vec::with_capacity(256);
    head.extend([0; PREFIX]);
    let mut head = postcard::to_io(&message, head).map_err(|_| TOO_LONG)?;
    let lengths = [head.len() - PREFIX, payload.len()];
    if lengths[0] + lengths[1] > FRAME {
        return Err(TOO_LONG);
    }
    head[..PREFIX].copy_from_slice(lengths.map(|length| (length as u32).to_le_bytes()).as_flattened());
    Ok(Frame::from_iter([head.into(), payload]))
}

/// The lengths of the first frame's message and payload, once they have arrived.
fn lengths(input: &[u8]) -> Option<[usize; 2]> {
    let length = |at: usize| Some(u32::from_le_bytes(*input.get(at..)?.first_chunk()?) as usize);
    Some([length(0)?, length(4)?])
}

/// The most that the first frame's call can weigh beyond its length, if all of it has arrived and it is
/// long enough to decode into much.
pub(super) fn weight_ahead(input: &[u8]) -> Option<usize> {
    let [head, payload] = lengths(input).filter(|[head, _]| *head > SHORT_MESSAGE)?;
    let length = head.saturating_add(payload).saturating_add(PREFIX);
    let unpacked = head.saturating_mul(EXPANSION).min(limits::UNPACKED_BYTES);
    (input.len() >= length).then_some(unpacked + TRANSFER)
}

/// Takes the first message off `input`, if all of it has arrived.
pub(super) fn decode<T: Message>(input: &mut Input) -> Result<Option<T>, Malformed> {
    let Some([head, payload]) = lengths(input) else { return Ok(None) };
    if head.saturating_add(payload) > FRAME {
        return Err(TOO_LONG);
    }
    let Some(frame) = input.take_frame(PREFIX + head + payload) else { return Ok(None) };
    let mut message: T = postcard::from_bytes(&frame[PREFIX..PREFIX + head]).map_err(|_| GARBLED)?;
    match message.payload() {
        Some(field) => *field = frame.slice(PREFIX + head..),
        None if payload > 0 => return Err(GARBLED),
        None => {}
    }
    Ok(Some(message))
}

pub(super) async fn send_greeting(
    stream: &mut (impl AsyncWrite + Unpin),
    message: impl Message,
    following: &[Bytes],
) -> io::Result<()> {
    stream.write_all(&[&encode(message).map_err(io::Error::other)?, following].concat().concat()).await?;
    stream.flush().await
}

/// Reads one frame, and nothing beyond it.
pub(super) async fn receive_greeting<T: Message>(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<T> {
    let mut input = vec![0; PREFIX];
    stream.read_exact(&mut input).await?;
    let Some([length @ ..=GREETING_BYTES, 0]) = lengths(&input) else {
        return Err(io::Error::other(TOO_LONG));
    };
    input.resize(PREFIX + length, 0);
    stream.read_exact(&mut input[PREFIX..]).await?;
    decode(&mut input[..].into()).and_then(|message| message.ok_or(GARBLED)).map_err(io::Error::other)
}

#[cfg(test)]
mod tests {
    use helixfs_wire::op::{Durability, Write};
    use helixfs_wire::{Groups, Handle, Identity, Owner};

    use super::*;

    fn write_of(data: Bytes) -> FromClient {
        let file = Handle::from_bytes(&[1; Handle::LENGTH]).unwrap();
        let write = Write { file, offset: 0, data, open: None, durability: Durability::Soon };
        let caller = Identity::holder(Owner::ROOT).into();
        FromClient::Call(CallId { slot: 0, number: 0 }, caller, Request::Write(write))
    }

    #[test]
    fn file_data_is_copied_neither_into_a_frame_nor_out_of_one() {
        let data = Bytes::from(vec![7; 100_000]);
        let frame = encode(write_of(data.clone())).unwrap();
        assert_eq!(frame[1].as_ptr(), data.as_ptr());

        let mut input = Input::from(&frame.concat()[..]);
        let arrived_at = input[frame[0].len()..].as_ptr();
        let mut message = decode::<FromClient>(&mut input).unwrap().unwrap();
        let payload = message.payload().unwrap();
        assert_eq!((payload.as_ptr(), &*payload), (arrived_at, &data));
    }

    #[test]
    fn a_caller_has_a_bounded_list_of_groups() {
        let decodes = [helixfs_wire::limits::GROUPS, helixfs_wire::limits::GROUPS + 1].map(|count| {
            let FromClient::Call(id, mut caller, request) = write_of(Bytes::new()) else { unreachable!() };
            caller.identity.groups = Groups::Listed(vec![0; count].into());
            let frame = encode(FromClient::Call(id, caller, request)).unwrap().concat();
            decode::<FromClient>(&mut frame[..].into()).is_ok()
        });
        assert_eq!(decodes, [true, false]);
    }

    #[test]
    fn no_length_from_the_wire_is_trusted() {
        assert_eq!(encode(write_of(vec![0; FRAME].into())), Err(TOO_LONG));
        for (head, payload) in [(u32::MAX, 0), (0, u32::MAX), (1, FRAME as u32)] {
            let mut input = Input::from([head, payload].map(u32::to_le_bytes).as_flattened());
            assert_eq!(decode::<FromClient>(&mut input).err(), Some(TOO_LONG));
        }
        let mut heartbeat_with_payload = Input::from(&[1, 0, 0, 0, 1, 0, 0, 0, 1, 9][..]);
        assert_eq!(decode::<FromClient>(&mut heartbeat_with_payload).err(), Some(GARBLED));
    }
}
