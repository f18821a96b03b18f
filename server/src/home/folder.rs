//! A private folder of small TOML files. Each record is a file of its own, so that commands and
//! servers never have to lock one another out.

use std::fmt::Display;
use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::marker::PhantomData;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use helixfs_wire::{Escaped, PlainName, Token};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::environment;
use crate::parse;

const EXTENSION: &str = ".toml";

/// Holds one `T` for each key `K`, whose text must be safe as a file name.
pub struct Folder<K, T>(pub PathBuf, pub(super) PhantomData<(K, T)>);

impl<K: Display, T: Serialize + DeserializeOwned> Folder<K, T> {
    pub fn path(&self, name: &K) -> PathBuf {
        self.0.join(format!("{name}{EXTENSION}"))
    }

    pub fn names(&self) -> Result<Vec<PlainName>> {
        let files = match fs::read_dir(&self.0) {
            Err(error) if environment::is_absence(&error) => return Ok(Vec::new()),
            files => files.with_context(|| format!("cannot read {}", Escaped::path(&self.0)))?,
        };
        let name_of = |file: fs::DirEntry| file.file_name().to_str()?.strip_suffix(EXTENSION)?.parse().ok();
        let mut names: Vec<_> = files.flatten().filter_map(name_of).collect();
        names.sort();
        Ok(names)
    }

    pub fn find(&self, name: &K) -> Result<Option<T>> {
        let path = self.path(name);
        let read = || match fs::read(&path) {
            Err(error) if environment::is_absence(&error) => Ok(None),
            bytes => parse(&parse::text(&bytes?)?).map(Some),
        };
        read().with_context(|| format!("cannot read {}", Escaped::path(&path)))
    }

    /// Replaces the record atomically, with mode 0600.
    pub fn put(&self, name: &K, record: &T) -> Result<()> {
        let write = || -> Result<()> {
            DirBuilder::new().recursive(true).mode(0o700).create(&self.0)?;
            let mut file = tempfile::NamedTempFile::new_in(&self.0)?;
            file.write_all(toml::to_string(record)?.as_bytes())?;
            file.as_file().sync_all()?;
            file.persist(self.path(name))?;
            Ok(File::open(&self.0)?.sync_all()?)
        };
        write().with_context(|| format!("cannot write to {}", Escaped::path(&self.0)))
    }

    pub fn remove(&self, name: &K) -> Result<()> {
        let path = self.path(name);
        fs::remove_file(&path).with_context(|| format!("cannot remove {}", Escaped::path(&path)))
    }
}

/// The parser's own message would quote the line, and so the token.
fn parse<T: DeserializeOwned>(text: &str) -> Result<T> {
    toml::from_str(text).map_err(|error| match error.message() {
        message if Token::may_be_in(message) => {
            anyhow!("it has a token where none belongs; correct or remove the file")
        }
        message => anyhow!("{}", Escaped(message.as_bytes())),
    })
}

pub mod token_text {
    use helixfs_wire::Token;
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(token: &Token, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&token.reveal())
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Token, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
    }
}
