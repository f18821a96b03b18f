//! The pages of the index, kept twice and with checksums, because redb does not verify what it reads and one bad
//! branch page would hide thousands of records. A page that is bad in one file is repaired from the other.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use helixfs_wire::Throttle;
use parking_lot::Mutex;

use crate::disk::{self, Disk, DiskFile};
use crate::format::btree::{self, Pointer};
use crate::format::pages::*;

#[derive(Debug)]
pub struct Pages {
    files: [Arc<dyn DiskFile>; 2],
    /// Held across each write, so that repairing a page cannot undo a newer write. Taken first.
    writer: Mutex<WriterState>,
    /// The checksums of pages written since the last sync.
    unwritten_sums: Mutex<BTreeMap<u64, PageSum>>,
    repairs: Throttle,
    has_lost: AtomicBool,
    restored_file: Option<&'static str>,
}

#[derive(Debug)]
struct WriterState {
    /// Absent if neither file has it.
    head: Option<Head>,
    generation: u64,
    is_head_synced: bool,
}

pub struct Copies {
    pub bytes: [Vec<u8>; 2],
    sums: [PageSum; 2],
    /// A copy that matches one of the sums, and that sum.
    pub intact: Option<(usize, PageSum)>,
}

impl Copies {
    /// Whether the files agree. They do on a page that has never been written.
    pub fn are_alike(&self) -> bool {
        self.bytes[0] == self.bytes[1] && self.sums[0] == self.sums[1]
    }

    pub fn is_blank(&self) -> bool {
        self.are_alike() && self.sums[0] == PageSum::default()
    }
}

impl Pages {
    /// The new files' generations start beyond those of the pages that they will replace.
    pub(crate) fn create(disk: &dyn Disk, names: [&str; 2], replaced: Option<&Self>) -> io::Result<Self> {
        let generation = replaced.map_or(0, |replaced| replaced.writer.lock().generation + 1);
        let head = Head { generation, bytes: [0; HEAD_LENGTH] };
        Ok(Self::new([disk.create(names[0])?, disk.create(names[1])?], Some(head)))
    }

    /// A file that is missing, cut short or out of date is made again from the other.
    pub fn open(disk: &dyn Disk, names: [&'static str; 2]) -> io::Result<Self> {
        let files = [disk::open_or_create(disk, names[0])?, disk::open_or_create(disk, names[1])?];
        // After a kill, the last checkpoint may be in the page cache only.
        files.iter().try_for_each(|file| file.sync())?;
        let heads = files.each_ref().map(|file| read_head(&**file));
        let newest = heads.into_iter().flatten().max_by_key(|head| head.generation);
        let mut pages = Self::new(files, newest);
        for (file, head) in pages.files.iter().zip(heads) {
            // A crash leaves them at most one apart.
            if head.zip(newest).is_some_and(|(own, newest)| own.generation + 1 < newest.generation) {
                file.set_length(0).and_then(|()| file.sync())?;
            }
        }
        let short = pages.even_out()?;
        // A crash can leave one shorter too, but never by a page that is in use.
        let mut damaged = heads.iter().position(Option::is_none).filter(|_| newest.is_some());
        if let Some((short, count)) = short {
            visit_pages(&pages, &mut |page| damaged = damaged.or((page >= count).then_some(short)));
        }
        pages.restored_file = damaged.map(|copy| names[copy]);
        if heads[0] != heads[1] {
            newest.map_or(Ok(()), |head| pages.write_head(&head))?;
            pages.sync()?;
        }
        Ok(pages)
    }

    fn new(files: [Arc<dyn DiskFile>; 2], head: Option<Head>) -> Self {
        let writer =
            WriterState { head, generation: head.map_or(0, |head| head.generation), is_head_synced: true };
        let (unwritten_sums, has_lost) = Default::default();
        Self {
            files,
            writer: Mutex::new(writer),
            unwritten_sums,
            repairs: Throttle::new(),
            has_lost,
            restored_file: None,
        }
    }

    /// Returns which file was the shorter, and how many pages it had.
    fn even_out(&self) -> io::Result<Option<(usize, u64)>> {
        let lengths = [self.files[0].length()?, self.files[1].length()?];
        let (short, long) = if lengths[0] < lengths[1] { (0, 1) } else { (1, 0) };
        if lengths[short] == lengths[long] {
            return Ok(None);
        }
        disk::copy(&*self.files[long], &*self.files[short], lengths[short]..lengths[long])?;
        self.files[short].sync().map(|()| Some((short, pages_in(lengths[short]))))
    }

    /// The file that was found missing, cut short or out of date on opening.
    pub fn restored_file(&self) -> Option<&'static str> {
        self.restored_file
    }

    /// The space that both files take.
    pub fn stored_bytes(&self) -> io::Result<u64> {
        Ok(self.files[0].stored_bytes()? + self.files[1].stored_bytes()?)
    }

