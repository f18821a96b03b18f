//! The local copy of a folder. Its lock covers its entries and not their contents, so the copy is one
//! level deep, and what it starts with may be renamed, replaced or removed, but not changed.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::future::pending;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use helixfs_protocol::client::Instance;
use helixfs_protocol::transfer::local::local_name;
use helixfs_protocol::transfer::{Cause, Failure, Options, Remote, Source, Target, transfer};
use helixfs_wire::op::Durability::Soon;
use helixfs_wire::op::{self, Entry, Expect, Locator, Root};
use helixfs_wire::{Error, Handle, Kind, Name, Timestamp};
use ring::digest;

use crate::commands::Client;
use crate::progress;

/// A folder that is made later may get the inode number of one that was fetched, but not this bit.
const STICKY: u32 = 0o1000;
const OWNER_READS: u32 = 0o400;

pub struct FolderCopy {
    /// By local inode number.
    fetched: HashMap<u64, Fetched>,
    mode: u32,
}

struct Fetched {
    name: Name,
    kind: Kind,
    /// Its change time on the volume.
    changed: Option<Timestamp>,
    state: Vec<u8>,
}

/// Differs after any change to an entry but a rename or a new time.
fn state_of(path: &Path, found: &Metadata) -> Result<Vec<u8>> {
    let mut state = digest::Context::new(&digest::SHA256);
    state.update(&found.mode().to_le_bytes());
    if found.is_dir() {
        state.update(&fs::read_dir(path)?.take(1).count().to_le_bytes());
    } else if found.is_file() && found.mode() & OWNER_READS != 0 {
        let (mut file, mut buffer) = (File::open(path)?, vec![0; 64 << 10]);
        while let count @ 1.. = file.read(&mut buffer)? {
            state.update(&buffer[..count]);
        }
    }
    Ok(state.finish().as_ref().to_vec())
}

impl FolderCopy {
    /// Each file gets a second name in `hard_links`, so that no new one can take its inode number.
    pub async fn fetch(
        client: impl Fn() -> Client,
        instance: &Instance,
        local: &Path,
        hard_links: &Path,
    ) -> Result<Self> {
        fs::create_dir(local).and_then(|()| fs::create_dir(hard_links))?;
        let (version, mut fetched) = (instance.version().handle, HashMap::new());
        for entry in client().entries(version).await? {
            let own_name = local_name(&entry.name);
            let (path, name) = (local.join(own_name), entry.name.to_string());
            let changed = fetch_entry(&client(), instance, &entry, &path).await.context(name)?;
            let found = path.symlink_metadata()?;
            if !found.is_dir() {
                fs::hard_link(&path, hard_links.join(own_name))?;
            }
            let state = if instance.mode().commits() { state_of(&path, &found)? } else { Vec::new() };
            fetched.insert(found.ino(), Fetched { name: entry.name, kind: entry.kind, changed, state });
        }
        Ok(Self { fetched, mode: local.metadata()?.mode() })
    }

