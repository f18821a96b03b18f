//! Makes local trees and describes them, to hold copies against.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use rustix::fs::{XattrFlags, lgetxattr, lremovexattr, lsetxattr};

use crate::server::noise;

const XATTR: &str = "user.note";

/// All below `top`, in order, and relative to it.
pub fn paths(top: &Path) -> Vec<PathBuf> {
    let (mut all, mut folders) = (Vec::new(), vec![top.to_owned()]);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
            folders.extend(entry.file_type().unwrap().is_dir().then(|| entry.path()));
            all.push(entry.path().strip_prefix(top).unwrap().to_owned());
        }
    }
    all.sort();
    all
}

/// All that a copy must keep of what is below `top`.
pub fn describe(top: &Path) -> BTreeMap<PathBuf, String> {
    let mut first_names = HashMap::new();
    let describe = |below: PathBuf| {
        let path = top.join(&below);
        let (found, mut value) = (path.symlink_metadata().unwrap(), [0; 100]);
        let body = if found.is_file() {
            let digest = BuildHasherDefault::<DefaultHasher>::new().hash_one(fs::read(&path).unwrap());
            format!("{digest:x}, first named {:?}", first_names.entry(found.ino()).or_insert(below.clone()))
        } else {
            format!("{:?}", fs::read_link(&path).ok())
        };
        let xattr = lgetxattr(&path, XATTR, &mut value[..]).ok().map(|length| &value[..length]);
        (below, format!("{:o} {:?} {xattr:?} {body}", found.mode(), found.modified().unwrap()))
    };
    paths(top).into_iter().map(describe).collect()
}

#[track_caller]
pub fn assert_same(one: &Path, other: &Path) {
    let (one, other) = (describe(one), describe(other));
    for path in one.keys().chain(other.keys()) {
        assert_eq!(one.get(path), other.get(path), "{path:?}");
    }
}

pub fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

pub fn set_xattr(path: &Path, value: &[u8]) {
    lsetxattr(path, XATTR, value, XattrFlags::empty()).unwrap();
}

/// One change of any kind. There are few names, so that they often change their kind.
pub fn change_at_random(top: &Path, random: &mut Rng) {
    let all = Vec::from_iter(paths(top).iter().map(|path| top.join(path)).filter(|path| !path.is_symlink()));
    let (folders, files): (Vec<_>, Vec<_>) = all.iter().partition(|path| path.is_dir());
    let folder = random.choice(folders).filter(|_| random.u8(..3) > 0).map_or(top, |folder| folder);
    // In a listing by bytes, `a.b` and `a b` would come between `a` and what is in it.
    let path = folder.join(random.choice(["a", "a.b", "a b", "ab", "c"]).unwrap());
    let clear = || drop(fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)));
    let length = random.choice([0, 10, 10, 5000, 300_000, 1_200_000]).unwrap();
    let data = noise(random.u64(..), length);
    match (random.u8(..14), random.choice(files), random.choice(&all)) {
        (0, ..) => clear(),
        (1..3, ..) => (clear(), fs::create_dir(&path).unwrap()).1,
        (3, ..) => (clear(), symlink(random.choice(["a", "../c", "nowhere"]).unwrap(), &path).unwrap()).1,
        (4..6, Some(file), _) if !file.starts_with(&path) => (clear(), fs::hard_link(file, &path).unwrap()).1,
        (6..8, Some(file), _) => {
            let file = fs::File::options().write(true).open(file).unwrap();
            file.write_all_at(&data, random.choice([0, 3, 40_000, 2_500_000]).unwrap()).unwrap();
        }
        (8, Some(file), _) => {
            fs::File::options().write(true).open(file).unwrap().set_len(length as u64).unwrap()
        }
        (9, _, Some(any)) => set_mode(any, random.choice([0o700, 0o755, 0o1777]).unwrap()),
        (10, _, Some(any)) if random.bool() => set_xattr(any, &[random.u8(..)]),
        (10, _, Some(any)) => drop(lremovexattr(any, XATTR)),
        (11, _, Some(any)) if !path.starts_with(any) && !any.starts_with(&path) => {
            (clear(), fs::rename(any, &path).unwrap()).1
        }
        _ => (clear(), fs::write(&path, data).unwrap()).1,
    }
}
