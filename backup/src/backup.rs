//! Makes one backup. It only adds objects, and its manifest comes last.
//!
//! The volume's records are compared with those of the last backup here, and the volume keeps nothing for that. So any
//! number of repositories cost the volume nothing between backups.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::time::SystemTime;

use anyhow::{Context, Result, bail};
use helixfs_protocol::client::Client;
use helixfs_volumes::replication::{Extents, Source};
use helixfs_wire::{Error, Extent, FeedKind, PlainName, VolumeId, op};
use indicatif::ProgressBar;

use crate::base::{self, Ancestry};
use crate::bucket::Transfer;
use crate::envelope::DamagedObject;
use crate::layers::{self, Merged};
use crate::limits;
use crate::lines::Survey;
use crate::manifest::{
    DATA, FINISHED, Generation, Layer, Manifest, Pack, Part, Position, UNFINISHED, locate, object_name,
};
use crate::packs::{Backlog, PackBuilder};
use crate::repository::{self, Repository};

/// Progress is saved each time that this many times the manifest's size has been stored, and a few packs at least.
const SAVING_RATIO: u64 = 100;

/// A pack on its way to the repository.
type Upload = (Pack, Transfer<u64>);

pub struct Made {
    pub name: String,
    pub sent_bytes: u64,
    /// The size of the file data that the backup can restore.
    pub data_bytes: u64,
}

/// Each client has its volume's owner's token. With `is_full`, it builds on no earlier backup. The time only
/// labels it.
pub fn back_up(
    repository: &Repository,
    volumes: &[(PlainName, Client)],
    is_full: bool,
    now: SystemTime,
    progress: &ProgressBar,
) -> Result<Made> {
    // Commits lock volumes from the highest id down. The cut does the same, so that the two cannot deadlock.
    let volumes = BTreeMap::from_iter(volumes.iter().rev().map(|volume| (volume.1.token().volume, volume)));
    let volumes = Vec::from_iter(volumes.into_values().rev());
    match Attempt::start(repository, &volumes, is_full, now, progress)
        .and_then(|attempt| attempt.run(&volumes))
    {
        Err(error) if error.is::<DamagedObject>() && !is_full => {
            tracing::warn!("an earlier backup is damaged, so this one sends everything: {error:#}");
            Attempt::start(repository, &volumes, true, now, progress)?.run(&volumes)
        }
        made => made,
    }
}

struct Attempt<'a> {
    repository: &'a Repository,
    progress: &'a ProgressBar,
    name: String,
    /// What the attempt builds on, and then what it has stored. Saved as an unfinished backup, this keeps a prune off
    /// those objects, and lets a later attempt resume.
    manifest: Manifest,
    positions: HashMap<VolumeId, Position>,
    objects: u32,
    bytes_until_save: u64,
}

impl<'a> Attempt<'a> {
    fn start(
        repository: &'a Repository,
        volumes: &[&(PlainName, Client)],
        is_full: bool,
        now: SystemTime,
        progress: &'a ProgressBar,
    ) -> Result<Self> {
        progress.set_message("looking at earlier backups");
        let (survey, mut positions) = (Survey::of(repository)?, HashMap::new());
        let (mut manifest, mut sources) =
            (Manifest { taken: now.into(), sent_bytes: 0, parts: Vec::new() }, Vec::new());
        for (name, owner) in volumes {
            let Ancestry { position, base, .. } =
                Ancestry::of(repository, &survey, owner).with_context(|| name.to_string())?;
            let (volume, tagging) = (owner.token().volume, owner.ask(op::TagBackup { token: owner.token() }));
            let tag = repository.bucket.runtime.block_on(tagging).with_context(|| name.to_string())?;
            positions.insert(volume, Position { tag, ..position });
            if let Some(base) = base.filter(|_| !is_full) {
                let parts = repository.read(&base)?.parts.into_iter();
                manifest.parts.extend(parts.filter(|part| part.volume == volume && !is_mostly_unused(part)));
                sources.push(base);
            }
        }
        let name = repository::new_name(now)?;
        let mut attempt =
            Self { repository, progress, name, manifest, positions, objects: 0, bytes_until_save: 0 };
        attempt.save_progress()?;
        // A prune deletes manifests before it reads the rest. So it has either seen this save, or shows in this
        // listing.
        let present = attempt.stored(&[FINISHED, UNFINISHED, DATA])?;
        if !sources.iter().all(|source| present.contains_key(source)) {
            attempt.manifest.parts.clear();
        }
        for part in &mut attempt.manifest.parts {
            base::drop_damaged(&repository.bucket, part, &present, attempt.positions[&part.volume].number)?;
        }
        Ok(attempt)
    }

