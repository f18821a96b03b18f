//! Finds how two trees differ, and the versions that one file has had.

use futures_util::{StreamExt, TryStreamExt, stream};
use helixfs_wire::op::{self, ALL_LEVELS, Detail, TreeEntry, WalkOptions};
use helixfs_wire::{Error, Name, Seek, SnapshotInfo, TreePath};
use parking_lot::Mutex;

use super::content::Carrier;
use super::options::{Ends, Options, Purpose};
use super::pipeline::dry_run;
use super::plan::Planner;
use super::remote::{Remote, Tree};
use super::report::{Changed, Event, Failures, Result};
use super::sides::{Side, Walk};
use crate::client::{Client, all_pages};

const SNAPSHOTS_AT_ONCE: usize = 64;

type Parts = Vec<(TreePath, u32)>;

/// What makes `new` out of `old`, by path. For two versions of one folder, the cost follows the changes.
pub async fn compare(old: &Remote, new: &Remote) -> Result<Vec<Changed>> {
    let is_in_one_volume = old.client.token().volume == new.client.token().volume;
    let list =
        |after| old.client.ask(op::ListChanges { one: old.top.clone(), other: new.top.clone(), after });
    let mut parts = if is_in_one_volume {
        all_pages(Vec::new(), list).await?
    } else {
        vec![(TreePath::default(), ALL_LEVELS)]
    };
    loop {
        normalize(&mut parts);
        let walks = [new, old].map(|remote| {
            Walk::Remote(
                Tree::new(remote.clone(), WalkOptions { parts: parts.clone(), ..comparing().walk() }).into(),
            )
        });
        let (changes, mut incomplete) = differences(walks, [new, old]).await?;
        // A restore brings entries back without superseding any, so only their folder's count shows them.
        incomplete.retain(|folder| parts.binary_search(&(folder.clone(), 0)).is_ok());
        if incomplete.is_empty() {
            return Ok(changes);
        }
        parts.extend(incomplete.into_iter().map(|folder| (folder, ALL_LEVELS)));
    }
}

fn comparing() -> Options {
    Options {
        purpose: Purpose::Compare,
        deletes: true,
        keeps_owners: true,
        is_dry_run: true,
        ..Options::default()
    }
}

/// Sorts them, and leaves out those that another one includes.
fn normalize(parts: &mut Parts) {
    parts.sort_by(|one, other| one.0.cmp(&other.0).then(other.1.cmp(&one.1)));
    parts.dedup_by(|(path, _), (above, depth)| {
        path == above || (*depth == ALL_LEVELS && above.is_above(path))
    });
}

/// Also returns the folders of which the walks have missed entries.
async fn differences(walks: [Walk; 2], sides: [&Remote; 2]) -> Result<(Vec<Changed>, Vec<TreePath>)> {
    let (options, changes) = (comparing(), Mutex::new(Vec::new()));
    let report =
        |event| changes.lock().extend(if let Event::Changed(changed) = event { Some(changed) } else { None });
    let ends = Ends {
        is_in_one_volume: sides[0].client.token().volume == sides[1].client.token().volume,
        ..Ends::default()
    };
    let failures = &Failures::new(&report, false);
    let carrier =
        Carrier::new(sides.map(|remote| Side::Remote(remote.clone().into(), None)), ends, true, failures)?;
    let mut planner = Planner::new(walks, &options, ends, failures);
    dry_run(&mut planner, &carrier).await?;
    let mut changes = std::mem::take(&mut *changes.lock());
    changes.sort_by(|one, other| one.path.cmp(&other.path));
    Ok((changes, planner.incomplete))
}

/// A file as it was in some snapshots that follow each other. `None` stands for the live tree, which comes last.
pub struct Version {
    pub seen_in: Vec<Option<SnapshotInfo>>,
    pub entry: TreeEntry,
}

/// The versions of the file at a path, oldest first. They differ in content, mode, owner or extended attributes.
pub async fn versions(client: &Client, path: &[Name]) -> Result<Vec<Version>> {
    let find = async |snapshot: Option<SnapshotInfo>| {
        let inside =
            snapshot.iter().map(|it| Name::new(it.name.as_str()).map(|name| [Name::history(), name]));
        let remote = Remote::new(client, &[&inside.collect::<Result<Vec<_>, _>>()?.concat(), path].concat());
        let options = WalkOptions { parts: vec![(TreePath::default(), 0)], ..comparing().walk() };
        match Tree::new(remote, options).next(&Seek::default()).await {
            Err(Error::NotFound | Error::NotDirectory) => Ok((snapshot, None)),
            found => found.map(|entry| (snapshot, entry)),
        }
    };
    let moments = client.snapshots().await?.into_iter().map(Some).chain([None]);
    let found: Vec<_> = stream::iter(moments).map(find).buffered(SNAPSHOTS_AT_ONCE).try_collect().await?;
    let is_file = |entry: &TreeEntry| !entry.is_folder() && !matches!(entry.detail, Detail::Link(_));
    if found.iter().any(|(_, entry)| entry.is_some())
        && !found.iter().any(|(_, entry)| entry.as_ref().is_some_and(is_file))
    {
        return Err(Error::IsDirectory.into());
    }
    let (remote, earlier) =
        (&Remote::new(client, &[]), [None].into_iter().chain(found.iter().map(|(_, entry)| entry.as_ref())));
    let is_as_before = async |(earlier, (_, entry)): (Option<&TreeEntry>, &(_, Option<TreeEntry>))| {
        let Some((earlier, entry)) = earlier.zip(entry.as_ref()) else { return Ok(false) };
        let walks = [entry, earlier].map(|entry| Walk::Single(Some(entry.clone().into())));
        differences(walks, [remote; 2]).await.map(|(changes, _)| changes.is_empty())
    };
    let are_as_before: Vec<_> =
        stream::iter(earlier.zip(&found)).map(is_as_before).buffered(SNAPSHOTS_AT_ONCE).try_collect().await?;
    let mut versions = Vec::<Version>::new();
    for ((snapshot, entry), is_as_before) in found.into_iter().zip(are_as_before) {
        match (entry.filter(is_file), versions.last_mut()) {
            (Some(_), Some(last)) if is_as_before => last.seen_in.push(snapshot),
            (Some(entry), _) => versions.push(Version { seen_in: vec![snapshot], entry }),
            (None, _) => {}
        }
    }
    Ok(versions)
}
