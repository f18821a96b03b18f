//! Requests that read from many files at once, compare them, and find their holes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use helixfs_wire::limits::{BATCH, DIGESTED, TRANSFER};
use helixfs_wire::op::{self, Piece};
use helixfs_wire::{Access, Error, OpenId, Result, blocks};

use super::{Slice, reader};
use crate::agent::request::Call;
use crate::fs::content::{self, Wanted};
use crate::limits;
use crate::open_state::{Stream, Walk};

fn walk_of(call: Call<'_>, open: Option<OpenId>) -> Result<Option<Arc<Stream<Walk>>>> {
    open.map(|open| call.core.open.walks.get(call.agent, open)).transpose()
}

pub async fn read(call: Call<'_>, op: &op::ReadPieces) -> Result<(Vec<u32>, Bytes)> {
    let lengths = op.pieces.iter().map(|piece| piece.length as usize);
    let most = if op.seed.is_some() { DIGESTED } else { TRANSFER };
    if !(1..=BATCH).contains(&op.pieces.len())
        || lengths.clone().sum::<usize>() > most
        || lengths.max() > Some(TRANSFER)
    {
        return Err(Error::invalid("the read is empty, or larger than a transfer"));
    }
    let (walk, mut found) = (walk_of(call, op.walk)?, Vec::<Bytes>::new());
    let walk = walk.as_ref().map(|walk| &walk.state);
    while found.len() < op.pieces.len() {
        if !found.is_empty() {
            tokio::task::yield_now().await;
        }
        let started = reader::read(call, walk, |reader| {
            let (mut started, mut slice, mut bytes) = (Vec::new(), Slice::of(limits::SLICE), 0);
            for Piece { file, offset, length } in &op.pieces[found.len()..] {
                let (scope, file) = reader.of_handle(file)?;
                started.push(reader.start_reading(&scope, &file, *offset, *length as usize)?);
                bytes += *length as usize;
                if !slice.goes_on() || bytes >= TRANSFER {
                    break;
                }
            }
            Ok(started)
        })?;
        for data in reader::finish(call, started).await? {
            found.push(
                data.map(|data| op.seed.map(|seed| blocks::digests(&data, seed).into()).unwrap_or(data))?,
            );
        }
    }
    let lengths = Vec::from_iter(found.iter().map(|data| data.len() as u32));
    Ok((lengths, if let [only] = &found[..] { only.clone() } else { found.concat().into() }))
}

pub fn map(call: Call<'_>, op: &op::MapFile) -> Result<(Vec<Range<u64>>, Option<u64>)> {
    let walk = walk_of(call, op.walk)?;
    reader::read(call, walk.as_ref().map(|walk| &walk.state), |reader| {
        let (scope, file) = reader.of_handle(&op.file)?;
        let (content, index) = (scope.content(&file, Access::READ, None)?, &reader.then.of(file.tree));
        let (mut ranges, mut from, mut slice) = (Vec::new(), op.from, Slice::of(BATCH));
        while let Some(start) = content::seek(index, content, from, Wanted::Data)? {
            let end = content::seek(index, content, start, Wanted::Hole)?.unwrap_or(content.size);
            from = end.next_multiple_of(TRANSFER as u64);
            ranges.push(start - start % TRANSFER as u64..from);
            if !slice.goes_on() {
                return Ok((ranges, Some(from)));
            }
        }
        Ok((ranges, None))
    })
}
