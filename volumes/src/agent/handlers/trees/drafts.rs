//! Opens the files without a name in which large content gathers, until a batch puts it in its place.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use helixfs_store::Index;
use helixfs_wire::limits::TRANSFER;
use helixfs_wire::op::{self, Durability, Locator, Piece};
use helixfs_wire::{Access, Error, Handle, Node, OpenId, Result, Settings, blocks};

use super::{pieces, reader};
use crate::access::Gauges;
use crate::agent::handlers::fs::{creation, files};
use crate::agent::request::{Call, Growth, Scope, paths};
use crate::fs::Inode;

pub async fn open(call: Call<'_>, op: &op::OpenDraft) -> Result<(Node, bool)> {
    let (enter, drafts) = (|index: &Index<'_>| nearest_folder(call, index, &op.at), &call.core.open.drafts);
    let made = call.transact(enter, Growth::SMALL, Durability::Soon, |transaction, (scope, folder)| {
        let destination = (scope.view.id, BuildHasherDefault::<DefaultHasher>::new().hash_one(&op.at.path));
        scope.make_change(transaction, Growth::SMALL, |transaction, scope| {
            let earlier = drafts.find(destination).filter(|_| op.is_resumable);
            let earlier = earlier.map(|file| Inode::find(transaction, file.id)).transpose()?.flatten();
            let earlier = earlier.filter(|file| file.names == 0 && file.content_bytes() > 0);
            let base = op.base.filter(|_| earlier.is_none()).and_then(|(handle, changed)| {
                let (scope, base) = Scope::of_handle(call, transaction, &handle).ok()?;
                scope.content(&base, Access::READ, None).ok().filter(|_| base.changed == changed)
            });
            let (start, mut abandoned) = (earlier.as_ref().and_then(|file| file.content()).or(base), None);
            if let Some(earlier) = earlier {
                // Its writer may be alive. It goes on in a copy of its own, unless a quota has room for only one.
                let gauges = Gauges::read(transaction, &scope.view.lineage)?.around(transaction, &folder)?;
                let needed = op.size.unwrap_or(0).saturating_mul(2);
                if gauges.iter().any(|it| {
                    it.quota.bytes.is_some_and(|limit| it.usage.bytes.saturating_add(needed) > limit)
                }) {
                    drafts.opening(destination).inspect(|(agent, open)| call.opens().close(*agent, *open));
                }
                abandoned = Some(earlier).filter(|file| !call.opens().is_open(file.located()));
            }
            let settings = Settings { mode: Some(0o600), ..Settings::default() };
            let mut draft = creation::make_unnamed(transaction, scope, &folder, &settings)?;
            start.map_or(Ok(()), |content| draft.replace_content(transaction, content))?;
            op.size.map_or(Ok(()), |size| files::resize(transaction, scope, &mut draft, size))?;
            abandoned.map_or(Ok(()), |earlier| earlier.destroy_orphan(transaction).map(drop))?;
            let node = creation::open_unnamed(transaction, scope, &mut draft, op.open)?;
            if op.is_resumable {
                drafts.keep(destination, draft.located(), (call.agent, op.open));
            }
            Ok((node, base.is_some()))
        })
    });
    made.await
}

/// The last folder on the way that exists, in whose quotas the content will count. In an instance, that is the original.
fn nearest_folder<'a>(call: Call<'a>, index: &Index<'_>, at: &Locator) -> Result<(Scope<'a>, Inode)> {
    paths::check_depth(&at.path)?;
    let (mut scope, mut found) = paths::locate_path(call, index, &at.root, &[])?;
    if let Some(instance) = scope.instance_of(&found) {
        return Scope::of_handle(call, index, &instance.original);
    }
    for name in &at.path {
        let mut next = scope.clone();
        match paths::step(index, &mut next, &found, name) {
            Ok(inode) if inode.is_directory() => (scope, found) = (next, inode),
            Err(error) if error.is_passing() => return Err(error),
            _ => break,
        }
    }
    Ok((scope, found))
}

/// A draft with the content that a file has in a walk.
pub async fn copy_of(
    call: Call<'_>,
    (walk, file): (OpenId, Handle),
    at: Locator,
    open_as: OpenId,
) -> Result<Handle> {
    let stream = call.core.open.walks.get(call.agent, walk)?;
    let source = reader::read(call, Some(&stream.state), |reader| reader.of_handle(&file).map(|it| it.1))?;
    let size = source.content().ok_or(Error::WrongKind)?.size;
    let draft = op::OpenDraft { at, open: open_as, size: Some(size), base: None, is_resumable: false };
    let (draft, walk, mut next) = (open(call, &draft).await?.0.handle, Some(walk), Some(0));
    while let Some(from) = next {
        let ranges;
        (ranges, next) = pieces::map(call, &op::MapFile { walk, file, from })?;
        for offset in ranges.into_iter().flat_map(|range| range.step_by(TRANSFER)) {
            let pieces = vec![Piece { file, offset, length: TRANSFER as u32 }];
            let (_, data) = pieces::read(call, &op::ReadPieces { walk, pieces, seed: None }).await?;
            for range in blocks::stored_ranges(&data, source.content_bytes() < size) {
                let (offset, data) = (offset + range.start as u64, data.slice(range));
                files::write(
                    call,
                    &op::Write { file: draft, offset, data, open: None, durability: Durability::Soon },
                )
                .await?;
            }
            tokio::task::yield_now().await;
        }
    }
    Ok(draft)
}
