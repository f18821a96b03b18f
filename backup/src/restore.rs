//! Reads a backup back: into a folder of volumes, or only to see that it can be.

use std::collections::VecDeque;
use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use helixfs_store::disk::{Disk, HostDisk};
use helixfs_volumes::Volume;
use helixfs_volumes::replication::{self, Filling, Replica, Succeeded, Succession};
use helixfs_wire::{Error, Escaped, Extent, PlainName, Timestamp};
use indicatif::ProgressBar;

use crate::bucket::Bucket;
use crate::layers::Merged;
use crate::location::Location;
use crate::manifest::Part;
use crate::repository::Repository;
use crate::{limits, packs};

/// No volume's name starts with a dot, so a server leaves these alone.
const UNFINISHED_PREFIX: &str = ".restoring-";

pub struct Restoring<'a> {
    /// By default, the latest that has all of `volumes`.
    pub backup: Option<&'a str>,
    /// By default, all that it has.
    pub volumes: &'a [PlainName],
    pub ends_shares: bool,
}

pub struct Restored {
    pub backup: String,
    pub taken: Timestamp,
    pub volumes: Vec<(PlainName, Succeeded)>,
    /// The volumes of the backup that were not asked for.
    pub left_out: Vec<PlainName>,
}

/// Each volume appears in `data` whole, and only once all have been read.
pub fn restore(
    repository: &Repository,
    what: &Restoring<'_>,
    data: &Path,
    progress: &ProgressBar,
) -> Result<Restored> {
    let (backup, taken, mut parts) = choose(repository, what)?;
    let is_left_out = |part: &mut Part| !what.volumes.is_empty() && !what.volumes.contains(&part.name);
    let left_out = parts.extract_if(.., is_left_out).map(|part| part.name).collect();
    Location::Folder(data.into()).prepare(&[""])?;
    parts.iter().try_for_each(|part| require_absent(data, part))?;
    progress.set_length(parts.iter().map(|part| part.data_bytes).sum());

    let unfinished = |part: &Part| data.join(format!("{UNFINISHED_PREFIX}{}", part.name));
    let (succession, mut volumes) =
        (Succession { ends_shares: what.ends_shares, ..Succession::default() }, Vec::new());
    for part in &parts {
        let restore = || {
            let disk: Arc<dyn Disk> = Arc::new(HostDisk::open(&unfinished(part))?);
            disk.names()?.iter().try_for_each(|name| disk.remove(name))?;
            let replica = Replica::open(Arc::clone(&disk), &part.keys)?;
            read(&repository.bucket, part, &replica, progress, Filling::put)?.finish(part.point)?;
            anyhow::Ok(replication::take_over(disk, &succession)?)
        };
        volumes
            .push((part.name.clone(), restore().with_context(|| format!("cannot restore {}", part.name))?));
    }
    parts.iter().try_for_each(|part| fs::rename(unfinished(part), data.join(part.name.as_str())))?;
    fs::File::open(data)?.sync_all()?;
    Ok(Restored { backup, taken, volumes, left_out })
}

/// Reads all that a restore would. It needs room for the records in the folder for temporary files.
pub fn verify(repository: &Repository, backup: &str, progress: &ProgressBar) -> Result<()> {
    let parts = repository.finished(backup)?.parts;
    progress.set_position(0);
    progress.set_length(parts.iter().map(|part| part.data_bytes).sum());
    parts.iter().try_for_each(|part| {
        let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
        let replica = Replica::open(Arc::new(HostDisk::open(&folder.path().join("records"))?), &part.keys)?;
        let read = read(&repository.bucket, part, &replica, progress, |_, _, _| Ok(()));
        read.map(drop).with_context(|| part.name.to_string())
    })
}

fn choose(repository: &Repository, what: &Restoring<'_>) -> Result<(String, Timestamp, Vec<Part>)> {
    let mut names = repository.names()?;
    ensure!(!names.is_empty(), "there is no backup there");
    if let Some(wanted) = what.backup {
        names.retain(|name| name == wanted);
        ensure!(!names.is_empty(), "there is no backup of that name; `helixfs backup list` lists them");
    }
    for name in names.into_iter().rev() {
        let manifest =
            repository.finished(&name).with_context(|| format!("cannot read the backup {name}"))?;
        if what.volumes.iter().all(|wanted| manifest.parts.iter().any(|part| part.name == *wanted)) {
            return Ok((name, manifest.taken, manifest.parts));
        }
    }
    let wanted = Vec::from_iter(what.volumes.iter().map(PlainName::as_str)).join(" and ");
    bail!("found no backup of {wanted}; `helixfs backup list` shows what each has")
}

fn require_absent(data: &Path, Part { name, volume, .. }: &Part) -> Result<()> {
    let is_free = fs::symlink_metadata(data.join(name.as_str()))
        .is_err_and(|error| error.kind() == ErrorKind::NotFound);
    let shown = Escaped::path(data);
    ensure!(is_free, "{shown} has a `{name}` already; move that away, or choose another folder with --data");
    for other in fs::read_dir(data)? {
        let other = other?;
        let Ok(other_name) = other.file_name().to_string_lossy().parse::<PlainName>() else { continue };
        let is_same = Volume::id_in(&other.path()) == Some(*volume);
        ensure!(!is_same, "`{name}` is in {shown} already, as `{other_name}`");
    }
    Ok(())
}

/// Fills in the records, and hands `take` each extent that they name.
fn read<'a>(
    bucket: &Bucket,
    part: &Part,
    replica: &'a Replica,
    progress: &ProgressBar,
    take: impl Fn(&Filling<'a>, Extent, &[u8]) -> Result<(), Error>,
) -> Result<Filling<'a>> {
    progress.set_message(format!("reading the records of {}", part.name));
    let (mut records, mut failure) = (Merged::new(bucket, &part.layers)?, None);
    let filled = replica
        .fill(std::iter::from_fn(|| records.next().map_err(|error| failure = Some(error)).ok()?.map(Ok)));
    let filling = failure.map_or_else(|| Ok(filled?), Err)?;

    progress.set_message(format!("reading {}", part.name));
    let mut packs = part.packs().map(|(name, _)| bucket.start_get(name));
    let (mut coming, mut found) = (VecDeque::from_iter(packs.by_ref().take(limits::TRANSFERS_IN_FLIGHT)), 0);
    while let Some(pack) = coming.pop_front() {
        let content = pack.wait()?;
        coming.extend(packs.next());
        for pieces in packs::pieces(&content)?.chunk_by(|(one, _), (next, _)| one.family == next.family) {
            let extents = filling.extents_of(pieces[0].0.family)?;
            for &(piece, bytes) in pieces {
                let first = extents.partition_point(|extent| extent.address < piece.address);
                for &extent in
                    extents[first..].iter().take_while(|it| it.address - piece.address < piece.length.into())
                {
                    let block =
                        replication::cut_out(extent, piece, bytes).context("a block fails its checksum")?;
                    take(&filling, extent, block)?;
                    found += u64::from(extent.length);
                    progress.inc(extent.length.into());
                }
            }
        }
    }
    let wanted = filling.data_bytes()?;
    ensure!(found == wanted, "the backup has {found} of its {wanted} bytes of data; use another backup");
    Ok(filling)
}
