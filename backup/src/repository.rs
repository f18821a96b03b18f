//! The backups at one location.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use data_encoding::HEXLOWER;
use helixfs_wire::{Escaped, PlainName, Timestamp, VolumeId};

use crate::bucket::Bucket;
use crate::envelope::{DamagedObject, Key};
use crate::location::Location;
use crate::manifest::{DATA, FINISHED, Manifest, UNFINISHED};

pub struct Repository {
    pub(crate) bucket: Bucket,
    pub location: Location,
}

/// A finished backup.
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
pub(crate) fn new_name() -> Result<String> {
    let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string().replace(['-', ':'], "");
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
    pub fn open(location: Location, key: Option<Key>) -> Result<Self> {
        Ok(Self { bucket: Bucket::open(&location, key)?, location })
    }

    /// As [`Repository::open`], and makes a folder that is not there.
    pub fn create(location: Location, key: Option<Key>) -> Result<Self> {
        location.prepare(&[FINISHED, UNFINISHED, DATA])?;
        if let (Location::Folder(folder), None) = (&location, &key) {
            let is_open = |path: &Path| path.metadata().map(|found| found.mode() & 0o007 != 0);
            for path in [FINISHED, UNFINISHED, DATA].map(|name| folder.join(name)) {
                let (shown, is_open) = (Escaped::path(&path), is_open(folder)? && is_open(&path)?);
                ensure!(
                    !is_open,
                    "anyone could read the volumes' keys in {shown}; run `chmod 700` on it, or use a key"
                );
            }
        }
        Self::open(location, key)
    }

    /// Oldest first.
    pub fn names(&self) -> Result<Vec<String>> {
        Ok(self.entries(FINISHED)?.into_iter().map(|entry| entry.name).collect())
    }

    /// The inner error is damage to this backup alone.
    pub fn describe(&self, name: &str) -> Result<Result<Listed>> {
        let manifest = match self.finished(name) {
            Err(error) if !error.is::<DamagedObject>() => return Err(error),
            manifest => manifest,
        };
        Ok(manifest.map(|Manifest { taken, sent_bytes, parts }| {
            let volumes = parts.into_iter().map(|it| VolumeIn {
                name: it.name,
                id: it.volume,
                data_bytes: it.data_bytes,
            });
            Listed { name: name.to_owned(), taken, sent_bytes, volumes: volumes.collect() }
        }))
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
        postcard::from_bytes(&content).ok().with_context(damaged)
    }

    /// Returns the size of the object.
    pub(crate) fn write(&self, object: &str, manifest: &Manifest) -> Result<u64> {
        self.bucket.put(object, postcard::to_stdvec(manifest)?)
    }
}
