//! Turns the folder of a primary that has been replaced into a mirror's, and sets aside what only it has.

use helixfs_store::format::{
    Address, OWNER_GRANT, Rejoining, SUCCESSOR_FILE, SegmentId, VOLUME_FILES, keys, segment_of_file,
};
use helixfs_store::{Index, Store, runs};
use helixfs_wire::{PlainName, Point, Rejoined, Result, Stamp, Token};

use super::{Folder, takeover};
use crate::access::{Sealer, secrets};

/// Where each run of a volume has ended, and the last change of each start, oldest first.
pub fn history(index: &Index<'_>, end: Address) -> Result<(Vec<Point>, Vec<Stamp>)> {
    let runs = runs::all(index)?.into_iter();
    let ends = runs.map(|run| Point { run: run.id, log: run.end.unwrap_or(end).0, cold: 0 }).collect();
    let mut stamps = index.get_or_default(&keys::survivors())?;
    stamps.push(index.totals()?.stamp);
    Ok((ends, stamps))
}

/// What an old primary's closed folder says of itself.
pub struct Former {
    pub owner: Token,
    pub term: u64,
    runs: Vec<Point>,
    stamps: Vec<Stamp>,
}

impl Former {
    pub fn read(folder: &Folder) -> Result<Self> {
        let disk = folder.lock()?;
        let secrets = secrets::read(&*disk, VOLUME_FILES)?;
        let store = Store::open(disk, secrets.salt(), folder.tuning)?;
        store.read(|index| {
            let owner = Sealer::of(&secrets)?.token(OWNER_GRANT, &index.require(&keys::grant(OWNER_GRANT))?);
            let (runs, stamps) = history(index, store.earlier_end)?;
            Ok(Self { owner, term: index.term_state()?.term, runs, stamps })
        })
    }

    /// The first segment that may differ from the new primary's.
    pub fn parted_in(&self, new: &Rejoined) -> SegmentId {
        let common = |own: &Point| Some(own.log.min(new.runs.iter().find(|it| it.run == own.run)?.log));
        Address(self.runs.iter().rev().find_map(common).unwrap_or(0)).segment()
    }

    /// Whether it has made changes for clients that the new primary lacks.
    pub fn has_more_than(&self, new: &Rejoined) -> bool {
        let common = |own: &Stamp| {
            Some(own.sequence.min(new.stamps.iter().find(|it| it.epoch == own.epoch)?.sequence))
        };
        self.stamps.iter().rev().find_map(common) < self.stamps.last().map(|last| last.sequence)
    }
}

/// A name for what is set aside, which `is_free`.
pub fn name_aside(name: &PlainName, is_free: impl Fn(&PlainName) -> bool) -> Result<PlainName> {
    let names = (1_u32..).map(|number| format!("{:.100}-aside-{number}", name.as_str()).parse());
    names.into_iter().find(|name| name.as_ref().map_or(true, &is_free)).unwrap_or_else(|| Ok(name.clone()))
}

/// Moves the old folder out of the way, and starts the mirror's with the segments that both histories have. It is safe
/// to repeat, until the mirror has been filled.
pub fn vacate(folder: &Folder, rejoining: &Rejoining) -> Result<()> {
    let former = folder.former();
    if folder.has_any(&[SUCCESSOR_FILE])? {
        folder.all.rename(&folder.name, &former.name)?;
    }
    if !former.exists() {
        return Ok(());
    }
    let (old, new) = (former.lock()?, folder.lock()?);
    let (present, is_common) = (new.names()?, |it: SegmentId| !it.is_cold() && it < rejoining.parted_in);
    let common = old.names()?.into_iter().filter(|file| segment_of_file(file).is_some_and(is_common));
    for file in common.filter(|file| !present.contains(file)) {
        // Where the file system has no hard links, the blocks are fetched again.
        if folder.all.link(&former.name, &folder.name, &file).is_err() {
            break;
        }
    }
    Ok(new.sync_names()?)
}

/// Makes the folder that has been moved out of the way a volume of its own. Says whether that was still to be done.
pub fn set_aside(folder: &Folder, name: &PlainName) -> Result<bool> {
    let former = folder.former();
    if !former.exists() {
        return Ok(false);
    }
    takeover::set_aside(former.lock()?, folder.tuning)?;
    Ok(folder.all.rename(&former.name, name.as_str()).map(|()| true)?)
}
