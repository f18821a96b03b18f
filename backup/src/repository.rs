//! The backups at one location.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use data_encoding::HEXLOWER;
use helixfs_volumes::Volume;
use helixfs_wire::{Escaped, PlainName, Point, Timestamp, VolumeId};
use parking_lot::Mutex;

use crate::bucket::Bucket;
use crate::envelope::{DamagedObject, Key};
use crate::location::Location;
use crate::manifest::{DATA, FINISHED, Manifest, Part, Position, UNFINISHED};

const ID: &str = "id";

pub struct Repository {
    pub(crate) bucket: Bucket,
    pub location: Location,
    /// What has been read of finished backups, which never change.
    listed: Mutex<HashMap<String, Arc<Listed>>>,
}

/// What a manifest says, but for its objects.
pub struct Listed {
    pub name: String,
    pub taken: Timestamp,
    /// What it added to the repository.
    pub sent_bytes: u64,
    pub volumes: Vec<VolumeIn>,
}

pub struct VolumeIn {
    pub name: PlainName,
    pub id: VolumeId,
    pub data_bytes: u64,
    pub(crate) point: Point,
    pub(crate) position: Position,
}

impl VolumeIn {
    pub fn line(&self) -> String {
        format!("{:016x}", self.position.line)
    }

    /// What a volume needs to tell whether this is a backup of its own past.
    pub(crate) fn state(&self) -> (Point, Option<u64>) {
        (self.point, self.position.tag)
    }
}

/// A manifest's object.
#[derive(Clone)]
pub(crate) struct Entry {
    pub folder: &'static str,
    pub name: String,
    pub modified: SystemTime,
}

impl Entry {
    pub fn object(&self) -> String {
        format!("{}/{}", self.folder, self.name)
    }
}

/// Names sort by time.
pub(crate) fn new_name(now: SystemTime) -> Result<String> {
    let time = humantime::format_rfc3339_millis(now).to_string().replace(['-', ':'], "");
    Ok(format!("{time}-{}", HEXLOWER.encode(&helixfs_wire::random::<4>()?)))
}

/// Anything else in the folders is not ours to read or to delete.
pub(crate) fn is_name(name: &str) -> bool {
    let fits = |(byte, pattern): (u8, u8)| match pattern {
        b'0' => byte.is_ascii_digit(),
        b'f' => byte.is_ascii_hexdigit(),
        _ => byte == pattern,
    };
    let pattern = "00000000T000000.000Z-ffffffff";
    name.len() == pattern.len() && name.bytes().zip(pattern.bytes()).all(fits)
}

impl Repository {
    /// Makes no request, and needs no folder yet.
    pub fn open(location: Location, key: Option<Key>) -> Result<Self> {
        Ok(Self { bucket: Bucket::open(&location, key)?, location, listed: Mutex::default() })
    }

    /// Makes a folder that is not there, and sees that it is fit for backups.
    pub fn prepare(&self) -> Result<()> {
        if let Location::Folder(folder) = &self.location {
            let is_in_volume = std::path::absolute(folder)?.ancestors().any(|it| Volume::id_in(it).is_some());
            ensure!(!is_in_volume, "that is inside a volume's own folder, and would be deleted with it");
        }
        self.location.prepare(&[FINISHED, UNFINISHED, DATA])?;
        if let (Location::Folder(folder), false) = (&self.location, self.bucket.has_key()) {
            let is_open = |path: &Path| path.metadata().map(|found| found.mode() & 0o007 != 0);
            for path in [FINISHED, UNFINISHED, DATA].map(|name| folder.join(name)) {
                let (shown, is_open) = (Escaped::path(&path), is_open(folder)? && is_open(&path)?);
                ensure!(
                    !is_open,
                    "anyone could read the volumes' keys in {shown}; run `chmod 700` on it, or use a key"
                );
            }
        }
        Ok(())
    }

    /// Tells this repository from whatever else may come to be at its location.
    pub fn id(&self) -> Result<Option<String>> {
        if matches!(&self.location, Location::Folder(folder) if !folder.is_dir()) {
            return Ok(None);
        }
        match self.bucket.get(ID) {
            Err(error) if error.is::<DamagedObject>() => Ok(None),
            id => Ok(Some(HEXLOWER.encode(&id?))),
        }
    }

    /// Gives it an id, unless it has one.
    pub fn initialise(&self) -> Result<String> {
        self.prepare()?;
        if self.id()?.is_none() {
            // An id under the wrong key would shut the right one out.
            self.names()?.last().map(|name| self.describe(name)).transpose()?;
            self.bucket.put(ID, helixfs_wire::random::<16>()?.into())?;
        }
        self.id()?.context("it does not give back what was stored")
    }

    /// In the order of their clocks.
    pub fn names(&self) -> Result<Vec<String>> {
        Ok(self.entries(FINISHED)?.into_iter().map(|entry| entry.name).collect())
    }

    /// The inner error is damage to this backup alone.
    pub fn describe(&self, name: &str) -> Result<Result<Arc<Listed>>> {
        self.describe_in(FINISHED, name)
    }

    pub(crate) fn describe_in(&self, folder: &str, name: &str) -> Result<Result<Arc<Listed>>> {
        if let Some(known) = self.listed.lock().get(name).filter(|_| folder == FINISHED) {
            return Ok(Ok(Arc::clone(known)));
        }
        let Manifest { taken, sent_bytes, parts } = match self.read(&format!("{folder}/{name}")) {
            Err(error) if error.is::<DamagedObject>() => return Ok(Err(error)),
            manifest => manifest?,
        };
        let volumes = parts.into_iter().map(|Part { name, volume, data_bytes, point, position, .. }| {
            VolumeIn { name, id: volume, data_bytes, point, position }
        });
        let listed =
            Arc::new(Listed { name: name.to_owned(), taken, sent_bytes, volumes: volumes.collect() });
        self.listed.lock().extend((folder == FINISHED).then(|| (name.to_owned(), Arc::clone(&listed))));
        Ok(Ok(listed))
    }

    pub(crate) fn entries(&self, folder: &'static str) -> Result<Vec<Entry>> {
        let entries = self.bucket.list(folder)?.into_iter().filter_map(|stored| {
            let name = stored.name.strip_prefix(folder)?.strip_prefix('/').filter(|name| is_name(name))?;
            Some(Entry { folder, name: name.to_owned(), modified: stored.modified })
        });
        Ok(entries.collect())
    }

    pub(crate) fn finished(&self, name: &str) -> Result<Manifest> {
        self.read(&format!("{FINISHED}/{name}"))
    }

    pub(crate) fn read(&self, object: &str) -> Result<Manifest> {
        let content = self.bucket.get(object)?;
        let damaged = || DamagedObject { name: object.into(), problem: "does not decode" };
        Manifest::decode(&content).ok().with_context(damaged)
    }

    /// Returns the size of the object.
    pub(crate) fn write(&self, object: &str, manifest: &Manifest) -> Result<u64> {
        self.bucket.put(object, manifest.encode()?)
    }

    pub(crate) fn delete(&self, manifests: &[Entry]) -> Result<()> {
        manifests.iter().for_each(|entry| drop(self.listed.lock().remove(&entry.name)));
        self.bucket.delete(manifests.iter().map(Entry::object))
    }
}
