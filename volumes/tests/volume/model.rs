//! A file system in plain memory, written without regard for speed or crashes.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use helixfs_wire::{Error, Result, Span, Timestamp};

/// Files are written only in windows that start here. The later ones straddle the sizes at which
/// a content tree gains a level.
pub const WINDOWS: [u64; 3] = [0, (16 << 20) - 100_000, (1 << 36) - 100_000];
pub const WINDOW: usize = 400_000;

#[derive(Clone, Default, PartialEq)]
pub struct File {
    pub size: u64,
    /// Each up to its last byte that is not zero.
    pub windows: [Rc<Vec<u8>>; 3],
    pub xattr: Option<Vec<u8>>,
    /// As the volume gave it after the last change.
    pub modified: Timestamp,
}

impl File {
    pub fn write(&mut self, window: usize, offset: usize, data: &[u8]) {
        let old = &self.windows[window];
        let mut bytes = vec![0; old.len().max(offset + data.len())];
        bytes[..old.len()].copy_from_slice(old);
        bytes[offset..offset + data.len()].copy_from_slice(data);
        self.windows[window] = trimmed(bytes);
        self.size = self.size.max(WINDOWS[window] + (offset + data.len()) as u64);
    }

    pub fn punch(&mut self, Span { first, last }: Span) {
        for (old, start) in self.windows.iter_mut().zip(WINDOWS) {
            let (mut bytes, within) =
                (old.to_vec(), |at: u64| at.saturating_sub(start).min(old.len() as u64) as usize);
            bytes[within(first)..within(last + 1)].fill(0);
            *old = trimmed(bytes);
        }
    }

    pub fn resize(&mut self, size: u64) {
        for (bytes, start) in self.windows.iter_mut().zip(WINDOWS) {
            *bytes = trimmed(bytes[..size.saturating_sub(start).min(bytes.len() as u64) as usize].to_vec());
        }
        self.size = size;
    }
}

pub fn trimmed(mut bytes: Vec<u8>) -> Rc<Vec<u8>> {
    while bytes.ends_with(&[0; 1024]) {
        bytes.truncate(bytes.len() - 1024);
    }
    bytes.truncate(bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1));
    Rc::new(bytes)
}

/// What is at each path, and its link count. A folder has no content.
pub type Dump = BTreeMap<String, (Option<File>, u32)>;

/// Tells an object from all others.
fn unique() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_add(1, Relaxed) + 1
}

#[derive(Clone, Default)]
pub struct Model {
    /// The root, which is object 0, is left out.
    pub paths: BTreeMap<String, u64>,
    /// Any other object is a folder.
    pub files: BTreeMap<u64, File>,
    /// The volume's name for each file's blocks. To a merge, writing the same bytes is a change too.
    pub blocks: BTreeMap<u64, Option<(u64, u64)>>,
}

fn is_below(path: &str, folder: &str) -> bool {
    path.strip_prefix(folder).is_some_and(|rest| rest.starts_with('/'))
}

impl Model {
    pub fn paths(&self, folders: bool) -> Vec<String> {
        let wanted = self.paths.iter().filter(|(_, id)| self.files.contains_key(id) != folders);
        wanted.map(|(path, _)| path.clone()).collect()
    }

    pub fn file(&mut self, path: &str) -> &mut File {
        self.files.get_mut(&self.paths[path]).unwrap()
    }

    fn add(&mut self, path: &str, what: u64) -> Result<()> {
        if self.paths.contains_key(path) {
            return Err(Error::Exists);
        }
        self.paths.insert(path.into(), what);
        Ok(())
    }

    pub fn create(&mut self, path: &str, folder: bool) -> Result<()> {
        let id = unique();
        self.files.extend((!folder).then(|| (id, Default::default())));
        self.add(path, id)
    }

    pub fn link(&mut self, file: &str, path: &str) -> Result<()> {
        self.add(path, self.paths[file])
    }

    pub fn remove(&mut self, path: &str) -> Result<()> {
        if self.paths.keys().any(|other| is_below(other, path)) {
            return Err(Error::NotEmpty);
        }
        self.paths.remove(path).map(drop).ok_or(Error::NotFound)
    }

    pub fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        let moved = *self.paths.get(from).ok_or(Error::NotFound)?;
        let as_file = |id: &u64| self.files.contains_key(id).then_some(*id);
        match (as_file(&moved), self.paths.get(to).map(as_file)) {
            _ if from == to => return Ok(()),
            _ if is_below(to, from) => return Err(Error::invalid("a folder cannot be moved into itself")),
            (Some(file), Some(Some(other))) if file == other => return Ok(()),
            (Some(_), Some(None)) => return Err(Error::IsDirectory),
            (None, Some(Some(_))) => return Err(Error::NotDirectory),
            (_, Some(_)) => self.remove(to)?,
            (_, None) => {}
        }
        let renamed = |path: String| {
            if path == from || is_below(&path, from) { path.replacen(from, to, 1) } else { path }
        };
        self.paths =
            std::mem::take(&mut self.paths).into_iter().map(|(path, what)| (renamed(path), what)).collect();
        Ok(())
    }

    pub fn dump(&self) -> Dump {
        let describe = |(path, what): (&String, &u64)| {
            let file = self.files.get(what).cloned();
            let is_child = |other: &str| other.rsplit_once('/').is_some_and(|(above, _)| above == path);
            let links = match file {
                Some(_) => self.paths.values().filter(|other| *other == what).count(),
                None => 2 + self.paths(true).iter().filter(|other| is_child(other)).count(),
            };
            (path.clone(), (file, links as u32))
        };
        self.paths.iter().map(describe).collect()
    }
}
