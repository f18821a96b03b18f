//! Paths below the top of a tree, in the order of a depth-first walk by name.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Error, Escaped, Name, Result, limits};

/// No name has it and it sorts before any byte of one, so paths compare as bytes in the order of a walk.
const SEPARATOR: u8 = 0;

/// The default is the top itself. None of its names is reserved, so it never leads out of the tree.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Bytes")]
pub struct TreePath(Bytes);

impl TryFrom<Bytes> for TreePath {
    type Error = Error;

    fn try_from(bytes: Bytes) -> Result<Self> {
        let path = Self(bytes);
        for (depth, name) in path.names().enumerate() {
            if depth >= limits::PATH_DEPTH || name.len() > limits::NAME_LENGTH {
                return Err(Error::NameTooLong);
            }
            if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') {
                return Err(Error::InvalidName);
            }
        }
        Ok(path)
    }
}

impl TreePath {
    pub fn of(names: &[Name]) -> Result<Self> {
        Bytes::from(Vec::from_iter(names.iter().map(Name::as_bytes)).join(&SEPARATOR)).try_into()
    }

    pub fn is_top(&self) -> bool {
        self.0.is_empty()
    }

    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.0.split(|byte| *byte == SEPARATOR).filter(|_| !self.is_top())
    }

    /// `name` comes from a folder's entry, or from another path.
    pub fn join(&self, name: &[u8]) -> Self {
        Self(if self.is_top() { name.to_vec() } else { [&self.0[..], name].join(&SEPARATOR) }.into())
    }

    /// The folder above, and the name in it.
    pub fn split(&self) -> Option<(Self, &[u8])> {
        let end = self.0.iter().rposition(|byte| *byte == SEPARATOR);
        let name = &self.0[end.map_or(0, |end| end + 1)..];
        (!self.is_top()).then(|| (Self(self.0.slice(..end.unwrap_or(0))), name))
    }

    pub fn is_above(&self, other: &Self) -> bool {
        self.rest_of(&other.0).is_some_and(|rest| !rest.is_empty())
    }

    pub fn is_parent_of(&self, other: &Self) -> bool {
        self.rest_of(&other.0).is_some_and(|rest| !rest.is_empty() && !rest.contains(&SEPARATOR))
    }

    fn rest_of<'a>(&self, below: &'a [u8]) -> Option<&'a [u8]> {
        if self.is_top() { Some(below) } else { below.strip_prefix(&self.0[..])?.strip_prefix(&[SEPARATOR]) }
    }

    /// Its names, with slashes between them.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.iter().map(|&byte| if byte == SEPARATOR { b'/' } else { byte }).collect()
    }

    pub fn byte_count(&self) -> usize {
        self.0.len()
    }

    /// The point in a walk just before this path.
    pub fn start(&self) -> Seek {
        Seek(self.0.clone())
    }

    /// The point in a walk just after all that is below this path.
    pub fn end(&self) -> Seek {
        Seek(if self.is_top() { vec![u8::MAX; limits::NAME_LENGTH + 1] } else { after(&self.0) }.into())
    }
}

/// The least name that sorts after this one.
pub fn after(name: &[u8]) -> Vec<u8> {
    [name, &[SEPARATOR + 1]].concat()
}

impl fmt::Display for TreePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(&self.to_bytes()).fmt(f)
    }
}

/// A point in a walk, before which nothing is wanted. The default is the start.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Seek(Bytes);

impl Seek {
    pub fn has_passed(&self, path: &TreePath) -> bool {
        path.0 < self.0
    }

    /// The least name in a folder at or below which anything is wanted, unless nothing in the folder is.
    pub fn first_in(&self, folder: &TreePath) -> Option<&[u8]> {
        match folder.rest_of(&self.0) {
            Some(rest) => rest.split(|byte| *byte == SEPARATOR).next(),
            None => (!self.has_passed(folder)).then_some(&[]),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(text: &str) -> TreePath {
        TreePath::of(&Name::split_path(text.as_bytes()).unwrap()).unwrap()
    }

    #[test]
    fn a_folder_s_contents_come_before_its_next_sibling() {
        let paths = ["", "a", "a/b", "a/b/c", "a/z", "a\u{1}", "a.b", "b"].map(path);
        assert!(paths.is_sorted());
        let passed = |seek: Seek| paths.iter().filter(|path| seek.has_passed(path)).count();
        assert_eq!([path("a/z").start(), path("a").end(), path("").end()].map(passed), [4, 5, 8]);
        let seek = path("a/b/c").start();
        let firsts = [Some(&b"a"[..]), Some(b"b"), Some(b""), None];
        assert_eq!(["", "a", "a/z", "a/a"].map(|folder| seek.first_in(&path(folder))), firsts);
    }

    #[test]
    fn no_path_from_the_wire_leads_out_of_the_tree() {
        for bad in [&b".."[..], b"a\0..", b"a\0", b"\0a", b"/etc", b"a\0.\0b"] {
            assert!(postcard::from_bytes::<TreePath>(&postcard::to_stdvec(bad).unwrap()).is_err(), "{bad:?}");
        }
    }
}
