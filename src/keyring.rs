//! The capabilities that a user holds, by name. Each is a private file of its own, so that
//! commands and servers never have to lock one another out.

use std::fs::{self, DirBuilder, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::str::FromStr;
use std::{fmt, net::SocketAddr};

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use helixfs_protocol::Token;
use serde::{Deserialize, Serialize};

use crate::{home, typed};

const NAME_LENGTH: usize = 160;
const EXTENSION: &str = ".toml";

/// The name of a keyring entry or a volume. It is safe as a file name and in a shell.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub struct EntryName(String);

impl FromStr for EntryName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        ensure!(
            text.len() <= NAME_LENGTH
                && text.starts_with(|c: char| c.is_ascii_alphanumeric())
                && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c)),
            "a name starts with a letter or digit, and has at most {NAME_LENGTH} of those and `.`, `_` and `-`"
        );
        Ok(Self(text.to_owned()))
    }
}

impl TryFrom<String> for EntryName {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl fmt::Display for EntryName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    #[serde(with = "token_text")]
    pub token: Token,
    /// Where commands reach the volume.
    pub server: String,
    /// Where it can be mounted, for the lines that `share` prints.
    pub nfs: Option<SocketAddr>,
    #[serde(rename = "9p", default)]
    pub ninep: Vec<String>,
}

mod token_text {
    use helixfs_protocol::Token;
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(token: &Token, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&token.reveal())
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Token, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
    }
}

pub struct Keyring {
    folder: PathBuf,
}

impl Keyring {
    pub fn open() -> Result<Self> {
        Ok(Self { folder: home::folder()?.join("keyring") })
    }

    fn path(&self, name: &EntryName) -> PathBuf {
        self.folder.join(format!("{name}{EXTENSION}"))
    }

    pub fn names(&self) -> Result<Vec<EntryName>> {
        let files = match fs::read_dir(&self.folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            files => files.with_context(|| format!("cannot read the keyring {}", self.folder.display()))?,
        };
        let name_of = |file: fs::DirEntry| file.file_name().to_str()?.strip_suffix(EXTENSION)?.parse().ok();
        let mut names: Vec<_> = files.flatten().filter_map(name_of).collect();
        names.sort();
        Ok(names)
    }

    pub fn find(&self, name: &EntryName) -> Result<Option<Entry>> {
        let path = self.path(name);
        let read = || match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            bytes => parse(&typed::text(&bytes?)?).map(Some),
        };
        read().with_context(|| format!("cannot read the keyring entry {}", path.display()))
    }

    pub fn get(&self, name: &EntryName) -> Result<Entry> {
        if let Some(entry) = self.find(name)? {
            return Ok(entry);
        }
        let names: Vec<_> = self.names()?.iter().map(ToString::to_string).collect();
        if names.is_empty() {
            bail!(
                "the keyring {} is empty; run `helixfs serve` first, with the same HELIXFS_HOME",
                self.folder.display()
            );
        }
        bail!("the keyring has no entry `{name}`; it has {}", names.join(", "))
    }

    /// Replaces the entry atomically, with mode 0600.
    pub fn put(&self, name: &EntryName, entry: &Entry) -> Result<()> {
        let write = || -> Result<()> {
            DirBuilder::new().recursive(true).mode(0o700).create(&self.folder)?;
            let mut file = tempfile::NamedTempFile::new_in(&self.folder)?;
            file.write_all(toml::to_string(entry)?.as_bytes())?;
            file.as_file().sync_all()?;
            file.persist(self.path(name))?;
            Ok(File::open(&self.folder)?.sync_all()?)
        };
        write().with_context(|| format!("cannot write to the keyring {}", self.folder.display()))
    }
}

/// The parser's own message would quote the line, and so the token.
fn parse(text: &str) -> Result<Entry> {
    toml::from_str(text).map_err(|error| match error.message() {
        message if Token::may_be_in(message) => anyhow!("it has a token in the wrong place"),
        message => anyhow!("{message}"),
    })
}
