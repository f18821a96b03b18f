//! The folder of one volume or mirror in a server's data folder.

use std::io::ErrorKind;
use std::sync::Arc;

use helixfs_store::Tuning;
use helixfs_store::disk::{Disk, Folders};
use helixfs_store::format::{FORMER_PREFIX, Secrets};
use helixfs_wire::{KeyPair, Result};

use crate::access::secrets;

#[derive(Clone)]
pub struct Folder {
    pub all: Arc<dyn Folders>,
    pub name: String,
    pub tuning: Tuning,
}

impl Folder {
    pub fn beside(&self, name: impl ToString) -> Self {
        Self { name: name.to_string(), ..self.clone() }
    }

    /// Where the folder goes when its server stops being the volume's primary.
    pub fn former(&self) -> Self {
        self.beside(format!("{FORMER_PREFIX}{}", self.name))
    }

    pub fn lock(&self) -> Result<Arc<dyn Disk>> {
        self.all.lock(&self.name)
    }

    pub fn exists(&self) -> bool {
        self.all.exists(&self.name)
    }

    /// It takes no lock, and nor does [`Folder::key`].
    pub fn has_any(&self, files: &[&str]) -> Result<bool> {
        files.iter().try_fold(false, |found, file| match self.all.peek(&self.name, file, 0) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(found),
            peeked => Ok(peeked.map(|_| true)?),
        })
    }

    pub fn key(&self) -> Option<KeyPair> {
        secrets::key_from(|file| self.all.peek(&self.name, file, Secrets::READ_LIMIT))
    }
}
