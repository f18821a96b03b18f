//! The local copy of a file. Only the pieces that the command changes go back, so the new version
//! shares the rest with the old.

use std::fs::{File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use futures_util::{TryStreamExt, stream};
use helixfs_protocol::client::{Instance, TRANSFERS_IN_FLIGHT};
use helixfs_protocol::transfer::Failure;
use helixfs_protocol::transfer::local::pieces_of;
use helixfs_wire::limits::TRANSFER;
use ring::digest::{SHA256, digest};

use crate::commands::Client;

pub struct FileCopy {
    size: u64,
    /// The digest of each piece that is not all zeros, by its offset. Kept only if the copy can be committed.
    digests: std::collections::HashMap<u64, Vec<u8>>,
}

fn digest_of(piece: &[u8]) -> Option<Vec<u8>> {
    piece.iter().any(|&byte| byte != 0).then(|| digest(&SHA256, piece).as_ref().to_vec())
}

impl FileCopy {
    pub async fn fetch(client: &Client, instance: &Instance, local: &Path) -> Result<Self> {
        let (file, attributes) = (File::create_new(local)?, instance.version().attributes);
        let mut copy = Self { size: attributes.size, digests: Default::default() };
        file.set_len(copy.size)?;
        let mut pieces = std::pin::pin!(client.stored_pieces(*instance.version()));
        while let Some((offset, piece)) = pieces.try_next().await? {
            file.write_all_at(&piece, offset)?;
            copy.digests
                .extend(instance.mode().commits().then(|| Some((offset, digest_of(&piece)?))).flatten());
        }
        attributes.modified.to_system_time().map_or(Ok(()), |time| file.set_modified(time))?;
        let mode = if instance.mode().writes() { 0o600 } else { 0o400 };
        file.set_permissions(Permissions::from_mode(mode | attributes.mode & 0o100))?;
        Ok(copy)
    }

    /// Brings the private version up to date, and says whether that changed it.
    pub async fn store(&self, instance: &Instance, local: &Path) -> Result<bool> {
        let found = local.metadata().context("the command left no file at $HELIXFS_FILE")?;
        ensure!(found.is_file(), "the command left something that is not a file at $HELIXFS_FILE");
        let (mut offset, mut has_changed) = (0, found.len() != self.size);
        if has_changed {
            instance.resize(found.len()).await?;
        }
        let changed = pieces_of(File::open(local)?).filter_map(|piece| {
            let at = offset;
            offset += TRANSFER as u64;
            let is_same =
                piece.as_ref().is_ok_and(|piece| digest_of(piece).as_ref() == self.digests.get(&at));
            has_changed |= !is_same;
            (!is_same).then(|| {
                piece.map(|piece| async move { instance.write_at(at, &piece).await.map_err(Failure::from) })
            })
        });
        stream::iter(changed).try_buffer_unordered(TRANSFERS_IN_FLIGHT).try_collect::<()>().await?;
        Ok(has_changed)
    }
}
