//! CLONE and COPY. A whole file shares its content with the copy. Any other range is read and written here, up to one
//! transfer at a time. Sharing parts of a file would let a few calls double its counted size up to any number.

use embednfs_proto::{FILE_SYNC4, NfsStat4};
use helixfs_wire::Change;
use helixfs_wire::limits::TRANSFER;
use helixfs_wire::op::{self, Durability};

use crate::backend::require_one_volume;
use crate::nfs4::exchange::Exchange;
use crate::nfs4::wire::{Outcome, StateId, require};
use crate::rpc::xdr::{Decoder, Garbage};

/// From the saved file to the current one.
#[derive(Clone, Copy)]
pub struct Arguments {
    from: StateId,
    to: StateId,
    from_offset: u64,
    to_offset: u64,
    /// Absent for all up to the end.
    length: Option<u64>,
}

impl Arguments {
    pub fn decode(x: &mut Decoder) -> Result<Self, Garbage> {
        let (from, to, from_offset, to_offset) =
            (StateId::decode(x)?, StateId::decode(x)?, x.get()?, x.get()?);
        Ok(Self { from, to, from_offset, to_offset, length: Some(x.get()?).filter(|length| *length > 0) })
    }
}

/// Returns how many bytes it has copied. They are stable.
async fn copy_some(x: &mut Exchange<'_>, range: Arguments, must_be_whole: bool) -> Outcome<(u64, Change)> {
    let ((from, from_open), (to, to_open)) = (x.opening_at(&x.saved, range.from)?, x.opening(range.to)?);
    let (Arguments { from_offset, to_offset, length, .. }, durability) = (range, Durability::Stable);
    if (from_offset, to_offset, from.volume) == (0, 0, to.volume) && from != to {
        let request = op::CloneContent { from, from_open, to, to_open, length, durability };
        if let Some(change) = x.ask(to.volume, request).await? {
            return Ok((change.after.size, change));
        }
    }
    let most = length.unwrap_or(u64::MAX).min(TRANSFER as u64) as usize;
    let request = op::Read { file: from, offset: from_offset, length: most as u32, open: from_open };
    let (data, source) = x.transfer(from.volume, most, request).await?;
    let rest = source.size.checked_sub(from_offset).ok_or(NfsStat4::Inval)?;
    let (wanted, count) = (length.unwrap_or(rest), data.len());
    let overlaps = from == to && from_offset.abs_diff(to_offset) < wanted;
    require(wanted <= rest && !overlaps && (!must_be_whole || wanted == count as u64), NfsStat4::Inval)?;
    let request = op::Write { file: to, offset: to_offset, data, open: to_open, durability };
    Ok((count as u64, x.transfer(to.volume, count, request).await?))
}

pub async fn clone(x: &mut Exchange<'_>, range: Arguments) -> Outcome {
    require_one_volume(x.saved_object(NfsStat4::Isdir)?, x.file()?)?;
    copy_some(x, range, true).await.map(|(_, change)| x.learn_of_change(change.after))
}

/// The client asks again for what is left.
pub async fn copy(x: &mut Exchange<'_>, range: Arguments) -> Outcome {
    let (count, change) = copy_some(x, range, false).await?;
    x.learn_of_change(change.after);
    let (no_callback, is_consecutive, is_synchronous) = (0_u32, true, true);
    x.results.put(no_callback).put(count).put(FILE_SYNC4).put(change.stamp.epoch.0);
    x.results.put(is_consecutive).put(is_synchronous);
    Ok(())
}
