//! `NAME:/path` or `NAME@SNAPSHOT:/path`, which is how commands are told where to act.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result, bail};
use clap::builder::{OsStringValueParser, TypedValueParser, ValueParser, ValueParserFactory};
use helixfs_wire::{Escaped, Kind, Name, Node, PlainName, TreePath};

#[derive(Clone, Debug)]
pub struct Place {
    pub entry: PlainName,
    /// For a place in a snapshot, it starts with the path to that snapshot.
    pub path: Vec<Name>,
    /// It was typed with a slash at the end, so it must be a folder.
    pub names_folder: bool,
}

impl Place {
    pub fn parse(text: &OsStr) -> Result<Self> {
        let text = text.as_bytes();
        let colon =
            text.iter().position(|&byte| byte == b':').context("a place is NAME:/path, such as main:/")?;
        let entry = String::from_utf8_lossy(&text[..colon]);
        let (entry, mut path) = match entry.split_once('@') {
            Some((entry, snapshot)) => {
                (entry, vec![Name::history(), Name::new(snapshot.parse::<PlainName>()?.as_str())?])
            }
            None => (&*entry, Vec::new()),
        };
        path.extend(Name::split_path(&text[colon + 1..])?);
        Ok(Self { entry: entry.parse()?, path, names_folder: text.ends_with(b"/") })
    }

    pub fn snapshot(&self) -> Option<&Name> {
        self.path.get(1).filter(|_| self.path[0] == Name::history())
    }

    /// From the root of the entry, or of its snapshot.
    fn below_root(&self) -> &[Name] {
        &self.path[self.snapshot().map_or(0, |_| 2)..]
    }

    pub fn join(&self, names: &[Name]) -> Self {
        Self { entry: self.entry.clone(), path: [&self.path, names].concat(), names_folder: false }
    }

    /// How messages show a path below it.
    pub fn below(&self, path: &TreePath) -> String {
        if path.is_top() {
            self.to_string()
        } else {
            format!("{}/{path}", self.to_string().trim_end_matches('/'))
        }
    }

    pub fn is_root(&self) -> bool {
        self.below_root().is_empty()
    }

    /// The same path in a snapshot.
    pub fn in_snapshot(&self, snapshot: &PlainName) -> Result<Self> {
        let path = [&[Name::history(), Name::new(snapshot.as_str())?], self.below_root()].concat();
        Ok(Self { path, ..self.clone() })
    }

    /// Where something named `name` goes when it is sent here, and `found` is here. As with cp(1), that is inside a folder
    /// that exists. What has no name of its own, such as `folder/.`, stands for its contents.
    pub fn destination(&self, found: Option<&Node>, name: Option<Name>, is_folder: bool) -> Result<Self> {
        match (found.map(|node| node.attributes.kind), name) {
            (Some(Kind::Directory), Some(name)) => Ok(self.join(&[name])),
            (Some(Kind::Directory), None) if !is_folder => bail!("that is a folder; name a file in it"),
            (None, _) if self.names_folder && !is_folder => {
                bail!("no such folder; make it with `helixfs mkdir`")
            }
            _ => Ok(self.join(&[])),
        }
    }

    /// Whether the other is it or below it, as far as their names tell.
    pub fn contains(&self, other: &Self) -> bool {
        (&self.entry, self.snapshot()) == (&other.entry, other.snapshot())
            && other.path.starts_with(&self.path)
    }

    /// The folder above, and the name in it. A root has neither, nor has a path that ends in dots.
    pub fn split(&self) -> Option<(Self, Name)> {
        let name = self.below_root().last().filter(|name| !name.is_dots())?;
        let above = &self.path[..self.path.len() - 1];
        Some((Self { entry: self.entry.clone(), path: above.to_vec(), names_folder: true }, name.clone()))
    }
}

impl ValueParserFactory for Place {
    type Parser = ValueParser;

    fn value_parser() -> ValueParser {
        OsStringValueParser::new().try_map(|text| Self::parse(&text)).into()
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.entry)?;
        self.snapshot().iter().try_for_each(|snapshot| write!(f, "@{snapshot}"))?;
        f.write_str(if self.is_root() { ":/" } else { ":" })?;
        self.below_root().iter().try_for_each(|name| write!(f, "/{name}"))
    }
}

/// An argument that may be a local path or a place. It is a place if it has a colon before any slash.
#[derive(Clone)]
pub enum Operand {
    Local(PathBuf),
    Place(Place),
}

impl Operand {
    pub fn parse(text: &OsStr) -> Result<Self> {
        match text.as_bytes().iter().find(|byte| b":/".contains(byte)) {
            Some(b':') => {
                Place::parse(text).map(Self::Place).context("for a local path with a colon, put ./ before it")
            }
            _ if text.is_empty() => bail!("the path is empty"),
            _ => Ok(Self::Local(text.into())),
        }
    }
}

impl ValueParserFactory for Operand {
    type Parser = ValueParser;

    fn value_parser() -> ValueParser {
        OsStringValueParser::new()
            .try_map(|text| Self::parse(&text).map_err(|error| format!("{error:#}")))
            .into()
    }
}

impl fmt::Display for Operand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(path) => Escaped::path(path).fmt(f),
            Self::Place(place) => place.fmt(f),
        }
    }
}

/// A keyring entry, also when it is written as the place of its root.
pub fn entry(text: &str) -> Result<PlainName> {
    Ok(text.strip_suffix(":/").or(text.strip_suffix(':')).unwrap_or(text).parse()?)
}

/// `NAME:7`, which is how a grant or a lock is named.
#[derive(Clone)]
pub struct Numbered {
    pub entry: PlainName,
    pub number: u64,
}

impl FromStr for Numbered {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let parts = text.trim().split_once(':');
        let parsed = parts.and_then(|(entry, number)| {
            Some(Self { entry: entry.parse().ok()?, number: number.parse().ok()? })
        });
        parsed.context("expected a keyring entry and a number, such as main:7")
    }
}
