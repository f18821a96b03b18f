//! A volume's archive. Its objects are encrypted with a key that only the volume has.

use anyhow::Result;
use helixfs_volumes::{Archive, Volume};
use helixfs_wire::{Error, VolumeId};

use crate::bucket::Bucket;
use crate::envelope::{DamagedObject, Key, LEAST_BYTES};
use crate::location::Location;

const FOLDER: &str = "archives";

pub struct VolumeArchive {
    bucket: Bucket,
    volume: VolumeId,
}

impl VolumeArchive {
    /// Makes no request, so it works while the archive is out of reach.
    pub fn open(location: &Location, volume: &Volume) -> Result<Self> {
        location.prepare(&[FOLDER])?;
        Ok(Self {
            bucket: Bucket::open(location, Some(Key(volume.archive_key())))?,
            volume: volume.key().id(),
        })
    }

    fn object(&self, name: &str) -> String {
        format!("{FOLDER}/{}/{name}", self.volume)
    }
}

fn failure(error: anyhow::Error) -> Error {
    match error.is::<DamagedObject>() {
        true => Error::Damaged(format!("in the archive, {error}")),
        false => Error::Unreachable(format!("the archive cannot be used: {error:#}")),
    }
}

impl Archive for VolumeArchive {
    fn put(&self, name: &str, bytes: &[u8]) -> Result<(), Error> {
        self.bucket.put(&self.object(name), bytes.into()).map(drop).map_err(failure)
    }

    fn get(&self, name: &str) -> Result<Vec<u8>, Error> {
        self.bucket.get(&self.object(name)).map_err(failure)
    }

    fn delete(&self, name: &str) -> Result<(), Error> {
        self.bucket.delete([self.object(name)]).map_err(failure)
    }

    fn list(&self, folder: &str) -> Result<Vec<String>, Error> {
        let stored = self.bucket.list(&self.object(folder)).map_err(failure)?.into_iter();
        let whole = stored.filter(|object| object.bytes > LEAST_BYTES);
        Ok(whole.filter_map(|object| Some(object.name.rsplit_once('/')?.1.to_owned())).collect())
    }
}
