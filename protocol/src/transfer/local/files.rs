//! Reads local files, and writes the drafts that replace them.

use std::fs;
use std::io::{self, ErrorKind, Read, Seek};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::{Bytes, BytesMut};
use helixfs_wire::limits::TRANSFER;
use helixfs_wire::{Attributes, Error, TreePath, blocks};
use parking_lot::Mutex;
use rustix::fs::{Advice, FallocateFlags, OFlags, SeekFrom, fadvise, fallocate, seek};
use rustix::io::Errno;
use tempfile::TempPath;

use super::walk::attributes_of;
use super::{folder_of, path_of};
use crate::transfer::report::Result;

const WRITTEN_BACK_EARLY: usize = 128 << 10;
const PREFIX: &str = ".helixfs-";
const PARTIAL: &str = ".partial";

pub(super) fn draft_names() -> tempfile::Builder<'static, 'static> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(PREFIX).suffix(PARTIAL);
    builder
}

pub fn is_draft_name(name: &[u8]) -> bool {
    name.starts_with(PREFIX.as_bytes()) && name.ends_with(PARTIAL.as_bytes())
}

#[derive(Clone)]
pub struct File(pub Arc<fs::File>);

fn without_following(options: &mut fs::OpenOptions) -> &mut fs::OpenOptions {
    // Opening a pipe that has taken a file's place must not wait.
    options.custom_flags((OFlags::NOFOLLOW | OFlags::NONBLOCK).bits() as i32)
}

impl File {
    pub fn open(path: &Path, follows: bool) -> io::Result<Self> {
        let opened = if follows {
            fs::File::open(path)
        } else {
            without_following(fs::File::options().read(true)).open(path)
        };
        opened.map(|file| Self(file.into()))
    }

    /// Its attributes, if it has been written to since it had `earlier`.
    pub fn changed_since(&self, earlier: &Attributes) -> io::Result<Option<Attributes>> {
        let now = attributes_of(&self.0.metadata()?);
        Ok(Some(now).filter(|now| (now.size, now.modified) != (earlier.size, earlier.modified)))
    }

    /// The bytes of a range, or with a seed their digests. They are short only at the end of the file.
    pub fn read(&self, range: &Range<u64>, seed: Option<u64>) -> io::Result<Bytes> {
        self.read_into(&mut BytesMut::new(), range, seed)
    }

    /// The bytes are split off the buffer.
    fn read_into(&self, buffer: &mut BytesMut, range: &Range<u64>, seed: Option<u64>) -> io::Result<Bytes> {
        buffer.resize((range.end - range.start) as usize, 0);
        let mut length = 0;
        while length < buffer.len() {
            match self.0.read_at(&mut buffer[length..], range.start + length as u64)? {
                0 => buffer.truncate(length),
                count => length += count,
            }
        }
        Ok(if let Some(seed) = seed { blocks::digests(buffer, seed).into() } else { buffer.split().freeze() })
    }

    /// In whole transfers.
    pub fn data_ranges(&self) -> io::Result<Vec<Range<u64>>> {
        let (mut ranges, mut from) = (Vec::new(), 0);
        while let Some(Range { start, end }) = next_data(&self.0, from)? {
            from = end.next_multiple_of(TRANSFER as u64);
            ranges.push(start - start % TRANSFER as u64..from);
        }
        Ok(ranges)
    }
}

/// Files as they were listed, or with a seed their digests. They share one buffer, which keeps the heap compact.
pub fn read_small(top: &Path, files: &[(TreePath, Attributes)], seed: Option<u64>) -> Result<Vec<Bytes>> {
    let total = files.iter().filter(|_| seed.is_none()).map(|(_, listed)| listed.size as usize).sum();
    let mut buffer = BytesMut::with_capacity(total);
    let read = |(path, listed): &(TreePath, Attributes)| {
        let file = File::open(&path_of(top, path), path.is_top())?;
        let bytes = file.read_into(&mut buffer, &(0..listed.size), seed)?;
        file.changed_since(listed)?.map_or(Ok(bytes), |_| Err(Error::ChangedMeanwhile.into()))
    };
    files.iter().map(read).collect()
}

fn next_data(file: &fs::File, from: u64) -> io::Result<Option<Range<u64>>> {
    let start = match seek(file, SeekFrom::Data(from)) {
        Err(Errno::NXIO) => return Ok(None),
        start => start?,
    };
    Ok(Some(start..seek(file, SeekFrom::Hole(start))?.max(start + 1)))
}

