//! Reads files as a walk sees them. The objects are those of its moment, and the grants are always those of now.

use bytes::Bytes;
use helixfs_store::{Index, off_thread};
use helixfs_wire::{Access, Error, Handle, ObjectId, Result};

use crate::access::View;
use crate::agent::request::{Call, Scope};
use crate::fs::content::{self, Reading};
use crate::fs::{Inode, Subject};
use crate::open_state::Walk;

pub struct Reader<'a, 'i> {
    pub call: Call<'a>,
    pub walk: Option<&'i Walk>,
    pub then: &'i Index<'i>,
    /// Set if the tree has changed since.
    now: Option<&'i Index<'i>>,
}

pub fn read<'a, T>(
    call: Call<'a>,
    walk: Option<&Walk>,
    look: impl FnOnce(&Reader<'a, '_>) -> Result<T>,
) -> Result<T> {
    call.core.store.read(|now| {
        match walk.and_then(|walk| walk.isolation.as_ref()).map_or(Ok(None), |it| it.image())? {
            Some(image) => look(&Reader { call, walk, then: &image.index(), now: Some(now) }),
            None => look(&Reader { call, walk, then: now, now: None }),
        }
    })
}

impl<'a> Reader<'a, '_> {
    pub fn of_view(&self, view: &View, id: ObjectId) -> Result<(Scope<'a>, Inode)> {
        let (scope, inode) =
            Scope::of_object(self.call, self.then, view.reload(self.now.unwrap_or(self.then))?, id)?;
        self.require_still_shared(&scope, id).map(|()| (scope, inode))
    }

    pub fn of_handle(&self, handle: &Handle) -> Result<(Scope<'a>, Inode)> {
        let view = Scope::view_of_handle(self.call, self.now.unwrap_or(self.then), handle)?;
        // A newer grant must not see what its files were before it was made.
        if self.walk.is_some_and(|walk| walk.grant() != view.route.grant) {
            return Err(Error::CrossView);
        }
        self.of_view(&view, handle.object)
    }

    /// What has been removed since can still be read, as an open file can. What has been moved out of the share cannot.
    pub fn require_still_shared(&self, scope: &Scope<'_>, id: ObjectId) -> Result<()> {
        let Some(now) = self.now else { return Ok(()) };
        match Inode::find(&now.of(scope.view.tree()), id)?.filter(|inode| inode.names > 0) {
            Some(inode) if !scope.view.holds(now, &inode)? => Err(Error::Stale),
            _ => Ok(()),
        }
    }

    pub fn start_reading(
        &self,
        scope: &Scope<'_>,
        file: &Inode,
        offset: u64,
        length: usize,
    ) -> Result<Started> {
        let (subject, log) = (Subject::object(file.tree, file.id), &self.call.core.store.log);
        let content = scope.content(file, Access::READ, None);
        let reading =
            content.and_then(|it| Reading::start(&self.then.of(file.tree), log, it, offset, length));
        Ok(Started(self.call.blame(reading, || subject.clone())?, subject))
    }
}

pub struct Started(Reading, Subject);

/// Fetches the blocks of many reads, with one wait for all that are not cached.
pub async fn finish(call: Call<'_>, started: Vec<Started>) -> Result<Vec<Result<Bytes>>> {
    let (mut readings, mut sources, mut are_cached) = (Vec::new(), Vec::new(), true);
    for Started(mut reading, subject) in started {
        sources.push((std::mem::take(&mut reading.families), subject));
        readings.push(reading.fetch_cached().inspect(|is_cached| are_cached &= is_cached).map(|_| reading));
    }
    let finish = || Ok(Vec::from_iter(readings.into_iter().map(|reading| reading?.finish())));
    let fetched = if are_cached { finish() } else { off_thread(finish).await }?;
    let account = |(data, (families, subject)): (Result<Bytes>, (content::Families, Subject))| {
        call.core.tier.note_read(subject.object);
        let data = call.blame(content::suspecting(&call.core.store.log, &families, data), || subject);
        data.inspect(|data| call.core.status.count_read(data.len()))
    };
    Ok(fetched.into_iter().zip(sources).map(account).collect())
}
