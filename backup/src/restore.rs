//! Reads a backup back: into a folder of volumes, or only to see that it can be.

use std::collections::{BTreeSet, VecDeque};
use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use helixfs_store::disk::{Disk, HostDisk};
use helixfs_store::format::Secrets;
use helixfs_volumes::Volume;
use helixfs_volumes::replication::{self, Filling, Replica, Shares, Succeeded, Succession};
use helixfs_wire::{Error, Escaped, Extent, KeyPair, PlainName, Timestamp, VolumeId, VolumeKeys};
use indicatif::{HumanBytes, ProgressBar};

use crate::bucket::Bucket;
use crate::envelope::DamagedObject;
use crate::layers::Merged;
use crate::lines::{Line, Survey};
use crate::location::Location;
use crate::manifest::{DAMAGE_SUFFIX, Part};
use crate::repository::{Listed, Repository};
use crate::{limits, packs};

/// No volume's name starts with a dot, so a server leaves these alone.
const UNFINISHED_PREFIX: &str = ".restoring-";

#[derive(Default)]
pub struct Restoring<'a> {
    /// By default, each volume's latest.
    pub backup: Option<&'a str>,
    /// By default, all.
    pub volumes: &'a [PlainName],
    pub shares: Shares,
    /// Makes the one volume an independent one, with this name and keys of its own.
    pub new_name: Option<&'a PlainName>,
}

pub struct Restored {
    pub name: PlainName,
    pub backup: String,
    pub taken: Timestamp,
    pub holders: Succeeded,
    /// The other volumes of its backup that were not restored from that.
    pub left_out: Vec<PlainName>,
}

/// Each volume appears in `data` whole, and only once all have been read.
pub fn restore(
    repository: &Repository,
    what: &Restoring<'_>,
    data: &Path,
    progress: &ProgressBar,
) -> Result<Vec<Restored>> {
    let (chosen, mut parts) = (choose(repository, what)?, Vec::new());
    let is_chosen = |backup: &str, id| chosen.iter().any(|it| (&*it.backup, it.id) == (backup, id));
    for Choice { name, backup, id } in &chosen {
        let mut manifest =
            repository.finished(backup).with_context(|| format!("cannot read the backup {backup}"))?;
        let own = manifest.parts.extract_if(.., |part| part.volume == *id).next();
        let mut part = Part { name: name.clone(), ..own.context("the backup has changed meanwhile")? };
        if let Some(new_name) = what.new_name {
            ensure!(chosen.len() == 1, "--as makes one volume; name the one to restore");
            let secrets = Secrets::generate()?;
            (part.name, part.volume) = (new_name.clone(), KeyPair::from_seed(&secrets.identity)?.id());
            part.keys = VolumeKeys(secrets.encode());
        }
        let left_out = manifest.parts.into_iter().filter(|other| !is_chosen(backup, other.volume));
        let (name, backup, left_out) =
            (part.name.clone(), backup.clone(), left_out.map(|it| it.name).collect());
        parts.push((
            part,
            Restored { name, backup, taken: manifest.taken, holders: Succeeded::default(), left_out },
        ));
    }
    Location::Folder(data.into()).prepare(&[""])?;
    parts.iter().try_for_each(|(part, _)| require_absent(data, part))?;
    progress.set_length(parts.iter().map(|(part, _)| part.data_bytes).sum());

    let unfinished = |part: &Part| data.join(format!("{UNFINISHED_PREFIX}{}", part.name));
    let shares = if what.new_name.is_some() { Shares::End } else { what.shares };
    for (part, restored) in &mut parts {
        let restore = || {
            let disk: Arc<dyn Disk> = Arc::new(HostDisk::open(&unfinished(part))?);
            disk.names()?.iter().try_for_each(|name| disk.remove(name))?;
            let replica = Replica::open(Arc::clone(&disk), &part.keys)?;
            read(&repository.bucket, part, &replica, progress, Filling::put)?.finish(part.point)?;
            anyhow::Ok(replication::take_over(disk, &Succession { shares, ..Succession::default() })?)
        };
        restored.holders = restore().with_context(|| format!("cannot restore {}", part.name))?;
    }
    parts.iter().try_for_each(|(part, _)| fs::rename(unfinished(part), data.join(part.name.as_str())))?;
    fs::File::open(data)?.sync_all()?;
    Ok(parts.into_iter().map(|(_, restored)| restored).collect())
}