    /// The size of each object.
    fn stored(&self, folders: &[&str]) -> Result<HashMap<String, u64>> {
        let listings =
            folders.iter().map(|folder| self.repository.bucket.list(folder)).collect::<Result<Vec<_>>>()?;
        Ok(listings.into_iter().flatten().map(|stored| (stored.name, stored.bytes)).collect())
    }

    fn save_progress(&mut self) -> Result<()> {
        let bytes = self.repository.write(&format!("{UNFINISHED}/{}", self.name), &self.manifest)?;
        self.bytes_until_save =
            (bytes * SAVING_RATIO).max((limits::TRANSFERS_IN_FLIGHT * limits::PACK_BYTES) as u64);
        Ok(())
    }

    fn base(&self, volume: VolumeId) -> Option<&Part> {
        self.manifest.parts.iter().find(|part| part.volume == volume)
    }

    fn run(mut self, volumes: &[&(PlainName, Client)]) -> Result<Made> {
        let sources = self.cut(volumes)?;
        let mut backlogs = Vec::new();
        for ((name, client), source) in volumes.iter().zip(&sources) {
            self.progress.set_message(format!("reading the records of {name}"));
            let sent = self.send_records(name, client.token().volume, source);
            backlogs.push(sent.with_context(|| format!("cannot store the records of {name}"))?);
        }
        self.save_progress()?;
        self.progress.set_length(backlogs.iter().map(|backlog| backlog.bytes).sum());
        for (((name, client), source), backlog) in volumes.iter().zip(sources).zip(backlogs) {
            self.progress.set_message(format!("sending {name}"));
            self.send_data(client.token().volume, &source, backlog).map_err(|error| {
                match error.downcast_ref() {
                    Some(Error::Damaged(_) | Error::Stale) => {
                        error.context(format!("{name} is damaged; see `helixfs check {name}`"))
                    }
                    _ => error.context(format!("cannot store the data of {name}")),
                }
            })?;
        }
        self.finish()
    }

    /// No commit across these volumes takes effect between the first feed's opening and the last's.
    fn cut(&self, volumes: &[&(PlainName, Client)]) -> Result<Vec<Source>> {
        let kind = if volumes.len() > 1 { FeedKind::Cut } else { FeedKind::Whole };
        let open = |(name, client): &&(PlainName, Client)| {
            let since = self.base(client.token().volume).map(|base| base.point);
            Source::open(client.binding().clone(), self.repository.bucket.runtime.clone(), since, kind)
                .with_context(|| name.to_string())
        };
        for _ in 0..limits::CUTS {
            let sources = volumes.iter().map(open).collect::<Result<Vec<_>>>()?;
            match sources.iter().filter(|_| kind == FeedKind::Cut).try_for_each(Source::end_cut) {
                Err(Error::Lapsed) => {}
                ended => return Ok(ended.map(|()| sources)?),
            }
        }
        bail!("the volumes were too slow to pause commits at one moment; try again when they are less busy")
    }

    /// Returns the extents that no pack has.
    fn send_records(&mut self, name: &PlainName, volume: VolumeId, source: &Source) -> Result<Backlog> {
        let base = self.base(volume).filter(|_| source.info.continues).cloned();
        let (mut layers, mut generations) =
            base.map(|base| (base.layers, base.generations)).unwrap_or_default();
        layers.truncate(layers_worth_keeping(&layers));
        let (mut backlog, mut used, mut data_bytes) = (Backlog::new()?, HashSet::new(), 0);
        let mut sort = |extents: Vec<Extent>| {
            extents.into_iter().try_for_each(|extent| {
                data_bytes += u64::from(extent.length);
                locate(&generations, extent)
                    .map_or_else(|| backlog.add(extent), |pack| Ok(_ = used.insert(pack)))
            })
        };
        let (bucket, mut extents) = (&self.repository.bucket, Extents::default());
        let records = source.changes().map(|change| {
            let change = change?;
            sort(extents.add(&change)?).map(|()| change)
        });
        let (mut layer, mut chunk) =
            (Layer { backup: self.name.clone(), chunks: Vec::new(), bytes: 0 }, Vec::new());
        layers::difference(Merged::new(bucket, &layers)?, records, |change| {
            change.write(&mut chunk);
            while chunk.len() >= limits::CHUNK_BYTES {
                let rest = chunk.split_off(limits::CHUNK_BYTES);
                self.send_chunk(&mut layer, std::mem::replace(&mut chunk, rest))?;
            }
            Ok(())
        })?;
        if !chunk.is_empty() {
            self.send_chunk(&mut layer, chunk)?;
        }
        sort(extents.finish())?;

        layers.extend((layer.bytes > 0).then_some(layer));
        for (index, generation) in generations.iter_mut().enumerate() {
            let mut packs = 0..;
            generation.packs.retain(|_| packs.next().is_some_and(|pack| used.contains(&(index, pack))));
        }
        generations.retain(|generation| !generation.packs.is_empty());
        let (name, keys, point) = (name.clone(), source.info.keys.clone(), source.info.point);
        generations.push(Generation { backup: self.name.clone(), point, packs: Vec::new() });
        self.manifest.parts.retain(|part| part.volume != volume);
        self.manifest.parts.push(Part {
            name,
            volume,
            keys,
            point,
            data_bytes,
            layers,
            generations,
            position: self.positions[&volume],
            sizes: Vec::new(),
        });
        Ok(backlog)
    }