    /// Gives back the space of pages that are not in use. The pages of their sums stay.
    pub(crate) fn punch(&self, mut pages: Range<u64>) -> io::Result<()> {
        while !pages.is_empty() {
            let end = pages.end.min((pages.start + 1).next_multiple_of(GROUP));
            let bytes = page_offset(pages.start)..page_offset(end - 1) + PAGE as u64;
            self.files.iter().try_for_each(|file| file.punch(bytes.clone()))?;
            pages.start = end;
        }
        Ok(())
    }

    pub fn count(&self) -> io::Result<u64> {
        Ok(pages_in(self.files[0].length()?.max(self.files[1].length()?)))
    }

    /// Extends files that have both lost their end, on which redb would panic. Returns false if a lost page was in
    /// use.
    pub(crate) fn restore_length(&self) -> io::Result<bool> {
        let expected = self.head().map_or(0, |head| btree::page_count(&head));
        if self.count()? >= expected {
            return Ok(true);
        }
        let is_whole = visit_pages(self, &mut |_| {});
        if is_whole { self.set_count(expected).map(|()| true) } else { Ok(false) }
    }

    pub(crate) fn set_count(&self, count: u64) -> io::Result<()> {
        let _writer = self.writer.lock();
        self.unwritten_sums.lock().split_off(&count);
        self.files.iter().try_for_each(|file| file.set_length(file_length(count)))
    }

    pub(crate) fn head(&self) -> Option<[u8; HEAD_LENGTH]> {
        self.writer.lock().head.map(|head| head.bytes)
    }

    pub(crate) fn set_head(&self, start: &[u8]) -> io::Result<()> {
        let mut writer = self.writer.lock();
        let mut head =
            Head { generation: writer.generation + u64::from(writer.is_head_synced), bytes: [0; _] };
        head.bytes.get_mut(..start.len()).ok_or(ErrorKind::InvalidInput)?.copy_from_slice(start);
        self.write_head(&head)?;
        *writer = WriterState { head: Some(head), generation: head.generation, is_head_synced: false };
        Ok(())
    }

    fn write_head(&self, head: &Head) -> io::Result<()> {
        self.write_both(page_offset(0), &head.encode())
    }

    fn write_both(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.files.iter().try_for_each(|file| file.write(offset, &mut [IoSlice::new(bytes)]))
    }

    /// Says whether either file has the page intact.
    pub(crate) fn read(&self, page: u64, into: &mut [u8]) -> bool {
        let (first, sum) = (&self.files[0], self.sum(0, page));
        if first.read(page_offset(page), into).is_ok() && sum.matches(page, into) {
            return true;
        }
        let copies = self.repair(page);
        copies.intact.inspect(|(copy, _)| into.copy_from_slice(&copies.bytes[*copy])).is_some()
    }

    fn sum(&self, copy: usize, page: u64) -> PageSum {
        let unwritten = self.unwritten_sums.lock().get(&page).copied();
        unwritten.unwrap_or_else(|| {
            let mut sum = PageSum::default();
            self.files[copy].read(sum_offset(page), &mut sum.0).map_or(PageSum::default(), |()| sum)
        })
    }

    pub fn copies(&self, page: u64) -> Copies {
        let _writer = self.writer.lock();
        self.read_copies(page)
    }

    fn read_copies(&self, page: u64) -> Copies {
        let bytes = self.files.each_ref().map(|file| {
            let mut bytes = vec![0; PAGE];
            file.read(page_offset(page), &mut bytes).unwrap_or_else(|_| bytes.fill(0));
            bytes
        });
        let sums = [0, 1].map(|copy| self.sum(copy, page));
        let mut pairings = [(0, sums[0]), (1, sums[1]), (0, sums[1]), (1, sums[0])].into_iter();
        Copies { intact: pairings.find(|(copy, sum)| sum.matches(page, &bytes[*copy])), bytes, sums }
    }

    /// Repairs a page that is in use from its intact copy, and returns what the files held before.
    pub fn repair(&self, page: u64) -> Copies {
        let _writer = self.writer.lock();
        let copies = self.read_copies(page);
        let Some((good, sum)) = copies.intact else {
            self.note_loss();
            return copies;
        };
        for (copy, file) in self.files.iter().enumerate() {
            if (&copies.bytes[copy], copies.sums[copy]) != (&copies.bytes[good], sum) {
                let written = file.write(page_offset(page), &mut [IoSlice::new(&copies.bytes[good])]);
                self.report_repair(
                    page,
                    written.and_then(|()| file.write(sum_offset(page), &mut [IoSlice::new(&sum.0)])),
                );
            }
        }
        copies
    }

    /// Writes the first page again if either file has lost it, and says whether it did.
    pub fn repair_head(&self) -> bool {
        let writer = self.writer.lock();
        let damaged =
            writer.head.filter(|head| self.files.iter().any(|file| read_head(&**file) != Some(*head)));
        damaged.inspect(|head| self.report_repair(0, self.write_head(head))).is_some()
    }

    fn report_repair(&self, page: u64, outcome: io::Result<()>) {
        match (self.repairs.record(), outcome) {
            (Some(total), Ok(())) => {
                tracing::warn!(page, total, "repaired a page of the index from its other copy")
            }
            (Some(_), Err(error)) => {
                tracing::error!(page, %error, "cannot repair one copy of an index page; check the disk")
            }
            (None, _) => {}
        }
    }