/// A hidden file beside the one that it is to replace.
pub struct Draft {
    pub file: File,
    /// Until it has been published.
    path: Mutex<Option<TempPath>>,
    is_resumable: bool,
    /// It has data for which a later transfer will look.
    is_worth_keeping: AtomicBool,
}

impl Draft {
    pub fn new(target: &Path) -> io::Result<Self> {
        let (file, path) = draft_names().tempfile_in(folder_of(target))?.into_parts();
        Ok(Self {
            file: File(file.into()),
            path: Some(path).into(),
            is_resumable: false,
            is_worth_keeping: false.into(),
        })
    }

    /// Its name follows from the target's, so it may have what an interrupted transfer has left.
    pub fn resumable(target: &Path) -> io::Result<Self> {
        let digest = blocks::digests(target.file_name().unwrap_or_default().as_bytes(), 0);
        let digest = u64::from_le_bytes(digest.first_chunk().copied().unwrap_or_default());
        let path = folder_of(target).join(format!("{PREFIX}{digest:016x}{PARTIAL}"));
        let mut options = fs::File::options();
        let opened = without_following(options.read(true).write(true).create(true).mode(0o600)).open(&path);
        // It must not be another user's, nor lead to another file, nor be in use.
        let is_own = |found: fs::Metadata| {
            found.is_file() && found.nlink() == 1 && found.uid() == rustix::process::geteuid().as_raw()
        };
        let Some(file) =
            opened.ok().filter(|file| file.metadata().is_ok_and(is_own) && file.try_lock().is_ok())
        else {
            return Self::new(target);
        };
        let is_worth_keeping = (file.metadata()?.blocks() > 0).into();
        Ok(Self {
            file: File(file.into()),
            path: Some(TempPath::try_from_path(path)?).into(),
            is_resumable: true,
            is_worth_keeping,
        })
    }

    /// Gives it its size. An empty one also gets the content of `old`.
    pub fn start(&self, size: u64, old: Option<&File>) -> io::Result<()> {
        let (mut own, old) = (&*self.file.0, old.filter(|_| !self.is_worth_keeping.load(Relaxed)));
        if let Some(mut old) = old.map(|old| &*old.0) {
            let mut from = 0;
            while let Some(range) = next_data(old, from)?.filter(|range| range.start < size) {
                old.seek(io::SeekFrom::Start(range.start)).and(own.seek(io::SeekFrom::Start(range.start)))?;
                io::copy(&mut old.take(range.end.min(size) - range.start), &mut own)?;
                from = range.end;
            }
        }
        own.set_len(size)
    }

    pub fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let written = self.file.0.write_all_at(data, offset);
        if data.len() >= WRITTEN_BACK_EARLY {
            // This starts the writeback, which shortens the sync at the end. Pages that are not clean stay cached.
            let _ = fadvise(&*self.file.0, offset, NonZeroU64::new(data.len() as u64), Advice::DontNeed);
        }
        // On a full disk, the room matters more.
        self.is_worth_keeping.store(written.is_ok(), Relaxed);
        written
    }

    /// Dropping that removes the file.
    pub fn take_path(&self) -> Option<TempPath> {
        self.path.lock().take()
    }

    pub fn publish(&self, target: &Path) -> io::Result<()> {
        self.take_path().map_or(Ok(()), |path| path.persist(target)).map_err(|failure| failure.error)
    }

    pub fn punch(&self, range: Range<u64>) -> io::Result<()> {
        let (flags, length) =
            (FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, range.end - range.start);
        match fallocate(&*self.file.0, flags, range.start, length).map_err(io::Error::from) {
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                self.write(range.start, &vec![0; length as usize])
            }
            punched => punched,
        }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(path) = self.path.get_mut().as_mut().filter(|_| self.is_resumable) {
            path.disable_cleanup(self.is_worth_keeping.load(Relaxed));
        }
    }
}

/// Reads pieces of the transfer size. Only the last is shorter.
pub fn pieces_of(mut source: impl Read) -> impl Iterator<Item = Result<Bytes>> {
    let mut has_ended = false;
    std::iter::from_fn(move || {
        let mut data = Vec::with_capacity(TRANSFER);
        let read = (!has_ended).then(|| source.by_ref().take(TRANSFER as u64).read_to_end(&mut data))?;
        has_ended = data.len() < TRANSFER;
        Some(read.map(|_| data.into()).map_err(Into::into))
    })
}
