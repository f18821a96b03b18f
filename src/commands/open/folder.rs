//! The local copy of a folder. Its lock covers its entries, so the copy is one level deep: files
//! come with their content, and folders and special files come empty.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use helixfs_protocol::client::Instance;
use helixfs_protocol::op::{self, Durability::Soon, Expect};
use helixfs_protocol::{Handle, Kind, Name};

use crate::commands::Client;
use crate::commands::download::Download;
use crate::commands::upload::Upload;

/// Stays the same through a rename, and through nothing else that matters here.
type Mark = (u64, u64, i64, i64);

fn mark_of(found: &Metadata) -> Mark {
    (found.ino(), found.len(), found.mtime(), found.mtime_nsec())
}

pub struct FolderCopy {
    fetched: HashMap<Mark, (Name, Kind)>,
}

impl FolderCopy {
    pub async fn fetch(client: &Client, instance: &Instance, local: &Path) -> Result<Self> {
        fs::create_dir(local)?;
        let (download, mut fetched) = (Download::new(client), HashMap::new());
        for entry in client.entries(instance.version().handle).await? {
            let path = local.join(OsStr::from_bytes(entry.name.as_bytes()));
            let fetch = async {
                match (entry.kind, entry.node) {
                    (Kind::File | Kind::Symlink, Some(node)) => download.leaf(&node, &path).await?,
                    (Kind::Directory, _) => fs::create_dir(&path)?,
                    _ => drop(File::create_new(&path)?),
                }
                // A time that nothing made later can have, should it get the same inode number.
                if entry.kind != Kind::File && entry.kind != Kind::Symlink {
                    File::open(&path)?.set_modified(std::time::UNIX_EPOCH)?;
                }
                anyhow::Ok(mark_of(&path.symlink_metadata()?))
            };
            fetched.insert(fetch.await.with_context(|| entry.name.to_string())?, (entry.name, entry.kind));
        }
        Ok(Self { fetched })
    }

    /// Brings the private version up to date, and says whether that changed it. A file that has been
    /// edited becomes a new entry.
    pub async fn store(mut self, client: &Client, instance: &Instance, local: &Path) -> Result<bool> {
        let (version, mut moved, mut new) = (instance.version().handle, Vec::new(), BTreeMap::new());
        for entry in fs::read_dir(local)? {
            let entry = entry?;
            let (name, found) = (Name::new(entry.file_name().as_bytes())?, entry.metadata()?);
            match self.fetched.remove(&mark_of(&found)) {
                Some((earlier, _)) if earlier == name => {}
                Some((earlier, _)) => moved.push((earlier, name)),
                None => drop(new.insert(name, (entry.path(), found))),
            }
        }
        let has_changed = !(self.fetched.is_empty() && moved.is_empty() && new.is_empty());
        for (name, kind) in self.fetched.into_values() {
            let is_filled =
                kind == Kind::Directory && new.get(&name).is_some_and(|(_, found)| found.is_dir());
            ensure!(!is_filled, "the lock does not cover what is in the folder `{name}`; open that instead");
            let request = op::Remove {
                directory: version,
                name: name.clone(),
                expect: Expect::Anything,
                durability: Soon,
            };
            client.ask(request).await.with_context(|| name.to_string())?;
        }
        // In two steps, as names may have been swapped.
        let nonce = u128::from_le_bytes(helixfs_protocol::random()?);
        let parked = |number: usize| Name::new(format!(".helixfs-{nonce:x}-{number}"));
        for (number, (from, _)) in moved.iter().enumerate() {
            rename(client, version, from.clone(), parked(number)?).await?;
        }
        for (number, (_, to)) in moved.into_iter().enumerate() {
            rename(client, version, parked(number)?, to).await?;
        }
        let upload = Upload::into_instance(client);
        for (name, (path, found)) in new {
            upload.entry(&path, &found, version, name.clone()).await.with_context(|| name.to_string())?;
        }
        Ok(has_changed)
    }
}

async fn rename(client: &Client, folder: Handle, from_name: Name, to_name: Name) -> Result<()> {
    let (from, to, expect) = (folder, folder, Expect::Anything);
    Ok(client.ask(op::Rename { from, from_name, to, to_name, expect, durability: Soon }).await.map(drop)?)
}
