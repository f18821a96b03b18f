//! The files that hold the key of a gateway, of a link between netagents, or of backups.

use std::fs::{File, Metadata, Permissions};
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use helixfs_protocol::transfer::local::folder_of;
use helixfs_wire::{Escaped, Token};

use crate::parse;

const FILE_BYTES: u64 = 4096;
const PRIVATE: u32 = 0o600;

/// The kinds differ in their text, so that a key which must stay on one machine is not copied by mistake.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyKind {
    Gateway,
    Link,
    Backup,
}

impl KeyKind {
    fn prefix(self) -> &'static str {
        match self {
            Self::Gateway => "helixfs-secret-key-1:",
            Self::Link => "helixfs-link-key-1:",
            Self::Backup => "helixfs-backup-key-1:",
        }
    }

    fn maker(self) -> &'static str {
        match self {
            Self::Gateway => "helixfs keygen FILE",
            Self::Link => "helixfs netagent keygen",
            Self::Backup => "helixfs backup keygen FILE",
        }
    }

    fn write_new(self, mut file: &File) -> Result<()> {
        Ok(writeln!(file, "{}{}", self.prefix(), HEXLOWER.encode(&helixfs_wire::random::<32>()?))?)
    }
}

/// Whether some text seems to hold a key or a token itself, which no message may repeat.
pub fn shows_secret(text: &str) -> bool {
    Token::may_be_in(text)
        || [KeyKind::Gateway, KeyKind::Link, KeyKind::Backup].iter().any(|kind| text.contains(kind.prefix()))
}

pub fn read(path: &Path, kind: KeyKind) -> Result<[u8; 32]> {
    let read = || {
        let (file, mut bytes) = (File::open(path)?, Vec::new());
        let found = file.metadata()?;
        file.take(FILE_BYTES).read_to_end(&mut bytes)?;
        let text = parse::text(&bytes)?;
        let digits = text.trim().strip_prefix(kind.prefix());
        let seed =
            digits.and_then(|digits| HEXLOWER_PERMISSIVE.decode(digits.as_bytes()).ok()?.try_into().ok());
        let seed = seed.with_context(|| {
            format!("it does not hold one whole key; make one under a new name with `{}`", kind.maker())
        })?;
        // A link key opens no volume, so a readable one gets only a warning, and the link stays up.
        ensure!(is_private(&found) || kind == KeyKind::Link, "anyone can read it; run `chmod 600` on it");
        warn_unless_private(path, &found);
        Ok(seed)
    };
    read().with_context(|| format!("cannot use the key file {}", Escaped::path(path)))
}

pub fn backup_key(file: Option<&Path>) -> Result<Option<helixfs_backup::Key>> {
    file.map(|file| read(file, KeyKind::Backup).map(helixfs_backup::Key)).transpose()
}

fn is_private(found: &Metadata) -> bool {
    found.permissions().mode() & 0o007 == 0
}

pub fn warn_unless_private(path: &Path, found: &Metadata) {
    if !is_private(found) {
        remark!("helixfs: anyone can read {}; run `chmod 600` on it", Escaped::path(path));
    }
}

/// Makes the key file if it is missing, and reads it. An existing key is never replaced.
pub fn read_or_make(path: &Path, kind: KeyKind) -> Result<[u8; 32]> {
    let make = || {
        let folder = folder_of(path);
        let file = tempfile::NamedTempFile::new_in(folder)?;
        kind.write_new(file.as_file())?;
        file.as_file().sync_all()?;
        match file.persist_noclobber(path) {
            Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error.into()),
            _ => anyhow::Ok(File::open(folder)?.sync_all()?),
        }
    };
    let make = || if path.symlink_metadata().is_ok() { Ok(()) } else { make() };
    make().with_context(|| format!("cannot make the key file {}", Escaped::path(path)))?;
    read(path, kind)
}

/// Prints a new key. If standard output is a file, that is first made private.
pub fn print_new(kind: KeyKind) -> Result<()> {
    let output = File::from(std::io::stdout().as_fd().try_clone_to_owned()?);
    if !output.metadata()?.is_file() {
        return kind.write_new(&output);
    }
    output.set_permissions(Permissions::from_mode(PRIVATE)).context("cannot make the output private")?;
    kind.write_new(&output)?;
    Ok(output.sync_all()?)
}
