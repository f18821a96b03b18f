//! The file with the key by which a gateway proves itself to servers.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use helixfs_protocol::KeyPair;

use crate::typed;

const PREFIX: &str = "helixfs-secret-key-1:";
const FILE_BYTES: u64 = 4096;

pub fn read(path: &Path) -> Result<KeyPair> {
    let read = || {
        let (file, mut bytes) = (File::open(path)?, Vec::new());
        let is_private = file.metadata()?.permissions().mode() & 0o007 == 0;
        file.take(FILE_BYTES).read_to_end(&mut bytes)?;
        let text = typed::text(&bytes)?;
        let digits = text.trim().strip_prefix(PREFIX);
        let seed =
            digits.and_then(|digits| HEXLOWER_PERMISSIVE.decode(digits.as_bytes()).ok()?.try_into().ok());
        let seed = seed.context("it does not hold one whole key; make one with `helixfs keygen FILE`")?;
        ensure!(is_private, "anyone can read it; run `chmod 600` on it");
        Ok(KeyPair::from_seed(&seed)?)
    };
    read().with_context(|| format!("cannot use the key file {}", path.display()))
}

/// Never replaces a key.
pub fn read_or_make(path: &Path) -> Result<KeyPair> {
    let make = || match File::options().write(true).create_new(true).mode(0o600).open(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
        file => {
            let mut file = file?;
            writeln!(file, "{PREFIX}{}", HEXLOWER.encode(&helixfs_protocol::random::<32>()?))?;
            anyhow::Ok(file.sync_all()?)
        }
    };
    make().with_context(|| format!("cannot make the key file {}", path.display()))?;
    read(path)
}