/// Reads all that a restore would. It needs room for the records in the folder for temporary files.
pub fn verify(repository: &Repository, backup: &str, progress: &ProgressBar) -> Result<()> {
    let parts = repository.finished(backup)?.parts;
    progress.set_position(0);
    progress.set_length(parts.iter().map(|part| part.data_bytes).sum());
    let outcomes = parts.iter().map(|part| {
        let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
        let replica = Replica::open(Arc::new(HostDisk::open(&folder.path().join("records"))?), &part.keys)?;
        let read = read(&repository.bucket, part, &replica, progress, |_, _, _| Ok(()));
        let read = read.map(drop).inspect_err(|error| {
            if let Some(DamagedObject { name, .. }) = error.downcast_ref()
                && let Err(error) = flag_damage(&repository.bucket, part, name)
            {
                tracing::warn!("cannot flag the damage, so make the next backup with --full: {error:#}");
            }
        });
        read.with_context(|| part.name.to_string())
    });
    // A failure must not keep the other volumes' damage from being flagged.
    Vec::from_iter(outcomes).into_iter().collect()
}

/// Flags the damaged objects from `first` on, so that the next backup sends their data again.
fn flag_damage(bucket: &Bucket, part: &Part, first: &str) -> Result<()> {
    for name in part.objects().skip_while(|name| name != first) {
        match bucket.get(&name) {
            Err(error) if error.is::<DamagedObject>() => {
                _ = bucket.put(&(name + DAMAGE_SUFFIX), Vec::new())?
            }
            read => drop(read?),
        }
    }
    Ok(())
}

struct Choice {
    name: PlainName,
    backup: String,
    id: VolumeId,
}

/// Only a person can tell which of several lines is the volume, and which a drill or an empty replacement.
fn choose(repository: &Repository, what: &Restoring<'_>) -> Result<Vec<Choice>> {
    let names = repository.names()?;
    ensure!(!names.is_empty(), "there is no backup there");
    if let Some(backup) = what.backup {
        ensure!(
            names.iter().any(|name| name == backup),
            "there is no backup of that name; `helixfs backup list` lists them"
        );
        let listed =
            repository.describe(backup)?.with_context(|| format!("cannot read the backup {backup}"))?;
        if let Some(lacking) =
            what.volumes.iter().find(|name| listed.volumes.iter().all(|it| it.name != **name))
        {
            return Err(no_backup_of(lacking));
        }
        let wanted =
            listed.volumes.iter().filter(|it| what.volumes.is_empty() || what.volumes.contains(&it.name));
        return Ok(wanted
            .map(|it| Choice { name: it.name.clone(), backup: backup.into(), id: it.id })
            .collect());
    }
    let Survey { lines, damaged } = Survey::of(repository)?;
    if let Some((name, error)) = damaged.into_iter().next() {
        return Err(error.context(format!(
            "the backup {name} is damaged, and may be the latest; choose another with --backup"
        )));
    }
    let all = lines.iter().map(|line| &line.latest().1.name).filter(|_| what.volumes.is_empty());
    let mut chosen = Vec::<Choice>::new();
    for name in BTreeSet::from_iter(all.chain(what.volumes)) {
        let is_named = |line: &&Line| line.backups().any(|(_, volume)| volume.name == *name);
        let ids = BTreeSet::from_iter(lines.iter().filter(is_named).map(|line| line.latest().1.id));
        match Vec::from_iter(lines.iter().map(Line::latest).filter(|(_, it)| ids.contains(&it.id)))[..] {
            [] => return Err(no_backup_of(name)),
            [(_, volume)] if chosen.iter().any(|earlier| earlier.id == volume.id) => {}
            [(backup, volume)] => {
                chosen.push(Choice { name: name.clone(), backup: backup.name.clone(), id: volume.id })
            }
            ref several => {
                let choices = several.iter().map(|(Listed { name: backup, .. }, volume)| {
                    let (size, line) = (HumanBytes(volume.data_bytes), volume.line());
                    format!("\n  {backup}  {size} of the volume {}, line {line:.6}", volume.id)
                });
                let choices = String::from_iter(choices);
                bail!(
                    "several volumes or copies are called `{name}`; choose the latest of one with --backup:{choices}"
                )
            }
        }
    }
    Ok(chosen)
}

fn no_backup_of(name: &PlainName) -> anyhow::Error {
    anyhow::anyhow!("found no backup of {name}; `helixfs backup list` shows what each has")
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