    pub fn repair_count(&self) -> u64 {
        self.repairs.count()
    }

    pub fn note_loss(&self) {
        self.has_lost.store(true, Relaxed);
    }

    /// Whether a page in use has been found bad in both files.
    pub fn has_lost(&self) -> bool {
        self.has_lost.load(Relaxed)
    }

    pub fn forget_cached(&self, pages: Range<u64>) {
        self.files
            .iter()
            .for_each(|file| file.forget_cached(sum_offset(pages.start)..page_offset(pages.end)));
    }

    pub(crate) fn write(&self, page: u64, bytes: &[u8]) -> io::Result<()> {
        let writer = self.writer.lock();
        self.write_both(page_offset(page), bytes)?;
        self.unwritten_sums.lock().insert(page, PageSum::of(page, bytes, writer.generation as u32));
        Ok(())
    }

    /// Must come before each sync. Unlike a sync, it may be tried again after a failure.
    pub(crate) fn write_sums(&self) -> io::Result<()> {
        let _writer = self.writer.lock();
        let sums =
            Vec::from_iter(self.unwritten_sums.lock().iter().map(|(page, sum)| (sum_offset(*page), sum.0)));
        for run in sums.chunk_by(|(offset, _), (next, _)| offset + SUM_LENGTH as u64 == *next) {
            self.write_both(run[0].0, &Vec::from_iter(run.iter().flat_map(|(_, sum)| *sum)))?;
        }
        self.unwritten_sums.lock().clear();
        Ok(())
    }

    pub fn sync(&self) -> io::Result<()> {
        self.files.iter().try_for_each(|file| file.sync())?;
        self.writer.lock().is_head_synced = true;
        Ok(())
    }
}

/// Visits every page of the last commit that can be reached, and says whether one file or the other has each.
pub fn visit_pages(pages: &Pages, visit: &mut dyn FnMut(u64)) -> bool {
    let mut is_whole = true;
    let catalogs = pages.head().map(|head| btree::catalogs(&head)).unwrap_or_default();
    let mut pending = Vec::from_iter(catalogs.into_iter().flatten().map(|root| (root, true)));
    while let Some((pointer, is_catalog)) = pending.pop() {
        pointer.pages().for_each(&mut *visit);
        let Some(([page, _], true)) = read_versions(pages, pointer) else {
            is_whole = false;
            continue;
        };
        if btree::is_branch(&page) {
            pending.extend(btree::children(&page).map(|child| (child, is_catalog)));
        } else if is_catalog {
            pending.extend(table_roots(&page).map(|root| (root, false)));
        }
    }
    is_whole
}

/// The pages of the last commit, in order, unless some cannot be read. It reads only one leaf of each table.
pub(super) fn used_pages(pages: &Pages) -> Option<Vec<Range<u64>>> {
    let read =
        |pointer| read_versions(pages, pointer).and_then(|([page, _], is_intact)| is_intact.then_some(page));
    let (mut used, mut roots) =
        (Vec::new(), Vec::from_iter(btree::catalogs(&pages.head()?).into_iter().flatten()));
    for is_catalog in [true, false] {
        for root in std::mem::take(&mut roots) {
            let mut level = vec![root];
            while let Some(first) = level.first() {
                used.extend(level.iter().map(|pointer| pointer.pages()));
                if !is_catalog && btree::is_leaf(&read(*first)?) {
                    break;
                }
                for pointer in std::mem::take(&mut level) {
                    match read(pointer)? {
                        page if btree::is_branch(&page) => level.extend(btree::children(&page)),
                        page if is_catalog && btree::is_leaf(&page) => roots.extend(table_roots(&page)),
                        _ => return None,
                    }
                }
            }
        }
    }
    used.sort_by_key(|pages| pages.start);
    Some(used)
}

pub fn table_roots(leaf: &[u8]) -> impl Iterator<Item = Pointer> {
    btree::pairs(leaf, btree::count_of(leaf)).filter_map(|pair| btree::table_root(pair?.1))
}

/// The best version of a page that each file has, and whether the page passes our checksums.
pub fn read_versions(pages: &Pages, pointer: Pointer) -> Option<([Vec<u8>; 2], bool)> {
    let (mut versions, mut is_intact) = ([Vec::new(), Vec::new()], true);
    pages.count().ok().filter(|count| pointer.pages().end <= *count)?;
    for copies in pointer.pages().map(|page| pages.copies(page)) {
        is_intact &= copies.intact.is_some();
        for (own, version) in versions.iter_mut().enumerate() {
            version.extend(&copies.bytes[copies.intact.map_or(own, |(good, _)| good)]);
        }
    }
    Some((versions, is_intact))
}

fn read_head(file: &dyn DiskFile) -> Option<Head> {
    let mut sector = [0; HEAD_SECTOR];
    file.read(page_offset(0), &mut sector).ok().and_then(|()| Head::decode(&sector))
}
