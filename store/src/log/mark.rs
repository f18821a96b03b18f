//! The high-water mark: an address up to which the log is known to have been synced. A bad record
//! before it is damage, and one after it is a torn tail.

use std::io::IoSlice;
use std::sync::Arc;

use helixfs_wire::{Error, Result};

use crate::disk::{Disk, DiskFile};
use crate::format::{Address, MARK_FILE, MARK_LENGTH, MARK_SLOTS, decode_mark, encode_mark};

pub struct Mark {
    file: Arc<dyn DiskFile>,
    address: Address,
    /// The slot that does not hold `address`, so a torn write of it loses nothing.
    spare_slot: usize,
}

impl Mark {
    /// A file that is there is overwritten in place, so that a crash cannot leave it empty.
    pub fn create(disk: &dyn Disk, address: Address) -> Result<Self> {
        let file = disk.open(MARK_FILE).or_else(|_| disk.create(MARK_FILE))?;
        for offset in MARK_SLOTS {
            file.write(offset, &mut [IoSlice::new(&encode_mark(address))])?;
        }
        file.sync()?;
        disk.sync_names()?;
        Ok(Self { file, address, spare_slot: 0 })
    }

    pub fn open(disk: &dyn Disk) -> Result<Self> {
        let damaged = |why: &str| Error::Damaged(format!("the file `{MARK_FILE}` {why}"));
        let file = disk.open(MARK_FILE).map_err(|error| damaged(&format!("cannot be opened: {error}")))?;
        let copies = read_copies(&*file);
        let address = copies[0].max(copies[1]).ok_or_else(|| damaged("fails its checksums"))?;
        Ok(Self { file, address, spare_slot: usize::from(copies[0] >= copies[1]) })
    }

    /// Whether both of its slots can be read.
    pub fn is_whole(disk: &dyn Disk) -> bool {
        disk.open(MARK_FILE).is_ok_and(|file| read_copies(&*file).iter().all(Option::is_some))
    }

    pub fn address(&self) -> Address {
        self.address
    }

    pub(crate) fn raise(&mut self, address: Address) -> Result<()> {
        if address > self.address {
            self.file.write(MARK_SLOTS[self.spare_slot], &mut [IoSlice::new(&encode_mark(address))])?;
            self.file.sync()?;
            self.address = address;
            self.spare_slot ^= 1;
        }
        Ok(())
    }
}

fn read_copies(file: &dyn DiskFile) -> [Option<Address>; 2] {
    MARK_SLOTS.map(|offset| {
        let mut bytes = [0; MARK_LENGTH];
        file.read(offset, &mut bytes).ok().and_then(|()| decode_mark(&bytes))
    })
}