    /// Brings the private version up to date, and says whether that changed it.
    pub async fn store(mut self, client: &Client, instance: &Instance, local: &Path) -> Result<bool> {
        let (version, mut moved, mut new) = (instance.version().handle, Vec::new(), BTreeMap::new());
        ensure!(
            local.metadata()?.mode() == self.mode,
            "the lock covers the folder's entries, and not its mode"
        );
        let describe = |entry: fs::DirEntry| {
            anyhow::Ok((Name::new(entry.file_name().as_bytes())?, entry.path(), entry.metadata()?))
        };
        let mut entries = fs::read_dir(local)?.map(|entry| describe(entry?)).collect::<Result<Vec<_>>>()?;
        // Of two names of one file, the one that it came with is the one that stays.
        entries.sort_by_key(|(name, _, found)| {
            self.fetched.get(&found.ino()).is_none_or(|own| own.name != *name)
        });
        for (name, path, found) in entries {
            let may_be_fetched = !found.is_dir() || found.mode() & STICKY != 0;
            let Some(earlier) = may_be_fetched.then(|| self.fetched.remove(&found.ino())).flatten() else {
                new.insert(name, path);
                continue;
            };
            ensure!(
                state_of(&path, &found)? == earlier.state,
                "the lock covers the name `{name}`, and not its content or mode; open it instead, or put a new one in its place"
            );
            moved.extend((earlier.name != name).then_some((earlier.name, name)));
        }
        let has_changed = !(self.fetched.is_empty() && moved.is_empty() && new.is_empty());
        for gone in self.fetched.into_values() {
            remove(client, version, gone).await?;
        }
        // In two steps, as names may have been swapped.
        let nonce = u128::from_le_bytes(helixfs_wire::random()?);
        let parked = |number: usize| Name::new(format!(".helixfs-{nonce:x}-{number}"));
        let rename = |from_name, to_name| {
            client.ask(op::Rename {
                from: version,
                from_name,
                to: version,
                to_name,
                expect: Expect::Anything,
                durability: Soon,
            })
        };
        for (number, (from, _)) in moved.iter().enumerate() {
            rename(from.clone(), parked(number)?).await?;
        }
        for (number, (_, to)) in moved.into_iter().enumerate() {
            rename(parked(number)?, to).await?;
        }
        let report = &progress::transfer();
        for (name, path) in new {
            let (source, target) = (Source::Local(path), Target::Remote(in_version(client, instance, &name)));
            transfer(source, target, &for_instance(), report, pending())
                .await
                .with_context(|| name.to_string())?;
        }
        Ok(has_changed)
    }
}

fn in_version(client: &Client, instance: &Instance, name: &Name) -> Remote {
    let top = Locator { root: Root::Handle(instance.version().handle), path: vec![name.clone()] };
    Remote { client: (**client).clone(), top }
}

fn for_instance() -> Options {
    Options { is_for_instance: true, is_new: true, ..Options::default() }
}

/// Returns its change time on the volume. A file that cannot be read now comes empty, unless the copy may be committed:
/// whatever the command made from it would be wrong.
async fn fetch_entry(
    client: &Client,
    instance: &Instance,
    entry: &Entry,
    path: &Path,
) -> Result<Option<Timestamp>> {
    match entry.kind {
        Kind::Directory => DirBuilder::new().mode(STICKY | 0o500).create(path)?,
        Kind::File | Kind::Symlink => {
            let fetch = async {
                let tree =
                    in_version(client, instance, &entry.name).walk(for_instance().source_walk(true)).await?;
                let changed = tree.peek().ok_or(Error::NotFound)?.attributes.changed;
                let (source, target) = (Source::Remote(tree.into()), Target::Local(path.to_owned()));
                transfer(source, target, &for_instance(), &progress::transfer(), pending()).await?;
                Ok::<_, Failure>(changed)
            };
            let error = match fetch.await {
                Ok(changed) => return Ok(Some(changed)),
                Err(error) => error,
            };
            use Error::{Busy, MissingRights, ModeForbids, Stale};
            ensure!(
                !instance.mode().commits()
                    && matches!(error.cause, Cause::Volume(Busy(_) | MissingRights(_) | ModeForbids | Stale)),
                error
            );
            remark!("helixfs: the local copy of {} is empty: {error}", entry.name);
            File::create_new(path)?.set_permissions(Permissions::from_mode(0o000))?;
        }
        _ => drop(File::create_new(path)?),
    }
    Ok(None)
}

async fn remove(client: &Client, folder: Handle, gone: Fetched) -> Result<()> {
    let Fetched { name, kind, changed, .. } = gone;
    // Whatever takes its place, under any name, may have been made from it.
    if changed.is_some() {
        let now = client.child(folder, &name).await?.map(|node| node.attributes.changed);
        ensure!(now == changed, "someone has changed `{name}` since it was fetched");
    }
    match client
        .ask(op::Remove { directory: folder, name: name.clone(), expect: Expect::Anything, durability: Soon })
        .await
    {
        Err(Error::NotEmpty) if kind == Kind::Directory => {
            bail!("the folder `{name}` is not empty on the volume, though its local copy was")
        }
        removed => removed.map(drop).with_context(|| name.to_string()),
    }
}