    fn send_chunk(&mut self, layer: &mut Layer, chunk: Vec<u8>) -> Result<()> {
        self.objects += 1;
        layer.bytes += chunk.len() as u64;
        layer.chunks.push(self.objects);
        self.manifest.sent_bytes +=
            self.repository.bucket.put(&object_name(&self.name, self.objects), chunk)?;
        Ok(())
    }

    fn send_data(&mut self, volume: VolumeId, source: &Source, backlog: Backlog) -> Result<()> {
        let (mut builder, mut sending) = (PackBuilder::default(), VecDeque::new());
        let extents = backlog.into_extents()?.map(|extent| Ok(extent?));
        let fetched = source.fetch(extents, |extent, bytes| {
            builder.add(extent, &bytes);
            if builder.content.len() >= limits::PACK_BYTES {
                self.collect(volume, &mut sending, limits::TRANSFERS_IN_FLIGHT - 1)?;
                sending.extend(self.send_pack(std::mem::take(&mut builder)));
            }
            anyhow::Ok(())
        });
        let sent = fetched.and_then(|()| {
            sending.extend(self.send_pack(builder));
            self.collect(volume, &mut sending, 0)
        });
        // Saving only spares the next attempt work, so a failure to save is ignored.
        sent.inspect_err(|_| drop(self.save_progress()))
    }

    fn send_pack(&mut self, builder: PackBuilder) -> Option<Upload> {
        self.objects += 1;
        let (pack, content) = builder.finish(self.objects)?;
        Some((pack, self.repository.bucket.start_put(object_name(&self.name, pack.number), content)))
    }

    /// Records the packs that have been stored, and waits until no more than `left` are on their way.
    fn collect(&mut self, volume: VolumeId, sending: &mut VecDeque<Upload>, left: usize) -> Result<()> {
        while (sending.len() > left || sending.front().is_some_and(|(_, transfer)| transfer.is_done()))
            && let Some((pack, transfer)) = sending.pop_front()
        {
            self.manifest.sent_bytes += transfer.wait()?;
            self.progress.inc(pack.bytes);
            let part = self.manifest.parts.iter_mut().find(|part| part.volume == volume);
            let generation = part.and_then(|part| part.generations.last_mut());
            generation.context("the manifest has no generation for a pack")?.packs.push(pack);
            self.bytes_until_save = self.bytes_until_save.saturating_sub(pack.bytes);
            if self.bytes_until_save == 0 {
                self.save_progress()?;
            }
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Made> {
        self.manifest.parts.sort_by(|one, other| one.name.cmp(&other.name));
        let present = self.stored(&[DATA])?;
        for part in &mut self.manifest.parts {
            let size = |name| {
                present
                    .get(&name)
                    .copied()
                    .with_context(|| format!("{name} was deleted during the backup; run the backup again"))
            };
            part.sizes = part.objects().map(size).collect::<Result<_>>()?;
        }
        let own_bytes = self.repository.write(&format!("{FINISHED}/{}", self.name), &self.manifest)?;
        // The backup is complete even if this fails, and a prune removes what is left.
        let _ = self.repository.bucket.delete([format!("{UNFINISHED}/{}", self.name)]);
        let data_bytes = self.manifest.parts.iter().map(|part| part.data_bytes).sum();
        Ok(Made { name: self.name, sent_bytes: self.manifest.sent_bytes + own_bytes, data_bytes })
    }
}

/// If so, a full backup costs less than what has been deleted, and lets a prune free all of that.
fn is_mostly_unused(part: &Part) -> bool {
    part.packs().map(|(_, pack)| pack.bytes).sum::<u64>() > 2 * part.data_bytes + limits::PACK_BYTES as u64
}

/// How many layers to keep. The changes in the others are sent again, as one layer.
fn layers_worth_keeping(layers: &[Layer]) -> usize {
    let Some((first, changes)) = layers.split_first() else { return 0 };
    if changes.iter().map(|layer| layer.bytes).sum::<u64>() > first.bytes {
        return 0;
    }
    if layers.len() < limits::LAYERS {
        return layers.len();
    }
    // As in a binary counter, so that a change is sent again only a few times.
    let mut later = 0;
    let merged = changes.iter().rev().take_while(|layer| {
        let is_small = later == 0 || layer.bytes <= 2 * later;
        later += layer.bytes;
        is_small
    });
    layers.len() - merged.count()
}
